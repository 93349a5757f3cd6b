"""Dense factorisations and products of the Newton system."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_odr.backends.program import Array


class Factored:
    """The LU factors of a symmetric matrix, which is overwritten. Its rows may differ vastly in size."""

    def __init__(self, matrix: Array) -> None:
        self._scale = np.abs(matrix).max(axis=1, initial=1e-300) ** -0.5
        matrix *= self._scale
        matrix *= self._scale[:, None]
        self._factors, self._pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("singular Newton system")

    def solve(self, right: Array) -> Array:
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return lapack.dgetrs(self._factors, self._pivots, right * scale, trans=1)[0] * scale


def dense_product(left: sp.csr_array, right: sp.csr_array) -> Array:
    """left·right, by BLAS where the factors are too full for a sparse product to pay."""
    (height, inner), width = left.shape, right.shape[1]
    if 150 * float(np.bincount(left.indices, minlength=inner) @ np.diff(right.indptr)) > height * inner * (
        width + 100
    ):
        return left.toarray() @ right.toarray()
    return (left @ right).toarray()
