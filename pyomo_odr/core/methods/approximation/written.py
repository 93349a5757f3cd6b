"""Solve a model as it is written, at fixed directions. The bounds here are on that model's own optimum."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_odr.backends.accuracy import measure, price_of_residual, safe_bound
from pyomo_odr.backends.program import Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.feasibility import backed_off, repaired
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import add_feasible_set, with_rows
from pyomo_odr.core.forms.transformed import add_form, is_exact, read_form, understates
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.fixing import Fixing
from pyomo_odr.core.runtime.run import Run

_TOLERANCE = 1e-9
_WORTH_LOADING = 1e-3  # the relative error up to which an answer that proves nothing is still returned


def is_one_conic_program(problem: Problem) -> bool:
    return not problem.integer.any() and all(term.form for term in problem.terms)


def solve_written(problem: Problem, run: Run, confirm: bool = True) -> Outcome:
    """Every basis must be complete. Only a model that is more than one conic program records progress."""
    require_memory_for(problem, [term for term in problem.terms if term.form], run)
    if is_one_conic_program(problem):
        return _solve_conic(Ledger(Chain(problem).then(Fixing.apply), run), confirm)
    return _solve_lifted(problem, run)


def declared(term: Term) -> Term:
    return replace(term, form=None, basis=None, dimension=None)


def _solve_conic(ledger: Ledger, confirm: bool) -> Outcome:
    """A large form adds up the solver's residuals, so a safe one is confirmed by valuing its term afresh."""
    problem = inside = ledger.problem
    unproven = Outcome(Ending.STALLED)
    terms: tuple[TermOutcome, ...] = ()
    for _ in range(2):
        builder = Builder()
        model = add_feasible_set(builder, inside)
        forms = [add_form(builder, term, model.columns) for term in problem.terms]
        program = builder.build()
        solution = ledger.run.solve(program, _TOLERANCE)
        x, dual, optimal = solution.x, solution.dual, solution.status is Status.OPTIMAL
        if inside is problem and solution.status is Status.INFEASIBLE:
            ledger.offer_bound(math.inf, None if dual is None else model.duals(dual))
        if solution.status is Status.UNBOUNDED:
            ledger.offer_ray()
        fault = "failed" if x is None else "was not accurate enough to prove a bound"
        ledger.remark = "" if ledger.closed else f"The back end {fault}: {solution.message}."
        if (
            x is None
            or dual is None
            or ledger.closed
            or not (optimal or measure(program, x, dual, _WORTH_LOADING).error <= _WORTH_LOADING)
        ):
            break
        point = repaired(problem, x[model.columns])
        terms = tuple(read_form(term, form, x) for term, form in zip(problem.terms, forms, strict=True))
        unproven = replace(unproven, point=point.copy())
        if not optimal:
            break
        if inside is problem:
            ledger.offer_bound(safe_bound(program, solution), model.duals(dual))
        surcharge = price_of_residual(program, solution)
        for term, found in zip(problem.terms, terms, strict=True):
            valued = (
                term.upper_value(point, found.witness, ledger.run)
                if confirm and not understates(term)
                else None
            )
            if valued is not None:
                point[term.column] = max(point[term.column], valued.value)
        if ledger.offer_valued(point, (), surcharge):
            return ledger.chain.invert(Outcome(Ending.OPTIMAL, *ledger.bounds, point, terms, ledger.duals))
        inside = backed_off(problem, problem.inequalities(point))
    if ledger.closed or unproven.point is None:
        return replace(ledger.outcome(Ending.STALLED), terms=())
    return ledger.chain.invert(replace(unproven, lower=ledger.lower, terms=terms, message=ledger.remark))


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
    return replace(outcome, point=outcome.point[: problem.size], terms=terms, duals=duals)
