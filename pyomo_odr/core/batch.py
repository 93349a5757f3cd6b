"""Terms whose worst case has a closed form, held together in arrays.

On a moment set that is so for the CVaR of one loss, for one piece, and for two pieces if γ₁ = 0:

    value = level + ‖(gap, κ·Lᵀw)‖

For a CVaR, level is the loss at the mean, gap is 0 and w is the loss's slope; one piece is a CVaR with a
tail of 1. For two pieces, level ± gap are their values at the mean, and w is the difference of their slopes.
The worst case has two atoms. With a support the formula is safe, and exact once its rows have multipliers.

The CVaR of two losses with opposite slopes, which is a chance constraint on a range, is nearly the same if
γ₁ = 0 and there is no support. With root = √ε, it is the least over π of

    level + |π| + ‖(gap − π, κ·Lᵀw)‖/root
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, rescaled
from pyomo_odr.core.covariance_linalg import row_deviations
from pyomo_odr.core.sets.moments.data import Moments, Support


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

    factor: Any
    deviation: Array
    support: Support

    @classmethod
    def of(cls, sets: Sequence[Moments]) -> Entries:
        deviation = np.sqrt(np.concatenate([each.covariance.variances for each in sets]))
        if len(sets) == 1:
            return cls(sets[0].covariance.factor, deviation, sets[0].support)
        factor = sp.csr_array(sp.block_diag([each.covariance.factor for each in sets]))
        rows = sp.csr_array(sp.block_diag([each.support.matrix for each in sets]))
        return cls(factor, deviation, Support(rows, np.concatenate([each.support.slack for each in sets])))

    def deviations(self, rows: sp.csr_array) -> Array:
        return row_deviations(self.factor, self.deviation, rows)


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
    columns: Indices
    tails: Array  # 1 for an expectation
    paired: Mask  # whether the loss has two pieces
    kappa: Array
    level: Affine
    gap: Affine
    owner: Indices  # in order
    slopes: Affine
    directions: sp.csr_array  # one row each, over the entries

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, members: Indices) -> Batch:
        """Some of the terms, in order."""
        if len(members) == len(self):
            return self
        rows = np.flatnonzero(np.isin(self.owner, members, kind="table"))
        return Batch(
            self.entries,
            self.columns[members],
            self.tails[members],
            self.paired[members],
            self.kappa[members],
            self.level[members],
            self.gap[members],
            np.searchsorted(members, self.owner[rows]),
            self.slopes[rows],
            self.directions[rows],
        )

    def mapped(self, change: Callable[[Affine], Affine]) -> Batch:
        return replace(self, level=change(self.level), gap=change(self.gap), slopes=change(self.slopes))

    def rescaled(self, factors: Array, shifts: Array | float) -> Batch:
        """factor·loss + shift, for each term."""
        level = self.level.scaled(factors)
        return replace(
            self,
            level=Affine(level.matrix, level.constant + shifts),
            gap=self.gap.scaled(factors),
            slopes=self.slopes.scaled(factors[self.owner]),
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
        values = self.level(point) + np.where(
            gaps > self.tails * norms, gaps + np.sqrt(1 - self.tails) * spreads, norms
        )
        if witness is not None and len(witness.term):
            members, term = np.unique(witness.term, return_inverse=True)
            wider = np.concatenate([point, np.maximum(witness.values, 0).ravel()])
            supported = self[members].with_support(term, witness.row).upper_values(wider)
            values[members] = np.minimum(values[members], supported)
        return values

    def with_support(self, term: Indices, row: Indices) -> Batch:
        """The terms over two more variables for each of these pairs: its multipliers, which need γ₁ = 0."""
        if not len(term):
            return self
        size, count, support = self.level.matrix.shape[1], len(term), self.entries.support
        wide, tail = self.mapped(lambda rows: rows.widened(size + 2 * count)), self.tails[term]
        two, slack = self.paired[term], support.slack[row, None]

        def on_multipliers(values: Array, rows: Indices, height: int) -> sp.csr_array:
            places = np.repeat(rows, 2), size + np.arange(2 * count)
            return sp.csr_array((values.ravel(), places), (height, size + 2 * count))

        odds = np.column_stack([1 / tail - 1, np.ones(count)])
        level = on_multipliers(slack * np.where(two[:, None], 0.5, odds), term, len(self))
        gap = on_multipliers(slack * np.outer(two, [-0.5, 0.5]), term, len(self))
        net = Affine(on_multipliers(np.tile([1.0, -1.0], count), np.arange(count), count), np.zeros(count))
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
        slopes = Affine(adding @ self.slopes.matrix, adding @ self.slopes.constant)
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


def batch_of(
    sets: Sequence[Moments],
    set_of: Indices,
    columns: Indices,
    tails: Array,
    two: Mask,
    levels: Affine,
    piece: Indices,
    slopes: Affine,
    directions: sp.csr_array,
) -> Batch:
    """Term i has the pieces 2i and 2i + 1 of `levels`, or the second alone unless `two[i]`."""
    mean = np.concatenate([each.mean for each in sets])
    layout = directions @ mean, piece, np.arange(len(piece) + 1)
    at_mean = sp.csc_array(layout, (len(levels), len(piece))).tocsr()
    nominal = Affine(levels.matrix + at_mean @ slopes.matrix, levels.constant + at_mean @ slopes.constant)

    def combined(first: ArrayLike, second: ArrayLike) -> Affine:
        weights = np.column_stack([first, second]).ravel()
        mixing = sp.csr_array((weights, np.arange(len(weights)), 2 * np.arange(len(two) + 1)))
        return Affine(mixing @ nominal.matrix, mixing @ nominal.constant)

    gammas = np.array([(each.gamma1, each.gamma2) for each in sets])[set_of].T
    return Batch(
        Entries.of(sets),
        columns,
        tails,
        two,
        safety_factors(gammas[0], gammas[1], tails, two)[0],
        combined(0.5 * two, 1 - 0.5 * two),
        combined(-0.5 * two, 0.5 * two),
        piece // 2,
        slopes.scaled(np.where(piece % 2, 1.0, -1.0)),
        directions,
    ).compressed()
