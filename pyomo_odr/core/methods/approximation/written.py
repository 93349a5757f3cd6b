"""Solve a model as it is written, at fixed directions. The bounds here are on that model's own optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.accuracy import infeasibility_error, measure, price_of_residual, safe_bound
from pyomo_odr.backends.program import Array, ConicProgram, ConicSolution, Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.feasibility import backed_off, repaired
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import FeasibleSet, add_feasible_set, with_rows
from pyomo_odr.core.forms.lower import LowerForm
from pyomo_odr.core.forms.pieces import activate_violated
from pyomo_odr.core.forms.transformed import (
    WrittenForm,
    add_form,
    is_exact,
    is_large,
    overstates,
    read_form,
    understates,
)
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.fixing import Fixing
from pyomo_odr.core.runtime.run import LOOSEST_PROOF, Run
from pyomo_odr.errors import TooLargeError

_TOLERANCE = 1e-9
_ROUNDS = 4  # of constraint generation, after which all support rows are added
_LOADABLE_ERROR = 1e-3  # the relative error up to which an answer that proves nothing is still returned
_NEARLY_SOLVED = 1e-5
_SAFE_ONLY = "The point is safe, but the back end was not accurate enough to prove it the best of this form."


def is_one_conic_program(problem: Problem) -> bool:
    return not problem.integer.any() and all(term.form for term in problem.terms)


def solve_written(problem: Problem, run: Run, confirm: bool = True) -> Outcome:
    """Every basis must be complete. Only a model that is more than one conic program records progress."""
    require_memory_for(problem, [term for term in problem.terms if term.form], run)
    if not is_one_conic_program(problem):
        return _solve_lifted(problem, run)
    outcome = _solve_conic(Ledger(Chain(problem).then(Fixing.apply), run), confirm)
    if outcome.ending is not Ending.STALLED or not confirm:
        return outcome
    # A ray says nothing of feasibility, and an inexact answer proves no bound. The loop can prove both.
    try:
        searched = _solve_lifted(problem, run.nested(method="auto"))
    except TooLargeError:
        return outcome
    if searched.point is not None or searched.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return replace(searched, lower=min(max(searched.lower, outcome.lower), searched.upper))
    return replace(outcome, ending=searched.ending)


def declared(term: Term) -> Term:
    return replace(term, form=None, basis=None, dimension=None)


def _solve_conic(ledger: Ledger, confirm: bool) -> Outcome:
    """One program, solved again with tightened rows if its point violates one."""
    problem = inside = ledger.problem
    unproven = Outcome(Ending.STALLED)
    for _ in range(2):
        model, forms, program, solution = _solve_forms(inside, ledger.run)
        x, dual, optimal = solution.x, solution.dual, solution.status is Status.OPTIMAL
        infeasible = inside is problem and solution.status is Status.INFEASIBLE
        if infeasible and (dual is None or infeasibility_error(program, dual) <= LOOSEST_PROOF):
            ledger.offer_bound(math.inf, None if dual is None else model.duals(dual))
            return ledger.outcome(Ending.STALLED)
        fault = "failed" if x is None else "was not accurate enough to prove a bound"
        unproven = replace(unproven, message=f"The back end {fault}: {solution.message}.")
        if x is None or dual is None:
            break
        error = 0.0 if optimal else measure(program, x, dual, _NEARLY_SOLVED).error
        if not error <= _LOADABLE_ERROR:
            break
        point = repaired(problem, x[model.columns])
        terms = tuple(read_form(term, form, x) for term, form in zip(problem.terms, forms, strict=True))
        unproven = replace(unproven, point=point, terms=terms)
        if not (optimal or (confirm and error <= _NEARLY_SOLVED and _is_strictly_safe(problem))):
            break
        if optimal and inside is problem:
            ledger.offer_bound(safe_bound(program, solution), model.duals(dual))
        point = _confirmed(problem, point, terms, ledger.run) if confirm else point
        if ledger.offer_valued(point, (), price_of_residual(program, solution)):
            ending, message = (Ending.OPTIMAL, "") if optimal else (Ending.SETTLED, _SAFE_ONLY)
            return ledger.chain.invert(
                Outcome(ending, *ledger.bounds, point, terms, ledger.duals, message=message)
            )
        inside = backed_off(problem, problem.inequalities(point))
    return ledger.chain.invert(replace(unproven, lower=ledger.lower))


def _is_strictly_safe(problem: Problem) -> bool:
    """Whether the model promises a safe point, and no optimum of the declared problem."""
    return any(map(overstates, problem.terms)) and not any(map(understates, problem.terms))


def _confirmed(problem: Problem, point: Array, found: Sequence[TermOutcome], run: Run) -> Array:
    """A large form adds up the solver's residuals, so each safe one is valued afresh."""
    point = point.copy()
    for term, each in zip(problem.terms, found, strict=True):
        safe = each.variables and not understates(term)
        if safe and (valued := term.upper_value(point, each.witness, run)):
            point[term.column] = max(point[term.column], valued.value)
    return point


def _solve_forms(
    problem: Problem, run: Run
) -> tuple[FeasibleSet, list[WrittenForm], ConicProgram, ConicSolution]:
    """A large lower form starts without its support, and gains the rows that its worst case violates."""
    working = {
        index: np.zeros((term.pieces, len(term.moments.support)), bool)
        for index, term in enumerate(problem.terms)
        if understates(term) and is_large(term) and len(term.moments.support)
    }
    rounds = 0
    while True:
        builder, rounds = Builder(), rounds + 1
        model = add_feasible_set(builder, problem)
        forms = [
            add_form(builder, term, model.columns, working.get(i)) for i, term in enumerate(problem.terms)
        ]
        program = builder.build()
        solution = run.solve(program, _TOLERANCE)
        dual = solution.dual if solution.status is Status.OPTIMAL else None
        grown = [dual is None or _add_violated_rows(problem.terms[i], forms[i], dual) for i in working]
        if not any(grown):
            return model, forms, program, solution
        if dual is None or rounds == _ROUNDS:
            working = {}


def _add_violated_rows(term: Term, form: WrittenForm, dual: Array) -> bool:
    assert isinstance(form, LowerForm) and term.basis is not None
    displacements = term.moments.covariance.colour(term.basis @ form.shifts(dual))
    return activate_violated(term, form.pieces.active, form.pieces.weights(dual), displacements)


def _solve_lifted(problem: Problem, run: Run) -> Outcome:
    """Approximations become cones. An exact form stays a term, which the algorithms solve far faster."""
    builder = Builder()
    columns = builder.variables(problem.size)
    forms = [None if is_exact(term) else add_form(builder, term, columns) for term in problem.terms]
    lifted = replace(problem, terms=tuple(declared(term) for term in problem.terms if is_exact(term)))
    outcome = search(with_rows(lifted, builder), run)
    if outcome.point is None:
        return replace(outcome, terms=(), duals=None)
    exact = iter(outcome.terms)
    terms = tuple(
        next(exact, TermOutcome()) if form is None else read_form(term, form, outcome.point)
        for term, form in zip(problem.terms, forms, strict=True)
    )
    duals = outcome.duals
    if duals is not None:
        duals = replace(
            duals,
            equalities=duals.equalities[: len(problem.equalities)],
            inequalities=duals.inequalities[: len(problem.inequalities)],
            cones=None,
            reduced_costs=None if duals.reduced_costs is None else duals.reduced_costs[: problem.size],
        )
    outcome = replace(outcome, point=outcome.point[: problem.size], terms=terms, duals=duals)
    return _rechecked(problem, outcome, run)


def _rechecked(problem: Problem, outcome: Outcome, run: Run) -> Outcome:
    """The loop has checked a form's rows one by one. Their residuals may still add up to too much."""
    assert outcome.point is not None
    point = _confirmed(problem, outcome.point, outcome.terms, run)
    if (point == outcome.point).all():
        return outcome
    ledger = Ledger(problem, run)
    if ledger.offer_valued(point, ()):
        return replace(outcome, point=point, upper=max(outcome.upper, ledger.upper))
    message = "The back end was not accurate enough to prove its point feasible."
    return replace(outcome, ending=Ending.STALLED, upper=math.inf, message=message)
