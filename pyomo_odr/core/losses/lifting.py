"""A budget or a ball, with its absolute values as further entries, which a decision rule can then follow."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Affine, selection
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import INEQUALITY, Region, ones_at


def lifted(region: Region) -> Region | None:
    """A region with more entries, whose first ones range over this one. None if it has only linear rows."""
    region = _with_absolute_values(region)
    if region.width == region.size:
        return None
    chords = _chords(region)
    cone = np.r_[region.cone, np.full(len(chords), INEQUALITY)]
    return Region(Affine.stack(region.rows, chords), cone, region.width)


def _with_absolute_values(region: Region) -> Region:
    """‖u‖ ≤ s becomes ‖w‖ ≤ s, where w ≥ u and w ≥ −u."""
    inside = np.flatnonzero((region.cone[1:] == region.cone[:-1]) & (region.cone[1:] >= 0)) + 1
    width = region.width + len(inside)
    rows, sizes = region.rows.widened(width), selection(np.arange(region.width, width), width)
    sides = [
        Affine(sizes.matrix + sign * rows.matrix[inside], sign * rows.constant[inside]) for sign in (1, -1)
    ]
    order = np.arange(len(rows))
    order[inside] = len(rows) + np.arange(len(inside))
    cone = np.r_[region.cone, np.full(2 * len(inside), INEQUALITY)]
    return Region(Affine.stack(Affine.stack(rows, sizes)[order], *sides), cone, region.size)


def _chords(region: Region) -> Affine:
    """A maximum in one bounded entry lies below its chord. Without that row it could take a whole budget."""
    size, everywhere = region.size, np.full(region.size, np.inf)
    shape = Shape(-everywhere, everywhere, region).boxed()
    held = ones_at(selection(shape.definitions[1], region.width - size).matrix.T @ abs(shape.pieces.matrix))
    bounded = np.isfinite(shape.high - shape.low) & (shape.low < shape.high)
    maxima = np.flatnonzero(np.diff(held.indptr) == 1)
    entry = held.indices[held.indptr[maxima]]
    kept = np.pad(bounded, (0, region.width - size))[entry]
    columns, entry = size + maxima[kept], entry[kept]
    ends = shape.lifted(np.where(bounded, [shape.low, shape.high], 0.0))
    (left, right), (low, high) = ends[:, columns], ends[:, entry]
    rates = (right - left) / (high - low)
    matrix = selection(entry, region.width).scaled(rates).matrix - selection(columns, region.width).matrix
    levels = left - rates * low
    return Affine(sp.csr_array(matrix), levels).scaled(1 / np.maximum(1, np.abs(levels) / 4))
