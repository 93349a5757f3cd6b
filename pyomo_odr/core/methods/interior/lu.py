"""LU factorisations of symmetric indefinite KKT matrices, whose rows differ vastly in size."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask, entries_of, rescaled

_CACHED_ENTRIES = 40_000


class DenseLU:
    def __init__(self, matrix: Array) -> None:
        """The matrix is overwritten."""
        self._scale = np.maximum(matrix.max(axis=1), -matrix.min(axis=1)) ** -0.5
        matrix *= self._scale
        matrix *= self._scale[:, None]
        self._factors, self._pivots, failed = lapack.dgetrf(matrix.T, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("singular KKT system")

    def solve(self, right: Array) -> Array:
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return lapack.dgetrs(self._factors, self._pivots, right * scale, trans=1)[0] * scale


class SparseLU:
    """A long row as a pivot would fill the matrix in, so those are shrunk until they are the last resort."""

    def __init__(self, matrix: sp.csr_array, order: Indices) -> None:
        self._matrix, self._order = matrix, order
        self._columns = abs(matrix).max(axis=1).toarray() ** -0.5
        self._rows = self._columns * np.where(_long_rows(matrix), 1e-6, 1.0)
        self._factors = _factor(rescaled(matrix, self._rows, self._columns)[order][:, order], "NATURAL")

    def solve(self, right: Array) -> Array:
        solution = self._solve_once(right)
        return solution + self._solve_once(right - self._matrix @ solution)

    def _solve_once(self, right: Array) -> Array:
        solution = np.empty(len(right))
        solution[self._order] = self._factors.solve((right * self._rows)[self._order])
        return solution * self._columns


def elimination_order(matrix: sp.csr_array) -> Indices:
    """Minimum degree, with the long rows last: they would make the ordering itself take quadratic time."""
    long = _long_rows(matrix)
    short = np.flatnonzero(~long)
    pattern = (matrix[short][:, short] != 0) + sp.diags_array(np.full(len(short), 2.0 * len(short)))
    places = _factor(pattern, "MMD_AT_PLUS_A").perm_c if len(short) else short
    return np.concatenate([short[np.argsort(places)], np.flatnonzero(long)])


def _long_rows(matrix: sp.csr_array) -> Mask:
    return np.diff(matrix.indptr) > max(100, 8 * matrix.shape[0] ** 0.5)


def _factor(matrix: sp.csr_array, ordering: str) -> SuperLU:
    try:
        return splu(sp.csc_array(matrix), ordering, diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
    except (RuntimeError, MemoryError) as error:
        raise np.linalg.LinAlgError("the KKT system could not be factored") from error


def add_product(matrix: Array, left: sp.csr_array, right: sp.csr_array) -> None:
    """Add left·right to a dense matrix, by BLAS where the factors are too full for a sparse product."""
    (height, inner), width = left.shape, right.shape[1]
    products = float(np.bincount(left.indices, minlength=inner) @ np.diff(right.indptr))
    if 150 * products > height * inner * (width + 100):
        matrix += left.toarray() @ right.toarray()
    else:
        row, column, value = entries_of(left @ right)
        matrix[row, column] += value


def definite_inverses(blocks: Array) -> Array:
    """Of a stack of positive definite matrices. Many small ones are swept together, pivot by pivot."""
    count, order, _ = blocks.shape
    if order > 12 or count < 50:
        return np.asarray(np.linalg.inv(blocks), float)
    inverses = np.empty_like(blocks)
    batch = _CACHED_ENTRIES // max(order, 1) ** 2
    for start in range(0, count, batch):
        swept = blocks[start : start + batch].transpose(1, 2, 0).copy()
        for pivot in range(order):
            reciprocal, column = 1 / swept[pivot, pivot], swept[pivot].copy()
            scaled = column * reciprocal
            swept -= scaled[:, None] * column
            swept[pivot] = swept[:, pivot] = scaled
            swept[pivot, pivot] = -reciprocal
        np.negative(swept.transpose(2, 0, 1), out=inverses[start : start + batch])
    return inverses
