"""A first iterate: well inside the cones, with every product of a slack and its multiplier in proportion."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.methods.interior.cones import diagonal_matrices
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.iterate import GroupIterate, Iterate
from pyomo_odr.core.methods.interior.model import Model
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.term import Term


def first_iterate(model: Model, correlations: Sequence[Correlation], point: Array) -> Iterate:
    """Start near the point, which also tells the size of the variables. A point of zeros tells nothing."""
    problem, first = model.problem, model.equalities
    columns = np.array([term.column for term in problem.terms])
    sizes = np.abs(point)
    if not np.delete(point, columns).any():
        point, sizes = _least_norm_point(problem)
    smallest = min(1e-3, 5 / problem.size)  # many variables that share one budget are each tiny
    scale = max(np.delete(sizes, columns).mean(), smallest) if problem.size > len(columns) else 1.0
    margin = np.minimum(scale, (problem.upper - problem.lower) / 4)
    primal = np.zeros(model.size)
    primal[: problem.size] = np.clip(point, problem.lower + margin, problem.upper - margin)

    deviations = 0.0
    for group, correlation in zip(model.groups, correlations, strict=True):
        variances = correlation.variances(group.slopes(primal).reshape(group.shape))
        deviations += np.sqrt(variances / group.level_rows.shape[1]).sum()
    mu = max(scale / 10, deviations / len(model.weights))

    # A binding row's multiplier is about 1 however many rows there are. From far below that, the iterates
    # ignore the rows until the barrier is spent, and then crawl towards them from outside.
    least = np.where(problem.constrained_terms, len(columns) ** -0.25, 1 / len(columns))
    multipliers, groups = np.zeros(len(model.rows)), []
    for group, correlation in zip(model.groups, correlations, strict=True):
        prices = np.maximum(problem.cost[columns[group.members]], least[group.members])
        terms = [problem.terms[index] for index in group.members]
        shares = prices[:, None] * np.array([_probabilities(term) for term in terms])
        multipliers[group.total_rows], multipliers[group.level_rows] = prices, shares
        primal[group.multipliers] = (
            model.support_weight * mu / (shares[:, :, None] * np.maximum(group.moments.support.slack, 0.5))
        )
        duals = [block.gamma * diagonal_matrices(multipliers[block.rows]) for block in group.blocks]
        primals = [group.weight * mu * np.linalg.inv(dual) for dual in duals]
        levels = -model.rows(primal)[group.level_rows]
        tails = np.array([term.tail or 0.0 for term in terms])
        if tails.any():  # each threshold starts where its term's first piece and its tail need the same s
            needed = levels + group.weight * mu / shares
            moves = tails * (needed[:, 1:].max(axis=1) - needed[:, 0])
            primal[[term.threshold for term in terms if term.threshold is not None]] += moves[tails > 0]
            levels = -model.rows(primal)[group.level_rows]
        totals = (levels + group.weight * mu / shares).max(axis=1)
        primals[0] = diagonal_matrices((totals[:, None] - levels) / group.blocks[0].gamma)
        primal[group.totals] = totals
        primal[columns[group.members]] = totals + len(group.blocks) * group.weight * mu / prices
        groups.append(GroupIterate(group, correlation, primals, multipliers, np.zeros(group.shape)))

    values = model.rows(primal)[first:]
    slacks = np.where(model.singleton_rows[first:] & (values > 0), values, np.maximum(np.abs(values), scale))
    for group in model.groups:
        slacks[group.total_rows - first] = group.weight * mu / multipliers[group.total_rows]
    multipliers[first:] = model.weights * mu / slacks
    if problem.constrained_terms.any():
        holding = abs(model.rows.matrix[first : first + len(problem.inequalities)][:, columns]).sum(axis=1)
        rows = np.flatnonzero(holding)
        multipliers[first + rows] = np.maximum(multipliers[first + rows], least.max() / holding[rows])
    return Iterate(model, primal, slacks, multipliers, groups)


def _probabilities(term: Term) -> Array:
    """Equal ones for the pieces, except that a CVaR's tail has its share."""
    if term.tail is None:
        return np.full(term.pieces, 1 / term.pieces)
    return np.append(1 - term.tail, np.full(term.pieces - 1, term.tail / (term.pieces - 1)))


def _least_norm_point(problem: Problem) -> tuple[Array, Array]:
    """About the shortest point on the rows that 0 breaks, and the size that it suggests for each variable."""
    point = np.clip(0.0, problem.lower, problem.upper)
    broken = np.flatnonzero((problem.inequalities(point) < 0) & (problem.term_weights == 0))
    rows, sizes = Affine.stack(problem.equalities, problem.inequalities[broken]), np.ones(problem.size)
    if rows(point).any():
        point = point + lsmr(rows.matrix, -rows(point), atol=1e-2, btol=1e-2, maxiter=30)[0]
        sizes[rows.matrix.indices] = np.abs(point[rows.matrix.indices])
    return point, sizes
