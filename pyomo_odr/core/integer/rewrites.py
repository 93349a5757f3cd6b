"""The continuous problems that an integer problem gives rise to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import entries_of
from pyomo_odr.core.problem import Affine, Problem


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


def total_violation(problem: Problem) -> Problem:
    """Minimise the sum of the amounts by which rows that hold a term fall short, so that each gets a cut."""
    rows = problem.inequalities
    weights = abs(rows.matrix[:, [term.column for term in problem.terms]]).sum(axis=1)
    held = np.flatnonzero(weights)
    slack = sp.csr_array((weights[held], (held, np.arange(len(held)))), (len(rows), len(held)))
    relaxed = without_objective(problem).widened(len(held))
    relaxed.cost[problem.size :], relaxed.lower[problem.size :] = 1.0, 0.0
    return replace(relaxed, inequalities=Affine(sp.hstack([rows.matrix, slack], format="csr"), rows.constant))


def without_objective(problem: Problem) -> Problem:
    """The question whether there is a feasible point."""
    terms = tuple(term for term, held in zip(problem.terms, problem.constrained_terms, strict=True) if held)
    return replace(problem, cost=np.zeros(problem.size), hessian=None, offset=0.0, terms=terms)
