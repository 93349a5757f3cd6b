"""The two ways to list a symmetric matrix's triangle, and how to get from one to the other."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pyomo_odr.backends.program import Array, Cones


def triangle(order: int) -> int:
    """The rows of a PSD cone of this order."""
    return order * (order + 1) // 2


@lru_cache(maxsize=32)
def square_layout(order: int) -> tuple[NDArray[np.intp], Array]:
    """(position, weight), such that packed[position] * weight is the symmetric matrix."""
    index = np.arange(order)
    row, column = np.minimum.outer(index, index), np.maximum.outer(index, index)
    return column * (column + 1) // 2 + row, np.where(row == column, 1.0, 0.5**0.5)


def lower_triangle_rows(cones: Cones) -> NDArray[np.intp]:
    """A program's rows, reordered so that each PSD cone lists its lower triangle by columns."""
    start = cones.zero + cones.nonnegative + sum(cones.second_order)
    rows = [np.arange(start)]
    for order in cones.psd:
        position, _ = square_layout(order)
        rows.append(start + position[np.triu_indices(order)])
        start += triangle(order)
    return np.concatenate(rows)
