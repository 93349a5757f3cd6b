"""A batch of terms as one second-order cone each, and the worst cases that its multipliers describe."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled
from pyomo_odr.core.batch import Batch, Multipliers
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.kink_cones import KinkForm
from pyomo_odr.core.forms.roots import AT_ONCE, repeats, root_of

_MOST_BOOST = 1e4


class ConeForm:
    """Writes column ≥ level + σ and σ ≥ ‖(gap, κ·root·slopes)‖, with multipliers for the given pairs.

    An expectation of two pieces needs no σ. Where one piece is far likelier, column − level and gap nearly
    cancel. Its `boost` is the sinh of a hyperbolic rotation of those two, which leaves the cone as it is.
    """

    def __init__(
        self,
        builder: Builder,
        batch: Batch,
        columns: Indices,
        term: Indices,
        row: Indices,
        boost: Array | float = 0.0,
    ) -> None:
        self.builder, self._pairs = builder, (term, row)
        self.batch = batch = batch.with_support(term, row)
        self._multipliers = builder.nonnegative(len(term), 2)
        self._inputs = inputs = np.concatenate([columns, self._multipliers.ravel()])
        self.root, self.root_owner = root_of(batch)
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
        vector = slopes.combined(root)

        starts = np.searchsorted(self.root_owner, np.arange(count + 1))
        lengths = np.diff(starts)
        self._gapped = gapped = np.flatnonzero(batch.paired | (lengths == 0))
        self._like, self._ratio, self._twin, self._sign = repeats(vector, starts, gapped)
        self._direct = direct = batch.paired & (batch.tails == 1)
        self._boost = sinh, cosh = direct * boost, np.hypot(1, direct * boost)
        excess = batch.level.scaled(-1.0).plus_column(batch.columns, 1.0)
        head, gap = excess.scaled(direct * cosh), batch.gap.scaled(cosh * batch.tails**-0.5)
        if sinh.any():
            head, gap = head + batch.gap.scaled(sinh), gap + excess.scaled(sinh)
        self._heads, self._gaps = np.empty(count, np.intp), np.full(count, -1)
        self._rows = np.full(len(vector), -1)
        kinds = np.where(self._like == np.arange(count), 2 * lengths + np.isin(np.arange(count), gapped), 0)
        for kind in np.unique(kinds[kinds > 0]):
            members, (length, has_gap) = np.flatnonzero(kinds == kind), divmod(kind, 2)
            own = starts[members, None] + np.arange(length)
            constant = np.hstack(
                [
                    head.constant[members, None],
                    gap.constant[members, None][:, :has_gap],
                    vector.constant[own],
                ]
            )
            rows = builder.rows(Cone.SECOND_ORDER, constant)
            self._heads[members], self._rows[own] = rows[:, 0], rows[:, 1 + has_gap :]
            if has_gap:
                self._gaps[members] = rows[:, 1]
        written = np.flatnonzero(self._rows >= 0)
        builder.add(self._rows[written], vector.matrix[written], arguments)
        builder.add(self._gaps[gapped], gap.matrix[gapped], inputs)
        builder.add(self._heads[direct], head.matrix[direct], inputs)

        others, headed = np.flatnonzero(~direct), (kinds > 0) & ~direct
        norms, self._totals = np.full(count, -1), np.full(count, -1)
        norms[headed] = builder.variables(int(headed.sum()))
        builder.put(self._heads[headed], norms[headed])
        self._totals[others] = builder.constrain(Cone.NONNEGATIVE, excess[others], inputs)
        norms, self.kinks = norms[self._like], None
        if batch.kinks:
            own, others = batch.kinks.members, np.setdiff1d(others, batch.kinks.members)
            self.kinks = KinkForm(
                builder, batch.kinks, inputs, self._totals[own], norms[own], self._ratio[own]
            )
        builder.put(self._totals[others], norms[others], -self._ratio[others])
        ranges = np.flatnonzero(batch.paired & (batch.tails < 1))
        parts = builder.nonnegative(len(ranges), 2)  # of π, above and below 0
        builder.put(self._gaps[ranges, None], parts, np.outer(batch.tails[ranges] ** -0.5, [-1.0, 1.0]))
        builder.put(self._totals[ranges, None], parts, -1.0)

    def witness(self, x: Array) -> Multipliers:
        return Multipliers(*self._pairs, np.maximum(x[self._multipliers], 0))

    def boost(self, x: Array) -> Array:
        """That which would balance each cone at this solution."""
        batch, point = self.batch, x[self._inputs]
        gaps, spreads = batch.gap(point), batch.kappa * batch.entries.deviations(batch.slopes_at(point))
        curved = self._direct & (spreads * _MOST_BOOST**1.5 > np.abs(gaps))
        return np.divide(-gaps, spreads, out=np.zeros(len(gaps)), where=curved).clip(
            -_MOST_BOOST, _MOST_BOOST
        )

    def worst_cases(self, dual: Array) -> WorstCases:
        (sinh, cosh), first = self._boost, self.builder.dual(dual, self._heads[self._like])
        second = np.zeros(len(first))
        second[self._gapped] = self.builder.dual(dual, self._gaps[self._gapped])
        heads = np.maximum(cosh * first + sinh * second, 1e-300)
        prices = np.where(self._direct, heads, self.builder.dual(dual, self._totals))
        tilt = -(sinh * first + cosh * second) * self.batch.paired / heads
        along = -self._sign * self.builder.dual(dual, self._rows[self._twin]) / heads[self.root_owner]
        limit = np.sqrt(self.batch.tails)
        tilt = np.clip(tilt, -limit, limit)
        # The multipliers of a term that does not bind are noise.
        priced = prices > 1e-7 * prices.max(initial=0)
        return WorstCases(self, tilt, along, priced, self.kinks.atoms(dual) if self.kinks else None)


@dataclass(frozen=True, eq=False)
class WorstCases:
    """For each term, two atoms of weights (1 ∓ tilt)/2, or the tail's, on a line through the mean."""

    form: ConeForm
    tilt: Array
    along: Array  # the line, by the rows of the form's root
    priced: Mask
    atoms: tuple[Array, Array] | None  # on their lines, of the terms that have kinks instead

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
    def _extents(self) -> Array:
        """How far each term's atoms lie back and forward along its line."""
        batch, tilt = self.form.batch, self._normalised[0]
        back = np.maximum(batch.tails * batch.kappa - batch.drift, 0) / np.maximum(1 - batch.tails, 1e-300)
        of_pairs = 2 * batch.kappa[:, None] / np.maximum(1 + np.outer(tilt, [-1, 1]), 1e-300)
        extents = np.where(batch.paired[:, None], of_pairs, np.column_stack([back, batch.kappa]))
        if self.form.kinks and self.atoms:  # they may yet be moved, so that any row within reach counts
            kinks = self.form.kinks.kinks
            extents[kinks.members] = 0.0
            np.maximum.at(extents, kinks.members[self.form.kinks.owner], 2.2 * np.abs(self.atoms[1])[:, None])
        return extents

    @cached_property
    def _reaches(self) -> tuple[Indices, Indices, Array]:
        """Terms, the support rows near their atoms, and the share of the slack that a step forward takes."""
        batch, lines = self.form.batch, self._normalised[2]
        found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        if lines is not None:
            support, factor = batch.entries.support, batch.entries.factor
            rows = rescaled(support.matrix, 1 / support.slack) @ factor
            priced, longest = np.flatnonzero(self.priced), self._extents.max(axis=1)
            for members in np.array_split(priced, 1 + len(priced) * max(rows.shape) // AT_ONCE):
                reach = (lines[members] @ factor) @ rows.T
                if sp.issparse(reach):
                    term, row, reach = entries_of(reach)
                else:
                    term, row = np.nonzero(np.abs(reach) * longest[members, None] > 0.9)
                    reach = reach[term, row]
                found.append((members[term], row, reach))
        term, row, reach = map(np.concatenate, zip(*found, strict=True))
        return term, row, reach

    @cached_property
    def overshoots(self) -> tuple[Indices, Indices, Array]:
        """Closed forms and the support rows that an atom nearly reaches, and its share of the row's slack."""
        (term, row, reach), kinks = self._reaches, self.form.batch.kinks
        share = self._extents[term, (reach > 0) * 1] * np.abs(reach)
        near = (share > 0.9) & ~np.isin(term, kinks.members if kinks else [])
        return term[near], row[near], share[near]

    @cached_property
    def _pulled_in(self) -> tuple[Array, Array]:
        """The κ that each term's atoms attain: within the support, and as they were solved."""
        batch, form = self.form.batch, self.form.kinks
        overshoot, wanted = np.ones(len(batch)), batch.kappa.copy()
        np.maximum.at(overshoot, self.overshoots[0], self.overshoots[2])
        kept = wanted / overshoot
        if form and self.atoms:
            (shares, places), (term, _, reach), kinks = self.atoms, self._reaches, form.kinks
            steps, count = np.full((len(batch), 2), 1e-300), len(kinks.owner)
            np.maximum.at(steps, (term, (reach > 0) * 1), np.abs(reach))
            for moves, at in (wanted, places), (kept, form.within(shares, places, 1 / steps[kinks.members])):
                moves[kinks.members] = np.bincount(kinks.owner, kinks.multiples * (shares * at)[:count])
        return kept, wanted

    @property
    def fit_support(self) -> bool:
        """Whether the solved worst cases lie in the support, so that the program lost nothing."""
        kept, wanted = self._pulled_in
        return self.form.batch.is_exact or not (self.priced & (kept < (1 - 1e-5) * wanted - 1e-7)).any()

    def cuts(self, whole: Batch) -> Affine:
        """Each term's expected loss, with the atoms pulled into the support; if unwritten, its level."""
        form, batch, (tilt, along, _) = self.form, self.form.batch, self._normalised
        exposure = batch.by_owner(form.root.T @ (along * self._pulled_in[0][form.root_owner]))
        cuts = batch.level + batch.gap.scaled(tilt / np.sqrt(batch.tails)) + batch.slopes.combined(exposure)
        if batch.kinks and self.atoms:
            shares = self.atoms[0][: len(batch.kinks.owner)]
            cuts += batch.kinks.offsets.combined(batch.kinks.adding(shares, len(batch)))
        order = np.argsort(whole.columns)
        rows = np.arange(len(whole))
        rows[order[np.searchsorted(whole.columns, batch.columns, sorter=order)]] = len(whole) + np.arange(
            len(batch)
        )
        own = Affine(cuts.matrix[:, : whole.level.matrix.shape[1]], cuts.constant)
        return Affine.stack(whole.level, own)[rows]
