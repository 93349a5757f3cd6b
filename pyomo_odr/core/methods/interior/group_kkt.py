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
from pyomo_odr.core.methods.interior.cones import inner
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.lu import definite_inverses
from pyomo_odr.core.methods.interior.schur import TermBlocks
from pyomo_odr.core.methods.interior.sparsity import GroupSparsity, multiplier

_SPAN_NUMBERS, _LEAST_SPAN = 500_000, 2000


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A group at one iterate. The last two describe the scaled basis of the steps of Y and η."""

    correlation: Correlation
    metric: Array  # Ĥ
    placement: Array  # Ξ
    displacement: Array  # ΣΞ
    gram: Array  # ΞᵀΣΞ
    congruences: Array  # each element's ΔH
    diagonals: Array  # each element's change to the group's `block_rows`


@dataclass(eq=False)
class GroupVector:
    """A right-hand side, or a solution: V, π, and the scaled steps of Y and η."""

    primal: Array
    dual: Array
    cones: Array

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> GroupVector:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(1))

    def __add__(self, other: GroupVector) -> GroupVector:
        return GroupVector(self.primal + other.primal, self.dual + other.dual, self.cones + other.cones)


class GroupKKT:
    """A term's block has its factors (slope by slope), then Y and η, then the two scalars."""

    def __init__(self, at: Linearisation, sparsity: GroupSparsity, local_inverse: Array) -> None:
        self.at, self.sparsity = at, sparsity
        self.shape = count, _, width = at.placement.shape
        self.coupling = sparsity.coupling(-local_inverse)
        self._coupling_transposed = self.coupling.T
        self._loadings = at.correlation.loadings
        self._factors = self._loadings.shape[1] * width
        self._changes = -2 * at.congruences.reshape(count, at.congruences.shape[1], width * width)

        self._invert_entries(sparsity.normal(local_inverse))

    def _invert_entries(self, normal: sp.csr_array) -> None:
        """The inverse of an entry's block is [[primal, −mixedᵀ], [−mixed, −dual]].

        These are formed once: applying their factors in turn would lose the digits of a nearly singular Ĥ.
        """
        (count, size, width), specific = self.shape, self.at.correlation.specific[:, None, None]
        stacked, flat = (count, size, width, width), (count * size, width, width)
        self._dual: Array = np.zeros(stacked)
        if specific.any():
            self._dual.ravel()[self.sparsity.normal_in_blocks] = normal.data
            self._dual *= specific
            self._dual += self.at.metric[:, None]
            self._dual = definite_inverses(self._dual.reshape(flat)).reshape(stacked)
            self._mixed = (self._dual.reshape(count, size * width, width) @ self.at.metric).reshape(stacked)
            self._dual *= specific
        else:
            self._mixed = self._dual + np.eye(width)
        self._primal = (normal @ self._mixed.reshape(count * size * width, width)).reshape(stacked)
        self._times = [
            multiplier(blocks.reshape(flat))
            for blocks in (self._primal, self._mixed.mT, self._mixed, self._dual)
        ]

    def entry_blocks(self) -> Array | None:
        """Eliminating the entries adds couplingᵀ·(these blocks)·coupling to the Schur complement."""
        count, size, width = self.shape
        return (
            self._dual.reshape(count * size, width, width)
            if width and self.at.correlation.specific.any()
            else None
        )

    def term_blocks(self) -> TermBlocks:
        at, (count, size, width), factors = self.at, self.shape, self._factors
        elements = at.congruences.shape[1]
        order, cones = factors + elements + 2, slice(factors, -2)
        by_slope = sp.csc_array(
            (-self.coupling.data, self.sparsity.slope_links, self.sparsity.coupling.starts),
            (len(self.sparsity.owners), count * size * width),
        )
        block, coupling = np.zeros((count, order, order)), np.zeros((by_slope.shape[0], order))
        primal, dual = self._solve_entries(-at.displacement, np.zeros(self.shape))
        block[:, :factors, -2] = -self._factors_of(primal)
        block[:, -2, -2] = inner(at.displacement, primal)
        changes = (2 * at.congruences.transpose(0, 2, 3, 1)).reshape(count, width, width * elements)

        def fill(columns: slice, span: slice, links: sp.csc_array, dual: Array) -> None:
            """Add to the rows that read π, given π of a span of entries for each of these columns."""
            _, length, _, many = dual.shape
            moments = at.placement[:, span].mT @ dual.reshape(count, length, width * many)
            block[:, cones, columns] -= self._changes @ moments.reshape(count, width * width, many)
            coupling[:, columns] += links @ dual.reshape(count * length * width, many)

        # The products below are many times the size of Ξ, so a large group goes span by span.
        length = max(_SPAN_NUMBERS // max(count * width * order, 1), _LEAST_SPAN)
        places = np.arange(count * size * width).reshape(self.shape)
        for span in (slice(start, start + length) for start in range(0, size, length)):
            links = by_slope if length >= size else by_slope[:, places[:, span].ravel()]
            moved = (at.placement[:, span] @ changes).reshape(*places[:, span].shape, elements)
            fill(cones, span, links, self._dual[:, span] @ moved)
            fill(slice(-2, -1), span, links, dual[:, span, :, None])
            if factors:
                fill(slice(factors), span, links, self._by_factor(-self._mixed[:, span], span))
                primal = self._by_factor(self._primal[:, span], span)
                products = self._loadings[span].T @ primal.reshape(count, -1, width * factors)
                products = products.reshape(count, -1, width, factors).transpose(0, 2, 1, 3)
                block[:, :factors, :factors] -= products.reshape(count, factors, factors)
        if factors:
            block[:, :factors, :factors] -= np.kron(at.metric, np.eye(self._loadings.shape[1]))

        traces = (self._changes @ at.gram.reshape(count, width * width, 1))[..., 0] / 2
        block[:, cones, -2] += traces
        block[:, cones, cones] += np.eye(elements)
        block[:, :factors, cones] = block[:, cones, :factors].mT
        block[:, -2, :-2] = block[:, :-2, -2]
        block[:, -1, -2] = block[:, -2, -1] = 1.0
        coupling[self.sparsity.block_links, cones] += at.diagonals.mT
        coupling[self.sparsity.total_links, -1] -= 1.0
        return TermBlocks(block, self.sparsity.owners, self.sparsity.places, coupling)

    def _by_factor(self, blocks: Array, span: slice) -> Array:
        """Each entry's block times each of its loadings: terms × entries × slopes × the factors' columns."""
        count, size, width, _ = blocks.shape
        products = np.einsum("tij,if->tijf", blocks.reshape(count, size, width * width), self._loadings[span])
        return products.reshape(count, size, width, self._factors)

    def _factors_of(self, primal: Array) -> Array:
        return (primal.mT @ self._loadings).reshape(self.shape[0], self._factors)

    def _solve_entries(self, first: Array, second: Array) -> tuple[Array, Array]:
        """V and π, where specific·V·Ĥ⁻¹ − π = first and −normal·π − V = second."""
        primal, transposed, mixed, dual = self._times
        return primal(first) - transposed(second), -mixed(first) - dual(second)

    def reduce(self, right: GroupVector, shared: Array) -> Array:
        """Forward substitution: update the shared right-hand side, and return that of the term blocks."""
        at, (count, _, width) = self.at, self.shape
        primal, dual = self._solve_entries(right.primal, right.dual)
        moments = (at.placement.mT @ dual).reshape(count, width * width, 1)
        block = np.zeros((count, self._factors + self._changes.shape[1] + 2))
        block[:, : self._factors] = -self._factors_of(primal)
        block[:, self._factors : -2] = right.cones - (self._changes @ moments)[..., 0]
        block[:, -2] = inner(at.displacement, primal)
        shared -= self._coupling_transposed @ dual.ravel()
        return block.ravel()

    def expand(self, right: GroupVector, blocks: Array, shared: Array) -> GroupVector:
        """Back substitution: V and π, given all other unknowns."""
        count, _, width = self.shape
        block = blocks.reshape(count, -1)
        factors, cones = block[:, : self._factors], block[:, self._factors : -2]
        first = right.primal + self.at.displacement * block[:, -2, None, None]
        if self._factors:
            first -= self._loadings @ factors.reshape(count, width, -1).mT
        second = right.dual - (self.coupling @ shared).reshape(self.shape)
        second -= self.at.placement @ (cones[:, None] @ self._changes).reshape(count, width, width)
        return GroupVector(*self._solve_entries(first, second), cones)
