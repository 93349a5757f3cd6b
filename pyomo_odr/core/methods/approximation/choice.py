"""Choose the directions of the `dro.odr_*` forms: from the subspace search, and by ADMM."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.feasibility import is_feasible
from pyomo_odr.core.directions import extended, with_any
from pyomo_odr.core.forms.transformed import (
    default_dimension,
    dimension_of,
    is_large,
    is_upper,
    overstates,
    understates,
)
from pyomo_odr.core.methods.admm import Step, admm_steps
from pyomo_odr.core.methods.approximation.at_point import FEW_PIECES, adopted, whitened_slopes
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.methods.approximation.trials import LIMITS, Bases, Trials, at_bases, with_complete_bases
from pyomo_odr.core.methods.approximation.written import declared
from pyomo_odr.core.methods.integer.rewrites import fixed_at
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Ending, Outcome, Progress, TermOutcome
from pyomo_odr.core.problem import Form, Problem, Term
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.runtime.run import Run, Stop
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


def search_declared(trials: Trials) -> Outcome:
    """Solve the declared problem, showing only the bounds that the model's own value will not widen."""
    problem, run, free = trials.problem, trials.run, free_terms(trials.problem)
    reaches = all(
        index in free and dimension_of(term) >= default_dimension(term)
        for index, term in enumerate(problem.terms)
        if overstates(term)
    )
    subrun = trials.subrun(trials.is_safe, reaches)
    if not trials.is_safe and not problem.integer.any():
        subrun = _further(subrun)
    terms = tuple(term if term.form is None else declared(term) for term in problem.terms)
    exact = search(replace(problem, terms=terms), subrun)
    trials.offer(exact)
    if exact.ending in (Ending.STALLED, Ending.ITERATION_LIMIT) and run.closed(exact.lower, exact.upper):
        return replace(exact, ending=Ending.OPTIMAL, message="")
    return exact


def choose_by_search(trials: Trials, exact: Outcome) -> None:
    """Try the directions of the declared problem's solution, and then the other starts."""
    given = trials.problem
    if exact.point is not None:
        _try_solution(trials, exact)
    if exact.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
        raise Stop(exact.ending)
    if exact.ending is not Ending.ITERATION_LIMIT or trials.best is None:
        _try_other_starts(trials, given)
        _try_relaxation(trials)
    trials.record()
    if exact.ending is Ending.ITERATION_LIMIT and not trials.closed:
        raise Stop(exact.ending)


def prefer_safe_decision(trials: Trials, exact: Outcome) -> None:
    """At the best directions a lower SDP is flat, so its own minimiser can be a poor decision.

    Once the gap is closed, the search's decision is as good for the model, and is safe as well.
    """
    best = trials.best
    if trials.is_safe or trials.holds_search_point or not trials.closed or best is None:
        return
    if trials.run.closed(best.lower, exact.upper) and _adopt(trials, trials.problem, exact):
        assert trials.best is not None
        trials.best = replace(trials.best, lower=best.lower)


def takes_iterates(trials: Trials) -> bool:
    """Whether ADMM's own points fill in the model, since its upper forms are too large to solve each time."""
    problem, free = trials.problem, free_terms(trials.problem, raising=False)
    if trials.run.options.method != "admm" or not trials.is_safe:
        return False
    upper = {index: term for index, term in enumerate(problem.terms) if overstates(term)}
    holds_slopes = all(index in free and dimension_of(t) >= t.pieces - 1 for index, t in upper.items())
    return holds_slopes and any(map(is_large, upper.values()))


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
            inner = Trials(Chain(replace(fixed, integer=np.zeros_like(fixed.integer))), trials.subrun())
            trials.run.check_limits()
            inner.attempt({}, raising)
            _improve(inner, free, raising)
            trials.attempt(_bases_of(inner.problem, free), raising)
            trials.record()


def _further(run: Run) -> Run:
    """Aim at a hundredth of the gap, for up to as many iterations again as the gap itself took.

    A lower form at the search's decision can exceed the declared optimum by the search's gap.
    """
    closed: list[bool] = []

    def on_progress(step: Progress) -> None:
        assert run.options.on_progress is not None
        run.options.on_progress(step)
        closed.append(run.closed(step.lower / run.unit, step.upper / run.unit))
        if sum(closed) > max(_PATIENCE, len(closed) // 2):
            raise Stop(Ending.STALLED)

    options = run.options
    return run.nested(
        rel_gap=options.rel_gap / 100, max_iterations=options.max_iterations, on_progress=on_progress
    )


def _try_solution(trials: Trials, exact: Outcome) -> None:
    assert exact.point is not None
    problem, free = trials.problem, free_terms(trials.problem)
    bases = {index: _basis_from(problem.terms[index], exact.point, exact.terms[index]) for index in free}
    # On the directions of a saddle point's worst case, a lower form is exact. That needs convexity.
    saddle = exact.ending is Ending.OPTIMAL and not problem.integer.any()
    spanned = all(
        saddle and index in free and found.basis is not None and found.basis.shape[1] <= dimension_of(term)
        for index, (term, found) in enumerate(zip(problem.terms, exact.terms, strict=True))
        if understates(term)
    )
    if spanned and _adopt(trials, at_bases(problem, bases), exact):
        return
    if exact.ending is not Ending.INTERRUPTED:
        trials.attempt(bases, trials.relaxes)


def _adopt(trials: Trials, problem: Problem, exact: Outcome) -> bool:
    """Make the search's solution the model's, without solving the model, if its forms allow."""
    if any(overstates(term) and term.form is not Form.ODR_UPPER for term in problem.terms):
        return False
    # Upper forms of few pieces take tiny solves, which may overrun a limit to save the search's point.
    tiny = all(is_upper(term) and term.pieces <= FEW_PIECES for term in problem.terms)
    run = trials.run.nested(time_limit=None) if tiny else trials.run
    outcome = adopted(with_complete_bases(problem), exact, run)
    if outcome is not None:
        bases = {index: found.basis for index, found in enumerate(outcome.terms) if found.basis is not None}
        trials.problem, trials.best, trials.holds_search_point = at_bases(problem, bases), outcome, True
    return outcome is not None


def _basis_from(term: Term, point: Array, found: TermOutcome) -> Array:
    """The worst case's directions for a lower form, and the slopes' differences for an upper one."""
    slopes, dimension = whitened_slopes(term, point, found.witness), dimension_of(term)
    basis = np.zeros((len(slopes), 0)) if found.basis is None else found.basis
    if overstates(term):
        weights = np.full(term.pieces, 1 / term.pieces)
        if found.distribution is not None:
            weights = 0.999 * found.distribution.weights + 0.001 * weights
        basis = leading_basis((slopes - (slopes @ weights)[:, None]) * np.sqrt(weights), tolerance=1e-11)
    basis = extended(basis, leading_basis(slopes, tolerance=1e-11), dimension, tolerance=1e-9)
    return with_any(term.moments.covariance, basis, dimension)


def _try_other_starts(trials: Trials, given: Problem) -> None:
    """The principal components, and the transformation's own directions if those differ."""
    for raising in False, True:
        chosen = free_terms(given, raising)
        principal = {index: np.zeros((given.terms[index].moments.covariance.width, 0)) for index in chosen}
        own = {index: basis for index, basis in _bases_of(given, chosen).items() if basis.size}
        for bases in principal, own:
            if bases and not trials.decided:
                trials.attempt(bases, raising)


def _try_relaxation(trials: Trials) -> None:
    """The directions of the continuous relaxation, where a lower form reaches that relaxation's optimum.

    Those of the best integer point can do far worse, since other integer points escape them.
    """
    problem, free = trials.problem, free_terms(trials.problem, raising=True)
    if not free or not problem.integer.any() or trials.decided:
        return
    terms = tuple(map(declared, problem.terms))
    relaxed = search(replace(problem, terms=terms, integer=np.zeros_like(problem.integer)), trials.subrun())
    if relaxed.ending in LIMITS:
        raise Stop(relaxed.ending)
    if relaxed.point is not None:
        bases = {
            index: _basis_from(problem.terms[index], relaxed.point, relaxed.terms[index]) for index in free
        }
        trials.attempt(bases, raising=True)


def _bases_of(problem: Problem, chosen: list[int]) -> Bases:
    return {index: basis for index in chosen if (basis := problem.terms[index].basis) is not None}


def _improve(trials: Trials, free: list[int], raising: bool) -> None:
    """Run ADMM, and solve the model at the directions of each iteration, until that stops paying."""
    run, alone = trials.run, trials.run.options.method == "admm"
    run.check_limits()
    require_memory_for(trials.problem, trials.problem.terms, run, split=True)
    merits: list[tuple[float, float]] = []  # of each iteration's value, and of the bound on the other side
    start, unsolved = trials.best, takes_iterates(trials)
    if unsolved:
        trials.problem = with_complete_bases(trials.problem)
        start = trials.bound_below({})
    for step in admm_steps(trials.problem, free, start, run, warm=not alone):
        solved = (unsolved and _adopt_iterate(trials, step)) or trials.attempt(step.fitted, raising)
        if raising and not all(np.array_equal(step.bases[index], step.fitted[index]) for index in free):
            trials.attempt(step.bases, raising)
        # Without the search, the other side of the interval must come from the iterates.
        if alone and raising:
            trials.certify(step.point, step.terms)
        elif alone and not trials.decided:
            trials.bound_below(step.bases)
        trials.record()
        merits.append(
            (solved.lower, -trials.ledger.upper) if raising else (-solved.upper, trials.ledger.lower)
        )
        if trials.decided or all(_has_settled(side, step.residual, run) for side in np.array(merits).T):
            return
        run.check_limits()
    if unsolved and trials.best is None:
        trials.attempt({}, raising)
    elif trials.best is not None:
        cause = trials.best.message if trials.best.ending is Ending.STALLED else ""
        stopped = "ADMM stopped early, at a subproblem that the back end did not solve."
        trials.best = replace(trials.best, message=cause or stopped)


def _adopt_iterate(trials: Trials, step: Step) -> Outcome | None:
    """The iterate's value, if it is safe. The best such point becomes the model's."""
    ledger = trials.ledger
    candidate = ledger.offer_point(step.point, [found.witness for found in step.terms])
    if candidate is None or not is_feasible(ledger.chain, candidate.point):
        return None
    if ledger.point is not candidate.point:
        return Outcome(Ending.OPTIMAL, ledger.lower, trials.problem.objective(candidate.point))
    safe = Outcome(Ending.OPTIMAL, *ledger.bounds, candidate.point, step.terms, ledger.duals)
    return safe if _adopt(trials, trials.problem, safe) else None


def _has_settled(merits: Array, residual: float, run: Run) -> bool:
    """Iterates that still move much, or have given no bound yet, get longer to gain."""
    best = merits.max()
    at_rest = residual < (1e-2 if np.isfinite(best) else 1e-8)
    patience = _PATIENCE if at_rest else 4 * _PATIENCE
    if len(merits) <= patience:
        return False
    if not np.isfinite(best) or len(merits) >= _MOST_ITERATIONS:
        return True
    recent, gain = merits[-patience:], run.allowed_gap(best)
    climbing = (recent[1:] > recent[:-1]).all() and recent[-1] - recent[0] > gain  # perhaps below the best
    return bool(not climbing and best - merits[:-patience].max() <= gain)
