"""What a solve proves of the declared problem, when inexact rows stand on the model for some of its terms."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from pyomo.core.base.block import Block

from pyomo_odr.components.rewritten import rewritten
from pyomo_odr.core.outcome import Ending
from pyomo_odr.solvers.report import Report


def as_declared(report: Report, model: Any) -> Report:
    """Rows that overstate a term prove no lower bound, and those that understate it no upper one."""
    forms = filter(None, map(rewritten, model.block_data_objects(active=True, descend_into=Block)))
    inexact = [form for form in forms if not form.exact and not (form._idle and form._stand_in)]
    if not inexact or report.summary is None:
        return report
    outcome, first = report.outcome, inexact[0]
    overstated, understated = (any(form._safe is safe for form in inexact) for safe in (True, False))
    if report.summary.objective is None and outcome.ending is Ending.OPTIMAL and not understated:
        return report  # any safe point is optimal

    def widened(bounds: Any) -> Any:
        lower, upper = -math.inf if overstated else bounds.lower, math.inf if understated else bounds.upper
        return replace(bounds, lower=lower, upper=upper)

    outcome = replace(widened(outcome), history=tuple(map(widened, outcome.history)))
    cause = (
        f"{first.transformation} wrote inexact rows for '{first.parent_block().name}'. For bounds on both "
        "sides, solve the untransformed model. For bounds on the model as it is written, use odr_conic."
    )
    if outcome.ending is Ending.OPTIMAL:
        risk = " Its point may break a constraint as declared." if understated else ""
        said = f"The rewritten model is solved.{risk} {cause}"
        return replace(report, outcome=replace(outcome, ending=Ending.SETTLED, message=said))
    if {Ending.INFEASIBLE: overstated, Ending.UNBOUNDED: understated}.get(outcome.ending):
        said = f"The rewritten model has no optimum, which says nothing of the declared one. {cause}"
        return replace(report, outcome=replace(outcome, ending=Ending.NO_BOUND, message=said), suspects={})
    return replace(report, outcome=outcome)
