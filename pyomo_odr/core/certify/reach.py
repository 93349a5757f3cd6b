"""How far the optimum may lie from a solver's point, which is what its last digits can be worth."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, entries_of
from pyomo_odr.core.problem import Problem, Term

WELL_CONDITIONED = 1e-3
_MOST_SLOPES = 1e5  # held densely, to see whether a term's variables can hedge


def least_reach(problem: Problem) -> Array:
    """For each variable: 1 in a scaled problem, but hedging two nearly equal entries can take it very far."""
    reach = np.ones(problem.size)
    fragile = [term for term in problem.terms if term.ambiguity.conditioning < WELL_CONDITIONED]
    if fragile:
        widths = _implied_widths(problem)
        for term in fragile:
            held = np.unique(term.loss.slopes.matrix.indices)
            reach[held] = np.maximum(reach[held], np.minimum(1 / _unhedged_share(term), widths[held]))
    return reach


def _unhedged_share(term: Term) -> float:
    """The least share of their entries' deviations that a move of the variables leaves in the slopes."""
    ambiguity, matrix = term.ambiguity, term.loss.slopes.matrix
    held = np.unique(matrix.indices)
    if not term.suits_odr or not 0 < matrix.shape[0] * len(held) <= _MOST_SLOPES:
        return ambiguity.conditioning
    slopes = matrix[:, held].toarray().reshape(-1, ambiguity.size, len(held))
    if term.tail is None and len(slopes) > 1:  # what all pieces share has no risk
        slopes = slopes - slopes.mean(axis=0)
    apart = (slopes * ambiguity.deviation[:, None]).reshape(-1, len(held))
    moves = la.orth(apart, 1e-12).reshape(len(slopes), ambiguity.size, -1)
    moves /= np.where(ambiguity.deviation > 0, ambiguity.deviation, 1.0)[:, None]
    together = np.vstack([term.moments.covariance.project(each) for each in moves])
    shares = la.svdvals(together) if together.size else np.ones(1)
    return max(float(shares.min()) * (len(together) >= together.shape[1]), ambiguity.conditioning)


def _implied_widths(problem: Problem) -> Array:
    """The range that each variable's bounds, and then each row alone, leave to it."""
    rows = Affine.stack(problem.inequalities, problem.equalities, problem.equalities.scaled(-1.0))
    row, column, value = entries_of(rows.matrix)
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    most = value * np.where(value > 0, problem.upper[column], problem.lower[column])
    widths = problem.upper - problem.lower
    np.minimum.at(widths, column, (np.bincount(row, most, len(rows)) + rows.constant)[row] / np.abs(value))
    return widths
