"""One group's share of the Newton system, eliminated entry by entry and then term by term.

Each cell has two unknowns: the *strain* V = 2·ΔΞ·H, and the *stress* π = Δ(ωΣΞ). With Ĥ = 2H/ω,

    Σ·V·Ĥ⁻¹ − π + ΣΞ·Δω = force            ΔZ − 2Ξ·ΔH − V = misfit

The diagonal part of Σ's stand-in leaves one small block for each entry of ξ. What joins the entries of a
term is its *border*: the stand-in's factors, the steps of Y and η, a copy of −Δω, and the step of
¼·tr(H⁻¹ZᵀΣZ). What joins the terms is the *core*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, entries_of
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.junction import Borders, Product


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A group at one iterate. The last three describe the scaled basis of the steps of Y and η."""

    correlation: Correlation
    metric: Array  # Ĥ
    placement: Array  # Ξ
    displacement: Array  # ΣΞ
    gram: Array  # ΞᵀΣΞ
    total_rows: Indices  # places in the core
    block_rows: Indices  # places in the core: terms × the diagonal entries of Y and η
    congruences: Array  # each element's ΔH
    diagonals: Array  # each element's change to `block_rows`


@dataclass(eq=False)
class CellVector:
    """A right-hand side, or a solution: (force, misfit) stand where (strain, stress) do."""

    strain: Array
    stress: Array
    cones: Array

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> CellVector:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(1))


class CellSystem:
    def __init__(self, at: Linearisation, compliance: sp.csr_array, coupling: sp.csr_array) -> None:
        """With the local variables eliminated, ΔZ is `coupling`·(the core's unknowns) − `compliance`·π."""
        self.at, self.coupling, self._coupling_transposed = at, coupling, sp.csr_array(coupling.T)
        self.shape = count, _, width = at.placement.shape
        self._loadings = at.correlation.loadings
        self._factors = self._loadings.shape[1] * width
        self._changes = -2 * at.congruences.reshape(count, at.congruences.shape[1], width * width)
        self._invert_entries(compliance)

    def _invert_entries(self, compliance: sp.csr_array) -> None:
        """The inverse of an entry's block is [[give, −transfer], [−transferᵀ, −stiffness]]."""
        count, size, width = self.shape
        row, column, value = entries_of(compliance)
        blocks = np.zeros((count * size * width, width))
        blocks[row, column % max(width, 1)] = value
        blocks = blocks.reshape(count, size, width, width)
        specific, metric = self.at.correlation.specific[:, None, None], self.at.metric[:, None]
        inverse = np.linalg.inv(metric + specific * blocks)
        self._transfer, self._stiffness = metric @ inverse, specific * inverse
        self._give = blocks @ self._transfer.mT

    def products(self) -> list[Product]:
        """What the cells add to the core."""
        count, size, width = self.shape
        if not (width and self.at.correlation.specific.any()):
            return []
        blocks = np.arange(count * size + 1)
        stiffness = sp.bsr_array((self._stiffness.reshape(-1, width, width), blocks[:-1], blocks))
        return [(self._coupling_transposed, stiffness.tocsr() @ self.coupling)]

    def borders(self) -> Borders:
        at, (count, size, width), factors = self.at, self.shape, self._factors
        elements = at.congruences.shape[1]
        order = factors + elements + 2
        loadings, flat = self._loadings[:, None, :, None], (count, size, width, factors)
        misfits = at.placement @ (2 * at.congruences.transpose(0, 2, 3, 1)).reshape(
            count, width, width * elements
        )
        stress = np.empty((count, size, width, order))
        stress[..., :factors] = (-self._transfer.mT[:, :, :, None] * loadings).reshape(flat)
        np.matmul(self._stiffness, misfits.reshape(count, size, width, elements), out=stress[..., factors:-2])
        stress[..., -2], stress[..., -1] = _apply(self._transfer.mT, at.displacement), 0.0
        strain = (self._give[:, :, :, None] * loadings).reshape(flat)
        strain = np.concatenate([strain, -_apply(self._give, at.displacement)[..., None]], axis=3)

        # The rows that read the strain in the columns of Y and η follow from symmetry.
        border, by_strain = np.zeros((count, order, order)), np.append(np.arange(factors), order - 2)
        border[:, factors:-2] = -self._rows_of_stress(stress)
        border[:, by_strain, factors:-2] = border[:, factors:-2, by_strain].mT
        border[:, by_strain[:, None], by_strain] = -self._rows_of_strain(strain)
        for factor in range(0, factors, max(width, 1)):
            border[:, factor : factor + width, factor : factor + width] -= at.metric
        diagonal = np.arange(factors, factors + elements)
        border[:, diagonal, diagonal] += 1.0
        growth = (self._changes @ at.gram.reshape(count, width * width, 1))[..., 0] / 2
        border[:, factors:-2, -2] += growth
        border[:, -2, factors:-2] += growth
        border[:, -1, -2] = border[:, -2, -1] = 1.0
        return Borders(border, *self._links(stress.reshape(count * size * width, order)))

    def _links(self, stresses: Array) -> tuple[Indices, Indices, Array]:
        """Each border's rows in the core's unknowns, given the stresses that its own unknowns cause."""
        at, (count, size, width), core = self.at, self.shape, self.coupling.shape[1]
        cell, place, value = entries_of(self.coupling)
        starts = core * np.arange(count)
        keys = starts[cell // max(size * width, 1)] + place
        blocks, totals = starts[:, None] + at.block_rows, starts + at.total_rows
        used = np.zeros(count * core, bool)
        used[keys] = used[blocks] = used[totals] = True
        row = np.cumsum(used) - 1
        by_cell = sp.csc_array((-value, row[keys], self.coupling.indptr), (row[-1] + 1, len(stresses)))
        links = by_cell @ stresses
        links[row[blocks], self._factors : -2] += at.diagonals.mT
        links[row[totals], -1] -= 1.0
        owners, places = np.divmod(np.flatnonzero(used), core)
        return owners, places, links

    def _rows_of_strain(self, strain: Array) -> Array:
        """The border's rows for the factors and for ω, applied to columns of cells."""
        count, size, width, columns = strain.shape
        factors = self._loadings.T @ strain.reshape(count, size, width * columns)
        total = self.at.displacement.reshape(count, 1, size * width) @ strain.reshape(
            count, size * width, columns
        )
        return np.concatenate([factors.reshape(count, self._factors, columns), -total], axis=1)

    def _rows_of_stress(self, stress: Array) -> Array:
        """The same for its rows for Y and η."""
        count, size, width, columns = stress.shape
        moments = self.at.placement.mT @ stress.reshape(count, size, width * columns)
        return self._changes @ moments.reshape(count, width * width, columns)

    def _solve_entries(self, force: Array, misfit: Array) -> tuple[Array, Array]:
        strain = _apply(self._give, force) - _apply(self._transfer, misfit)
        return strain, -_apply(self._transfer.mT, force) - _apply(self._stiffness, misfit)

    def reduce(self, right: CellVector, core: Array) -> Array:
        """Carry a right-hand side into the core's, and return the borders'."""
        strain, stress = self._solve_entries(right.strain, right.stress)
        by_strain = -self._rows_of_strain(strain[..., None])[..., 0]
        cones = right.cones - self._rows_of_stress(stress[..., None])[..., 0]
        border = np.concatenate(
            [by_strain[:, :-1], cones, by_strain[:, -1:], np.zeros((len(cones), 1))], axis=1
        )
        core -= self._coupling_transposed @ stress.ravel()
        return border.ravel()

    def expand(self, right: CellVector, borders: Array, core: Array) -> CellVector:
        """The cells' unknowns, given all others."""
        count, _, width = self.shape
        border = borders.reshape(count, -1)
        factors, cones = border[:, : self._factors], border[:, self._factors : -2]
        force = right.strain + self.at.displacement * border[:, -2, None, None]
        force -= self._loadings @ factors.reshape(count, self._loadings.shape[1], width)
        misfit = right.stress - (self.coupling @ core).reshape(self.shape)
        misfit -= self.at.placement @ (cones[:, None] @ self._changes).reshape(count, width, width)
        return CellVector(*self._solve_entries(force, misfit), cones)


def _apply(blocks: Array, cells: Array) -> Array:
    return np.einsum("tikl,til->tik", blocks, cells)
