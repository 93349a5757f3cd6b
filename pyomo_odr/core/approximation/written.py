"""Solve a model as it is written, at fixed directions. The bounds here are on that model's own optimum."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.accuracy import measure
from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.approximation.room import require_room
from pyomo_odr.core.builder import Builder, packed_size
from pyomo_odr.core.formulations.feasible_set import add_feasible_set
from pyomo_odr.core.formulations.forms import add_form, is_exact, read_form
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Affine, Problem, Term
from pyomo_odr.core.reduction import without_fixed
from pyomo_odr.core.run import Run
from pyomo_odr.core.solve import solve_exactly

_TOLERANCE = 1e-9
_WORTH_LOADING = 1e-3  # the relative error up to which an answer that proves nothing is still returned


def is_one_conic_program(problem: Problem) -> bool:
    return not problem.integer.any() and all(term.form for term in problem.terms)


def solve_written(problem: Problem, run: Run) -> Outcome:
    """Every basis must be complete. Only a model that is more than one conic program records progress."""
    require_room(problem, [term for term in problem.terms if term.form], run)
    if is_one_conic_program(problem):
        reduction = without_fixed(problem)
        return reduction.restore(_solve_conic(reduction.problem, run))
    return _solve_lifted(problem, run)


def alone_at(term: Term, point: Array) -> Problem:
    """The problem of one term's value at a point."""
    size = len(point)
    lower, upper, cost = point.astype(float), point.astype(float), np.zeros(size)
    own = [term.column] if term.threshold is None else [term.column, term.threshold]
    lower[own], upper[own], cost[term.column] = -np.inf, np.inf, 1.0
    return Problem(cost, lower, upper, np.zeros(size, bool), Affine.empty(size), Affine.empty(size), (term,))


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
    lower, upper = sorted((solution.objective, solution.dual_objective))
    margin = min(1e-8 * abs(upper), run.allowed_gap(upper) / 10)  # outwards, by about a solver's tolerance
    return Outcome(Ending.OPTIMAL, lower - margin, upper + margin, point, terms, model.duals(solution.dual))


def _solve_lifted(problem: Problem, run: Run) -> Outcome:
    """Approximations become cones. An exact form stays a term, which the algorithms solve far faster."""
    builder = Builder()
    columns = builder.variables(problem.size)
    forms = [None if is_exact(term) else add_form(builder, term, columns) for term in problem.terms]
    lifted = replace(problem, terms=tuple(declared(term) for term in problem.terms if is_exact(term)))
    if any(forms):
        lifted = _with_rows(lifted, builder.build())
    outcome = solve_exactly(lifted, run)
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


def _with_rows(problem: Problem, program: ConicProgram) -> Problem:
    """Add the rows of a program whose first variables are the problem's own."""
    width, added = len(program.cost), (0, len(program.cost) - problem.size)

    def widened(matrix: sp.csr_array) -> sp.csr_array:
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))

    wide = problem.mapped(lambda rows: Affine(widened(rows.matrix), rows.constant))
    hessian = problem.hessian
    if hessian is not None:
        hessian = sp.block_diag([hessian, sp.csr_array((added[1], added[1]))], format="csr")
    cones, rows = program.cones, Affine(sp.csr_array(program.matrix), program.constant)
    ends = np.cumsum([cones.zero, cones.nonnegative, *cones.second_order, *map(packed_size, cones.psd)])
    equalities, inequalities, *members = (rows[part] for part in np.split(np.arange(len(rows)), ends[:-1]))
    return replace(
        wide,
        cost=np.pad(problem.cost, added),
        lower=np.pad(problem.lower, added, constant_values=-np.inf),
        upper=np.pad(problem.upper, added, constant_values=np.inf),
        integer=np.pad(problem.integer, added),
        hessian=hessian,
        start=None,  # the last point has no values for the forms' variables
        equalities=Affine.stack(wide.equalities, equalities),
        inequalities=Affine.stack(wide.inequalities, inequalities),
        second_order=(*wide.second_order, *members[: len(cones.second_order)]),
        psd=(*wide.psd, *members[len(cones.second_order) :]),
    )
