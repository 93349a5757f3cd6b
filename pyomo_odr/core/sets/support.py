"""The support of a set in standard coordinates t = (ξ − mean)/deviation, as rows in cones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled, selection
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.runtime.run import Run

EQUALITY, INEQUALITY = -2, -1
_SPECK = 1e-10  # of a cone's largest constant


@dataclass(frozen=True, eq=False)
class Region:
    """The t for which some w puts rows(t, w) in their cones."""

    rows: Affine
    cone: Indices  # EQUALITY, INEQUALITY, or the number of the row's second-order cone
    size: int  # of t

    @classmethod
    def of(
        cls, mean: Array, deviation: Array, equalities: Affine, inequalities: Affine, *second_order: Affine
    ) -> Region:
        """From rows over ξ, and then over any auxiliary variables w, which should be of size about 1."""
        size, extra = len(mean), equalities.matrix.shape[1] - len(mean)
        centre, units = np.pad(mean, (0, extra)), np.pad(deviation, (0, extra), constant_values=1)
        parts = equalities, inequalities, *second_order
        rows, cone = Affine.stack(*parts), np.repeat(np.arange(len(parts)) + EQUALITY, list(map(len, parts)))
        rows = Affine(rescaled(rows.matrix, 1.0, units), rows(centre))
        rows.matrix.eliminate_zeros()
        lengths = np.sqrt(rows.matrix.power(2).sum(axis=1))
        sizes = np.maximum(lengths, np.abs(rows.constant) / 4)  # a far limit must not swamp the tolerances
        for each in range(len(second_order)):
            own = cone == each
            sizes[own] = sizes[own].max()
            # Rounding leaves a ball slightly off its centre, and such specks would mislead the scaling.
            rows.constant[own & (np.abs(rows.constant) < _SPECK * np.abs(rows.constant[own]).max())] = 0.0
        return cls(rows.scaled(1 / np.where(sizes > 0, sizes, 1)), cone, size).only(
            (lengths > 0) | (cone >= 0)
        )

    def tied(self, equalities: Affine) -> Region:
        """With further equalities on t."""
        rows = Affine.stack(equalities.widened(self.width), self.rows)
        return Region(rows, np.r_[np.full(len(equalities), EQUALITY), self.cone], self.size)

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
        return selection(block[height : height + self.size], count).matrix, selection(
            block[:height], count
        ).matrix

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
            rows = builder.rows(cone_kind(cone), np.tile(member.constant, (len(points), 1)))
            builder.add(rows, sp.kron(sp.eye_array(len(points)), member.matrix), points)
        solution = run.solve(builder.build(), 1e-9)
        return None if solution.dual is None or solution.x is None else solution.x[points[:, : self.size]]


def ones_at(matrix: Any) -> sp.csr_array:
    """1 wherever the matrix is not 0, with sorted columns."""
    pattern = sp.csr_array(sp.csr_array(matrix) != 0, dtype=float)
    pattern.sort_indices()
    return pattern


def cone_kind(cone: int) -> Cone:
    return {EQUALITY: Cone.ZERO, INEQUALITY: Cone.NONNEGATIVE}.get(cone, Cone.SECOND_ORDER)
