"""Exact rewrites of a problem that the integer methods work on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import Builder, entries_of, packed_size
from pyomo_odr.core.formulations.lower import add_smallest_lower_form
from pyomo_odr.core.problem import Affine, Problem, Term


def widened(rows: Affine, width: int) -> Affine:
    """The same rows over more columns."""
    matrix = rows.matrix
    return Affine(
        sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(rows), width)), rows.constant
    )


def with_columns(problem: Problem, count: int) -> Problem:
    """The problem with further free continuous variables, which nothing uses yet."""
    width, hessian = problem.size + count, problem.hessian
    if hessian is not None:
        hessian = sp.block_diag([hessian, sp.csr_array((count, count))], format="csr")
    return replace(
        problem.mapped(lambda rows: widened(rows, width)),
        cost=np.pad(problem.cost, (0, count)),
        lower=np.pad(problem.lower, (0, count), constant_values=-np.inf),
        upper=np.pad(problem.upper, (0, count), constant_values=np.inf),
        integer=np.pad(problem.integer, (0, count)),
        hessian=hessian,
    )


def with_cones_for(problem: Problem, terms: Sequence[Term]) -> Problem:
    """A problem with no terms: these become their exact cones, and the others' columns are left free."""
    builder = Builder()
    columns = builder.variables(problem.size)
    for term in terms:
        moments = term.moments
        factor = np.zeros((moments.size, 0)) if moments.certain else moments.covariance.factor
        add_smallest_lower_form(
            builder, term, columns, factor, np.ones((term.pieces, len(moments.support)), bool)
        )
    lifted = with_columns(replace(problem, terms=()), builder.width - problem.size)
    if not terms:
        return lifted
    program = builder.build()
    cones, rows = program.cones, Affine(sp.csr_array(program.matrix), program.constant)
    ends = np.cumsum([0, cones.zero, cones.nonnegative, *cones.second_order, *map(packed_size, cones.psd)])
    equalities, inequalities, *members = (rows[start:end] for start, end in zip(ends, ends[1:], strict=False))
    return replace(
        lifted,
        equalities=Affine.stack(lifted.equalities, equalities),
        inequalities=Affine.stack(lifted.inequalities, inequalities),
        second_order=(*lifted.second_order, *members[: len(cones.second_order)]),
        psd=(*lifted.psd, *members[len(cones.second_order) :]),
    )


def fixed_at(problem: Problem, assignment: Array) -> Problem:
    """Fix the integers, and each variable that a row then holds at a bound, as x ≤ M·0 does."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[problem.integer] = upper[problem.integer] = assignment
    rows = Affine.stack(problem.inequalities, problem.equalities, problem.equalities.scaled(-1.0))
    row, column, value = entries_of(rows.matrix)
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    for _ in range(3):
        best = np.where(value > 0, upper[column], lower[column])
        forcing = np.bincount(row, value * best, len(rows)) + rows.constant <= 0
        held = forcing[row] & (lower < upper)[column]
        if not held.any():
            break
        lower[column[held]] = upper[column[held]] = best[held]
    return replace(problem, lower=lower, upper=upper)


def least_violation(problem: Problem) -> Problem:
    """Minimise the amount by which the rows that hold a term fall short."""
    relaxed = with_columns(without_objective(problem), 1)
    rows = relaxed.inequalities
    holds_term = abs(rows.matrix[:, [term.column for term in relaxed.terms]]).sum(axis=1)
    matrix = sp.hstack([problem.inequalities.matrix, sp.csr_array(holds_term[:, None])], format="csr")
    relaxed.cost[-1], relaxed.lower[-1] = 1.0, 0.0
    return replace(relaxed, inequalities=Affine(matrix, rows.constant))


def without_objective(problem: Problem) -> Problem:
    """The question whether there is a feasible point."""
    terms = tuple(term for term, held in zip(problem.terms, problem.constrained_terms, strict=True) if held)
    return replace(problem, cost=np.zeros(problem.size), hessian=None, offset=0.0, terms=terms)
