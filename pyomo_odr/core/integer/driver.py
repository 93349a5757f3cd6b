"""Run the integer methods until the gap closes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_odr.core.integer.incumbent import Incumbent, stop_at_limit
from pyomo_odr.core.integer.lifting import without_objective
from pyomo_odr.core.integer.master import Master
from pyomo_odr.core.integer.outer import OuterApproximation
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.run import Run, Stop, ending_of


def solve_integer(problem: Problem, run: Run) -> Outcome:
    """Solve the declared problem, ignoring each term's form. It must be scaled.

    Limits and Ctrl-C end in an outcome. Its point comes from the search at fixed integers.
    """
    lower = np.where(problem.integer, np.ceil(problem.lower - 1e-9), problem.lower)
    upper = np.where(problem.integer, np.floor(problem.upper + 1e-9), problem.upper)
    if (lower > upper).any():
        message = "An integer variable has no whole number between its bounds."
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=message)
    incumbent = Incumbent(replace(problem, lower=lower, upper=upper), run)
    try:
        ending = _close_gap(incumbent)
    except (Stop, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return incumbent.outcome(ending)


def _close_gap(incumbent: Incumbent) -> Ending:
    run = incumbent.run
    run.check_limits()
    master = Master(incumbent)
    bound = master.relax()
    if bound is None:
        found = stop_at_limit(solve_integer(without_objective(incumbent.problem), run.nested()))
        incumbent.offer_lower(found.lower if found.ending is Ending.INFEASIBLE else -math.inf)
        return found.ending if found.point is None else Ending.UNBOUNDED
    incumbent.offer_lower(bound)
    outer = OuterApproximation(master)
    while not (incumbent.closed or outer.exhausted):
        run.check_limits()
        outer.step()
        incumbent.record()
    return Ending.STALLED
