"""A convex support: a box, cut by rows that may be linear, quadratic, or sums of maxima.

A maximum in a row is an auxiliary variable w with a *defining* row w ≥ piece for each of its pieces. Every
other row only gains from a lower w. For multipliers y of the rows c + A·t + B·w, in the dual cones and with
Bᵀy = 0, the support function is bounded by σ(v) ≤ c·y + σ_box(v + Aᵀy), with equality at the best y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, selection
from pyomo_odr.core.sets.support import EQUALITY, INEQUALITY, Region

# In deviations: how far an atom may exceed a row through the origin. A cone is curved, so an excess of δ
# would let an atom slide by √δ.
_ROUNDING, _CURVED_ROUNDING = 1e-10, 1e-15


@dataclass(frozen=True, eq=False)
class Shape:
    """The points within `low` and `high` that lie in `region`. Arrays of points have one in each line."""

    low: Array
    high: Array
    region: Region

    @classmethod
    def box(cls, low: Array, high: Array) -> Shape:
        return cls(low, high, Region(Affine.empty(len(low)), np.zeros(0, np.intp), len(low)))

    @property
    def size(self) -> int:
        return len(self.low)

    @property
    def height(self) -> int:
        """The number of rows beside the box."""
        return len(self.region.rows)

    @property
    def is_everything(self) -> bool:
        return not (self.height or np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def boxed(self) -> Shape:
        """The same, with each linear row in one entry taken into the box, whose bounds may then cross."""
        rows, cone = self.region.rows, self.region.cone
        single = self._linear & (np.diff(rows.matrix.indptr) == 1)
        if not single.any():
            return self
        low, high, sides = self.low.copy(), self.high.copy(), rows[np.flatnonzero(single)]
        entry, normal, equal = sides.matrix.indices, sides.matrix.data, cone[single] == EQUALITY
        limits = -sides.constant / normal
        np.maximum.at(low, entry[equal | (normal > 0)], limits[equal | (normal > 0)])
        np.minimum.at(high, entry[equal | (normal < 0)], limits[equal | (normal < 0)])
        rounded = (low > high) & (low - high <= 1e-12 * np.abs(low))
        return Shape(np.where(rounded, high, low), high, self.region.only(~single))

    def split(self) -> tuple[Affine, Shape]:
        """The linear rows beside the box, as rows ≥ 0, and the shape of the other rows alone."""
        rows, everywhere = self.region.rows, np.full(self.size, np.inf)
        if not self.height:
            return rows, Shape(-everywhere, everywhere, self.region)
        linear = self._linear & (np.diff(rows.matrix.indptr) > 0)
        sides = rows[np.flatnonzero(linear)], rows[np.flatnonzero(linear & (self.region.cone == EQUALITY))]
        both = Affine.stack(sides[0], sides[1].scaled(-1.0))
        rest = Shape(-everywhere, everywhere, self.region.only(~self._linear))
        return Affine(both.matrix[:, : self.size], both.constant), rest

    def standardised(self, centre: Array, deviation: Array) -> Shape:
        """In the coordinates t = (ξ − centre)/deviation, with rows and maxima of size about 1."""
        units = np.where(deviation > 0, deviation, np.inf)
        with np.errstate(invalid="ignore"):
            low, high = (
                np.where(deviation > 0, (end - centre) / units, 0.0) for end in (self.low, self.high)
            )
        if not self.height:
            return Shape.box(low, high)
        rows, cone = self.region.rows, self.region.cone
        sizes = np.pad(deviation, (0, self.region.width - self.size))
        for _ in range(self._depth):
            sizes[self.size :] = np.maximum.reduceat(abs(self.pieces.matrix) @ sizes, self._starts)
        parts = [rows[np.flatnonzero(cone == each)] for each in range(EQUALITY, max(cone.max() + 1, 0))]
        sizes[self.size :][sizes[self.size :] == 0] = 1.0
        region = Region.of(self.lifted(centre[None])[0], sizes, *parts)
        return Shape(low, high, replace(region, size=self.size))

    def around(self, centre: Array, deviation: Array) -> Shape:
        """Standardised at a point of the support, and widened if rounding has left that point outside."""
        shape = self.standardised(centre, deviation)
        rows, cone = shape.region.rows, shape.region.cone
        constant = np.where(cone == EQUALITY, 0.0, rows.constant + np.maximum(-shape._slack, 0))
        region = replace(shape.region, rows=Affine(rows.matrix, constant))
        return Shape(np.minimum(shape.low, 0), np.maximum(shape.high, 0), region)

    @cached_property
    def whole(self) -> Region:
        """The region's rows, then those of the box. An entry that cannot move gets none.

        So a set must give such an entry the deviation 0, which takes it out of every slope.
        """
        moves = self.low < self.high
        below, above = (np.flatnonzero(np.isfinite(end) & moves) for end in (self.low, self.high))
        signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        constant = np.r_[-self.low[below], self.high[above]]
        sides = Affine(selection(np.r_[below, above], self.region.width).scaled(signs).matrix, constant)
        rows = Affine.stack(self.region.rows, sides.scaled(1 / np.maximum(1, np.abs(constant) / 4)))
        return Region(rows, np.r_[self.region.cone, np.full(len(sides), INEQUALITY)], self.size)

    def near(self, lines: Mask) -> tuple[Indices, Indices, Shape]:
        """The entries and rows that can matter to the entries marked in any line, and their shape."""
        region, rows, reached = self.region, np.zeros(0, np.intp), np.asarray(lines.any(axis=0))
        if reached.all():
            return np.arange(self.size), np.arange(self.height), self
        if self.height:
            pattern = sp.csr_array(reached[None].astype(float))
            rows, reached = region.rows_near(pattern).indices, region.entries_near(pattern).toarray()[0] > 0
        entries = np.flatnonzero(reached)
        if not len(rows):
            return entries, rows, Shape.box(self.low[entries], self.high[entries])
        kept = region.rows[rows]
        used = np.unique(kept.matrix.indices)
        kept = Affine(kept.matrix[:, np.r_[entries, used[used >= self.size]]], kept.constant)
        part = Region(kept, region.cone[rows], len(entries))
        return entries, rows, Shape(self.low[entries], self.high[entries], part)

    def priced(self, multipliers: Array) -> tuple[Array, Array]:
        """c·y and Aᵀy for each line of multipliers, once they are made to lie in the cones and cancel w."""
        rows, cone = self.region.rows, self.region.cone
        if not self.height:
            return np.zeros(len(multipliers)), np.zeros((len(multipliers), self.size))
        y = np.where(cone == INEQUALITY, np.maximum(multipliers, 0), multipliers)
        for head, end in self._cones:
            y[:, head] = np.maximum(y[:, head], np.linalg.norm(y[:, head + 1 : end], axis=1))
        defining, owner, weight = self.definitions
        for _ in range(self._depth):  # a maximum's pieces share out its price, from the outermost inwards
            supplied = y[:, defining] * weight + 1e-200
            supply = np.add.reduceat(supplied, self._starts, axis=1)
            price = np.maximum(-(y @ self._uses), 0)
            y[:, defining] = supplied / supply[:, owner] * price[:, owner] / weight
        return y @ rows.constant, (y @ rows.matrix)[:, : self.size]

    def box_support(self, slopes: Array) -> Array:
        """σ of the box alone, for each line."""
        return (slopes * np.where(slopes > 0, self.high, np.where(slopes < 0, self.low, 0.0))).sum(axis=-1)

    def lifted(self, points: Array) -> Array:
        """The points, each followed by the values of its maxima."""
        lifted = np.hstack([points, np.zeros((len(points), self.region.width - self.size))])
        for _ in range(self._depth):
            pieces = (self.pieces.matrix @ lifted.T).T + self.pieces.constant
            lifted[:, self.size :] = np.maximum.reduceat(pieces, self._starts, axis=1)
        return lifted

    def excess(self, points: Array) -> Array:
        """By how much each point breaks each row, which is convex. A cone counts in its first row."""
        rows, cone = self.region.rows, self.region.cone
        values = (rows.matrix @ self.lifted(points).T).T + rows.constant
        excess = np.where(cone == EQUALITY, np.abs(values), -values)
        for head, end in self._cones:
            excess[:, head] += np.linalg.norm(values[:, head + 1 : end], axis=1)
        return np.where(self.limiting, excess, 0.0)

    def shrinkage(self, points: Array, anchors: Array | None = None) -> Array:
        """A share of the way from its anchor, by default the origin, up to which each point stays inside."""
        start = np.zeros(self.size) if anchors is None else anchors
        steps = points - start
        room = np.maximum(np.where(steps > 0, self.high - start, start - self.low), _ROUNDING)
        shares = 1 / (np.abs(steps) / room).max(axis=1, initial=1.0)
        if not self.height:
            return shares
        slack = self._slack if anchors is None else -self.excess(anchors)
        excess, allowed = (
            self.excess(points) - _noise(points),
            np.where(self.region.cone < 0, _ROUNDING, _CURVED_ROUNDING),
        )
        slack = np.maximum(slack, 0)
        return np.minimum(
            shares, 1 / ((excess + slack) / np.maximum(slack, allowed)).max(axis=1, initial=1.0)
        )

    def pulled_inside(self, points: Array) -> Array:
        """Points of the shape near these. The origin must lie in it."""
        points = np.clip(points, self.low, self.high)
        if not self.height:
            return points
        for _ in range(20):  # shrinking alone loses too much far out, or at a row that passes near the origin
            if self._onto_equalities is not None:
                points = np.clip(self._onto_equalities(points), self.low, self.high)
            excess = self.excess(points) - _noise(points)
            outside = np.flatnonzero(excess.max(axis=1) > _ROUNDING / 100)
            if not len(outside):
                break
            excess = np.where(self.region.cone == EQUALITY, 0.0, excess[outside])
            inwards = self._inwards(points[outside], excess.argmax(axis=1))
            if self._onto_equalities is not None:  # or the steps zigzag between two rows
                inwards = self._onto_equalities(inwards)
            at_bound = np.where(inwards > 0, points[outside] >= self.high, points[outside] <= self.low)
            inwards[at_bound] = 0.0
            lengths = np.maximum(excess.max(axis=1), 0) / np.maximum(np.square(inwards).sum(axis=1), 1e-12)
            points[outside] = np.clip(points[outside] + lengths[:, None] * inwards, self.low, self.high)
        return points * self.shrinkage(points)[:, None]

    def _inwards(self, points: Array, rows: Indices) -> Array:
        """For each point, the gradient of its slack in one limiting row."""
        values = (self.region.rows.matrix @ self.lifted(points).T).T + self.region.rows.constant
        multipliers = (np.arange(self.height) == rows[:, None]).astype(float)
        for head, end in self._cones:
            vectors = values[:, head + 1 : end]
            lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
            multipliers[:, head + 1 : end] = -multipliers[:, head, None] * vectors / lengths
        if self._depth:  # a maximum follows its largest piece
            defining, owner, weight = self.definitions
            below = values[:, defining] / weight
            multipliers[:, defining] = below <= np.minimum.reduceat(below, self._starts, axis=1)[:, owner]
        return self.priced(multipliers)[1]

    @cached_property
    def face(self) -> Shape:
        """Where atoms must lie if their mean is the origin: on every linear row that passes through it."""
        pinned = np.minimum(-self.low, self.high) <= _ROUNDING
        tight = self._linear & (self._slack <= _ROUNDING)
        region = replace(self.region, cone=np.where(tight, EQUALITY, self.region.cone))
        return Shape(np.where(pinned, 0.0, self.low), np.where(pinned, 0.0, self.high), region)

    @cached_property
    def definitions(self) -> tuple[Indices, Indices, Array]:
        """The defining rows, in the order of their maxima; the maximum of each; and its coefficient there."""
        row, column, value = entries_of(self.region.rows.matrix)
        found = np.flatnonzero((column >= self.size) & (value > 0) & (self.region.cone[row] == INEQUALITY))
        found = found[np.argsort(column[found], kind="stable")]
        return row[found], column[found] - self.size, value[found]

    @cached_property
    def limiting(self) -> Mask:
        """The rows that limit the points: not the defining ones, and of a cone only the first."""
        limiting = self.region.cone < 0
        limiting[[head for head, _ in self._cones]] = True
        limiting[self.definitions[0]] = False
        return limiting

    @cached_property
    def _cones(self) -> list[tuple[int, int]]:
        numbers, heads, lengths = np.unique(self.region.cone, return_index=True, return_counts=True)
        return list(zip(heads[numbers >= 0].tolist(), (heads + lengths)[numbers >= 0].tolist(), strict=True))

    @cached_property
    def _starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.definitions[1], prepend=-1))

    @cached_property
    def _without_own(self) -> sp.csr_array:
        """The rows' matrix, without the maximum that a row defines."""
        (defining, owner, weight), matrix = self.definitions, self.region.rows.matrix
        return sp.csr_array(matrix - sp.csr_array((weight, (defining, self.size + owner)), matrix.shape))

    @cached_property
    def _uses(self) -> sp.csr_array:
        return self._without_own[:, self.size :]

    @cached_property
    def pieces(self) -> Affine:
        """What the defining rows hold their maxima above."""
        defining, _, weight = self.definitions
        return Affine(self._without_own, self.region.rows.constant)[defining].scaled(-1 / weight)

    @cached_property
    def _depth(self) -> int:
        """How deeply the maxima are nested."""
        owner, depth = self.definitions[1], 0
        level = np.ones(self.region.width - self.size, bool)
        while level.any():
            level, depth = (level[owner] @ abs(self.pieces.matrix))[self.size :] > 0, depth + 1
        return depth

    @cached_property
    def _slack(self) -> Array:
        return -self.excess(np.zeros((1, self.size)))[0]

    @cached_property
    def _linear(self) -> Mask:
        """The rows in the entries alone."""
        return (self.region.cone < 0) & (np.diff(self.region.rows.matrix[:, self.size :].indptr) == 0)

    @cached_property
    def _onto_equalities(self) -> _Projection | None:
        rows = self.region.rows[np.flatnonzero(self.region.cone == EQUALITY)]
        free = np.pad(self.low < self.high, (0, self.region.width - self.size))
        return _Projection(rows.scaled(1.0, free.astype(float)).matrix[:, : self.size]) if len(rows) else None


def _noise(points: Array) -> Array:
    """What rounding adds to the rows at a point that lies far out."""
    return 1e-15 * np.abs(points).max(axis=1, keepdims=True, initial=0)


class _Projection:
    """Onto the null space of rows that need not be independent."""

    def __init__(self, rows: sp.csr_array) -> None:
        self.rows = rows
        self.gram = splu(sp.csc_array(rows @ rows.T + 1e-10 * sp.eye_array(rows.shape[0])))

    def __call__(self, points: Array) -> Array:
        return points - self.gram.solve(self.rows @ points.T).T @ self.rows
