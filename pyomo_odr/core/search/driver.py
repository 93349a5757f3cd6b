"""Choose the methods for a problem and run them until the gap closes."""

from __future__ import annotations

from pyomo_odr.backends.program import Status
from pyomo_odr.core.bounds import Bounds
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reduction import without_fixed
from pyomo_odr.core.run import Run, Stop, ending_of
from pyomo_odr.core.search.relaxation import Relaxation


def search(problem: Problem, run: Run) -> Outcome:
    """Solve the declared problem, ignoring integrality and each term's form. It must be scaled.

    Limits and Ctrl-C end in an outcome. A term's column holds a proven upper value.
    """
    reduction = without_fixed(problem)
    bounds = Bounds(reduction.problem, run)
    try:
        run.check_limits()
        relaxation = Relaxation(reduction.problem, run)
        relaxation.activate_all()
        relaxed = relaxation.solve([None] * len(problem.terms), 1e-9)
        if relaxed.bound is not None:
            bounds.offer_lower(relaxed.bound, relaxed.duals, relaxed.adversaries)
        if relaxed.point is not None:
            bounds.try_point(relaxed.point, relaxed.multipliers)
        bounds.record(0)
        ending = {Status.INFEASIBLE: Ending.INFEASIBLE, Status.UNBOUNDED: Ending.UNBOUNDED}.get(
            relaxed.status, Ending.OPTIMAL if bounds.closed else Ending.STALLED
        )
    except (Stop, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return reduction.restore(bounds.outcome(ending))
