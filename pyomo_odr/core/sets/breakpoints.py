"""The support function of a box or a budget: a finite box, cut by sums of functions of one entry each.

Once those rows are priced with multipliers y, each entry does its worst alone, at a bound or at a kink:

    σ(v) = min over y of  c·y + Σⱼ max over the breakpoints b of entry j of  vⱼb + y·fⱼ(b)

That takes one variable an entry, and half the rows of the general form in `dual_pieces`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.sets.dual_pieces import PricedPieces, add_multipliers, reached, weighted_slopes
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import INEQUALITY, Region
from pyomo_odr.core.term import Term


@dataclass(frozen=True, eq=False)
class Breakpoints:
    shape: Shape
    entry: Indices  # of each breakpoint, in ascending order
    place: Array  # in ascending order within an entry
    rows: Affine  # the limiting rows: their constants, and what each breakpoint adds to them

    @classmethod
    def of(cls, shape: Shape) -> Breakpoints | None:
        """The shape is standardised, with a finite box. None for a cone, or a maximum of several entries."""
        size, owner = shape.size, shape.definitions[1]
        count = shape.region.width - size
        piece, column, value = entries_of(shape.pieces.matrix)
        within = np.zeros(count, np.intp)  # the entry of each maximum
        within[owner[piece]] = column
        if (shape.region.cone >= 0).any() or (np.bincount(owner, minlength=count) != 2).any():
            return None
        if (column >= size).any() or (within[owner[piece]] != column).any():
            return None
        slopes, levels = (
            np.bincount(piece, value, 2 * count).reshape(-1, 2),
            shape.pieces.constant.reshape(-1, 2),
        )
        bends = np.diff(slopes)[:, 0]
        kinks = np.divide(-np.diff(levels)[:, 0], bends, out=np.full(count, np.inf), where=bends != 0)
        inside = (shape.low[within] < kinks) & (kinks < shape.high[within])
        entry = np.r_[np.arange(size), np.arange(size), within[inside]]
        place = np.r_[shape.low, shape.high, kinks[inside]]
        order = np.lexsort((place, entry))
        entry, place = entry[order], place[order]

        at = sp.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))), (size, len(entry)))
        maximum, point, _ = entries_of(at[within])
        values = (levels[maximum] + slopes[maximum] * place[point, None]).max(axis=1)
        lifted = sp.vstack(
            [rescaled(at, 1.0, place), sp.csr_array((values, (maximum, point)), (count, len(entry)))]
        )
        rows = shape.region.rows[np.flatnonzero(shape.limiting)]
        return cls(shape, entry, place, Affine(sp.csr_array(rows.matrix @ lifted), rows.constant))

    def needed(self, may_rise: Mask, may_fall: Mask) -> Mask:
        """For each line of slopes, the breakpoints that can be worst.

        A step against the slope gains nothing, unless it leaves some row more room.
        """
        row, step, value = entries_of(self.rows.matrix[:, 1:] - self.rows.matrix[:, :-1])
        is_equality = self.shape.region.cone[self.shape.limiting][row] != INEQUALITY
        eases_up, eases_down = (
            np.bincount(step, eases | (is_equality & (value != 0)), max(len(self.entry) - 1, 0)) > 0
            for eases in (value > 0, value < 0)
        )
        entry, apart = self.entry[1:], np.diff(self.entry) > 0
        up = apart | eases_up | may_rise[:, entry]
        down = apart | eases_down | may_fall[:, entry] | ~up  # of two that tie, the lower stays
        needed = np.ones((len(may_rise), len(self.entry)), bool)
        needed[:, 1:] &= up
        needed[:, :-1] &= down
        return needed

    def support(self, slopes: Array, multipliers: Array) -> Array:
        """A bound on σ for each line of slopes, from any multipliers of all the shape's rows."""
        y = np.where(self.shape.region.cone == INEQUALITY, np.maximum(multipliers, 0), multipliers)
        y = y[:, self.shape.limiting]
        gains = slopes[:, self.entry] * self.place + y @ self.rows.matrix
        starts = np.flatnonzero(np.diff(self.entry, prepend=-1))
        return y @ self.rows.constant + np.maximum.reduceat(gains, starts, axis=1).sum(axis=1)


class BreakpointPieces(PricedPieces):
    """Rows −share·(level + σ(slope − prices)) ≥ 0 for each piece. The caller adds what covers them.

    Unless it is `priced`, a slope whose sign is known needs the breakpoints of only one side.
    """

    def __init__(
        self, builder: Builder, term: Term, columns: Indices, whole: Breakpoints, priced: bool = False
    ) -> None:
        self.builder, self.term, self.height = builder, term, whole.shape.height
        self.entries, rows, part = whole.shape.near(reached(term))
        points = whole if part is whole.shape else Breakpoints.of(part)
        assert points is not None
        self.rows, count, size = rows[part.limiting], term.pieces, len(self.entries)
        limits = Region(
            Affine(sp.csr_array((len(self.rows), 0)), points.rows.constant),
            part.region.cone[part.limiting],
            0,
        )
        self.multipliers, worst = add_multipliers(builder, limits, count), builder.variables(count, size)
        self.levels = builder.constrain(Cone.NONNEGATIVE, term.nominal.scaled(-term.shares), columns)
        builder.put(self.levels[:, None], self.multipliers, -points.rows.constant)
        builder.put(self.levels[:, None], worst, -1.0)
        slopes = weighted_slopes(term, self.entries)
        least, most = (end.reshape(count, size) for end in builder.range_of(slopes, columns))
        needed = points.needed(priced | (most > 0), priced | (least < 0))
        self.piece, point = np.nonzero(needed)
        self.entry, self.place = points.entry[point], points.place[point]
        self.slope = size * self.piece + self.entry
        self.gains = builder.constrain(Cone.NONNEGATIVE, slopes[self.slope].scaled(-self.place), columns)
        builder.put(self.gains, worst.ravel()[self.slope])
        gain, row, value = entries_of(points.rows.matrix.T.tocsr()[point])
        builder.put(self.gains[gain], self.multipliers[self.piece[gain], row], -value)

    def subtract(self, prices: Indices) -> None:
        self.builder.put(self.gains, prices[self.entry], self.term.shares[self.piece] * self.place)

    def moments(self, dual: Array) -> Array:
        shape, weighted = (
            (self.term.pieces, len(self.entries)),
            self.builder.dual(dual, self.gains) * self.place,
        )
        return np.bincount(self.slope, weighted, shape[0] * shape[1]).astype(float).reshape(shape)
