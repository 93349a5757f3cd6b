"""The Schur complement of the entries of ξ: a block arrow matrix, of term blocks and the shared unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.methods.interior.lu import (
    DenseLU,
    SparseLU,
    dense_product,
    elimination_order,
)

Product = tuple[sp.csr_array, sp.csr_array]


@dataclass(frozen=True, eq=False)
class TermBlocks:
    """Row j of `coupling` joins the block of the term `owners[j]` to the shared unknown `places[j]`."""

    blocks: Array  # terms × order × order
    owners: Indices
    places: Indices
    coupling: Array


class DenseSchur:
    """Eliminates the term blocks first. The shared block is `direct` plus the sum of the `products`."""

    def __init__(
        self, direct: sp.csr_array, products: Sequence[Product], groups: Sequence[TermBlocks]
    ) -> None:
        shared = direct.toarray()
        for left, right in products:
            shared += dense_product(left, right)
        shared[np.diag_indices(len(shared))] *= 1 + 1e-15  # against redundant rows
        self._terms = [DenseLU(block) for group in groups for block in group.blocks]
        coupling: list[Array] = []
        for group in groups:
            stacked = np.zeros((*group.blocks.shape[:2], len(shared)))
            stacked[group.owners, :, group.places] = group.coupling
            coupling.extend(stacked)
        self._ends = np.cumsum([0, *map(len, coupling)])
        self._coupling = np.vstack(coupling)
        self._solved = np.vstack(
            [block.solve(part) for block, part in zip(self._terms, coupling, strict=True)]
        )
        shared -= self._coupling.T @ self._solved
        self._shared = DenseLU(shared)

    def solve(self, shared: Array, terms: Array) -> tuple[Array, Array]:
        spans = zip(self._terms, self._ends, self._ends[1:], strict=False)
        terms = np.concatenate([block.solve(terms[start:end]) for block, start, end in spans])
        shared = self._shared.solve(shared - terms @ self._coupling)
        return shared, terms - self._solved @ shared


class SparseSchur:
    """Factors the whole matrix, in the `order` that the first step found."""

    def __init__(
        self,
        direct: sp.csr_array,
        products: Sequence[Product],
        groups: Sequence[TermBlocks],
        order: Indices | None,
    ) -> None:
        shared = sum((left @ right for left, right in products), direct)
        shared = shared + sp.diags_array(1e-15 * shared.diagonal())  # against redundant rows
        blocks, coupling = [], []
        for group in groups:
            count, size, _ = group.blocks.shape
            blocks.append(sp.bsr_array((group.blocks, np.arange(count), np.arange(count + 1))))
            rows = (group.owners[:, None] * size + np.arange(size)).ravel()
            entries = group.coupling.ravel(), (rows, np.repeat(group.places, size))
            coupling.append(sp.coo_array(entries, (count * size, shared.shape[1])))
        joined = sp.vstack(coupling)
        matrix = sp.block_array([[shared, joined.T], [joined, sp.block_diag(blocks)]], format="csr")
        if order is None or len(order) != matrix.shape[0]:  # an exact preconditioner widens the blocks
            order = elimination_order(matrix)
        self.order = order
        self._factors = SparseLU(matrix, self.order)

    def solve(self, shared: Array, terms: Array) -> tuple[Array, Array]:
        solution = self._factors.solve(np.concatenate([shared, terms]))
        return solution[: len(shared)], solution[len(shared) :]
