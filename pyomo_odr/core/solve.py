"""The two entries to the algorithms: reduce the problem, bound it, and answer in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_odr.core.methods.approximation.driver import solve_fixed, solve_transformed
from pyomo_odr.core.methods.integer.rewrites import Restriction
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.recourse.entry import with_second_stages
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.methods.tightening import tightened, with_broken_rows
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Options, Run, Stop, ending_of
from pyomo_odr.core.runtime.threads import one_blas_thread


def solve_declared(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Bound the problem as declared, choosing the directions of its terms."""
    transformed = any(term.form for term in problem.terms)
    return _solve(solve_transformed if transformed else _exactly, problem, options, started)


def solve_as_written(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Solve a problem whose terms all have a form, at their present directions."""
    return _solve(solve_fixed if problem.terms else _exactly, problem, options, started)


def _exactly(chain: Chain, run: Run) -> Outcome:
    return tightened(chain.problem, search(chain.checking(), run), run)


@one_blas_thread()
def _solve(
    route: Callable[[Chain, Run], Outcome], problem: Problem, options: Options, started: float | None
) -> Outcome:
    run = new_run(options, started)
    if (problem.lower > problem.upper).any():
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message="A variable's bounds cross.")
    if problem.integer.any():
        problem = Restriction.apply(problem).problem
        if (problem.lower > problem.upper).any():
            message = "An integer variable has no whole number between its bounds."
            return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=message)

    def solve(expanded: Problem) -> Outcome:
        chain = reduced(expanded)
        run.unit = chain.unit
        return chain.invert(with_broken_rows(chain.problem, route(chain, run), run))

    try:
        outcome = with_second_stages(problem, run, solve)
    except (Stop, KeyboardInterrupt) as stop:
        outcome = Outcome(ending_of(stop))
    return replace(outcome, history=tuple(run.history))
