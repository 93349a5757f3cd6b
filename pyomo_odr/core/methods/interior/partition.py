"""The order in which the KKT system's unknowns are eliminated, and what that will cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.core.affine import Indices, Mask, entries_of
from pyomo_odr.core.methods.interior.model import Model

FACTORS = 12  # about the most that the preconditioner for a covariance has
_LONG_COLUMN = 100  # eliminating a variable joins all of its rows


class Partition:
    """The model's matrices, split between local variables and shared unknowns: other variables, then rows."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.kept, self.singletons = (
            np.flatnonzero(~model.singleton_rows),
            np.flatnonzero(model.singleton_rows),
        )
        self.rows, self.bounds = model.rows.matrix[self.kept], model.rows.matrix[self.singletons]
        self.rows_transposed, self.bounds_transposed = sp.csr_array(self.rows.T), sp.csr_array(self.bounds.T)
        self.squared_bounds = self.bounds_transposed.power(2)
        local = self._local()
        self.local, self.shared = np.flatnonzero(local), np.flatnonzero(~local)
        self.place = len(self.shared) + np.cumsum(~model.singleton_rows) - 1  # of each kept row
        self.size = len(self.shared) + len(self.kept)
        self.order: Indices | None = None  # of a sparse LU, once the first step has found it

        shared_rows = self.rows[:, self.shared]
        hessian = None if model.hessian is None else model.hessian[self.shared][:, self.shared]
        self.direct = sp.block_array([[hessian, shared_rows.T], [shared_rows, None]], format="csr")
        padding = sp.csr_array((len(self.shared), len(self.local)))
        self.local_columns = sp.vstack([padding, self.rows[:, self.local]], format="csr")
        self.local_rows = sp.csr_array(self.local_columns.T)
        self.local_slopes = [group.slopes.matrix[:, self.local] for group in model.groups]
        self.local_slopes_transposed = [sp.csr_array(matrix.T) for matrix in self.local_slopes]
        self.shared_slopes = [group.slopes.matrix[:, self.shared] for group in model.groups]
        for matrix in self.shared_slopes:
            matrix.resize((matrix.shape[0], self.size))

    def _local(self) -> Mask:
        """Variables that go first: those in the slopes of one entry of one term, and bounded ones in none."""
        model = self.model
        first, last, start = np.full(model.size, np.iinfo(np.intp).max), np.full(model.size, -1), 0
        for group in model.groups:
            count, size, width = group.shape
            slope, column, _ = entries_of(group.slopes.matrix)
            np.minimum.at(first, column, start + slope // max(width, 1))
            np.maximum.at(last, column, start + slope // max(width, 1))
            start += count * size
        bounded = np.diff(self.bounds_transposed.indptr) > 0
        local = ((first == last) | ((last < 0) & bounded)) & (
            np.diff(self.rows_transposed.indptr) <= _LONG_COLUMN
        )
        if model.hessian is not None:
            row, column, _ = entries_of(model.hessian)
            local[row[row != column]] = False
        return local

    @cached_property
    def _orders(self) -> list[int]:
        """About the order of a term's block, for each group."""
        return [packed_size(len(g.differences)) + FACTORS * g.shape[2] + 3 for g in self.model.groups]

    @cached_property
    def _sparse_entries(self) -> float:
        """At most how many entries the shared block and its coupling to the term blocks have."""
        entries = self.direct.nnz + float(np.square(np.diff(self.local_rows.indptr), dtype=float).sum())
        for group, local, direct, order in zip(
            self.model.groups, self.local_slopes, self.shared_slopes, self._orders, strict=True
        ):
            count, size, width = group.shape
            slope, place, _ = entries_of(abs(direct) + abs(local) @ abs(self.local_rows))
            touched = sp.csr_array(
                (np.ones(len(slope)), (slope // max(width, 1), place)), (count * size, self.size)
            )
            degrees = np.diff(touched.indptr)
            by_term = np.minimum(degrees.reshape(count, size).sum(axis=1), self.size)
            entries += float(np.square(degrees, dtype=float).sum() + 2 * order * by_term.sum())
        return entries

    @cached_property
    def dense_work(self) -> float:
        orders = sum(order * g.shape[0] for order, g in zip(self._orders, self.model.groups, strict=True))
        return self.size**2 * (2 * self.size / 3 + 2 * orders)

    @cached_property
    def sparse(self) -> bool:
        """Whether to factor by sparse LU, where an entry costs thousands of dense operations."""
        return self.dense_work > 2e9 and 5000 * self._sparse_entries < self.dense_work

    @property
    def memory(self) -> float:
        """About the bytes that a step takes."""
        pairs = list(zip(self.model.groups, self._orders, strict=True))
        groups = sum(3 * order * g.shape[0] * (order + float(np.prod(g.shape[1:]))) for g, order in pairs)
        dense = 3.0 * self.size * (self.size + sum(order * g.shape[0] for g, order in pairs))
        return 8 * (groups + 60 * self.model.size + (30 * self._sparse_entries if self.sparse else dense))
