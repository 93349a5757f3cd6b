"""Whether a point meets a problem's rows and cones, and how to bring a nearly feasible one onto them."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.packing import packed_order, unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask, rescaled
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain

TOLERANCE = 3e-8  # the share of its own scale by which a point may miss a row
ROUNDING = 1e-15  # the share of its terms' sizes that is lost in adding them up
_REPAIRABLE = 1e-4


def is_feasible(chain: Chain, point: Array) -> bool:
    """Whether a point of the reduced problem meets each row as the user wrote it, and each cone."""
    declared, (equalities, inequalities) = chain.original, chain.row_scales
    restored = chain.restored(point)
    return not (
        missed(declared.equalities, restored, equalities, both_sides=True).any()
        or missed(declared.inequalities, restored, inequalities).any()
        or _misses_a_cone(chain.problem, point)
    )


def missed(rows: Affine, point: Array, scales: Array | float, both_sides: bool = False) -> Mask:
    if not len(rows):
        return np.zeros(0, bool)
    values = rows(point)
    allowed = TOLERANCE * scales + ROUNDING * (abs(rows.matrix) @ np.abs(point))
    return ~((np.abs(values) if both_sides else -values) <= allowed)


def backed_off(problem: Problem, slacks: Array) -> Problem:
    """The problem with a margin in each row that a point with these slacks nearly meets, if it misses any."""
    if not (slacks < -TOLERANCE).any():
        return problem
    rows = problem.inequalities
    margins = np.where(slacks < 10 * TOLERANCE, TOLERANCE + 2 * np.maximum(-slacks, 0), 0.0)
    return replace(
        problem, inequalities=Affine(rows.matrix, rows.constant - margins * (problem.term_weights > 0))
    )


def price_of_violations(problem: Problem, point: Array, duals: Duals) -> float:
    """What the point gains, to first order, by missing rows and cones."""
    price = duals.inequalities @ np.maximum(-problem.inequalities(point), 0)
    price += np.abs(duals.equalities) @ np.abs(problem.equalities(point))
    if duals.cones is not None and len(duals.cones):
        outside = np.maximum(-depths_and_sizes(problem, problem.cone_rows(point))[0], 0)
        orders = [1] * len(problem.second_order) + [packed_order(len(cone)) for cone in problem.psd]
        price += (orders * depths_and_sizes(problem, duals.cones)[1]) @ outside
    return float(price)


def _misses_a_cone(problem: Problem, point: Array) -> bool:
    """By more than the tolerance, relative to the cone's own size where that exceeds 1."""
    if not (problem.second_order or problem.psd):
        return False
    depths, sizes = depths_and_sizes(problem, problem.cone_rows(point))
    return not (-depths <= TOLERANCE * np.maximum(sizes, 1)).all()


def depths_and_sizes(problem: Problem, values: Array) -> tuple[Array, Array]:
    """For each cone: its bound less its norm, and its bound; or its least eigenvalue, and its largest."""
    count, starts = len(problem.second_order), np.cumsum([0, *map(len, problem.second_order + problem.psd)])
    heads, squares = starts[:count], np.square(values[: starts[count]])
    squares[heads] = 0.0
    spectra = [np.linalg.eigvalsh(unpack(values[start:end])) for start, end in pairwise(starts[count:])]
    depths = values[heads] - np.sqrt(np.add.reduceat(squares, heads))
    return (
        np.append(depths, [each[0] for each in spectra]),
        np.append(values[heads], [each[-1] for each in spectra]),
    )


def repaired(problem: Problem, point: Array) -> Array:
    """The point within its bounds, with whole integers, and moved back onto the rows that this breaks.

    Each variable moves in proportion to its distance from its bounds. Rows that hold a term are left alone.
    """
    point = np.clip(np.where(problem.integer, np.round(point) + 0.0, point), problem.lower, problem.upper)
    plain = problem.term_weights == 0
    for _ in range(3):
        slacks = problem.inequalities(point)
        tight = np.flatnonzero(plain & (slacks < _REPAIRABLE))
        errors = np.concatenate([problem.equalities(point), np.minimum(slacks[tight], 0)])
        if not TOLERANCE / 3 < np.abs(errors).max(initial=0) < _REPAIRABLE:
            break
        freedom = np.sqrt(np.minimum(np.minimum(point - problem.lower, problem.upper - point), 1.0))
        freedom[problem.integer] = 0.0
        rows = sp.vstack([problem.equalities.matrix, problem.inequalities.matrix[tight]], format="csr")
        step = lsmr(rescaled(rows, 1.0, freedom), -errors, atol=1e-6, btol=1e-3, maxiter=500)[0]
        point = np.clip(point + freedom * step, problem.lower, problem.upper)
    return point
