"""The dual form of a term on a Wasserstein ball (Mohajerin Esfahani and Kuhn, 2018).

    term = min radius·λ + mean of sᵢ        where  sᵢ ≥ aₖ + c·yᵢₖ + gᵢₖ·tᵢ,  gᵢₖ = zₖ + Aᵀyᵢₖ,  ‖gᵢₖ‖* ≤ λ

for each sample tᵢ and piece k. The pairs (i, k) of one piece may share their multipliers y. That is always
safe, and is exact where `sharing_is_exact`. A *group* is the pairs that have the same multipliers.

Samples may also be pooled into a *cell*, which stands at their mean. That can only lower the value, and
leaves it as it is if the same piece is largest at all of them.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, selection
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.sets.dual_pieces import add_multipliers, each_line, reached, weighted_slopes
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.wasserstein.ball import Ball
from pyomo_odr.core.term import Term, Written

_NEGLIGIBLE = 3e-8  # of the probability that a sample can give to a piece
_FARTHEST = 1e6  # in deviations


def sharing_is_exact(ball: Ball, term: Term) -> bool:
    """On a box, the 1-norm lets every sample move each entry alone, and at the same price."""
    part = ball.shape.near(reached(term))[2]
    return not ball.radius or part.is_everything or (not part.height and (ball.norm == 1 or part.size == 1))


class TransportForm(Written):
    """`own` marks the pairs (samples × pieces) that have multipliers to themselves.

    `cell` numbers each sample's cell from 0. A sample in such a pair must have a cell to itself.
    """

    def __init__(
        self,
        builder: Builder,
        term: Term,
        columns: Indices,
        ball: Ball,
        own: Mask | bool,
        cell: Indices | None = None,
    ) -> None:
        self.builder, self.term, self.ball = builder, term, ball
        sloped = reached(term)
        self.entries, self.rows, part = ball.shape.near(sloped)
        self.part = part if ball.radius else Shape.box(*np.full((2, part.size), [[-np.inf], [np.inf]]))
        self.sloped = np.pad(sloped.any(axis=1), (term.pieces - len(sloped), 0))
        self.points, count = ball.points[:, self.entries], len(ball.points)
        self.cell = np.arange(count) if cell is None else cell
        self.sizes = np.bincount(self.cell)
        self.shares_exactly = sharing_is_exact(ball, term)
        self.own = np.broadcast_to(own, (count, term.pieces)) & self.sloped & (not self.shares_exactly)
        self.exact = self.shares_exactly or bool(self.own[:, self.sloped].all())
        self.wanted = np.zeros_like(self.own)  # by the last adversary: the pairs that sharing may hold back

        sharing = np.flatnonzero(self.sloped & ~self.own.all(axis=0))
        self.piece = np.r_[sharing, np.nonzero(self.own)[1]]  # of each group
        self.group = np.full(self.own.shape, -1)
        self.group[:, sharing] = np.arange(len(sharing))
        self.group[self.own] = np.arange(len(sharing), len(self.piece))
        slopes = weighted_slopes(term, self.entries)
        self._add_groups(slopes, columns)
        self._add_samples(slopes, columns)
        if ball.radius and len(self.piece):
            self._add_norms()

    def _add_groups(self, slopes: Affine, columns: Indices) -> None:
        builder, region, groups, size = self.builder, self.part.whole, len(self.piece), len(self.entries)
        self.multipliers = add_multipliers(builder, region, groups)
        self.slopes = builder.variables(groups, size)
        if self.own.any() and slopes.matrix.nnz > len(slopes):  # many groups repeat these rows
            copies = builder.variables(len(slopes))
            builder.put(builder.constrain(Cone.ZERO, slopes, columns), copies, -1.0)
            slopes, columns = selection(np.arange(len(copies)), len(copies)), copies
        rows = builder.constrain(
            Cone.ZERO, slopes[(size * self.piece[:, None] + np.arange(size)).ravel()], columns
        )
        builder.put(rows, self.slopes.ravel(), -1.0)
        if groups:
            builder.add(rows, each_line(region.rows.matrix[:, :size].T, groups), self.multipliers)

    def _add_samples(self, slopes: Affine, columns: Indices) -> None:
        builder, term, sizes = self.builder, self.term, self.sizes
        points = selection(self.cell, len(sizes)).matrix.T @ self.points / sizes[:, None]
        groups = self.group[np.unique(self.cell, return_index=True)[1]]
        # A slope that nothing moves goes into the rows' constants, and keeps the program sparse.
        steady = (np.diff(slopes.matrix.indptr) == 0).reshape(term.pieces, -1) & self.part.is_everything
        self.covers = builder.rows(
            Cone.NONNEGATIVE, -points @ (slopes.constant.reshape(steady.shape) * steady).T
        )
        self.values = builder.variables(len(points))
        builder.put(self.covers, self.values[:, None], term.shares)

        flat = np.flatnonzero(~self.sloped)
        self.levels = levels = builder.variables(len(self.piece) + len(flat))
        at_mean = builder.variables(term.pieces)
        builder.put(builder.constrain(Cone.ZERO, term.nominal.scaled(term.shares), columns), at_mean, -1.0)
        rows = builder.rows(Cone.ZERO, np.zeros(len(levels)))
        builder.put(rows, levels, -1.0)
        builder.put(rows, at_mean[np.r_[self.piece, flat]])
        builder.put(rows[: len(self.piece), None], self.multipliers, self.part.whole.rows.constant)
        builder.put(self.covers[:, flat], levels[len(self.piece) :], -1.0)
        for piece in np.flatnonzero(self.sloped):
            group, moving = groups[:, piece], ~steady[piece]
            builder.put(self.covers[:, piece], levels[group], -1.0)
            builder.put(self.covers[:, piece, None], self.slopes[:, moving][group], -points[:, moving])

        self.total = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
        builder.put(self.total, columns[term.column])
        builder.put(self.total, self.values, -sizes / len(self.points))
        self.price: Indices | None = None

    def _add_norms(self) -> None:
        """The variable holds λ times the least deviation."""
        builder, deviation = self.builder, self.ball.deviation[self.entries]
        self.unit = deviation[deviation > 0].min()
        self.weights = self.unit / np.where(deviation > 0, deviation, np.inf)
        self.price, shares, (groups, size) = (
            builder.variables(),
            self.term.shares[self.piece],
            self.slopes.shape,
        )
        builder.put(self.total, self.price, -self.ball.radius / self.unit)
        if self.ball.norm == 2 and size > 1:
            cones = builder.rows(Cone.SECOND_ORDER, np.zeros((groups, size + 1)))
            builder.put(cones[:, 0], self.price, shares)
            self.sides, self.signs = cones[None, :, 1:], np.ones((1, 1, 1))
        else:
            self.sides = builder.rows(Cone.NONNEGATIVE, np.zeros((2, groups, size)))
            self.signs = np.array([1.0, -1.0])[:, None, None]
            if self.ball.norm == math.inf and size > 1:
                sizes, sums = (
                    builder.variables(groups, size),
                    builder.rows(Cone.NONNEGATIVE, np.zeros(groups)),
                )
                builder.put(self.sides, sizes)
                builder.put(sums[:, None], sizes, -1.0)
                builder.put(sums, self.price, shares)
            else:
                builder.put(self.sides, self.price, shares[:, None])
        builder.put(self.sides, self.slopes, -self.signs * self.weights)

    def needs(self, x: Array, points: Array) -> Array:
        """What each piece asks of sᵢ at any samples, if they share its multipliers."""
        needs, shared = np.zeros((len(points), self.term.pieces)), slice(len(self.piece) - self.own.sum())
        needs[:, self.piece[shared]] = (
            x[self.levels[shared]] + points[:, self.entries] @ x[self.slopes[shared]].T
        )
        needs[:, ~self.sloped] = x[self.levels[len(self.piece) :]]
        return needs / self.term.shares

    def _of_samples(self, dual: Array) -> Array:
        """The multipliers of the pairs: each sample takes an equal part of its cell's."""
        return (self.builder.dual(dual, self.covers) / self.sizes[:, None])[self.cell]

    def witness(self, x: Array) -> Array:
        """λ; then for each piece, and each sample or all alike, the rows' multipliers and the box's slope."""
        if self.price is None or self.part.is_everything:
            return np.zeros(0)
        shape, rows, coupled = self.ball.shape, self.part.whole.rows, len(self.rows)
        y = x[self.multipliers] / self.term.shares[self.piece, None]
        lines = np.zeros((len(y) + 1, shape.height + shape.size))  # the last is for the pieces with no slope
        lines[:-1, self.rows] = y[:, :coupled]
        lines[:-1, shape.height + self.entries] = -(
            y[:, coupled:] @ rows.matrix[coupled:, : len(self.entries)]
        )
        return np.r_[x[self.price] / self.unit, lines[self.group[: None if self.own.any() else 1].T].ravel()]

    def adversary(self, x: Array, dual: Array) -> Distribution:
        """The atoms, sample by sample. Each sample's add up to the same weight."""
        term, ball, count = self.term, self.ball, len(self.points)
        weights = np.maximum(self._of_samples(dual), 1e-100) * term.shares
        scale = weights.sum()
        moved = np.zeros(self.slopes.shape)
        if self.price is not None:
            along = (self.signs * self.builder.dual(dual, self.sides)).sum(axis=0)
            moved = along * self.weights * (term.shares[self.piece, None] / scale)
        weights /= count * weights.sum(axis=1, keepdims=True)
        weights = self._worth_keeping(weights, moved)
        weights /= count * weights.sum(axis=1, keepdims=True)
        if term.tail is not None:
            _trim_tail(weights, term.tail)
        kept = weights > 0

        sample, piece = np.nonzero(kept)
        group, weights, moves = self.group[kept], weights[kept], np.zeros((len(sample), len(self.entries)))
        own = self.own[kept]
        moves[own] = moved[group[own]] / weights[own, None]
        self.wanted = np.zeros_like(self.own)
        for shared in np.unique(group[~own & (group >= 0)]) if self.price is not None else ():
            at = np.flatnonzero(group == shared)
            moves[at], fits = self._shared_out(moved[shared], weights[at], self.points[sample[at]])
            self.wanted[sample[at], piece[at]] = not fits
        atoms = np.array(term.ambiguity.samples)[sample]
        atoms[:, self.entries] += moves * ball.deviation[self.entries]
        return Distribution(weights, atoms, piece)

    def _worth_keeping(self, weights: Array, moved: Array) -> Array:
        """The weights without those that are a solver's noise.

        Where the worst case is only approached, a group moves with next to no weight. Its heaviest pair then
        gets enough to keep it within reach, since the errors of a move grow with its length.
        """
        kept, tail = weights > _NEGLIGIBLE * np.minimum(1 / len(weights), self.term.shares), self.term.tail
        if tail is not None and kept[:, 1:].any(axis=1).mean() < tail * (1 - 1e-13):
            kept = weights > 0  # those that would stay could not fill the tail
        result, sloped = weights * kept, self.group >= 0
        if self.price is None:
            return result
        lengths = np.linalg.norm(moved * self.ball.deviation[self.entries], self.ball.norm, axis=1)
        needed = np.abs(moved).max(axis=1) / (_FARTHEST if self.part.height else 100 * _FARTHEST)
        light = np.bincount(self.group[sloped], result[sloped], len(moved)) < needed
        for group in np.flatnonzero(light & (lengths > _NEGLIGIBLE * self.ball.radius / len(weights))):
            piece = self.piece[group]
            sample = np.argmax(weights[:, piece] * (self.group[:, piece] == group))
            result[sample, piece] = max(weights[sample, piece], needed[group])
        return result

    def _shared_out(self, moved: Array, weights: Array, points: Array) -> tuple[Array, bool]:
        """Moves of the points that add up to their group's, and whether they are as cheap and stay inside."""
        part, even = self.part, moved / weights.sum()
        if part.is_everything:
            return np.broadcast_to(even, points.shape), True
        if not self.shares_exactly:  # all in one direction, each as far as it has room
            room = np.max([far * part.shrinkage(points + far * even, points) for far in (1, 4, 100)], axis=0)
            fill = weights @ room / weights.sum()
            if fill >= 1 - 1e-8 or part.height:
                return np.outer(room / max(fill, 1), even), bool(fill >= 1 - 1e-8)
        room = np.maximum(np.where(moved > 0, part.high - points, points - part.low), 0)
        room = np.where(np.isfinite(room), room, 1.0)
        return room * (moved / np.maximum(weights @ room, 1e-100)), self.shares_exactly

    def next_own(self, dual: Array) -> Mask:
        """The pairs with multipliers of their own, the wanted ones, and some that come close to binding."""
        weights = self._of_samples(dual)  # an interior point's grow as their slacks shrink
        own = self.own | self.wanted
        for piece in np.flatnonzero(self.wanted.any(axis=0)):
            nearest = np.argsort(np.where(own[:, piece], np.inf, -weights[:, piece]), kind="stable")
            own[nearest[: self.wanted[:, piece].sum() // 2 + 5], piece] = True
        return own


def _trim_tail(weights: Array, tail: float) -> None:
    """A tail that is too heavy would dilute the value. The sample that gives most takes the excess back."""
    given = weights[:, 1:].sum(axis=1)
    excess, sample = given.sum() - tail, given.argmax()
    if 1e-9 * tail < excess < given[sample]:
        weights[sample, 1:] *= 1 - excess / given[sample]
        weights[sample, 0] += excess
