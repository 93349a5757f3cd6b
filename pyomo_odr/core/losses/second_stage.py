"""The rows of a second stage, and the same rows in the units that the methods work in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask, entries_of, rescaled, selection
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, constants
from pyomo_odr.core.reductions.scaling import _balance as balance
from pyomo_odr.core.reductions.scaling import _low_medians as low_medians


@dataclass(frozen=True, eq=False)
class SecondStage:
    """matrix·y ≥ needs(v, ξ), with = where `equality`, and lower ≤ y ≤ upper."""

    matrix: sp.csr_array
    needs: UncertainRows
    equality: Mask
    lower: Array
    upper: Array
    row_names: Sequence[str]
    variable_names: Sequence[str]
    sees: Mask | None = None  # variables × entries; None if each variable is chosen after all of ξ is seen
    entry_names: Sequence[str] | None = None

    def row_name(self, row: int) -> str:
        """The name of a row of the standard form."""
        if row < len(self.equality):
            return self.row_names[row]
        return f"a bound of {self.variable_names[int(self._bounds[0][row - len(self.equality)])]}"

    def with_epigraph(self, pieces: UncertainRows, costs: sp.csr_array, name: str) -> SecondStage:
        """With a last variable that is at least each of pieces + costs·y."""
        count, height = len(pieces), len(self.equality)
        above = sp.hstack([-costs, sp.csr_array(np.ones((count, 1)))])
        return SecondStage(
            sp.vstack([sp.hstack([self.matrix, sp.csr_array((height, 1))]), above], format="csr"),
            UncertainRows.stack(self.needs, pieces),
            np.pad(self.equality, (0, count)),
            np.r_[self.lower, -np.inf],
            np.r_[self.upper, np.inf],
            [*self.row_names, *[name] * count],
            [*self.variable_names, name],
            None if self.sees is None else np.pad(self.sees, ((0, 1), (0, 0)), constant_values=True),
            self.entry_names,
        )

    @cached_property
    def _bounds(self) -> tuple[Indices, Array, Array]:
        """The finite bounds as rows sign·y[variable] ≥ need."""
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        return np.r_[below, above], signs, np.r_[self.lower[below], -self.upper[above]]

    def standard(self, cost: Array, centre: Array, deviations: Array) -> StandardForm:
        """Balanced so that the matrix, and what a deviation of ξ does to a row, are both about 1."""
        variable, sign, need = self._bounds
        bounds = UncertainRows.certain(constants(need, self.needs.width), self.needs.size)
        matrix = sp.vstack([self.matrix, selection(variable, len(cost)).scaled(sign).matrix], format="csr")
        matrix.eliminate_zeros()
        plain = StandardForm(
            matrix,
            UncertainRows.stack(self.needs.with_constant_entries(centre, deviations == 0).pruned(), bounds),
            np.pad(self.equality, (0, len(need))),
            cost,
            np.ones(len(cost)),
            len(need),
        )
        row, column, value = entries_of(matrix[: len(self.equality)])
        row_logs, column_logs = balance(row, column, np.log2(np.abs(value)), len(self.equality), len(cost))
        row_logs = np.r_[row_logs, -column_logs[variable]]
        shift = _part_sizes(plain, row_logs, centre, deviations)
        rows = np.exp2(np.round(row_logs - shift[plain.row_part]))
        units = np.exp2(np.round(column_logs + shift[plain.variable_part]))
        rows[len(self.equality) :] = 1 / units[variable]
        matrix = rescaled(matrix, rows, units)
        return replace(plain, matrix=matrix, needs=plain.needs.scaled(rows), cost=cost * units, units=units)


@dataclass(frozen=True, eq=False)
class StandardForm:
    """Minimise cost·y over free y, with matrix·y ≥ or = needs(v, ξ). The user's y is units·y."""

    matrix: sp.csr_array
    needs: UncertainRows
    equality: Mask
    cost: Array
    units: Array
    bound_rows: int = 0  # so many of the last rows are ±y[j] ≥ a constant

    @cached_property
    def _parts(self) -> Indices:
        """Rows and variables belong to one part if a chain of coefficients links them."""
        height, width = self.matrix.shape
        row, column, _ = entries_of(self.matrix)
        graph = sp.csr_array((np.ones(len(row)), (row, height + column)), (height + width,) * 2)
        return connected_components(graph, directed=False)[1].astype(np.intp)

    @property
    def parts(self) -> int:
        return int(self._parts.max(initial=-1)) + 1

    @property
    def row_part(self) -> Indices:
        return self._parts[: len(self.equality)]

    @property
    def variable_part(self) -> Indices:
        return self._parts[len(self.equality) :]

    @cached_property
    def uncertain_parts(self) -> Mask:
        return np.bincount(self.row_part[self.needs.row], minlength=self.parts) > 0

    @cached_property
    def part_entries(self) -> sp.csr_array:
        """Not 0 where a part holds an entry of ξ."""
        return sp.csr_array(selection(self.row_part, self.parts).matrix.T @ self.needs.pattern)

    def within(self, parts: Mask) -> tuple[StandardForm, Indices, Indices]:
        """Some of the parts, with the positions here of their rows and of their variables."""
        rows, columns = np.flatnonzero(parts[self.row_part]), np.flatnonzero(parts[self.variable_part])
        return self.restricted(rows, columns), rows, columns

    def restricted(self, rows: Indices, columns: Indices) -> StandardForm:
        """Some rows, in order, and some variables. A bound must go with its variable."""
        return StandardForm(
            self.matrix[rows][:, columns],
            self.needs[rows],
            self.equality[rows],
            self.cost[columns],
            self.units[columns],
            int((rows >= len(self.equality) - self.bound_rows).sum()),
        )

    def with_rows(self, matrix: sp.csr_array, bound_rows: int, cost: Array | None = None) -> StandardForm:
        """A form with no needs of its own. Its first rows are equalities where these are."""
        own, (height, width) = len(self.equality) - self.bound_rows, matrix.shape
        needs = UncertainRows.certain(constants(np.zeros(height), 0), 1)
        equality = np.pad(self.equality[:own], (0, height - own))
        return StandardForm(
            matrix, needs, equality, self.cost if cost is None else cost, np.ones(width), bound_rows
        )

    def with_epigraph(self, pieces: UncertainRows, multiples: Array) -> StandardForm:
        """Minimise a last variable that is at least each piece plus its multiple of cost·y."""
        count, width = len(pieces), len(self.cost)
        above = sp.csr_array(np.c_[-np.outer(multiples, self.cost), np.ones(count)])
        return StandardForm(
            sp.vstack([above, sp.hstack([self.matrix, sp.csr_array((len(self.equality), 1))])], format="csr"),
            UncertainRows.stack(pieces, self.needs),
            np.pad(self.equality, (count, 0)),
            np.r_[np.zeros(width), 1.0],
            np.r_[self.units, 1.0],
            self.bound_rows,
        )


def _part_sizes(form: StandardForm, row_logs: Array, centre: Array, deviations: Array) -> Array:
    """The logarithm of each part's typical need, from the spread of ξ where ξ reaches it."""
    needs, sizes = form.needs, np.full(form.parts, np.nan)
    slopes = abs(needs.slopes.matrix).sum(axis=1) + np.abs(needs.slopes.constant)
    spread = np.sqrt(np.bincount(needs.row, (slopes * deviations[needs.entry]) ** 2, len(needs)))
    nominal = needs.under(centre)
    for size in spread, abs(nominal.matrix).sum(axis=1), np.abs(nominal.constant):
        known = size > 0
        found = low_medians(np.log2(size[known]) + row_logs[known], form.row_part[known], form.parts)
        sizes = np.where(np.isnan(sizes), found, sizes)
    return np.nan_to_num(sizes)
