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
from pyomo_odr.core.methods.approximation.incumbent import (
    LIMITS,
    Bases,
    Incumbent,
    at_bases,
    with_complete_bases,
)
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.methods.approximation.recovery import FEW_PIECES, recovered, whitened_slopes
from pyomo_odr.core.methods.approximation.written import declared
from pyomo_odr.core.methods.integer.rewrites import fixed_at
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Ending, Outcome, Progress, TermOutcome
from pyomo_odr.core.problem import Form, Problem, Term
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.subspaces import leading_basis

_PATIENCE = 10  # iterations in which ADMM must improve a bound by the allowed gap
_MOST_ITERATIONS = 300


def optimised_terms(problem: Problem, maximise: bool | None = None) -> list[int]:
    """The terms whose directions matter and may be chosen: lower forms if `maximise`, else upper ones."""
    return [
        index
        for index, term in enumerate(problem.terms)
        if term.form is not None
        and term.form.optimised
        and ((understates(term) and maximise is not False) or (overstates(term) and maximise is not True))
    ]


def search_declared(incumbent: Incumbent) -> Outcome:
    """Solve the declared problem, reporting only the bounds that the model's own value will not widen."""
    problem, run, free = incumbent.problem, incumbent.run, optimised_terms(incumbent.problem)
    is_tight = all(
        index in free and dimension_of(term) >= default_dimension(term)
        for index, term in enumerate(problem.terms)
        if overstates(term)
    )
    subrun = incumbent.subrun(incumbent.is_safe, is_tight)
    if not incumbent.is_safe and not problem.integer.any():
        subrun = _with_smaller_gap(subrun)
    terms = tuple(term if term.form is None else declared(term) for term in problem.terms)
    exact = search(replace(problem, terms=terms), subrun)
    incumbent.offer(exact)
    if exact.ending in (Ending.STALLED, Ending.ITERATION_LIMIT) and run.closed(exact.lower, exact.upper):
        return replace(exact, ending=Ending.OPTIMAL, message="")
    return exact


def choose_by_search(incumbent: Incumbent, exact: Outcome) -> None:
    """Try the directions of the declared problem's solution, and then the other starts."""
    given = incumbent.problem
    if exact.point is not None:
        _try_solution(incumbent, exact)
    if exact.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
        raise Stop(exact.ending)
    if exact.ending is not Ending.ITERATION_LIMIT or incumbent.best is None:
        _try_initial_bases(incumbent, given)
        _try_relaxation(incumbent)
    incumbent.record()
    if exact.ending is Ending.ITERATION_LIMIT and not incumbent.closed:
        raise Stop(exact.ending)


def prefer_safe_decision(incumbent: Incumbent, exact: Outcome) -> None:
    """At the best directions a lower SDP is flat, so its own minimiser can be a poor decision.

    Once the gap is closed, the search's decision is as good for the model, and is safe as well.
    """
    best = incumbent.best
    if incumbent.is_safe or incumbent.is_recovered or not incumbent.closed or best is None:
        return
    if incumbent.run.closed(best.lower, exact.upper) and _recover(incumbent, incumbent.problem, exact):
        assert incumbent.best is not None
        incumbent.best = replace(incumbent.best, lower=best.lower)


def recovers_iterates(incumbent: Incumbent) -> bool:
    """Whether to recover solutions from ADMM's iterates, since the upper forms are too large to solve."""
    problem, free = incumbent.problem, optimised_terms(incumbent.problem, maximise=False)
    if incumbent.run.options.method != "admm" or not incumbent.is_safe:
        return False
    upper = {index: term for index, term in enumerate(problem.terms) if overstates(term)}
    spans_slopes = all(index in free and dimension_of(t) >= t.pieces - 1 for index, t in upper.items())
    return spans_slopes and any(map(is_large, upper.values()))


def choose_by_admm(incumbent: Incumbent) -> None:
    """Minimise the upper forms over their directions, then maximise the lower ones."""
    for maximise in False, True:
        free = optimised_terms(incumbent.problem, maximise)
        if not free or incumbent.finished:
            continue
        if not incumbent.problem.integer.any():
            _run_admm(incumbent, free, maximise)
        elif incumbent.best is not None and incumbent.best.point is not None:
            problem = incumbent.problem
            fixed = fixed_at(problem, np.round(incumbent.best.point[problem.integer]))
            inner = Incumbent(Chain(replace(fixed, integer=np.zeros_like(fixed.integer))), incumbent.subrun())
            incumbent.run.check_limits()
            inner.solve_at({}, maximise)
            _run_admm(inner, free, maximise)
            incumbent.solve_at(_bases_of(inner.problem, free), maximise)
            incumbent.record()


def _with_smaller_gap(run: Run) -> Run:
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


def _try_solution(incumbent: Incumbent, exact: Outcome) -> None:
    assert exact.point is not None
    problem, free = incumbent.problem, optimised_terms(incumbent.problem)
    bases = {index: _basis_from(problem.terms[index], exact.point, exact.terms[index]) for index in free}
    # On the directions of a saddle point's worst case, a lower form is exact. That needs convexity.
    saddle = exact.ending is Ending.OPTIMAL and not problem.integer.any()
    spanned = all(
        saddle and index in free and found.basis is not None and found.basis.shape[1] <= dimension_of(term)
        for index, (term, found) in enumerate(zip(problem.terms, exact.terms, strict=True))
        if understates(term)
    )
    if spanned and _recover(incumbent, at_bases(problem, bases), exact):
        return
    if exact.ending is not Ending.INTERRUPTED:
        incumbent.solve_at(bases, incumbent.relaxes)


def _recover(incumbent: Incumbent, problem: Problem, exact: Outcome) -> bool:
    """Make the search's solution the model's, without solving the model, if its forms allow."""
    if any(overstates(term) and term.form is not Form.ODR_UPPER for term in problem.terms):
        return False
    # Upper forms of few pieces take tiny solves, which may overrun a limit to save the search's point.
    tiny = all(is_upper(term) and term.pieces <= FEW_PIECES for term in problem.terms)
    run = incumbent.run.nested(time_limit=None) if tiny else incumbent.run
    outcome = recovered(with_complete_bases(problem), exact, run)
    if outcome is not None:
        bases = {index: found.basis for index, found in enumerate(outcome.terms) if found.basis is not None}
        incumbent.problem, incumbent.best, incumbent.is_recovered = at_bases(problem, bases), outcome, True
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


def _try_initial_bases(incumbent: Incumbent, given: Problem) -> None:
    """The principal components, and the transformation's own directions if those differ."""
    for maximise in False, True:
        chosen = optimised_terms(given, maximise)
        principal = {index: np.zeros((given.terms[index].moments.covariance.width, 0)) for index in chosen}
        own = {index: basis for index, basis in _bases_of(given, chosen).items() if basis.size}
        for bases in principal, own:
            if bases and not incumbent.finished:
                incumbent.solve_at(bases, maximise)


def _try_relaxation(incumbent: Incumbent) -> None:
    """The directions of the continuous relaxation, where a lower form reaches that relaxation's optimum.

    Those of the best integer point can do far worse, since they bound the other integer points weakly.
    """
    problem, free = incumbent.problem, optimised_terms(incumbent.problem, maximise=True)
    if not free or not problem.integer.any() or incumbent.finished:
        return
    terms = tuple(map(declared, problem.terms))
    relaxed = search(
        replace(problem, terms=terms, integer=np.zeros_like(problem.integer)), incumbent.subrun()
    )
    if relaxed.ending in LIMITS:
        raise Stop(relaxed.ending)
    if relaxed.point is not None:
        bases = {
            index: _basis_from(problem.terms[index], relaxed.point, relaxed.terms[index]) for index in free
        }
        incumbent.solve_at(bases, maximise=True)


def _bases_of(problem: Problem, chosen: list[int]) -> Bases:
    return {index: basis for index in chosen if (basis := problem.terms[index].basis) is not None}


def _run_admm(incumbent: Incumbent, free: list[int], maximise: bool) -> None:
    """Run ADMM, and solve the model at the directions of each iteration, until the bounds stop improving."""
    run, admm_only = incumbent.run, incumbent.run.options.method == "admm"
    run.check_limits()
    require_memory_for(incumbent.problem, incumbent.problem.terms, run, split=True)
    progress: list[tuple[float, float]] = []  # of each iteration's value, and of the bound on the other side
    start, recovers = incumbent.best, recovers_iterates(incumbent)
    if recovers:
        incumbent.problem = with_complete_bases(incumbent.problem)
        start = incumbent.solve_lower_forms({})
    for step in admm_steps(incumbent.problem, free, start, run, warm=not admm_only):
        solved = (recovers and _recover_iterate(incumbent, step)) or incumbent.solve_at(step.fitted, maximise)
        if maximise and not all(np.array_equal(step.bases[index], step.fitted[index]) for index in free):
            incumbent.solve_at(step.bases, maximise)
        # Without the search, the other side of the interval must come from the iterates.
        if admm_only and maximise:
            incumbent.certify(step.point, step.terms)
        elif admm_only and not incumbent.finished:
            incumbent.solve_lower_forms(step.bases)
        incumbent.record()
        progress.append(
            (solved.lower, -incumbent.ledger.upper) if maximise else (-solved.upper, incumbent.ledger.lower)
        )
        if incumbent.finished or all(
            _has_converged(side, step.residual, run) for side in np.array(progress).T
        ):
            return
        run.check_limits()
    if recovers and incumbent.best is None:
        incumbent.solve_at({}, maximise)
    elif incumbent.best is not None:
        cause = incumbent.best.message if incumbent.best.ending is Ending.STALLED else ""
        stopped = "ADMM stopped early, at a subproblem that the back end did not solve."
        incumbent.best = replace(incumbent.best, message=cause or stopped)


def _recover_iterate(incumbent: Incumbent, step: Step) -> Outcome | None:
    """The iterate's value, if it is safe. The best such point becomes the model's."""
    ledger = incumbent.ledger
    candidate = ledger.offer_point(step.point, [found.witness for found in step.terms])
    if candidate is None or not is_feasible(ledger.chain, candidate.point):
        return None
    if ledger.point is not candidate.point:
        return Outcome(Ending.OPTIMAL, ledger.lower, incumbent.problem.objective(candidate.point))
    safe = Outcome(Ending.OPTIMAL, *ledger.bounds, candidate.point, step.terms, ledger.duals)
    return safe if _recover(incumbent, incumbent.problem, safe) else None


def _has_converged(progress: Array, residual: float, run: Run) -> bool:
    """Whether a bound has stopped improving. A large residual or an infinite bound gets longer."""
    best = progress.max()
    small_residual = residual < (1e-2 if np.isfinite(best) else 1e-8)
    patience = _PATIENCE if small_residual else 4 * _PATIENCE
    if len(progress) <= patience:
        return False
    if not np.isfinite(best) or len(progress) >= _MOST_ITERATIONS:
        return True
    recent, gain = progress[-patience:], run.allowed_gap(best)
    rising = (recent[1:] > recent[:-1]).all() and recent[-1] - recent[0] > gain  # perhaps below the best
    return bool(not rising and best - progress[:-patience].max() <= gain)
