"""The two entries to the algorithms: reduce the problem, bound it, and answer in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyomo_odr.core.certify.small_rows import smallest_missed
from pyomo_odr.core.methods.approximation.driver import solve_fixed, solve_transformed
from pyomo_odr.core.methods.approximation.written import declared
from pyomo_odr.core.methods.integer.rewrites import Restriction
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.methods.recourse.entry import with_second_stages
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.methods.tightening import tightened, with_broken_rows
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.rebalancing import Rebalancing
from pyomo_odr.core.reductions.standard import magnified, reduced
from pyomo_odr.core.runtime.run import Options, Run, Stop, ending_of
from pyomo_odr.core.runtime.threads import one_blas_thread

Route = Callable[[Chain, Run], Outcome]
_TOO_UNLIKE = (
    "No point was found that meets the smallest rows. Check the model for numbers of very different sizes."
)


def solve_declared(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Bound the problem as declared, choosing the directions of its terms."""
    transformed = any(term.form for term in problem.terms)
    return _solve(solve_transformed if transformed else _exactly, problem, options, started)


def solve_as_written(problem: Problem, options: Options, started: float | None = None) -> Outcome:
    """Solve a problem whose terms all have a form, at their present directions."""
    return _solve(solve_fixed if problem.terms else _exactly, problem, options, started)


def _exactly(chain: Chain, run: Run) -> Outcome:
    return tightened(chain.problem, search(chain.checking(), run), run)


def _with_small_rows_met(route: Route, chain: Chain, run: Run) -> tuple[Chain, Outcome]:
    """Solve again on the scale of a row that the point misses, though only by a trifle for the rest."""
    lower = -math.inf  # in the user's units
    for _ in range(3):
        run.unit = chain.unit
        outcome = route(chain, run)
        lower = max(lower, outcome.lower * chain.unit)
        point = outcome.point if outcome.upper < math.inf else None
        finer = chain.then(partial(Rebalancing.apply, point=point))
        if finer is chain and point is not None and (size := smallest_missed(chain, point)) is not None:
            finer = magnified(chain, point, size)
        if finer is chain:
            return chain, replace(outcome, lower=min(lower / chain.unit, outcome.upper))
        run.history[:] = [replace(step, upper=math.inf) for step in run.history]
        chain = finer
    return chain, Outcome(Ending.STALLED, lower / chain.unit, message=_TOO_UNLIKE)


def _with_cones_balanced(route: Route, chain: Chain, run: Run) -> tuple[Chain, Outcome]:
    """If the gap stays open and a cone is lopsided at the point, try once more with it balanced."""
    chain, outcome = _with_small_rows_met(route, chain, run)
    if outcome.ending is not Ending.STALLED:
        return chain, outcome
    balanced = chain.then(partial(Rebalancing.apply, point=outcome.point, allowed=-math.inf))
    if balanced is chain:
        return chain, outcome
    history = list(run.history)
    balanced, again = _with_small_rows_met(route, balanced, run)
    if again.ending is Ending.OPTIMAL:
        return balanced, again
    run.history[:], run.unit = history, chain.unit
    return chain, outcome


def _refutation(problem: Problem, run: Run) -> Outcome | None:
    """A ray comes with no point to hold against the small rows, so look for one. None if the ray stands."""
    question = replace(problem, terms=tuple(map(declared, problem.terms))).without_objective()
    chain, outcome = _with_small_rows_met(_exactly, reduced(question), run.nested(method="auto"))
    if outcome.ending is Ending.INFEASIBLE:
        return chain.invert(outcome)
    return Outcome(Ending.STALLED, message=_TOO_UNLIKE) if outcome.message == _TOO_UNLIKE else None


@one_blas_thread()
def _solve(route: Route, problem: Problem, options: Options, started: float | None) -> Outcome:
    run = new_run(options, started)
    if (problem.lower > problem.upper).any():
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message="A variable's bounds cross.")
    if problem.integer.any():
        problem = Restriction.apply(problem).problem
        if (problem.lower > problem.upper).any():
            message = "An integer variable has no whole number between its bounds."
            return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=message)

    def solve(expanded: Problem) -> Outcome:
        chain, outcome = _with_cones_balanced(route, reduced(expanded), run)
        if outcome.ending is Ending.UNBOUNDED:
            return _refutation(expanded, run) or outcome
        return chain.invert(with_broken_rows(chain.problem, outcome, run))

    try:
        outcome = with_second_stages(problem, run, solve)
    except (Stop, KeyboardInterrupt) as stop:
        outcome = Outcome(ending_of(stop))
    return replace(outcome, history=tuple(run.history))
