"""Choose the directions of the `dro.odr_*` forms: from the subspace search, and by ADMM."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.admm import admm_steps
from pyomo_odr.core.approximation.at_point import adopted, whitened_slopes
from pyomo_odr.core.approximation.room import require_room
from pyomo_odr.core.approximation.trials import Bases, Trials, at_bases, with_complete_bases
from pyomo_odr.core.approximation.written import declared
from pyomo_odr.core.directions import extended, with_any
from pyomo_odr.core.formulations.forms import default_dimension, dimension_of, overstates, understates
from pyomo_odr.core.integer.rewrites import fixed_at
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.run import Run, Stop
from pyomo_odr.core.solve import solve_exactly
from pyomo_odr.core.subspaces import leading_basis

_PATIENCE = 10  # iterations in which ADMM must gain the allowed gap, to go on
_MOST_ITERATIONS = 300


def free_terms(problem: Problem, raising: bool | None = None) -> list[int]:
    """The terms whose directions matter and may be chosen: lower forms if `raising`, upper ones if not."""
    return [
        index
        for index, term in enumerate(problem.terms)
        if term.form is not None
        and term.form.optimised
        and ((understates(term) and raising is not False) or (overstates(term) and raising is not True))
    ]


def choose_by_search(trials: Trials) -> Outcome | None:
    """Try the directions of the declared problem's solution. Return that outcome if it ends the solve."""
    problem, run = trials.problem, trials.run
    exact = _search(trials)
    if exact.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return exact
    trials.lower, trials.upper = exact.lower, exact.upper
    free = free_terms(problem)
    try:
        if exact.point is not None:
            _try_solution(trials, exact)
        if exact.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            raise Stop(exact.ending)
        if exact.ending is not Ending.ITERATION_LIMIT or trials.best is None:
            _try_other_starts(trials, problem, free)
    except (Stop, KeyboardInterrupt):
        if trials.best is not None:
            raise
        # No form was solved yet, but a limit must not cost the user the search's point.
        stopped = Ending.TIME_LIMIT if (run.seconds_left or 1) <= 0 else Ending.INTERRUPTED
        message = "The solve ended before any form was solved, so the terms hold their declared values."
        return replace(exact, ending=stopped, message=message)
    trials.record()
    if exact.ending is Ending.ITERATION_LIMIT:
        raise Stop(exact.ending)
    return None


def choose_by_admm(trials: Trials) -> None:
    """Lower the upper forms, then raise the lower ones."""
    for raising in False, True:
        free = free_terms(trials.problem, raising)
        if not free or trials.decided:
            continue
        if not trials.problem.integer.any():
            _improve(trials, free, raising)
        elif trials.best is not None and trials.best.point is not None:
            problem = trials.problem
            fixed = fixed_at(problem, np.round(trials.best.point[problem.integer]))
            inner = Trials(replace(fixed, integer=np.zeros_like(fixed.integer)), trials.subrun())
            trials.run.check_limits()
            inner.attempt({}, raising)
            _improve(inner, free, raising)
            trials.attempt(_bases_of(inner.problem, free), raising)
            trials.record()


def _search(trials: Trials) -> Outcome:
    """Show only the bounds that the model's own value will not widen."""
    terms, free = trials.problem.terms, free_terms(trials.problem)
    reaches = [
        index in free and dimension_of(term) >= default_dimension(term)
        for index, term in enumerate(terms)
        if overstates(term)
    ]
    problem = replace(
        trials.problem, terms=tuple(term if term.form is None else declared(term) for term in terms)
    )
    return solve_exactly(problem, trials.subrun(trials.is_safe, all(reaches)))


def _try_solution(trials: Trials, exact: Outcome) -> None:
    assert exact.point is not None
    problem, free = trials.problem, free_terms(trials.problem)
    bases = {index: _basis_from(problem.terms[index], exact.point, exact.terms[index]) for index in free}
    can_adopt = all(index in free for index, term in enumerate(problem.terms) if overstates(term))
    if trials.is_safe and can_adopt:
        # These solves are tiny, so they may overrun a limit to save the search's point.
        start = at_bases(problem, bases)
        outcome = adopted(with_complete_bases(start), exact, trials.run.nested(time_limit=None))
        if outcome is not None:
            _keep(trials, start, outcome)
            return
    if exact.ending is Ending.INTERRUPTED:
        return
    solved = trials.attempt(bases, trials.relaxes)
    spanned = all(
        index in free and found.basis is not None and found.basis.shape[1] <= dimension_of(term)
        for index, (term, found) in enumerate(zip(problem.terms, exact.terms, strict=True))
        if understates(term)
    )
    if (
        trials.is_safe
        or not (can_adopt and spanned)
        or problem.integer.any()
        or exact.ending is not Ending.OPTIMAL
    ):
        return
    # The lower SDP is flat at the saddle point's directions: its minimiser can be a poor decision, and the
    # solver can even find it unbounded. The search's decision is as good for it, and is safe.
    outcome = adopted(trials.problem, exact, trials.run)
    if outcome is not None and outcome.point is not None:
        excess = problem.objective(outcome.point) - solved.upper
        if not trials.closed or excess <= trials.run.allowed_gap(exact.upper) / 100:
            _keep(trials, trials.problem, outcome)


def _keep(trials: Trials, problem: Problem, outcome: Outcome) -> None:
    """An adopted solution is as good as the search's bounds say, whatever was tried before."""
    bases = {index: found.basis for index, found in enumerate(outcome.terms) if found.basis is not None}
    trials.problem, trials.best = at_bases(problem, bases), outcome


def _basis_from(term: Term, point: Array, found: TermOutcome) -> Array:
    """The worst case's directions for a lower form, and the slopes' differences for an upper one."""
    slopes, dimension = whitened_slopes(term, point, found.multipliers), dimension_of(term)
    basis = np.zeros((len(slopes), 0)) if found.basis is None else found.basis
    if overstates(term):
        weights = np.full(term.pieces, 1 / term.pieces)
        if found.distribution is not None:
            weights = 0.999 * found.distribution.weights + 0.001 * weights
        basis = leading_basis((slopes - (slopes @ weights)[:, None]) * np.sqrt(weights), tolerance=1e-11)
    basis = extended(basis, leading_basis(slopes, tolerance=1e-11), dimension, tolerance=1e-9)
    return with_any(term.moments.covariance, basis, dimension)


def _try_other_starts(trials: Trials, given: Problem, free: list[int]) -> None:
    """The principal components, and the transformation's own directions if those differ."""
    for raising in False, True:
        chosen = free_terms(given, raising)
        principal = {index: np.zeros((given.terms[index].moments.covariance.width, 0)) for index in chosen}
        own = {index: basis for index, basis in _bases_of(given, chosen).items() if basis.size}
        for bases in principal, own:
            if bases and not trials.decided:
                trials.attempt(bases, raising)


def _bases_of(problem: Problem, chosen: list[int]) -> Bases:
    return {index: basis for index in chosen if (basis := problem.terms[index].basis) is not None}


def _improve(trials: Trials, free: list[int], raising: bool) -> None:
    """Run ADMM, and solve the model at the directions of each iteration, until that stops paying."""
    run, alone = trials.run, trials.run.options.method == "admm"
    run.check_limits()
    require_room(trials.problem, trials.problem.terms, run, split=True)
    steps = admm_steps(trials.problem, free, trials.best, run, warm=not alone)
    merits: list[float] = []
    for step in steps:
        trials.attempt(step.bases, raising)
        if not raising and not trials.decided:
            trials.attempt(step.fitted, raising)
            if alone:
                trials.bound_below(step.bases)
        if alone and raising:
            trials.certify(step.point, step.terms)
        trials.record()
        assert trials.best is not None
        merits.append(trials.best.lower if raising else -trials.best.upper)
        if trials.decided or _has_settled(merits, step.residual, run):
            return
        run.check_limits()


def _has_settled(merits: list[float], residual: float, run: Run) -> bool:
    """Iterates that still move much, or have given no bound yet, get longer to gain."""
    best = merits[-1]
    at_rest = residual < (1e-2 if np.isfinite(best) else 1e-8)
    patience = _PATIENCE if at_rest else 4 * _PATIENCE
    if len(merits) <= patience:
        return False
    gained = np.isfinite(best) and best - merits[-1 - patience] > run.allowed_gap(best)
    return not gained or len(merits) >= _MOST_ITERATIONS
