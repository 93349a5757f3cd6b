"""Orthonormal bases from sets of directions."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array


def leading_basis(directions: Array, most: int | None = None, tolerance: float = 1e-6) -> Array:
    """The leading left singular vectors, without those under `tolerance` times the largest."""
    if not directions.size:
        return np.zeros((len(directions), 0))
    vectors, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    return vectors[:, sizes > tolerance * sizes[0]][:, :most]


def unit_columns(directions: Array) -> Array:
    lengths = np.linalg.norm(directions, axis=0)
    return directions[:, lengths > 0] / lengths[lengths > 0]
