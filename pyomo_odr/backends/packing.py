"""How a PSD cone lists a symmetric matrix: its upper triangle by columns, off-diagonal entries times √2."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray


def packed_size(order: int) -> int:
    """The rows of a PSD cone of this order."""
    return order * (order + 1) // 2


def packed_order(size: int) -> int:
    """The order of a PSD cone with this many rows."""
    return math.isqrt(2 * size)


def packed_position(row: Any, column: Any) -> Any:
    """The row of the cone that holds an entry, or its mirror image. Arrays broadcast."""
    return packed_size(np.maximum(row, column)) + np.minimum(row, column)


def packed_entries(order: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """(row, column, weight), such that matrix[row, column] * weight is the packed matrix."""
    column, row = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, 2**0.5)


@lru_cache(maxsize=32)
def square_layout(order: int) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """(position, weight), such that packed[position] * weight is the symmetric matrix."""
    row, column = np.ogrid[:order, :order]
    return packed_position(row, column), np.where(row == column, 1.0, 0.5**0.5)


def unpack(packed: NDArray[np.float64]) -> NDArray[np.float64]:
    """The symmetric matrix that the last axis stands for."""
    position, weight = square_layout(packed_order(packed.shape[-1]))
    return packed[..., position] * weight


def lower_triangle_rows(rows: int, orders: tuple[int, ...]) -> NDArray[np.intp]:
    """A program's rows, reordered so that the PSD cones at its end list their lower triangles by columns."""
    start = rows - sum(map(packed_size, orders))
    parts = [np.arange(start)]
    for order in orders:
        parts.append(start + packed_position(*np.triu_indices(order)))
        start += packed_size(order)
    return np.concatenate(parts)
