"""Rows that are affine in the variables v for each ξ, and affine in ξ for each v."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, selection


def product(matrix: Any, rows: Affine) -> Affine:
    """The combinations matrix·rows."""
    return Affine(sp.csr_array(sp.csr_array(matrix) @ rows.matrix), matrix @ rows.constant)


def total(*parts: Affine) -> Affine:
    return Affine(sp.csr_array(sum(part.matrix for part in parts)), np.sum([p.constant for p in parts], 0))


def constants(values: Array, width: int) -> Affine:
    return Affine(sp.csr_array((len(values), width)), values)


@dataclass(frozen=True, eq=False)
class UncertainRows:
    """Row r is levels(v)[r] plus slopes(v)[p]·ξ[entry[p]] for each p with row[p] = r. No pair repeats."""

    levels: Affine
    slopes: Affine
    row: Indices
    entry: Indices
    size: int  # of ξ

    @classmethod
    def from_entries(
        cls, row: Indices, entry: Indices, column: Indices, value: Array, shape: tuple[int, int, int]
    ) -> UncertainRows:
        """The sum of the monomials value·ξ[entry]·v[column], where −1 leaves a factor out.

        `shape` counts the rows, the entries of ξ and the variables.
        """
        height, size, width = shape
        row, entry, column = (np.asarray(index, np.intp) for index in (row, entry, column))
        value = np.asarray(value, float)

        def gathered(position: Indices, chosen: Mask, count: int) -> Affine:
            whole = sp.csr_array((value[chosen], (position, column[chosen] + 1)), (count, width + 1))
            whole.eliminate_zeros()
            return Affine(whole[:, 1:], whole[:, :1].toarray().ravel())

        random = entry >= 0
        pairs, position = np.unique(row[random] * size + entry[random], return_inverse=True)
        levels, slopes = gathered(row[~random], ~random, height), gathered(position, random, len(pairs))
        return cls(levels, slopes, pairs // size, pairs % size, size).pruned()

    @classmethod
    def certain(cls, levels: Affine, size: int) -> UncertainRows:
        none = np.zeros(0, np.intp)
        return cls(levels, Affine.empty(levels.matrix.shape[1]), none, none, size)

    @classmethod
    def stack(cls, *parts: UncertainRows) -> UncertainRows:
        starts = np.cumsum([0, *map(len, parts)])
        return cls(
            Affine.stack(*(part.levels for part in parts)),
            Affine.stack(*(part.slopes for part in parts)),
            np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.entry for part in parts]),
            parts[0].size,
        )

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Indices) -> UncertainRows:
        return self.combined(selection(rows, len(self)).matrix)

    def __add__(self, other: UncertainRows) -> UncertainRows:
        each = sp.eye_array(len(self))
        return UncertainRows.stack(self, other).combined(sp.hstack([each, each]))

    @property
    def width(self) -> int:
        return int(self.levels.matrix.shape[1])

    @property
    def pattern(self) -> sp.csr_array:
        """1 where a row holds an entry of ξ."""
        return self.spread_out(np.ones(len(self.row)))

    def spread_out(self, values: Array) -> sp.csr_array:
        """One value a slope, as a matrix of rows by entries."""
        return sp.csr_array((values, (self.row, self.entry)), (len(self), self.size))

    def mapped(self, change: Callable[[Affine], Affine]) -> UncertainRows:
        return replace(self, levels=change(self.levels), slopes=change(self.slopes))

    @property
    def varying(self) -> Mask:
        """The rows that hold a variable or an entry of ξ."""
        return (abs(self.levels.matrix).sum(axis=1) > 0) | (np.bincount(self.row, minlength=len(self)) > 0)

    def widened(self, width: int) -> UncertainRows:
        return self.mapped(lambda rows: rows.widened(width))

    def scaled(self, factors: Array | float) -> UncertainRows:
        factors = np.broadcast_to(factors, len(self))
        return replace(self, levels=self.levels.scaled(factors), slopes=self.slopes.scaled(factors[self.row]))

    def combined(self, matrix: Any) -> UncertainRows:
        """The rows matrix·self."""
        matrix = sp.csr_array(matrix)
        row, source, weight = entries_of(matrix @ selection(self.row, len(self)).matrix.T)
        pairs, position = np.unique(row * self.size + self.entry[source], return_inverse=True)
        slopes = product(sp.csr_array((weight, (position, source)), (len(pairs), len(self.row))), self.slopes)
        levels = product(matrix, self.levels)
        return UncertainRows(levels, slopes, pairs // self.size, pairs % self.size, self.size)

    def only(self, kept: Mask) -> UncertainRows:
        """The rows with some of their slopes."""
        return replace(
            self, slopes=self.slopes[np.flatnonzero(kept)], row=self.row[kept], entry=self.entry[kept]
        )

    def pruned(self) -> UncertainRows:
        """Without the slopes that are always 0."""
        return self.only((abs(self.slopes.matrix).sum(axis=1) > 0) | (self.slopes.constant != 0))

    def at(self, point: Array) -> tuple[Array, sp.csr_array]:
        """The levels, and the slopes as a matrix of rows by entries."""
        return self.levels(point), self.spread_out(self.slopes(point))

    def values(self, point: Array, outcomes: Array) -> Array:
        """One line an outcome, and one column a row."""
        levels, slopes = self.at(point)
        return levels + (slopes @ outcomes.T).T

    def each_at(self, outcomes: Array) -> Affine:
        """Each row with its own values of ξ put in, one value a slope."""
        weights = sp.csr_array((outcomes, (self.row, np.arange(len(self.row)))), (len(self), len(self.row)))
        return total(self.levels, product(weights, self.slopes))

    def under(self, outcome: Array) -> Affine:
        return self.each_at(outcome[self.entry])

    def with_constant_entries(self, centre: Array, constant: Mask) -> UncertainRows:
        """The rows once the entries marked `constant` are fixed at the centre."""
        return replace(self.only(~constant[self.entry]), levels=self.under(centre * constant))

    def standardised(self, centre: Array, deviations: Array) -> UncertainRows:
        """The rows in terms of t, where ξ = centre + deviations·t."""
        slopes = self.slopes.scaled(deviations[self.entry])
        return replace(self, levels=self.under(centre), slopes=slopes).pruned()

    def unstandardised(self, centre: Array, deviations: Array) -> UncertainRows:
        rows = replace(self, slopes=self.slopes.scaled(1 / deviations[self.entry]))
        return replace(rows, levels=rows.under(-centre))

    def expected(self, multipliers: Array, outcomes: Array) -> tuple[Array, Array]:
        """The weights of the levels and of the slopes in Σₖ multipliers[k]·rows(outcomes[k])."""
        if len(self.row) > 4 * (len(self) + self.size):
            return multipliers.sum(axis=0), (multipliers.T @ outcomes)[self.row, self.entry]
        return multipliers.sum(axis=0), np.einsum(
            "kp,kp->p", multipliers[:, self.row], outcomes[:, self.entry]
        )

    def weighted(self, levels: Any, slopes: Any) -> Affine:
        """One row for each line of weights on the levels and on the slopes."""
        return total(product(levels, self.levels), product(slopes, self.slopes))

    def all_slopes(self) -> Affine:
        """The slopes with their zeros: row r·size + i multiplies ξ[i] in row r."""
        position = self.row * self.size + self.entry
        return product(selection(position, len(self) * self.size).matrix.T, self.slopes)
