"""The dual feasible set of a second stage: the prices π with matrixᵀ·π = cost, and π ≥ 0 on inequalities.

The second stage's cost is the largest π·needs over the vertices, wherever π·needs ≤ 0 along every ray.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask, entries_of, rescaled, selection
from pyomo_odr.core.losses.second_stage import StandardForm
from pyomo_odr.core.losses.stage_solver import StageSolver
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, constants

_CANCELLED = 1e-11  # a sum this small beside its terms is 0
_DENSE_ENTRIES = 250_000


@dataclass(frozen=True, eq=False)
class PriceSet:
    """π = matrix·(1, u), where u holds the prices of the rows `independent`."""

    matrix: sp.csr_array
    independent: Indices
    inequalities: Indices  # the rows whose price is at least 0

    @property
    def dimension(self) -> int:
        return len(self.independent)


def price_set(form: StandardForm, most: int) -> PriceSet | None:
    """Solve the equalities for as many prices as they fix. Return None if more than `most` are left."""
    height, width = form.matrix.shape
    if height - width > most:
        return None
    # A row that holds one variable has that variable's reduced cost as its price.
    single = np.flatnonzero(np.diff(form.matrix.indptr) == 1)[::-1]
    settled, first = np.unique(form.matrix.indices[form.matrix.indptr[single]], return_index=True)
    pivots = single[first]
    others, free = np.setdiff1d(np.arange(height), pivots), np.setdiff1d(np.arange(width), settled)
    if len(others) * len(free) > _DENSE_ENTRIES:
        return None
    rest = form.matrix[others]
    solved, independent = _solutions(rest[:, free].toarray().T, form.cost[free])
    if len(independent) > most:
        return None
    ones = np.eye(1, solved.shape[1])
    normals = rest[:, settled].T
    reduced = _cleaned(
        form.cost[settled, None] * ones - normals @ solved,
        np.abs(form.cost[settled, None]) * ones + abs(normals) @ np.abs(solved),
    )
    reduced = rescaled(sp.csr_array(reduced), 1 / form.matrix.data[form.matrix.indptr[pivots]])
    stacked = sp.vstack([sp.csr_array(solved), reduced])
    matrix = sp.csr_array(selection(np.r_[others, pivots], height).matrix.T @ stacked)
    return PriceSet(matrix, others[independent], np.flatnonzero(~form.equality))


def _solutions(matrix: Array, target: Array) -> tuple[Array, Indices]:
    """All solutions of matrix·x = target, as a matrix times (1, x[independent])."""
    width = matrix.shape[1]
    if not matrix.size:
        return np.eye(width, width + 1, 1), np.arange(width)
    orthogonal, triangle, order = la.qr(matrix, mode="economic", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _CANCELLED * abs(triangle[0, 0])).sum())
    sides = np.c_[orthogonal.T @ target, -triangle[:, rank:]][:rank]
    basic = la.solve_triangular(triangle[:rank, :rank], sides)
    solved = np.zeros((width, width - rank + 1))
    solved[order[:rank]] = np.where(np.abs(basic) > 1e-14 * np.abs(basic).max(axis=0, initial=0), basic, 0.0)
    solved[order[rank:], 1:] = np.eye(width - rank)
    return solved, order[rank:]


def _cleaned(sums: Array, sizes: Array) -> Array:
    return np.where(np.abs(sums) > _CANCELLED * sizes, sums, 0.0)


def vertices_and_rays(prices: PriceSet, most: int) -> tuple[Array, Array] | None:
    """Both as lines of prices, or None if there are more than about `most`. A line gives two rays."""
    rows = np.vstack([np.eye(1, prices.dimension + 1), prices.matrix[prices.inequalities].toarray()])
    order = np.argsort(np.count_nonzero(rows, axis=1), kind="stable")
    found = _extreme_rays(rows[order], most)
    if found is None:
        return None
    generators, lines = found
    generators = np.vstack([generators, lines, -lines])
    found_prices = _cleaned(prices.matrix @ generators.T, abs(prices.matrix) @ np.abs(generators.T)).T
    finite = generators[:, 0] > 0
    rays = found_prices[~finite]
    return found_prices[finite] / generators[finite, :1], rays / np.abs(rays).max(axis=1, initial=0)[:, None]


def _extreme_rays(rows: Array, most: int) -> tuple[Array, Array] | None:
    """The extreme rays and the lines of the cone rows·z ≥ 0, by Motzkin's double description.

    Unlike Qhull, it needs no interior point and no bounded set, and can give up once the list grows long.
    """
    dimension = rows.shape[1]
    lines, rays = np.eye(dimension), np.zeros((0, dimension))
    tight = np.zeros((0, len(rows)), np.float32)
    for index, row in enumerate(rows):
        across, slack = (_cleaned(each @ row, np.abs(each) @ np.abs(row)) for each in (lines, rays))
        if across.any():  # the row cuts a line, whose feasible half becomes a ray
            pivot = int(np.argmax(np.abs(across)))
            ray = lines[pivot] / across[pivot]
            lines = np.delete(_sum(lines, -np.outer(across, ray)), pivot, axis=0)
            rays = np.vstack([_sum(rays, -np.outer(slack, ray)), ray])
            tight[:, index] = 1
            tight = np.vstack([tight, np.arange(len(rows)) < index])
            continue
        inside, outside = _edges(tight, slack, dimension - len(lines) - 2)
        crossings = _sum(rays[outside] * slack[inside, None], -rays[inside] * slack[outside, None])
        shared = tight[inside] * tight[outside]
        shared[:, index] = 1
        tight[slack == 0, index] = 1
        rays, tight = np.vstack([rays[slack >= 0], crossings]), np.vstack([tight[slack >= 0], shared])
        rays /= np.abs(rays).max(axis=1, keepdims=True)
        if len(rays) > most:
            return None
    return rays, lines


def _sum(one: Array, other: Array) -> Array:
    return _cleaned(one + other, np.abs(one) + np.abs(other))


def _edges(tight: NDArray[np.float32], slack: Array, least: int) -> tuple[Indices, Indices]:
    """The adjacent pairs on opposite sides of a row: no third ray is tight wherever both are."""
    inside, outside = np.flatnonzero(slack > 0), np.flatnonzero(slack < 0)
    one, other, _ = entries_of(tight[inside] @ tight[outside].T >= least)
    inside, outside = inside[one], outside[other]
    adjacent = np.zeros(len(inside), bool)
    for start in range(0, len(inside), 2048):
        pairs = slice(start, start + 2048)
        misses = (tight[inside[pairs]] * tight[outside[pairs]]) @ (1 - tight).T
        adjacent[pairs] = (misses == 0).sum(axis=1) == 2
    return inside[adjacent], outside[adjacent]


def boxed(prices: PriceSet) -> tuple[Array, Array, Array] | None:
    """A polytope of prices that holds every vertex, and the rays that it cuts off; None if none is found.

    The prices are matrix·z for z = (1, u), where each u lies within ±1. Returns that matrix, the rays as
    lines of prices, and the rows·z ≥ 0 of the polytope: 1, the lower and the upper bounds, and then the rest.
    """
    whole, count = prices.matrix.toarray(), prices.dimension
    rows = whole[prices.inequalities]
    rows = rows[rows[:, 1:].any(axis=1)]
    rows /= np.abs(rows[:, 1:]).max(axis=1, keepdims=True, initial=0)
    signs = np.where((rows[:, 1:] <= 0).all(axis=0), -1.0, 1.0)
    whole[:, 1:], rows[:, 1:] = whole[:, 1:] * signs, rows[:, 1:] * signs
    is_ray = (rows[:, 1:] >= 0).all(axis=0)
    low, high = _ranges(rows, is_ray)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        return None
    # At a vertex, some row that holds a ray's price is tight, whatever the other prices are.
    least = rows[:, 0] + np.minimum(rows[:, 1:] * low, rows[:, 1:] * high).sum(axis=1)
    for ray in np.flatnonzero(is_ray):
        holds = rows[:, 1 + ray] > 0
        high[ray] = low[ray] + max((-least[holds] / rows[holds, 1 + ray]).max(), 0)
    moves = np.flatnonzero(high - low > _CANCELLED * np.maximum(np.abs(high), np.abs(low)))
    change = np.c_[
        np.r_[1, (low + high) / 2], np.eye(count + 1, count, -1)[:, moves] * (high - low)[moves] / 2
    ]
    rows = _cleaned(rows @ change, np.abs(rows) @ np.abs(change))
    rows = rows[np.abs(rows[:, 1:]).sum(axis=1) > rows[:, 0] * (1 + 1e-8)]  # the box implies the others
    bounds = np.c_[
        np.ones(2 * len(moves) + 1),
        np.vstack([np.zeros(len(moves)), np.eye(len(moves)), -np.eye(len(moves))]),
    ]
    rays = whole[:, 1:].T[is_ray]
    rays /= np.abs(rays).max(axis=1, keepdims=True, initial=0)
    return _cleaned(whole @ change, np.abs(whole) @ np.abs(change)), rays, np.vstack([bounds, rows])


def _ranges(rows: Array, is_ray: Mask) -> tuple[Array, Array]:
    """The least and the most of each u with rows·(1, u) ≥ 0. A ray's most is left at its least."""
    count, unit = len(is_ray), float(np.abs(rows[:, 0]).max(initial=0)) or 1.0
    if not count:
        return np.zeros(0), np.zeros(0)
    none = UncertainRows.certain(constants(np.zeros(len(rows)), 0), 1)
    form = StandardForm(
        sp.csr_array(rows[:, 1:]), none, np.zeros(len(rows), bool), np.full(count, -1.0), np.ones(count)
    )
    costs = np.vstack([np.eye(count), -np.eye(count)[~is_ray]])
    ends = StageSolver(form).solve(np.tile(-rows[:, 0] / unit, (len(costs), 1)), costs).costs * unit
    low, high = ends[:count], ends[:count].copy()
    high[~is_ray] = -ends[count:]
    return low, high
