"""The two entries to the algorithms. Both scale the problem, and answer in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_odr.core.methods.driver import search
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.scaling import scale
from pyomo_odr.core.runtime.run import Options, Run, Stop, ending_of
from pyomo_odr.core.runtime.threads import one_blas_thread
from pyomo_odr.core.worst_case import with_exact_terms


def solve_declared(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Bound the problem as declared, choosing the directions of its terms."""
    return _scaled(_declared, problem, options, started)


def solve_as_written(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Solve a problem whose terms all have a form, at their present directions."""
    return _scaled(_as_written, problem, options, started)


def _declared(problem: Problem, run: Run) -> Outcome:
    if any(term.form for term in problem.terms):
        from pyomo_odr.core.methods.approximation import solve_transformed

        return solve_transformed(problem, run)
    return with_exact_terms(problem, solve_exactly(problem, run), run)


def _as_written(problem: Problem, run: Run) -> Outcome:
    if not problem.terms:
        return solve_exactly(problem, run)
    from pyomo_odr.core.methods.approximation import solve_fixed

    return solve_fixed(problem, run)


def solve_exactly(problem: Problem, run: Run) -> Outcome:
    if problem.integer.any():
        from pyomo_odr.core.methods.integer import solve_integer

        return solve_integer(problem, run)
    return search(problem, run)


@one_blas_thread()
def _scaled(
    method: Callable[[Problem, Run], Outcome], problem: Problem, options: Options, started: float | None
) -> Outcome:
    run = Run(options, started=started)
    if (problem.lower > problem.upper).any():
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message="A variable's bounds cross.")
    try:
        scaling = scale(problem)
        run.unit = scaling.unit
        outcome = scaling.restore(method(scaling.problem, run))
    except (Stop, KeyboardInterrupt) as stop:
        outcome = Outcome(ending_of(stop))
    return replace(outcome, history=tuple(run.history))
