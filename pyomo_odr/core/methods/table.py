"""Every method. The loop tries those that accept a problem in the order of their costs."""

from __future__ import annotations

from dataclasses import replace

from pyomo_odr.core.methods.batched import Batched
from pyomo_odr.core.methods.diagnosis import Diagnosis
from pyomo_odr.core.methods.direct import Direct
from pyomo_odr.core.methods.integer.method import Integer
from pyomo_odr.core.methods.interior.method import Interior
from pyomo_odr.core.methods.loop import Method
from pyomo_odr.core.methods.recourse.driver import SecondStages
from pyomo_odr.core.methods.subspace import Subspace
from pyomo_odr.core.methods.transport import Transport
from pyomo_odr.core.methods.unbatched import Unbatched
from pyomo_odr.core.runtime.run import Options, Run

METHODS: tuple[Method, ...] = (
    Batched(),
    Unbatched(),
    Direct(),
    Transport(),
    Interior(),
    Subspace(),
    Integer(),
    SecondStages(),
    Diagnosis(),
)


def new_run(options: Options, started: float | None = None) -> Run:
    """Methods reach the table through the run, since they solve subproblems by the same loop."""
    return Run(replace(options, methods=options.methods or METHODS), started=started)
