"""A batch of terms as one second-order cone each, and the worst cases that its multipliers describe."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, entries_of, rescaled
from pyomo_odr.core.batch import Batch, Multipliers
from pyomo_odr.core.builder import Builder, Cone

_AT_ONCE = 4_000_000  # entries of a dense intermediate


class ConeForm:
    """Writes column ≥ level + σ and σ ≥ ‖(gap, κ·root·slopes)‖, with multipliers for the given pairs."""

    def __init__(self, builder: Builder, batch: Batch, columns: Indices, term: Indices, row: Indices) -> None:
        self.builder, self._pairs = builder, (term, row)
        self.batch = batch = batch.with_support(term, row)
        self._multipliers = builder.nonnegative(len(term), 2)
        inputs = np.concatenate([columns, self._multipliers.ravel()])
        self.root, self.root_owner = _root(batch)
        root = rescaled(self.root, batch.kappa[self.root_owner])
        slopes, count = batch.slopes, len(batch)
        product = np.diff(slopes.matrix.indptr)[root.indices].sum()
        arguments = inputs
        if product > 2 * (root.nnz + slopes.matrix.nnz):  # variables for the slopes keep the rows sparse
            units = batch.entries.deviations(batch.directions)
            units[units == 0] = 1.0
            arguments = builder.variables(len(slopes))
            builder.put(builder.constrain(Cone.ZERO, slopes.scaled(units), inputs), arguments, -1.0)
            slopes = Affine(sp.diags_array(1 / units, format="csr"), np.zeros(len(units)))
        vector = Affine(root @ slopes.matrix, root @ slopes.constant)

        starts = np.searchsorted(self.root_owner, np.arange(count + 1))
        lengths = np.diff(starts)
        self._gapped = gapped = np.flatnonzero(batch.paired | (lengths == 0))
        self._like, self._ratio, self._twin, self._sign = _repeats(vector, starts, gapped)
        gap = batch.gap.scaled(batch.tails**-0.5)
        norms = np.empty(count, np.intp)
        self._heads, self._gaps = np.empty(count, np.intp), np.full(count, -1)
        self._rows = np.full(len(vector), -1)
        kinds = np.where(self._like == np.arange(count), 2 * lengths + np.isin(np.arange(count), gapped), 0)
        for kind in np.unique(kinds[kinds > 0]):
            members, (length, has_gap) = np.flatnonzero(kinds == kind), divmod(kind, 2)
            own = starts[members, None] + np.arange(length)
            constant = np.hstack(
                [
                    np.zeros((len(members), 1)),
                    gap.constant[members, None][:, :has_gap],
                    vector.constant[own],
                ]
            )
            rows = builder.rows(Cone.SECOND_ORDER, constant)
            norms[members], self._heads[members] = builder.variables(len(members)), rows[:, 0]
            builder.put(rows[:, 0], norms[members])
            self._rows[own] = rows[:, 1 + has_gap :]
            if has_gap:
                self._gaps[members] = rows[:, 1]
        written = np.flatnonzero(self._rows >= 0)
        builder.add(self._rows[written], vector.matrix[written], arguments)
        builder.add(self._gaps[gapped], gap.matrix[gapped], inputs)
        self._totals = builder.constrain(Cone.NONNEGATIVE, batch.level.scaled(-1.0), inputs)
        builder.put(self._totals, columns[batch.columns])
        builder.put(self._totals, norms[self._like], -self._ratio)
        ranges = np.flatnonzero(batch.paired & (batch.tails < 1))
        parts = builder.nonnegative(len(ranges), 2)  # of π, above and below 0
        builder.put(self._gaps[ranges, None], parts, np.outer(batch.tails[ranges] ** -0.5, [-1.0, 1.0]))
        builder.put(self._totals[ranges, None], parts, -1.0)

    def witness(self, x: Array) -> Multipliers:
        return Multipliers(*self._pairs, np.maximum(x[self._multipliers], 0))

    def worst_cases(self, dual: Array) -> WorstCases:
        prices = self.builder.dual(dual, self._totals)
        heads = np.maximum(self.builder.dual(dual, self._heads[self._like]), 1e-300)
        tilt = np.zeros(len(heads))
        tilt[self._gapped] = -self.builder.dual(dual, self._gaps[self._gapped]) / heads[self._gapped]
        along = -self._sign * self.builder.dual(dual, self._rows[self._twin]) / heads[self.root_owner]
        limit = np.sqrt(self.batch.tails)
        tilt = np.clip(tilt, -limit, limit)
        # The multipliers of a term that does not bind are noise.
        priced = prices > 1e-7 * prices.max(initial=0)
        return WorstCases(self, tilt, along, priced)


@dataclass(frozen=True, eq=False)
class WorstCases:
    """For each term, two atoms of weights (1 ∓ tilt)/2, or the tail's, on a line through the mean."""

    form: ConeForm
    tilt: Array
    along: Array  # the line, by the rows of the form's root
    priced: Array

    @cached_property
    def _normalised(self) -> tuple[Array, Array, sp.csr_array | None]:
        """Tilt and line within the unit ball; with a support, also the y whose Σy is that line."""
        form, batch, along, combination = self.form, self.form.batch, self.along, None
        if len(batch.entries.support):
            along = along * self.priced[form.root_owner]
            combination = self._combination(along)
            along = form.root @ combination
        length = np.sqrt(self.tilt**2 + np.bincount(form.root_owner, along**2, len(batch)))
        shrink = 1 / np.maximum(length, 1.0)
        lines = (
            None
            if combination is None
            else batch.by_owner(combination * shrink[batch.owner]) @ batch.directions
        )
        return self.tilt * shrink, along * shrink[form.root_owner], lines

    def _combination(self, along: Array) -> Array:
        """The least-squares y with root·y = along."""
        root, combination = self.form.root, np.zeros(self.form.root.shape[1])
        used = np.flatnonzero(self.priced[self.form.batch.owner])
        if len(used):
            part = root[:, used]
            gram = part.T @ part
            system = sp.csc_array(gram + sp.diags_array(1e-12 * gram.diagonal() + 1e-300))
            combination[used] = splu(system).solve(part.T @ along)
        return combination

    def line(self) -> tuple[Array, Array]:
        """Each term's tilt, and the whitened direction of all lines added up: that of a batch of one."""
        batch, (tilt, along, lines) = self.form.batch, self._normalised
        slopes = batch.directions.T @ self._combination(along) if lines is None else lines.sum(axis=0)
        return tilt, batch.entries.factor.T @ slopes

    @cached_property
    def overshoots(self) -> tuple[Indices, Indices, Array]:
        """Terms and support rows that an atom nearly reaches, and what share of the row's slack it takes."""
        batch, (tilt, _, lines) = self.form.batch, self._normalised
        found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        if lines is not None:
            support, factor, two = batch.entries.support, batch.entries.factor, batch.paired
            forward = batch.kappa / np.where(two, np.maximum(1 + tilt, 1e-300) / 2, 1.0)
            odds = batch.tails / np.maximum(1 - batch.tails, 1e-300)
            back = batch.kappa * np.where(two, 2 / np.maximum(1 - tilt, 1e-300), odds)
            rows = rescaled(support.matrix, 1 / support.slack) @ factor
            priced = np.flatnonzero(self.priced)
            for members in np.array_split(priced, 1 + len(priced) * max(rows.shape) // _AT_ONCE):
                reach = (lines[members] @ factor) @ rows.T
                if sp.issparse(reach):
                    term, row, reach = entries_of(reach)
                else:
                    term, row = np.nonzero(np.abs(reach) * np.maximum(forward, back)[members, None] > 0.9)
                    reach = reach[term, row]
                share = np.where(reach > 0, forward[members][term], -back[members][term]) * reach
                found.append((members[term[share > 0.9]], row[share > 0.9], share[share > 0.9]))
        term, row, share = map(np.concatenate, zip(*found, strict=True))
        return term, row, share

    def cuts(self, whole: Batch) -> Affine:
        """Each term's expected loss, with the atoms pulled into the support; if unwritten, its level."""
        form, batch, (tilt, along, _) = self.form, self.form.batch, self._normalised
        overshoot = np.ones(len(batch))
        np.maximum.at(overshoot, self.overshoots[0], self.overshoots[2])
        exposure = batch.by_owner(form.root.T @ (along * (batch.kappa / overshoot)[form.root_owner]))
        tilted = batch.gap.scaled(tilt / np.sqrt(batch.tails))
        matrix = batch.level.matrix + tilted.matrix + exposure @ batch.slopes.matrix
        constant = batch.level.constant + tilted.constant + exposure @ batch.slopes.constant
        order = np.argsort(whole.columns)
        rows = np.arange(len(whole))
        rows[order[np.searchsorted(whole.columns, batch.columns, sorter=order)]] = len(whole) + np.arange(
            len(batch)
        )
        return Affine.stack(whole.level, Affine(matrix[:, : whole.level.matrix.shape[1]], constant))[rows]


def _root(batch: Batch) -> tuple[sp.csr_array, Indices]:
    """R, and the owners of its rows: over each term's own few, ‖R·slopes‖ = ‖Lᵀw‖."""
    factor, starts = batch.entries.factor, np.searchsorted(batch.owner, np.arange(len(batch) + 1))
    counts, width = np.diff(starts), factor.shape[1]
    alone = np.flatnonzero(counts[batch.owner] == 1)
    parts = [(alone, np.zeros(len(alone), np.intp), batch.entries.deviations(batch.directions[alone]))]
    if sp.issparse(factor):
        rest = np.flatnonzero(counts[batch.owner] > 1)
        at, coordinate, value = entries_of(batch.directions[rest] @ factor)
        parts.append((rest[at], coordinate, value))
    for count in () if sp.issparse(factor) else np.unique(counts[counts > 1]):
        alike = np.flatnonzero(counts == count)
        for members in np.array_split(alike, 1 + len(alike) * count * width // _AT_ONCE):
            own = starts[members, None] + np.arange(count)
            whitened = (batch.directions[own.ravel()] @ factor).reshape(len(members), count, width).mT
            whitened = np.asarray(np.linalg.qr(whitened, mode="r")) if count < width else whitened
            term, coordinate, at = np.nonzero(
                np.abs(whitened) > 1e-15 * np.abs(whitened).max(axis=1, keepdims=True, initial=0)
            )
            parts.append((own[term, at], coordinate, whitened[term, coordinate, at]))
    direction, coordinate, value = map(np.concatenate, zip(*parts, strict=True))
    keys, row = np.unique(batch.owner[direction] * (width + 1) + coordinate, return_inverse=True)
    return sp.csr_array((value, (row, direction)), (len(keys), len(batch.owner))), keys // (width + 1)


def _repeats(vector: Affine, starts: Indices, gapped: Indices) -> tuple[Indices, Array, Indices, Array]:
    """Terms whose vectors agree, but for a factor and signs, share a cone, as the two sides of a range do.

    Returns the term that each is like and their ratio, then the row that each row is like and their sign.
    """
    count, rng = len(starts) - 1, np.random.default_rng(0)
    like, owner = np.arange(count), np.repeat(np.arange(count), np.diff(starts))
    place = np.arange(len(vector)) - starts[owner]
    probe = vector(rng.uniform(1, 2, vector.matrix.shape[1]))
    norms = np.sqrt(np.bincount(owner, probe**2, count))
    shapes = np.bincount(owner, np.abs(probe) * rng.uniform(1, 2, place.max(initial=0) + 1)[place], count)
    eligible = np.flatnonzero((np.diff(starts) > 1) & (norms > 0) & ~np.isin(like, gapped))
    keys = np.round(shapes[eligible] / norms[eligible], 10) + 1j * np.diff(starts)[eligible]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    like[eligible] = eligible[first][group]
    twin = starts[like[owner]] + place
    ratio = np.divide(norms, norms[like], out=np.ones(count), where=norms > 0)
    other = vector(rng.uniform(-2, 2, vector.matrix.shape[1]))  # a second point exposes a chance likeness
    sign = np.where(probe * probe[twin] < 0, -1.0, 1.0)
    error = np.bincount(owner, np.square(other - sign * ratio[owner] * other[twin]), count)
    unlike = error > 1e-24 * np.bincount(owner, other**2, count)
    like[unlike], ratio[unlike] = np.flatnonzero(unlike), 1.0
    return like, ratio, starts[like[owner]] + place, np.where(unlike[owner], 1.0, sign)
