"""The order in which the KKT system's unknowns are eliminated, and what that will cost."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.core.affine import Indices, entries_of
from pyomo_odr.core.methods.interior.model import Model
from pyomo_odr.core.methods.interior.sparsity import GroupSparsity, WeightedProduct

FACTORS = 12  # about the most that the preconditioner for a covariance has
_LONG_COLUMN = 100  # eliminating a variable joins all of its rows
_FEW_ROWS, _MANY_ROWS = 80, 20_000  # between which the order of a dense factorisation matters


class Partition:
    """The model's matrices, split between local variables and shared unknowns: other variables, then rows."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.singletons, kept = np.flatnonzero(model.singleton_rows), np.flatnonzero(~model.singleton_rows)
        self.bounds, rows = model.rows.matrix[self.singletons], model.rows.matrix[kept]
        self.bounds_transposed = sp.csr_array(self.bounds.T)
        self.squared_bounds = self.bounds_transposed.power(2)
        homes = self._homes(rows)
        self.local, self.shared = np.flatnonzero(homes >= 0), np.flatnonzero(homes < 0)
        blocks = (
            _independent_blocks(rows, homes)
            if _FEW_ROWS < len(kept) < _MANY_ROWS
            else np.zeros((0, 0), np.intp)
        )
        self.row_blocks = blocks.shape  # they come last
        self.kept = np.concatenate([np.delete(kept, blocks.ravel()), kept[blocks.ravel()]])
        self.rows = model.rows.matrix[self.kept]
        self.rows_transposed = self.rows.T
        self.size = len(self.shared) + len(self.kept)
        self.order: Indices | None = None  # of a sparse LU, once the first step has found it

        shared_rows = self.rows[:, self.shared]
        hessian = None if model.hessian is None else model.hessian[self.shared][:, self.shared]
        self.direct = sp.block_array([[hessian, shared_rows.T], [shared_rows, None]], format="csr")
        padding = sp.csr_array((len(self.shared), len(self.local)))
        self.local_columns = sp.vstack([padding, self.rows[:, self.local]], format="csr")
        self.local_rows = sp.csr_array(self.local_columns.T)
        self.local_slopes = [group.slopes.matrix[:, self.local] for group in model.groups]
        self.local_slopes_transposed = [matrix.T for matrix in self.local_slopes]
        self.shared_slopes = [group.slopes.matrix[:, self.shared] for group in model.groups]
        for matrix in self.shared_slopes:
            matrix.resize((matrix.shape[0], self.size))

    def _homes(self, rows: sp.csr_array) -> Indices:
        """A number that local variables share if the Hessian joins them, and −1 for the other variables.

        Local are those in the slopes of one entry of one term, and bounded ones in none.
        """
        model = self.model
        first, last, start = np.full(model.size, np.iinfo(np.intp).max), np.full(model.size, -1), model.size
        for group in model.groups:
            count, size, width = group.shape
            slope, column, _ = entries_of(group.slopes.matrix)
            np.minimum.at(first, column, start + slope // max(width, 1))
            np.maximum.at(last, column, start + slope // max(width, 1))
            start += count * size
        homes = np.where(first == last, last, -1)
        alone = np.flatnonzero((last < 0) & (np.diff(self.bounds_transposed.indptr) > 0))
        homes[alone] = alone
        homes[np.bincount(rows.indices, minlength=model.size) > _LONG_COLUMN] = -1
        if model.hessian is not None:
            row, column, _ = entries_of(model.hessian)
            homes[row[row != column]] = -1
        return homes

    @cached_property
    def sparsities(self) -> list[GroupSparsity]:
        place = np.zeros(len(self.model.rows), np.intp)
        place[self.kept] = np.arange(len(self.shared), self.size)
        return [
            GroupSparsity(
                group.shape,
                WeightedProduct(local, sp.csr_array(local.T)),
                WeightedProduct(local, self.local_rows, direct),
                place[group.total_rows],
                place[group.block_rows],
                self.size,
            )
            for group, local, direct in zip(
                self.model.groups, self.local_slopes, self.shared_slopes, strict=True
            )
        ]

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


def _independent_blocks(rows: sp.csr_array, homes: Indices) -> Indices:
    """Blocks × rows, where eliminating the local variables joins no two blocks. Shared ones are in none.

    The rows of a block have their variables in the same homes, as one row repeated for each piece does.
    """
    row, column, _ = entries_of(rows)
    eligible = np.diff(rows.indptr) > 0
    eligible[row[homes[column] < 0]] = False
    row, column = row[eligible[row]], column[eligible[row]]
    touched = sp.csr_array((np.ones(len(row)), (row, homes[column])), (rows.shape[0], homes.max() + 2))
    alike: dict[bytes, list[int]] = {}
    for index in np.flatnonzero(eligible).tolist():
        start, end = touched.indptr[index : index + 2]
        alike.setdefault(touched.indices[start:end].tobytes(), []).append(index)
    taken, by_order = np.zeros(touched.shape[1], bool), defaultdict(list)
    for key in sorted(alike, key=len):
        own = np.frombuffer(key, touched.indices.dtype)
        if not taken[own].any():
            taken[own] = True
            by_order[len(alike[key])].append(alike[key])
    return max(map(np.array, by_order.values()), key=np.size, default=np.zeros((0, 0), np.intp))
