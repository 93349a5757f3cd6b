"""A term's exact worst case at a fixed point."""

from __future__ import annotations

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.methods.tightening import solve_declared_at
from pyomo_odr.core.outcome import Distribution, Ending
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.runtime.threads import one_blas_thread
from pyomo_odr.core.term import Term
from pyomo_odr.errors import ODRError

ACCURACY = 1e-7
ACCEPTABLE = 1e-5


@one_blas_thread()
def worst_case(term: Term, point: Array, options: Options | None = None) -> tuple[float, Distribution]:
    """The term's value at the point, and a member of its set that attains it."""
    outcome, unit = solve_declared_at(term, point, new_run(options or Options()), ACCURACY)
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    distribution = outcome.terms[0].distribution if outcome.terms else None
    if distribution is None or outcome.upper - outcome.lower > ACCEPTABLE * max(abs(outcome.upper), unit):
        raise ODRError(
            f"The worst case of '{term.name}' could only be placed between {outcome.lower:.8g} and "
            f"{outcome.upper:.8g}. Check the pieces for coefficients of very different sizes."
        )
    assert outcome.point is not None
    return float(outcome.point[term.column]), distribution
