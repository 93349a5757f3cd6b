"""Terms whose worst case has a closed form, held together in arrays.

On a moment set that is so for the CVaR of one loss, for one piece, and for two pieces if γ₁ = 0:

    value = level + ‖(gap, κ·Lᵀw)‖

For a CVaR, level is the loss at the mean, gap is 0 and w is the loss's slope; one piece is a CVaR with a
tail of 1. For two pieces, level ± gap are their values at the mean, and w is the difference of their slopes.
The worst case has two atoms. With a support the formula is safe, and exact once its rows have multipliers.

The CVaR of two losses with opposite slopes, which is a chance constraint on a range, is nearly the same if
γ₁ = 0 and there is no support. With root = √ε, it is the least over π of

    level + |π| + ‖(gap − π, κ·Lᵀw)‖/root

A batch also holds the terms of `kinks`, which have one slope but no closed form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled
from pyomo_odr.core.covariance_linalg import row_deviations
from pyomo_odr.core.kinks import Kinks
from pyomo_odr.core.sets.moments.data import Moments, Support

_FAR = 1e3  # standard deviations, beyond which a limit is left out


def has_closed_form(moments: Moments, pieces: int, has_tail: bool) -> bool:
    """`pieces` counts those of the loss."""
    if pieces == 1:
        return not (moments.gamma1 and len(moments.support))
    return pieces == 2 and not has_tail and not moments.gamma1


def safety_factors(gamma1: Any, gamma2: Any, tail: Any, paired: Any = False) -> tuple[Array, Array]:
    """κ, and how far the worst case's mean moves, both in standard deviations."""
    drift = np.sqrt(np.minimum(gamma1, tail * gamma2))
    kappa = drift + np.sqrt((1 - tail) / tail * np.maximum(gamma2 - drift**2, 0))
    return np.where(paired, np.sqrt(gamma2 / tail) / 2, kappa), drift


@dataclass(frozen=True, eq=False)
class Entries:
    """The random entries of one moment set, or of several side by side."""

    sets: Sequence[Moments]
    factor: Any
    deviation: Array
    support: Support

    @classmethod
    def of(cls, sets: Sequence[Moments]) -> Entries:
        deviation = np.sqrt(np.concatenate([each.covariance.variances for each in sets]))
        if len(sets) == 1:
            return cls(sets, sets[0].covariance.factor, deviation, sets[0].support)
        factor = sp.csr_array(sp.block_diag([each.covariance.factor for each in sets]))
        rows = sp.csr_array(sp.block_diag([each.support.matrix for each in sets]))
        slack = np.concatenate([each.support.slack for each in sets])
        return cls(sets, factor, deviation, Support(rows, slack))

    def deviations(self, rows: sp.csr_array) -> Array:
        return row_deviations(self.factor, self.deviation, rows)

    def limits(self, directions: sp.csr_array) -> Array:
        """How many of its standard deviations the bounds on entries let each direction fall and rise."""
        rows, room = self.support.matrix, np.full((len(self.deviation), 2), np.inf)
        bounds = np.flatnonzero(np.diff(rows.indptr) == 1)
        entry, value = rows.indices[rows.indptr[bounds]], rows.data[rows.indptr[bounds]]
        np.minimum.at(room, (entry, (value > 0) * 1), self.support.slack[bounds] / np.abs(value))
        owner, entry, value = entries_of(directions)
        moves = np.abs(value)[:, None] * np.where(value[:, None] > 0, room[entry], room[entry, ::-1])
        sums = np.column_stack([np.bincount(owner, side, directions.shape[0]) for side in moves.T])
        deviations = self.deviations(directions)[:, None]
        return np.divide(sums, deviations, out=np.full(sums.shape, np.inf), where=sums < _FAR * deviations)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Pairs of a term and a support row, each with a multiplier for either atom."""

    term: Indices
    row: Indices
    values: Array  # pairs × 2


@dataclass(frozen=True, eq=False)
class Batch:
    """N terms. The slope w of each is the sum, over the rows that it owns, of slopes(v) times directions."""

    entries: Entries
    set_of: Indices
    columns: Indices
    valued: Mask  # as in `Term`
    tails: Array  # 1 for an expectation
    paired: Mask  # whether it is the closed form of two pieces
    kappa: Array
    drift: Array
    level: Affine  # the mean of the pieces, at the mean
    gap: Affine
    owner: Indices  # in order
    slopes: Affine
    directions: sp.csr_array  # one row each, over the entries
    kinks: Kinks | None = None

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, members: Indices) -> Batch:
        """Some of the terms, in order."""
        if len(members) == len(self):
            return self
        rows = np.flatnonzero(np.isin(self.owner, members, kind="table"))
        return Batch(
            self.entries,
            self.set_of[members],
            self.columns[members],
            self.valued[members],
            self.tails[members],
            self.paired[members],
            self.kappa[members],
            self.drift[members],
            self.level[members],
            self.gap[members],
            np.searchsorted(members, self.owner[rows]),
            self.slopes[rows],
            self.directions[rows],
            self.kinks and self.kinks.among(members),
        )

    @property
    def is_exact(self) -> bool:
        """Whether its cones can be, given multipliers for the support. They are always safe."""
        return not len(self.entries.support) or not (self.kinks or self.drift.any())

    @property
    def differences(self) -> Affine:
        """How far the pieces lie from their levels, in no order."""
        return Affine.stack(self.gap, self.kinks.offsets) if self.kinks else self.gap

    def pieces(self, index: int) -> tuple[Affine, Array]:
        """One term's pieces at the mean, and their multiples of w."""
        if self.kinks and index in self.kinks.members:
            own = np.flatnonzero(self.kinks.members[self.kinks.owner] == index)
            offsets, multiples = self.kinks.offsets[own], self.kinks.multiples[own]
        else:
            multiples = np.array([-0.5, 0.5] if self.paired[index] else [1.0])
            offsets = self.gap[np.full(len(multiples), index)].scaled(2 * multiples)
        return self.level[np.full(len(multiples), index)] + offsets, multiples

    def mapped(self, change: Callable[[Affine], Affine]) -> Batch:
        level, gap, slopes = map(change, (self.level, self.gap, self.slopes))
        return replace(
            self, level=level, gap=gap, slopes=slopes, kinks=self.kinks and self.kinks.mapped(change)
        )

    def rescaled(self, factors: Array, shifts: Array | float) -> Batch:
        """factor·loss + shift, for each term."""
        level, kinks = self.level.scaled(factors), self.kinks
        return replace(
            self,
            level=Affine(level.matrix, level.constant + shifts),
            gap=self.gap.scaled(factors),
            slopes=self.slopes.scaled(factors[self.owner]),
            kinks=kinks and replace(kinks, offsets=kinks.offsets.scaled(factors[kinks.members[kinks.owner]])),
        )

    def by_owner(self, weights: Array) -> sp.csr_array:
        """The matrix that adds up each term's rows, so weighted."""
        starts = np.searchsorted(self.owner, np.arange(len(self) + 1))
        return sp.csr_array((weights, np.arange(len(weights)), starts), (len(self), len(weights)))

    @cached_property
    def spread(self) -> Affine:
        """The slopes per standard deviation."""
        return self.slopes.scaled(self.entries.deviations(self.directions))

    def slopes_at(self, point: Array) -> sp.csr_array:
        """Each term's w, as a row."""
        return sp.csr_array(self.by_owner(self.slopes(point)) @ self.directions)

    def upper_values(self, point: Array, witness: Multipliers | None = None) -> Array:
        """True whatever the witness is. Without one, the support is ignored."""
        spreads = self.kappa * self.entries.deviations(self.slopes_at(point))
        gaps, root = np.abs(self.gap(point)), np.sqrt(self.tails)
        norms = np.hypot(gaps / root, spreads)
        values = np.where(gaps > self.tails * norms, gaps + np.sqrt(1 - self.tails) * spreads, norms)
        if self.kinks:
            values[self.kinks.members] = self.kinks.upper_values(point, spreads[self.kinks.members])
        values += self.level(point)
        if witness is not None and len(witness.term):
            members, term = np.unique(witness.term, return_inverse=True)
            wider = np.concatenate([point, np.maximum(witness.values, 0).ravel()])
            supported = self[members].with_support(term, witness.row).upper_values(wider)
            values[members] = np.minimum(values[members], supported)
        return values

    def with_support(self, term: Indices, row: Indices) -> Batch:
        """The terms over two more variables for each of these pairs: its multipliers.

        Those of the atom outside a tail need γ₁ = 0. Otherwise they only cost, and so stay 0.
        """
        if not len(term):
            return self
        size, count, support = self.level.matrix.shape[1], len(term), self.entries.support
        wide, tail = self.mapped(lambda rows: rows.widened(size + 2 * count)), self.tails[term]
        two, slack = self.paired[term], support.slack[row, None]

        def on_multipliers(values: Array, rows: Indices, height: int) -> sp.csr_array:
            places = np.repeat(rows, 2), size + np.arange(2 * count)
            return sp.csr_array((values.ravel(), places), (height, size + 2 * count))

        still, ones = self.drift[term] == 0, np.ones(count)
        odds = np.column_stack([np.where(still, 1 / tail - 1, 1.0), ones])
        level = on_multipliers(slack * np.where(two[:, None], 0.5, odds), term, len(self))
        gap = on_multipliers(slack * np.outer(two, [-0.5, 0.5]), term, len(self))
        net = Affine(
            on_multipliers(np.column_stack([still, -ones]), np.arange(count), count), np.zeros(count)
        )
        return replace(
            wide,
            level=Affine(wide.level.matrix + level, wide.level.constant),
            gap=Affine(wide.gap.matrix + gap, wide.gap.constant),
            owner=np.concatenate([self.owner, term]),
            slopes=Affine.stack(wide.slopes, net),
            directions=sp.vstack([self.directions, support.matrix[row]], format="csr"),
        ).compressed()

    def compressed(self) -> Batch:
        """In order, with one row for each entry that variables move, and one for all that they do not."""
        directions, size = self.directions, self.directions.shape[1]
        single = np.flatnonzero(np.diff(directions.indptr) == 1)
        keys, weights = size + np.arange(len(self.owner)), np.ones(len(self.owner))
        keys[single] = directions.indices[directions.indptr[single]]
        weights[single] = directions.data[directions.indptr[single]]
        _, first, group = np.unique(
            self.owner * (size + len(keys)) + keys, return_index=True, return_inverse=True
        )
        adding = sp.csc_array((weights, group, np.arange(len(group) + 1)), (len(first), len(group))).tocsr()
        slopes = self.slopes.combined(adding)
        merged = replace(self, owner=self.owner[first], slopes=slopes)
        directions = rescaled(directions[first], 1 / weights[first])

        moves = np.diff(slopes.matrix.indptr) > 0
        steady = sp.csr_array(merged.by_owner(np.where(moves, 0.0, slopes.constant)) @ directions)
        steady.eliminate_zeros()
        moving, held = np.flatnonzero(moves), np.flatnonzero(np.diff(steady.indptr))
        owner = np.concatenate([merged.owner[moving], held])
        ones = Affine(sp.csr_array((len(held), slopes.matrix.shape[1])), np.ones(len(held)))
        order = np.argsort(owner, kind="stable")
        return replace(
            self,
            owner=owner[order],
            slopes=Affine.stack(slopes[moving], ones)[order],
            directions=sp.vstack([directions[moving], steady[held]], format="csr")[order],
        )


@dataclass(frozen=True, eq=False)
class Listed:
    """Terms as they were written. A piece is its level, plus slopes(v) times directions·ξ over its rows."""

    term: Indices  # of each piece, in order
    levels: Affine
    weights: Array  # of each piece's slope in its term's w
    multiples: Array  # of w in each piece, or NaN in a closed form
    piece: Indices  # of each row
    slopes: Affine
    directions: sp.csr_array


def batch_of(
    sets: Sequence[Moments], set_of: Indices, columns: Indices, valued: Mask, tails: Array, listed: Listed
) -> Batch:
    term, piece, slopes, levels = listed.term, listed.piece, listed.slopes, listed.levels
    layout = (
        listed.directions @ np.concatenate([each.mean for each in sets]),
        piece,
        np.arange(len(piece) + 1),
    )
    nominal = levels + slopes.combined(sp.csc_array(layout, (len(levels), len(piece))).tocsr())
    starts = np.searchsorted(term, np.arange(len(columns) + 1))
    counts, kinked = np.diff(starts), ~np.isnan(listed.multiples[starts[:-1]])
    paired = (counts == 2) & ~kinked

    def combined(weights: Array) -> Affine:
        return nominal.combined(sp.csr_array((weights, np.arange(len(term)), starts)))

    gammas = np.array([(each.gamma1, each.gamma2) for each in sets])[set_of]
    kappa, drift = safety_factors(gammas[:, 0], gammas[:, 1], tails, paired)
    rows = np.flatnonzero(listed.weights[piece])
    batch = Batch(
        Entries.of(sets),
        set_of,
        columns,
        valued,
        tails,
        paired,
        np.where(kinked, 1.0, kappa),
        drift,
        combined(1 / counts[term]),
        combined(paired[term] * listed.weights / 2),
        term[piece[rows]],
        slopes[rows].scaled(listed.weights[piece[rows]]),
        listed.directions[rows],
    ).compressed()
    if not kinked.any():
        return batch

    members, pieces = np.flatnonzero(kinked), np.flatnonzero(kinked[term])
    moves = np.bincount(batch.owner, np.diff(batch.slopes.matrix.indptr), len(batch)) > 0
    limits = batch.entries.limits(batch.slopes_at(np.zeros(levels.matrix.shape[1]))[members])
    kinks = Kinks(
        members,
        tails[members],
        gammas[members],
        np.where(moves[members, None], np.inf, limits),
        np.searchsorted(members, term[pieces]),
        nominal[pieces] + batch.level[term[pieces]].scaled(-1.0),
        listed.multiples[pieces],
    )
    return replace(batch, kinks=kinks)
