"""One group's rows of the KKT system, solved by block elimination.

Each row of Z has a primal unknown V = 2·ΔΞ·H, and a dual one π = Δ(ωΣΞ). With Ĥ = 2H/ω,

    Σ·V·Ĥ⁻¹ − π + ΣΞ·Δω = right.primal            ΔZ − 2Ξ·ΔH − V = right.dual

With the preconditioner in Σ's place, the entries of ξ give a block diagonal. Eliminating it leaves one dense
block for each term, in the preconditioner's factors, the steps of Y and η, a copy of −Δω, and the step of
¼·tr(H⁻¹ZᵀΣZ). Those blocks are coupled through the shared unknowns alone; see schur.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, entries_of
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.schur import Product, TermBlocks


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A group at one iterate. The last three describe the scaled basis of the steps of Y and η."""

    correlation: Correlation
    metric: Array  # Ĥ
    placement: Array  # Ξ
    displacement: Array  # ΣΞ
    gram: Array  # ΞᵀΣΞ
    total_rows: Indices  # among the shared unknowns
    block_rows: Indices  # among the shared unknowns: terms × the diagonal entries of Y and η
    congruences: Array  # each element's ΔH
    diagonals: Array  # each element's change to `block_rows`


@dataclass(eq=False)
class GroupVector:
    """A right-hand side, or a solution: V, π, and the scaled steps of Y and η."""

    primal: Array
    dual: Array
    cones: Array

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> GroupVector:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(1))


class GroupKKT:
    def __init__(self, at: Linearisation, normal: sp.csr_array, coupling: sp.csr_array) -> None:
        """With the local variables eliminated, ΔZ is `coupling`·(the shared unknowns) − `normal`·π."""
        self.at, self.coupling, self._coupling_transposed = at, coupling, sp.csr_array(coupling.T)
        self.shape = count, _, width = at.placement.shape
        self._loadings = at.correlation.loadings
        self._factors = self._loadings.shape[1] * width
        self._changes = -2 * at.congruences.reshape(count, at.congruences.shape[1], width * width)
        self._invert_entries(normal)

    def _invert_entries(self, normal: sp.csr_array) -> None:
        """The inverse of an entry's block is [[primal, −mixed], [−mixedᵀ, −dual]]."""
        count, size, width = self.shape
        row, column, value = entries_of(normal)
        blocks = np.zeros((count * size * width, width))
        blocks[row, column % max(width, 1)] = value
        blocks = blocks.reshape(count, size, width, width)
        specific, metric = self.at.correlation.specific[:, None, None], self.at.metric[:, None]
        inverse = np.linalg.inv(metric + specific * blocks)
        self._mixed, self._dual = metric @ inverse, specific * inverse
        self._primal = blocks @ self._mixed.mT

    def products(self) -> list[Product]:
        """What eliminating the entries adds to the Schur complement."""
        count, size, width = self.shape
        if not (width and self.at.correlation.specific.any()):
            return []
        blocks = np.arange(count * size + 1)
        inverse = sp.bsr_array((self._dual.reshape(-1, width, width), blocks[:-1], blocks))
        return [(self._coupling_transposed, inverse.tocsr() @ self.coupling)]

    def term_blocks(self) -> TermBlocks:
        at, (count, size, width), factors = self.at, self.shape, self._factors
        elements = at.congruences.shape[1]
        order = factors + elements + 2
        loadings, flat = self._loadings[:, None, :, None], (count, size, width, factors)
        residuals = at.placement @ (2 * at.congruences.transpose(0, 2, 3, 1)).reshape(
            count, width, width * elements
        )
        dual = np.empty((count, size, width, order))
        dual[..., :factors] = (-self._mixed.mT[:, :, :, None] * loadings).reshape(flat)
        np.matmul(self._dual, residuals.reshape(count, size, width, elements), out=dual[..., factors:-2])
        dual[..., -2], dual[..., -1] = _apply(self._mixed.mT, at.displacement), 0.0
        primal = (self._primal[:, :, :, None] * loadings).reshape(flat)
        primal = np.concatenate([primal, -_apply(self._primal, at.displacement)[..., None]], axis=3)

        # The rows that read V in the columns of Y and η follow from symmetry.
        block, by_primal = np.zeros((count, order, order)), np.append(np.arange(factors), order - 2)
        block[:, factors:-2] = -self._dual_rows(dual)
        block[:, by_primal, factors:-2] = block[:, factors:-2, by_primal].mT
        block[:, by_primal[:, None], by_primal] = -self._primal_rows(primal)
        for factor in range(0, factors, max(width, 1)):
            block[:, factor : factor + width, factor : factor + width] -= at.metric
        diagonal = np.arange(factors, factors + elements)
        block[:, diagonal, diagonal] += 1.0
        traces = (self._changes @ at.gram.reshape(count, width * width, 1))[..., 0] / 2
        block[:, factors:-2, -2] += traces
        block[:, -2, factors:-2] += traces
        block[:, -1, -2] = block[:, -2, -1] = 1.0
        return TermBlocks(block, *self._shared_coupling(dual.reshape(count * size * width, order)))

    def _shared_coupling(self, duals: Array) -> tuple[Indices, Indices, Array]:
        """The coupling of each term's block to the shared unknowns, given π for each of its columns."""
        at, (count, size, width), shared = self.at, self.shape, self.coupling.shape[1]
        slope, place, value = entries_of(self.coupling)
        starts = shared * np.arange(count)
        keys = starts[slope // max(size * width, 1)] + place
        blocks, totals = starts[:, None] + at.block_rows, starts + at.total_rows
        used = np.zeros(count * shared, bool)
        used[keys] = used[blocks] = used[totals] = True
        row = np.cumsum(used) - 1
        by_slope = sp.csc_array((-value, row[keys], self.coupling.indptr), (row[-1] + 1, len(duals)))
        coupling = by_slope @ duals
        coupling[row[blocks], self._factors : -2] += at.diagonals.mT
        coupling[row[totals], -1] -= 1.0
        owners, places = np.divmod(np.flatnonzero(used), shared)
        return owners, places, coupling

    def _primal_rows(self, primal: Array) -> Array:
        """The term block's rows for the factors and for ω, applied to columns of V."""
        count, size, width, columns = primal.shape
        factors = self._loadings.T @ primal.reshape(count, size, width * columns)
        total = self.at.displacement.reshape(count, 1, size * width) @ primal.reshape(
            count, size * width, columns
        )
        return np.concatenate([factors.reshape(count, self._factors, columns), -total], axis=1)

    def _dual_rows(self, dual: Array) -> Array:
        """Its rows for Y and η, applied to columns of π."""
        count, size, width, columns = dual.shape
        moments = self.at.placement.mT @ dual.reshape(count, size, width * columns)
        return self._changes @ moments.reshape(count, width * width, columns)

    def _solve_entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        primal = _apply(self._primal, first) - _apply(self._mixed, second)
        return primal, -_apply(self._mixed.mT, first) - _apply(self._dual, second)

    def reduce(self, right: GroupVector, shared: Array) -> Array:
        """Forward substitution: update the shared right-hand side, and return that of the term blocks."""
        primal, dual = self._solve_entries(right.primal, right.dual)
        by_primal = -self._primal_rows(primal[..., None])[..., 0]
        cones = right.cones - self._dual_rows(dual[..., None])[..., 0]
        block = np.concatenate(
            [by_primal[:, :-1], cones, by_primal[:, -1:], np.zeros((len(cones), 1))], axis=1
        )
        shared -= self._coupling_transposed @ dual.ravel()
        return block.ravel()

    def expand(self, right: GroupVector, blocks: Array, shared: Array) -> GroupVector:
        """Back substitution: V and π, given all other unknowns."""
        count, _, width = self.shape
        block = blocks.reshape(count, -1)
        factors, cones = block[:, : self._factors], block[:, self._factors : -2]
        first = right.primal + self.at.displacement * block[:, -2, None, None]
        first -= self._loadings @ factors.reshape(count, self._loadings.shape[1], width)
        second = right.dual - (self.coupling @ shared).reshape(self.shape)
        second -= self.at.placement @ (cones[:, None] @ self._changes).reshape(count, width, width)
        return GroupVector(*self._solve_entries(first, second), cones)


def _apply(blocks: Array, vectors: Array) -> Array:
    return np.einsum("tikl,til->tik", blocks, vectors)
