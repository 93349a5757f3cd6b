"""Solve a model as it is written, at fixed directions. The bounds here are on that model's own optimum."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.accuracy import measure, safe_bound
from pyomo_odr.backends.program import Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.forms.transformed import add_form, is_exact, read_form
from pyomo_odr.core.methods.approximation.memory import require_memory_for
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.fixing import without_fixed
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.solve import solve_exactly

_TOLERANCE = 1e-9
_WORTH_LOADING = 1e-3  # the relative error up to which an answer that proves nothing is still returned


def is_one_conic_program(problem: Problem) -> bool:
    return not problem.integer.any() and all(term.form for term in problem.terms)


def solve_written(problem: Problem, run: Run) -> Outcome:
    """Every basis must be complete. Only a model that is more than one conic program records progress."""
    require_memory_for(problem, [term for term in problem.terms if term.form], run)
    if is_one_conic_program(problem):
        reduction = without_fixed(problem)
        return reduction.restore(_solve_conic(reduction.problem, run))
    return _solve_lifted(problem, run)


def declared(term: Term) -> Term:
    return replace(term, form=None, basis=None, dimension=None)


def _solve_conic(problem: Problem, run: Run) -> Outcome:
    builder = Builder()
    model = add_feasible_set(builder, problem)
    forms = [add_form(builder, term, model.columns) for term in problem.terms]
    program = builder.build()
    solution = run.solve(program, _TOLERANCE)
    if solution.status is Status.INFEASIBLE:
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf)
    if solution.status is Status.UNBOUNDED:
        return Outcome(Ending.UNBOUNDED, -math.inf, -math.inf)
    fault = "failed" if solution.x is None else "was not accurate enough to prove a bound"
    unproven = Outcome(Ending.STALLED, message=f"The back end {fault}: {solution.message}.")
    if solution.x is None or solution.dual is None:
        return unproven
    point = np.clip(solution.x[model.columns], problem.lower, problem.upper)
    terms = tuple(read_form(term, form, solution.x) for term, form in zip(problem.terms, forms, strict=True))
    if solution.status is not Status.OPTIMAL:
        error = measure(program, solution.x, solution.dual, _WORTH_LOADING).error
        return replace(unproven, point=point, terms=terms) if error <= _WORTH_LOADING else unproven
    lower, upper = safe_bound(program, solution), max(solution.objective, solution.dual_objective)
    margin = min(1e-8 * abs(upper), run.allowed_gap(upper) / 10)  # outwards, by about a solver's tolerance
    return Outcome(Ending.OPTIMAL, lower - margin, upper + margin, point, terms, model.duals(solution.dual))


def _solve_lifted(problem: Problem, run: Run) -> Outcome:
    """Approximations become cones. An exact form stays a term, which the algorithms solve far faster."""
    builder = Builder()
    columns = builder.variables(problem.size)
    forms = [None if is_exact(term) else add_form(builder, term, columns) for term in problem.terms]
    lifted = replace(problem, terms=tuple(declared(term) for term in problem.terms if is_exact(term)))
    outcome = solve_exactly(builder.appended_to(lifted), run)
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
        )
    return replace(outcome, point=outcome.point[: problem.size], terms=terms, duals=duals)
