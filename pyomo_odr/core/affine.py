"""Sparse affine maps, of which rows, cones and pieces are made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_odr.backends.program import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def entries_of(matrix: Any) -> tuple[Indices, Indices, Array]:
    """The rows, columns and values of a dense or sparse matrix's entries."""
    if not sp.issparse(matrix):
        row, column = np.nonzero(matrix)
        return row, column, matrix[row, column]
    matrix = matrix.tocsr()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


def rescaled(matrix: sp.csr_array, rows: Array | float, columns: Array | None = None) -> sp.csr_array:
    """diag(rows)·matrix·diag(columns)."""
    data = matrix.data * (np.repeat(rows, np.diff(matrix.indptr)) if np.ndim(rows) else rows)
    if columns is not None:
        data *= columns[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


@dataclass(frozen=True, eq=False)
class Affine:
    """The map v ↦ matrix·v + constant."""

    matrix: sp.csr_array
    constant: Array

    @classmethod
    def empty(cls, width: int) -> Affine:
        return cls(sp.csr_array((0, width)), np.zeros(0))

    @classmethod
    def stack(cls, *parts: Affine) -> Affine:
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.constant for part in parts]))

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, point: Array) -> Array:
        return self.matrix @ point + self.constant

    def __getitem__(self, rows: Indices | slice) -> Affine:
        return Affine(self.matrix[rows], self.constant[rows])

    def __add__(self, other: Affine) -> Affine:
        return Affine(self.matrix + other.matrix, self.constant + other.constant)

    def combined(self, weights: sp.csr_array) -> Affine:
        """weights·rows, for a matrix of weights."""
        return Affine(weights @ self.matrix, weights @ self.constant)

    def widened(self, width: int) -> Affine:
        """The same rows over more columns."""
        if self.matrix.shape[1] == width:
            return self
        parts = self.matrix.data, self.matrix.indices, self.matrix.indptr
        return Affine(sp.csr_array(parts, (len(self), width)), self.constant)

    def padded(self, count: int) -> Affine:
        """The rows, after so many rows of zeros."""
        matrix = self.matrix
        parts = (
            matrix.data,
            matrix.indices,
            np.concatenate([np.zeros(count, matrix.indptr.dtype), matrix.indptr]),
        )
        shape = len(self) + count, matrix.shape[1]
        return Affine(sp.csr_array(parts, shape), np.concatenate([np.zeros(count), self.constant]))

    def plus_column(self, column: int | Indices, values: Array | float) -> Affine:
        """The rows, each with a further multiple of one variable, or of its own."""
        layout = (
            np.broadcast_to(values, len(self)).astype(float),
            np.full(len(self), column),
            np.arange(len(self) + 1),
        )
        return Affine(self.matrix + sp.csr_array(layout, self.matrix.shape), self.constant)

    def weighted_sum(self, weights: Array) -> tuple[Array, float]:
        """The slope and constant of weights·rows."""
        matrix = self.matrix
        entries = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
        return np.bincount(matrix.indices, entries, matrix.shape[1]).astype(float), float(
            self.constant @ weights
        )

    def scaled(self, rows: Array | float, columns: Array | None = None) -> Affine:
        return Affine(rescaled(self.matrix, rows, columns), self.constant * rows)


def selection(columns: Indices, width: int) -> Affine:
    """The rows v[columns]."""
    count = columns.size
    matrix = sp.csr_array((np.ones(count), columns.ravel(), np.arange(count + 1)), (count, width))
    return Affine(matrix, np.zeros(count))
