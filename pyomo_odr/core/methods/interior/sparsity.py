"""Where a group's entries stand in the KKT system. That is found once, and each step fills in the values."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, entries_of
from pyomo_odr.core.methods.interior.lu import add_product

_MOST_PADDING = 4.0  # how many times the true work padded blocks may take, and still beat a sparse product


class WeightedProduct:
    """constant + left·diag(weights)·right, whose pattern is the same for all weights."""

    def __init__(self, left: sp.csr_array, right: sp.csr_array, constant: sp.csr_array | None = None) -> None:
        self._shape = height, width = left.shape[0], right.shape[1]
        row, inner, value = entries_of(left)
        pair, column, other = entries_of(right[inner])
        fixed_row, fixed_column, fixed = entries_of(
            sp.csr_array(self._shape) if constant is None else constant
        )
        keys = np.concatenate([row[pair] * width + column, fixed_row * width + fixed_column])
        keys, places = np.unique(keys, return_inverse=True)
        self.rows, self.columns = np.divmod(keys, max(width, 1))
        self.starts = np.searchsorted(self.rows, np.arange(height + 1))
        self._constant = np.bincount(places[len(pair) :], fixed, len(keys))
        at = places[: len(pair)], inner[pair]
        self._map = sp.coo_array((value[pair] * other, at), (len(keys), left.shape[1]))

    def __call__(self, weights: Array) -> sp.csr_array:
        return sp.csr_array((self._constant + self._map @ weights, self.columns, self.starts), self._shape)


class GroupSparsity:
    """With the local variables eliminated, ΔZ is coupling·(the shared unknowns) − normal·π."""

    def __init__(
        self,
        shape: tuple[int, int, int],
        normal: WeightedProduct,
        coupling: WeightedProduct,
        total_rows: Indices,
        block_rows: Indices,
        shared: int,
    ) -> None:
        """The rows of ω, and those of the diagonals of Y and η, are numbered among the `shared` unknowns."""
        count, size, width = self.shape = shape
        self.normal, self.coupling, self._shared = normal, coupling, shared
        self.total_rows, self.block_rows = total_rows, block_rows
        self.normal_in_blocks = normal.rows * width + normal.columns % max(width, 1)

        # A link joins one term to one shared unknown.
        starts = shared * np.arange(count)
        by_slope = starts[coupling.rows // max(size * width, 1)] + coupling.columns
        by_block, by_total = starts[:, None] + block_rows, starts + total_rows
        used = np.zeros(count * shared, bool)
        used[by_slope] = used[by_block] = used[by_total] = True
        link = np.cumsum(used) - 1
        self.slope_links, self.block_links, self.total_links = link[by_slope], link[by_block], link[by_total]
        self.owners, self.places = np.divmod(np.flatnonzero(used), shared)

    def add_congruence(self, matrix: Array, coupling: sp.csr_array, blocks: Array) -> None:
        """Add couplingᵀ·blocks·coupling to a dense matrix, where each entry of ξ has a diagonal block."""
        if self._padded is None:
            add_product(matrix, sp.csr_array(coupling.T), block_diagonal(blocks).tocsr() @ coupling)
            return
        slots, targets = self._padded
        dense = np.zeros((len(blocks), self.shape[2], targets.shape[1]))
        dense.ravel()[slots] = coupling.data
        np.add.at(matrix.ravel(), targets.ravel(), (dense.mT @ (blocks @ dense)).ravel())

    @cached_property
    def _padded(self) -> tuple[Indices, Indices] | None:
        """Each entry's coupling as a small dense block: the places of its values, and of its products."""
        (count, size, width), shared = self.shape, self._shared
        keys = self.coupling.rows // width * shared + self.coupling.columns
        keys, link = np.unique(keys, return_inverse=True)
        entry, place = np.divmod(keys, shared)
        degrees = np.bincount(entry, minlength=count * size)
        most = int(degrees.max())
        if 4 * most > shared or count * size * most**2 > _MOST_PADDING * (degrees @ degrees):
            return None
        slot = np.arange(len(keys)) - (np.cumsum(degrees) - degrees)[entry]
        places = np.zeros((count * size, most), np.intp)
        places[entry, slot] = place
        return self.coupling.rows * most + slot[link], places[:, :, None] * shared + places[:, None, :]


def block_diagonal(blocks: Array) -> sp.bsr_array:
    count, order, _ = blocks.shape
    return sp.bsr_array((blocks, np.arange(count), np.arange(count + 1)), (count * order, count * order))


def multiplier(blocks: Array) -> Callable[[Array], Array]:
    """The product of each block with its own vector. A call to BLAS for each would dwarf a tiny one."""
    if len(blocks) > 200 and 0 < blocks.shape[1] <= 4:
        matrix = block_diagonal(blocks)
        return lambda vectors: (matrix @ vectors.ravel()).reshape(vectors.shape)
    return lambda vectors: (blocks @ vectors.reshape(*blocks.shape[:2], 1)).reshape(vectors.shape)
