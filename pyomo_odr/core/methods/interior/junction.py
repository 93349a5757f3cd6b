"""What is left of the Newton system once the cells are gone: the core, and each term's border beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.methods.interior.factors import (
    DenseFactors,
    SparseFactors,
    dense_product,
    elimination_order,
)

Product = tuple[sp.csr_array, sp.csr_array]


@dataclass(frozen=True, eq=False)
class Borders:
    """Row j of `links` joins the border of the term `owners[j]` to the core's unknown `places[j]`."""

    blocks: Array  # terms × order × order
    owners: Indices
    places: Indices
    links: Array


class DenseJunction:
    """Eliminates the borders first. The core is `direct` plus the sum of the `products`."""

    def __init__(self, direct: sp.csr_array, products: Sequence[Product], groups: Sequence[Borders]) -> None:
        core = direct.toarray()
        for left, right in products:
            core += dense_product(left, right)
        core[np.diag_indices(len(core))] *= 1 + 1e-15  # against redundant rows
        self._borders = [DenseFactors(block) for group in groups for block in group.blocks]
        links: list[Array] = []
        for group in groups:
            stacked = np.zeros((*group.blocks.shape[:2], len(core)))
            stacked[group.owners, :, group.places] = group.links
            links.extend(stacked)
        self._ends = np.cumsum([0, *map(len, links)])
        self._links = np.vstack(links)
        self._solved = np.vstack(
            [block.solve(part) for block, part in zip(self._borders, links, strict=True)]
        )
        core -= self._links.T @ self._solved
        self._core = DenseFactors(core)

    def solve(self, core: Array, borders: Array) -> tuple[Array, Array]:
        spans = zip(self._borders, self._ends, self._ends[1:], strict=False)
        borders = np.concatenate([block.solve(borders[start:end]) for block, start, end in spans])
        core = self._core.solve(core - borders @ self._links)
        return core, borders - self._solved @ core


class SparseJunction:
    """Factors core and borders together, in the `order` that the first step found."""

    def __init__(
        self,
        direct: sp.csr_array,
        products: Sequence[Product],
        groups: Sequence[Borders],
        order: Indices | None,
    ) -> None:
        core = sum((left @ right for left, right in products), direct)
        core = core + sp.diags_array(1e-15 * core.diagonal())  # against redundant rows
        blocks, links = [], []
        for group in groups:
            count, size, _ = group.blocks.shape
            blocks.append(sp.bsr_array((group.blocks, np.arange(count), np.arange(count + 1))))
            rows = (group.owners[:, None] * size + np.arange(size)).ravel()
            entries = group.links.ravel(), (rows, np.repeat(group.places, size))
            links.append(sp.coo_array(entries, (count * size, core.shape[1])))
        joined = sp.vstack(links)
        matrix = sp.block_array([[core, joined.T], [joined, sp.block_diag(blocks)]], format="csr")
        if order is None or len(order) != matrix.shape[0]:  # an exact stand-in widens the borders
            order = elimination_order(matrix)
        self.order = order
        self._factors = SparseFactors(matrix, self.order)

    def solve(self, core: Array, borders: Array) -> tuple[Array, Array]:
        solution = self._factors.solve(np.concatenate([core, borders]))
        return solution[: len(core)], solution[len(core) :]
