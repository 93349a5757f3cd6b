"""The Schur complement of the entries of ξ: a block arrow matrix, of term blocks and the shared unknowns."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.methods.interior.lu import DenseLU, SparseLU, elimination_order


@dataclass(frozen=True, eq=False)
class TermBlocks:
    """Row j of `coupling` joins the block of the term `owners[j]` to the shared unknown `places[j]`."""

    blocks: Array  # terms × order × order
    owners: Indices
    places: Indices
    coupling: Array


class Schur(Protocol):
    def solve(self, shared: Array, terms: Array) -> tuple[Array, Array]: ...


def dense_schur(shared: Array, groups: Sequence[TermBlocks], count: int, order: int) -> Schur:
    """In the cheaper order. The shared block ends in `count` diagonal blocks of this `order`."""
    blocks, coupling = [block for group in groups for block in group.blocks], []
    for group in groups:
        stacked = np.zeros((*group.blocks.shape[:2], len(shared)))
        stacked[group.owners, :, group.places] = group.coupling
        coupling.append(stacked.reshape(-1, len(shared)))
    joined = coupling[0] if len(groups) == 1 else np.vstack(coupling)
    (terms, size), rows = joined.shape, count * order
    rest = size - rows + terms
    if count and rest**2 * (rows + 2 * rest / 3) < size**2 * (2 * terms + 2 * size / 3):
        with contextlib.suppress(np.linalg.LinAlgError):  # as a repeated row can cause
            return RowsFirst(shared, blocks, joined, count, order)
    return TermsFirst(shared, blocks, joined)


class TermsFirst:
    """Eliminates the term blocks, and factors the shared block, which is overwritten."""

    def __init__(self, shared: Array, blocks: Sequence[Array], coupling: Array) -> None:
        spans = pairwise(np.cumsum([0, *map(len, blocks)]))
        self._terms = [(DenseLU(block), slice(*span)) for block, span in zip(blocks, spans, strict=True)]
        self._coupling = coupling
        self._solved = np.vstack([block.solve(coupling[span]) for block, span in self._terms])
        shared -= coupling.T @ self._solved
        self._shared = DenseLU(shared)

    def solve(self, shared: Array, terms: Array) -> tuple[Array, Array]:
        terms = np.concatenate([block.solve(terms[span]) for block, span in self._terms])
        shared = self._shared.solve(shared - terms @ self._coupling)
        return shared, terms - self._solved @ shared


class RowsFirst:
    """Eliminates the shared block's negative definite diagonal blocks, and factors the rest."""

    def __init__(
        self, shared: Array, blocks: Sequence[Array], coupling: Array, count: int, order: int
    ) -> None:
        self._first = first = len(shared) - count * order
        rows = first + np.arange(count * order).reshape(count, order)
        self._inverse_roots = np.linalg.inv(np.linalg.cholesky(-shared[rows[:, :, None], rows[:, None, :]]))
        border = np.hstack([shared[first:, :first], coupling[:, first:].T])
        self._border = (self._inverse_roots @ border.reshape(count, order, -1)).reshape(border.shape)
        rest = self._border.T @ self._border
        rest[:first, :first] += shared[:first, :first]
        rest[first:, :first] += coupling[:, :first]
        rest[:first, first:] += coupling[:, :first].T
        for block, (start, end) in zip(blocks, pairwise(np.cumsum([first, *map(len, blocks)])), strict=True):
            rest[start:end, start:end] += block
        self._rest = DenseLU(rest)

    def solve(self, shared: Array, terms: Array) -> tuple[Array, Array]:
        first, shape = self._first, (*self._inverse_roots.shape[:2], 1)
        rows = (self._inverse_roots @ shared[first:].reshape(shape)).ravel()
        rest = self._rest.solve(np.concatenate([shared[:first], terms]) + rows @ self._border)
        rows = self._inverse_roots.mT @ (self._border @ rest - rows).reshape(shape)
        return np.concatenate([rest[:first], rows.ravel()]), rest[first:]


class SparseSchur:
    """Factors the whole matrix, in the `order` that the first step found."""

    def __init__(self, shared: sp.csr_array, groups: Sequence[TermBlocks], order: Indices | None) -> None:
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
