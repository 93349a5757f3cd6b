"""The support of a set in standard coordinates t = (ξ − centre)/deviations, and rows that hold on all of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, selection
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import AmbiguitySet

EQUALITY, INEQUALITY = -2, -1


@dataclass(frozen=True, eq=False)
class Region:
    """The t for which some w puts rows(t, w) in their cones."""

    rows: Affine
    cone: Indices  # EQUALITY, INEQUALITY, or the number of the row's second-order cone
    size: int  # of t

    @classmethod
    def of(cls, ambiguity: AmbiguitySet) -> Region:
        """The support, within the range of the covariance if there is one."""
        equalities, inequalities, second_order = support_cones(ambiguity)
        size, extra = ambiguity.size, equalities.matrix.shape[1] - ambiguity.size
        centre = np.pad(ambiguity.mean, (0, extra))
        units = np.pad(ambiguity.deviation, (0, extra), constant_values=1)
        parts = equalities, inequalities, *second_order
        rows, cone = Affine.stack(*parts), np.repeat(np.arange(len(parts)) + EQUALITY, list(map(len, parts)))
        rows = Affine(rescaled(rows.matrix, 1.0, units), rows(centre))
        rows.matrix.eliminate_zeros()
        lengths = np.sqrt(rows.matrix.power(2).sum(axis=1))
        sizes = np.maximum(lengths, np.abs(rows.constant) / 4)  # a far limit must not swamp the tolerances
        for each in range(len(second_order)):
            sizes[cone == each] = sizes[cone == each].max()
        region = cls(rows.scaled(1 / np.where(sizes > 0, sizes, 1)), cone, size).only((lengths > 0) | (cone >= 0))
        ties = _ties(ambiguity).widened(size + extra)
        return cls(Affine.stack(ties, region.rows), np.r_[np.full(len(ties), EQUALITY), region.cone], size)

    @property
    def width(self) -> int:
        return int(self.rows.matrix.shape[1])

    @cached_property
    def _blocks(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The independent block of each entry and of each row, as matrices of zeros and ones."""
        height = len(self.rows)
        row, column, _ = entries_of(self.rows.matrix)
        chained = np.flatnonzero((self.cone[1:] == self.cone[:-1]) & (self.cone[1:] >= 0))
        ends = np.r_[row, chained], np.r_[height + column, chained + 1]
        graph = sp.csr_array((np.ones(len(ends[0])), ends), (height + self.width,) * 2)
        count, block = connected_components(graph, directed=False)
        return selection(block[height : height + self.size], count).matrix, selection(block[:height], count).matrix

    def rows_near(self, pattern: sp.csr_array) -> sp.csr_array:
        """For each line of entries, the rows that limit them, however indirectly."""
        of_entry, of_row = self._blocks
        return ones_at(pattern @ of_entry @ of_row.T)

    def count_coefficients(self, pattern: sp.csr_array) -> float:
        """The coefficients of those rows, summed over the lines."""
        of_entry, of_row = self._blocks
        return float(ones_at(pattern @ of_entry).sum(axis=0) @ (of_row.T @ np.diff(self.rows.matrix.indptr)))

    def entries_near(self, pattern: sp.csr_array) -> sp.csr_array:
        """For each line of entries, those that the rows tie to them."""
        of_entry, _ = self._blocks
        return ones_at(pattern @ of_entry @ of_entry.T)

    def only(self, kept: Mask) -> Region:
        return Region(self.rows[np.flatnonzero(kept)], self.cone[kept], self.size)

    @property
    def box(self) -> Region:
        """The larger region that the bounds on single entries leave."""
        own = np.diff(self.rows.matrix[:, : self.size].indptr)
        return self.only((self.cone < 0) & (own == 1) & (np.diff(self.rows.matrix.indptr) == 1))

    def within(self, radius: float) -> Region:
        """The part where no entry of t exceeds the radius."""
        each = sp.eye_array(self.size, self.width)
        sides = Affine(sp.vstack([each, -each], format="csr") / radius, np.ones(2 * self.size))
        cone = np.r_[self.cone, np.full(len(sides), INEQUALITY)]
        return replace(self, rows=Affine.stack(self.rows, sides), cone=cone)

    def farthest(self, directions: Array, run: Run) -> Array | None:
        """For each direction, a t that goes farthest along it. The region must be bounded."""
        if len(self.box.rows) == len(self.rows) and (self.cone == INEQUALITY).all():
            entry, normal = self.rows.matrix.indices, self.rows.matrix.data
            ends = np.full((2, self.size), np.inf)
            np.minimum.at(ends, ((normal < 0).astype(int), entry), self.rows.constant / np.abs(normal))
            return np.where(directions > 0, ends[1], np.where(directions < 0, -ends[0], 0.0))
        builder = Builder()
        points = builder.variables(len(directions), self.width)
        lengths = np.abs(directions).max(axis=1, keepdims=True)
        builder.add_cost(points[:, : self.size], -directions / np.where(lengths > 0, lengths, 1))
        for cone in np.unique(self.cone):
            member = self.rows[np.flatnonzero(self.cone == cone)]
            rows = builder.rows(_kind(cone), np.tile(member.constant, (len(points), 1)))
            builder.add(rows, sp.kron(sp.eye_array(len(points)), member.matrix), points)
        solution = run.solve(builder.build(), 1e-9)
        return None if solution.dual is None or solution.x is None else solution.x[points[:, : self.size]]


def ones_at(matrix: Any) -> sp.csr_array:
    """1 wherever the matrix is not 0, with sorted columns."""
    pattern = sp.csr_array(sp.csr_array(matrix) != 0, dtype=float)
    pattern.sort_indices()
    return pattern


def _ties(ambiguity: AmbiguitySet) -> Affine:
    """The equalities on t that a singular covariance implies."""
    moments, moving = ambiguity.moments, np.flatnonzero(ambiguity.deviation > 0)
    if moments is None or moments.covariance.rank >= len(moving):
        return Affine.empty(ambiguity.size)
    factor, rank = moments.covariance.factor[moving], moments.covariance.rank
    factor = (factor.toarray() if sp.issparse(factor) else factor) / ambiguity.deviation[moving, None]
    triangle, order = la.qr(factor.T, mode="r", pivoting=True)
    shares = la.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    ties = sp.csr_array(np.c_[np.where(np.abs(shares) > 1e-13, shares, 0), -np.eye(len(shares))])
    return Affine(sp.csr_array(ties @ selection(moving[order], ambiguity.size).matrix), np.zeros(len(shares)))


def support_cones(ambiguity: AmbiguitySet) -> tuple[Affine, Affine, tuple[Affine, ...]]:
    moments = ambiguity.moments
    assert moments is not None
    return Affine.empty(ambiguity.size), Affine(-moments.rows, moments.limits), ()


def _kind(cone: int) -> Cone:
    return {EQUALITY: Cone.ZERO, INEQUALITY: Cone.NONNEGATIVE}.get(cone, Cone.SECOND_ORDER)


@dataclass(frozen=True)
class Counterpart:
    """The builder's rows that stand for robust rows. A level's multiplier is the weight of a worst t."""

    levels: Indices
    slopes: Indices
    row: Indices  # of each slope
    entry: Indices


def add_robust_rows(
    builder: Builder,
    rows: UncertainRows,
    columns: Indices,
    region: Region,
    equality: Mask | None = None,
    squares: tuple[UncertainRows, sp.csr_array] | None = None,
) -> Counterpart:
    """Require rows(x[columns], t) ≥ 0, or = 0 where `equality`, on the whole region.

    `squares` is (weights, directions): row r also holds weights[r, d]·(directions[d]·t)², and no weight may
    be negative.
    """
    equality = np.zeros(len(rows), bool) if equality is None else equality
    levels = np.empty(len(rows), np.intp)
    for cone, chosen in (Cone.ZERO, equality), (Cone.NONNEGATIVE, ~equality):
        levels[chosen] = builder.constrain(cone, rows.levels[np.flatnonzero(chosen)], columns)
    pattern = rows.pattern
    spent = []  # (row, column of the region, variable, coefficient), which together must make up the slopes
    if squares is not None:
        spent.append(_add_squares(builder, levels, columns, equality, *squares))
        pattern = pattern + squares[0].pattern @ abs(squares[1])

    row, limit, _ = entries_of(region.rows_near(pattern))
    kept = ~equality[row] | (region.cone[limit] == EQUALITY)
    row, limit = row[kept], limit[kept]
    multipliers = builder.variables(len(row))
    for cone in np.unique(region.cone[limit[region.cone[limit] != EQUALITY]]):
        members = multipliers[region.cone[limit] == cone]
        members = members.reshape(-1, (region.cone == cone).sum()) if cone >= 0 else members
        builder.put(builder.rows(_kind(cone), np.zeros(members.shape)), members)
    builder.put(levels[row], multipliers, -region.rows.constant[limit])
    at, entry, value = entries_of(region.rows.matrix[limit])
    spent.append((row[at], entry, multipliers[at], value))

    row, entry, variable, value = map(np.concatenate, zip(*spent, strict=True))
    pairs, position = np.unique(np.r_[rows.row, row] * region.width + np.r_[rows.entry, entry], return_inverse=True)
    own = position[: len(rows.row)]
    slopes = builder.rows(Cone.ZERO, np.bincount(own, rows.slopes.constant, len(pairs)).astype(float))
    builder.add(slopes[own], rows.slopes.matrix, columns)
    builder.put(slopes[position[len(own) :]], variable, -value)
    return Counterpart(levels, slopes, pairs // region.width, pairs % region.width)


def _add_squares(
    builder: Builder,
    levels: Indices,
    columns: Indices,
    equality: Mask,
    weights: UncertainRows,
    directions: sp.csr_array,
) -> tuple[Indices, Indices, Indices, Array]:
    """A square of weight c absorbs a slope α along its direction, for a depth of α²/4c."""
    builder.constrain(Cone.ZERO, weights.only(equality[weights.row]).slopes, columns)
    weights = weights.only(~equality[weights.row])
    along, depth = builder.variables(2, len(weights.row))
    constant = weights.slopes.constant
    cones = builder.rows(Cone.SECOND_ORDER, np.c_[constant, constant, np.zeros(len(constant))])
    for side in 0, 1:
        builder.add(cones[:, side], weights.slopes.matrix, columns)
    builder.put(cones[:, :2], depth[:, None], [1.0, -1.0])
    builder.put(cones[:, 2], along)
    builder.put(levels[weights.row], depth, -1.0)
    at, entry, value = entries_of(directions[weights.entry])
    return weights.row[at], entry, along[at], value
