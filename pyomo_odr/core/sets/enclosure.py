"""A finite box around a support, and a point well inside it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled, selection
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.runtime.run import Options, Run
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import EQUALITY, INEQUALITY, cone_kind

_THIN = 1e-3  # a support that leaves its centre less room than this may have a box that is far too wide
_MOST_TIGHTENED = 200  # entries, at two solves each
_FEW = 10  # entries whose ranges are quickly solved for


class EmptySupportError(Exception):
    pass


class UnboundedSupportError(Exception):
    def __init__(self, entry: int, above: bool) -> None:
        self.entry, self.above = entry, above


def enclosure(shape: Shape) -> tuple[Array, Array, Array]:
    """(low, high, centre). The box holds the support, and is as a rule not much wider."""
    rows, cone = shape.region.rows, shape.region.cone
    broken = np.where(cone == EQUALITY, np.abs(rows.constant), -rows.constant) > 1e-12
    if (shape.low > shape.high).any() or (broken & (cone < 0) & (np.diff(rows.matrix.indptr) == 0)).any():
        raise EmptySupportError
    low, high = _propagated(shape)
    if np.count_nonzero(~np.isfinite(high - low)) > _FEW:
        low, high = _by_inverse(shape, low, high)
    low, high = _solved(shape, low, high, ~np.isfinite(high - low))
    centre, margin = _centre(shape, low, high)
    coupled = np.isin(np.arange(shape.size), shape.region.rows.matrix.indices)
    coupled &= half_widths(low, high) > 0
    if margin < _THIN and coupled.sum() <= _MOST_TIGHTENED:
        with suppress(UnboundedSupportError):  # the box is finite, so the solver has merely failed
            low, high = _solved(shape, low, high, coupled)
            centre, margin = _centre(shape, low, high)
    if margin < -1e-7:
        raise EmptySupportError
    return low, high, centre


def half_widths(low: Array, high: Array) -> Array:
    """0 where only rounding keeps the ends apart."""
    return np.where(high - low > 1e-13 * (np.abs(low) + np.abs(high)), (high - low) / 2, 0.0)


def _halfspaces(shape: Shape) -> Affine:
    """Rows ≥ 0 that the region implies. The mean of a maximum's pieces tells that an abs is not negative."""
    rows, cone = shape.region.rows, shape.region.cone
    defining, owner, weight = shape.definitions
    means = sp.csr_array((1 / weight, (owner, defining)), (shape.region.width - shape.size, len(rows)))
    inner = np.flatnonzero((cone >= 0) & ~shape.limiting)
    heads = np.flatnonzero(shape.limiting)[np.searchsorted(np.flatnonzero(shape.limiting), inner) - 1]
    linear, equal, inner_rows, head_rows = (
        selection(each, len(rows)).matrix
        for each in (np.flatnonzero(cone < 0), np.flatnonzero(cone == EQUALITY), inner, heads)
    )
    sums = sp.vstack([linear, -equal, means, head_rows + inner_rows, head_rows - inner_rows], format="csr")
    matrix = sp.csr_array(sums @ rows.matrix)
    matrix.eliminate_zeros()
    return Affine(matrix, sums @ rows.constant)


def _propagated(shape: Shape) -> tuple[Array, Array]:
    """The bounds of the entries and maxima that follow from one row at a time."""
    if not shape.height:
        return shape.low, shape.high
    low, high = _lifted_bounds(shape, _halfspaces(shape))
    return low[: shape.size], high[: shape.size]


def _lifted_bounds(shape: Shape, rows: Affine) -> tuple[Array, Array]:
    extra = (0, shape.region.width - shape.size)
    low, high = (
        np.pad(shape.low, extra, constant_values=-np.inf),
        np.pad(shape.high, extra, constant_values=np.inf),
    )
    row, column, value = entries_of(rows.matrix)
    for _ in range(8):
        most = value * np.where(value > 0, high[column], low[column])
        unlimited = np.isinf(most)
        most[unlimited] = 0.0
        rounding = 4e-16 * (np.bincount(row, np.abs(most), len(rows)) + np.abs(rows.constant))
        others = (np.bincount(row, most, len(rows)) + rows.constant + rounding)[row] - most
        limits, known = -others / value, np.bincount(row, unlimited, len(rows))[row] == unlimited
        before = low.copy(), high.copy()
        np.maximum.at(low, column[known & (value > 0)], limits[known & (value > 0)])
        np.minimum.at(high, column[known & (value < 0)], limits[known & (value < 0)])
        if (low - high > 1e-12 * (np.abs(low) + np.abs(high))).any():
            raise EmptySupportError
        low = np.minimum(low, high)
        if np.array_equal(before, (low, high)):
            break
    return low, high


def _by_inverse(shape: Shape, low: Array, high: Array) -> tuple[Array, Array]:
    """Bound the entries by combinations of them that have two limits, as those of an ellipsoid have."""
    rows, unknown = _halfspaces(shape), np.flatnonzero(~np.isfinite(high - low))
    ends = np.array(_lifted_bounds(shape, rows))
    ends[:, unknown] = 0.0
    row, column, value = entries_of(rows.matrix)
    limits = rows.constant + np.bincount(row, value * ends[(value > 0).astype(int), column], len(rows))
    normals = rows.matrix[:, unknown]
    lengths = np.sqrt(normals.power(2).sum(axis=1))
    usable = np.flatnonzero(np.isfinite(limits) & (lengths > 0))
    normals, limits = rescaled(normals[usable], 1 / lengths[usable]), limits[usable] / lengths[usable]
    probe = normals @ np.random.default_rng(0).normal(size=len(unknown))
    order = np.argsort(np.abs(probe))
    one, other = order[:-1], order[1:]
    opposite = abs(normals[one] + normals[other]).sum(axis=1) < 1e-14
    one, other = one[opposite], other[opposite]
    if len(one) < len(unknown):
        return low, high
    matrix = normals[one].toarray()
    units = 1 / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    left, sizes, right = np.linalg.svd(matrix * units, full_matrices=False)
    if not sizes[-1] > 1e-9 * sizes[0]:
        return low, high
    inverse = units[:, None] * (right.T / sizes) @ left.T
    middle = inverse @ (limits[other] - limits[one]) / 2
    reach = 1.001 * np.abs(inverse) @ (limits[other] + limits[one]) / 2
    low, high = low.copy(), high.copy()
    low[unknown], high[unknown] = (
        np.maximum(low[unknown], middle - reach),
        np.minimum(high[unknown], middle + reach),
    )
    if (low > high).any():
        raise EmptySupportError
    return low, high


def _solved(shape: Shape, low: Array, high: Array, wanted: Mask) -> tuple[Array, Array]:
    """The box with the wanted entries' ranges solved for, and widened by more than a solver's error."""
    if not wanted.any():
        return low, high
    for entry in np.flatnonzero(wanted & ~np.isin(np.arange(shape.size), shape.region.rows.matrix.indices)):
        raise UnboundedSupportError(int(entry), bool(np.isinf(high[entry])))
    origin, units = _rough_coordinates(shape, low, high)
    builder = Builder()
    _add_region(builder, shape.standardised(origin, units))
    program, run, ends = builder.build(), Run(Options()), np.array([low, high])
    for entry in np.flatnonzero(wanted):
        found = [_farthest(program, int(entry), above, run) for above in (False, True)]
        margin = 1e-3 * (found[1] - found[0]) + 1e-5 * max(1, *map(abs, found))
        ends[:, entry] = origin[entry] + units[entry] * np.array([found[0] - margin, found[1] + margin])
    return np.maximum(ends[0], low), np.minimum(ends[1], high)


def _farthest(program: ConicProgram, entry: int, above: bool, run: Run) -> float:
    cost = np.eye(1, len(program.cost), entry)[0] * (-1 if above else 1)
    solution = run.solve(ConicProgram(cost, program.matrix, program.constant, program.cones))
    if solution.status is Status.OPTIMAL:
        assert solution.x is not None
        return float(solution.x[entry])
    # A solver may find a ray although there is no point to start it from.
    if Status.INFEASIBLE in (solution.status, run.solve(program).status):
        raise EmptySupportError
    raise UnboundedSupportError(entry, above)


def _rough_coordinates(shape: Shape, low: Array, high: Array) -> tuple[Array, Array]:
    """The point that comes nearest to lying on every row, and each entry's usual distance from its rows."""
    rows, by_row, by_column = shape.region.rows, np.ones(shape.height), np.ones(shape.region.width)
    for _ in range(3):
        by_row /= _largest(rescaled(rows.matrix, by_row, by_column), 1)
        by_column /= _largest(rescaled(rows.matrix, by_row, by_column), 0)
    balanced = rows.scaled(by_row, by_column)
    origin = by_column * lsmr(balanced.matrix, -balanced.constant, atol=1e-14, btol=1e-14, maxiter=500)[0]
    origin = np.clip(origin[: shape.size], low, high)
    slack = np.abs(shape.excess(origin[None])[0]) * by_row
    slack = slack[slack > 1e-12 * np.abs(balanced.constant).max()]
    units = by_column[: shape.size] * (np.median(slack) if len(slack) else 1.0)
    return origin, np.minimum(units, half_widths(low, high), where=np.isfinite(high - low), out=units)


def _largest(matrix: sp.csr_array, axis: int) -> Array:
    largest = np.ravel(abs(matrix).max(axis=axis).toarray())
    return np.where(largest > 0, largest, 1.0)


def _centre(shape: Shape, low: Array, high: Array) -> tuple[Array, float]:
    """A point, and the least room that it has in any inequality, in half widths of the box."""
    middle, units = (low + high) / 2, half_widths(low, high)
    if not shape.height:
        return middle, 1.0
    standard = shape.standardised(middle, units)
    excess, cone = standard.excess(np.zeros((1, shape.size)))[0], standard.region.cone
    margin = -excess[standard.limiting & (cone != EQUALITY)].max(initial=-1.0)
    if margin > 10 * _THIN and not (excess[cone == EQUALITY] > 1e-14).any():
        return middle, float(margin)
    builder = Builder()
    point, rows = _add_region(builder, standard)
    room = builder.variables(1)
    builder.add_cost(room, -1.0)
    builder.put(builder.rows(Cone.NONNEGATIVE, np.ones(1)), room, -1.0)
    limiting = np.pad(
        standard.limiting & (cone != EQUALITY), (0, len(rows) - len(cone)), constant_values=True
    )
    builder.put(rows[limiting], room, -1.0)
    x = Run(Options()).solve(builder.build(), 1e-11).x
    if x is None:
        return middle, -np.inf
    return np.clip(middle + units * x[point], low, high), float(x[room[0]])


def _add_region(builder: Builder, shape: Shape) -> tuple[Indices, Indices]:
    """Variables for a point of the shape, and the rows of `shape.whole`."""
    region = shape.whole
    point, rows = builder.variables(region.width), np.empty(len(region.rows), np.intp)
    for cone in np.union1d(region.cone, INEQUALITY):
        members = np.flatnonzero(region.cone == cone)
        rows[members] = builder.constrain(cone_kind(cone), region.rows[members], point)
    return point[: shape.size], rows
