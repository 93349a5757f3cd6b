"""Rows that must hold on the whole support, by conic duality."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask, entries_of
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.core.sets.support import EQUALITY, Region, cone_kind


@dataclass(frozen=True)
class Counterpart:
    """The builder's rows that stand for robust rows. A level's multiplier is the weight of a worst t."""

    levels: Indices
    slopes: Indices
    row: Indices  # of each slope
    entry: Indices


def add_robust_rows(
    builder: Builder,
    rows: UncertainRows,
    columns: Indices,
    region: Region,
    equality: Mask | None = None,
    squares: tuple[UncertainRows, sp.csr_array] | None = None,
) -> Counterpart:
    """Require rows(x[columns], t) ≥ 0, or = 0 where `equality`, on the whole region.

    `squares` is (weights, directions): row r also holds weights[r, d]·(directions[d]·t)², and no weight may
    be negative.
    """
    equality = np.zeros(len(rows), bool) if equality is None else equality
    levels = np.empty(len(rows), np.intp)
    for cone, chosen in (Cone.ZERO, equality), (Cone.NONNEGATIVE, ~equality):
        levels[chosen] = builder.constrain(cone, rows.levels[np.flatnonzero(chosen)], columns)
    pattern = rows.pattern
    spent = []  # (row, column of the region, variable, coefficient), which together must make up the slopes
    if squares is not None:
        spent.append(_add_squares(builder, levels, columns, equality, *squares))
        pattern = pattern + squares[0].pattern @ abs(squares[1])

    row, limit, _ = entries_of(region.rows_near(pattern))
    kept = ~equality[row] | (region.cone[limit] == EQUALITY)
    row, limit = row[kept], limit[kept]
    multipliers = builder.variables(len(row))
    for cone in np.unique(region.cone[limit[region.cone[limit] != EQUALITY]]):
        members = multipliers[region.cone[limit] == cone]
        members = members.reshape(-1, (region.cone == cone).sum()) if cone >= 0 else members
        builder.put(builder.rows(cone_kind(cone), np.zeros(members.shape)), members)
    builder.put(levels[row], multipliers, -region.rows.constant[limit])
    at, entry, value = entries_of(region.rows.matrix[limit])
    spent.append((row[at], entry, multipliers[at], value))

    row, entry, variable, value = map(np.concatenate, zip(*spent, strict=True))
    pairs, position = np.unique(
        np.r_[rows.row, row] * region.width + np.r_[rows.entry, entry], return_inverse=True
    )
    own = position[: len(rows.row)]
    slopes = builder.rows(Cone.ZERO, np.bincount(own, rows.slopes.constant, len(pairs)).astype(float))
    builder.add(slopes[own], rows.slopes.matrix, columns)
    builder.put(slopes[position[len(own) :]], variable, -value)
    return Counterpart(levels, slopes, pairs // region.width, pairs % region.width)


def _add_squares(
    builder: Builder,
    levels: Indices,
    columns: Indices,
    equality: Mask,
    weights: UncertainRows,
    directions: sp.csr_array,
) -> tuple[Indices, Indices, Indices, Array]:
    """A square of weight c absorbs a slope α along its direction, for a depth of α²/4c."""
    builder.constrain(Cone.ZERO, weights.only(equality[weights.row]).slopes, columns)
    weights = weights.only(~equality[weights.row])
    along, depth = builder.variables(2, len(weights.row))
    constant = weights.slopes.constant
    cones = builder.rows(Cone.SECOND_ORDER, np.c_[constant, constant, np.zeros(len(constant))])
    for side in 0, 1:
        builder.add(cones[:, side], weights.slopes.matrix, columns)
    builder.put(cones[:, :2], depth[:, None], [1.0, -1.0])
    builder.put(cones[:, 2], along)
    builder.put(levels[weights.row], depth, -1.0)
    at, entry, value = entries_of(directions[weights.entry])
    return weights.row[at], entry, along[at], value
