"""The Newton system: factored with a stand-in for each Σ, and corrected by conjugate gradients.

    curvature·Δu + rowsᵀ·ŷ + slopesᵀ·π = right.primal
    rows·Δu − softness·ŷ + (the terms' own parts) = right.dual

where ŷ is minus the step of the rows' multipliers, and cells.py has the terms' equations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.methods.interior.cells import CellSystem, CellVector, Linearisation
from pyomo_odr.core.methods.interior.junction import DenseJunction, SparseJunction
from pyomo_odr.core.methods.interior.partition import Partition

_MOST_ITERATIONS = 200
_LEAST_CURVATURE = 1e-9  # lets a free local variable be eliminated; refinement takes it out again


@dataclass(eq=False)
class Vector:
    """A right-hand side or a solution. `dual` has the rows that are not folded."""

    primal: Array
    dual: Array
    groups: list[CellVector]


class NewtonSystem:
    def __init__(
        self, parts: Partition, curvature: Array, softness: Array, groups: Sequence[Linearisation]
    ) -> None:
        """`curvature` is what the folded rows add to the diagonal of the objective's Hessian."""
        self.parts, self.curvature, self.softness = parts, curvature, softness
        self.iterations = 0
        hessian = parts.model.hessian
        own = curvature if hessian is None else curvature + hessian.diagonal()
        self._give = 1 / (own[parts.local] + _LEAST_CURVATURE)
        from_core = rescaled(parts.from_core, -self._give)
        self.groups = []
        for at, to_cells, from_cells, direct in zip(
            groups, parts.to_cells, parts.from_cells, parts.shared_cells, strict=True
        ):
            compliance = to_cells @ rescaled(from_cells, self._give)
            self.groups.append(CellSystem(at, compliance, direct + to_cells @ from_core))
        # Redundant rows, and variables that nothing holds, would leave the matrix singular.
        diagonal = np.concatenate([curvature[parts.shared] + 1e-10, -softness - 1e-12])
        direct = parts.direct + sp.diags_array(diagonal, format="csr")
        products = [(parts.to_core, from_core), *(part for group in self.groups for part in group.products())]
        borders = [group.borders() for group in self.groups]
        self._ends = np.cumsum([each.blocks[..., 0].size for each in borders])[:-1]
        self._junction: DenseJunction | SparseJunction
        if parts.sparse:
            self._junction = SparseJunction(direct, products, borders, parts.order)
            parts.order = self._junction.order
        else:
            self._junction = DenseJunction(direct, products, borders)
        self._inverse_metrics = [np.linalg.inv(at.metric) for at in groups]

    def solve(self, right: Vector, tolerance: float, check_time: Callable[[], None], refine: bool) -> Vector:
        step = self._solve_stand_in(right)
        forces = [np.zeros(group.shape) for group in self.groups]
        corrected = tolerance < np.inf and not all(group.at.correlation.exact for group in self.groups)
        if corrected:
            forces = self._correcting_forces([part.strain for part in step.groups], tolerance, check_time)
        if corrected or refine:
            self._refine(right, step, forces)
        return step

    def _solve_stand_in(self, right: Vector) -> Vector:
        parts, shared = self.parts, len(self.parts.shared)
        free_step = self._give * right.primal[parts.local]
        core = np.concatenate([right.primal[parts.shared], right.dual]) - parts.to_core @ free_step
        rights = [
            CellVector(
                part.strain, part.stress - (to_cells @ free_step).reshape(part.stress.shape), part.cones
            )
            for part, to_cells in zip(right.groups, parts.to_cells, strict=True)
        ]
        core, groups = self._solve_reduced(core, rights)
        pull = right.primal[parts.local] - parts.from_core @ core
        for part, from_cells in zip(groups, parts.from_cells, strict=True):
            pull -= from_cells @ part.stress.ravel()
        primal = np.empty(len(right.primal))
        primal[parts.shared], primal[parts.local] = core[:shared], self._give * pull
        return Vector(primal, core[shared:], groups)

    def _solve_reduced(self, core: Array, rights: Sequence[CellVector]) -> tuple[Array, list[CellVector]]:
        pairs = list(zip(self.groups, rights, strict=True))
        borders = np.concatenate([group.reduce(right, core) for group, right in pairs])
        core, borders = self._junction.solve(core, borders)
        parts = np.split(borders, self._ends)
        return core, [
            group.expand(right, part, core) for (group, right), part in zip(pairs, parts, strict=True)
        ]

    def _refine(self, right: Vector, step: Vector, forces: list[Array]) -> None:
        """Add the answer to further forces, and remove the rounding error that the eliminations left."""
        parts, model = self.parts, self.parts.model
        primal = right.primal - self.curvature * step.primal - parts.rows_transposed @ step.dual
        if model.hessian is not None:
            primal -= model.hessian @ step.primal
        dual = right.dual - parts.rows @ step.primal + self.softness * step.dual
        groups, shared = [], len(parts.shared)
        for group, system, wanted, found, force in zip(
            model.groups, self.groups, right.groups, step.groups, forces, strict=True
        ):
            at = system.at
            primal -= group.transposed @ found.stress.ravel()
            change = np.einsum("tj,tjkl->tkl", found.cones, at.congruences)
            totals, blocks = at.total_rows - shared, at.block_rows - shared
            dual[blocks] -= np.einsum("tj,tjk->tk", found.cones, at.diagonals)
            dual[totals] += (at.displacement * found.strain).sum(axis=(1, 2)) + (at.gram * change).sum(
                axis=(1, 2)
            )
            slopes = (group.slopes.matrix @ step.primal).reshape(group.shape)
            misfit = wanted.stress - slopes + 2 * at.placement @ change + found.strain
            moments = 2 * at.placement.mT @ found.stress + at.gram * step.dual[totals, None, None]
            cones = wanted.cones - found.cones + np.einsum("tjkl,tkl->tj", at.congruences, moments)
            cones -= np.einsum("tjk,tk->tj", at.diagonals, step.dual[blocks])
            groups.append(CellVector(force, misfit, cones))
        more = self._solve_stand_in(Vector(primal, dual, groups))
        step.primal += more.primal
        step.dual += more.dual
        for found, added in zip(step.groups, more.groups, strict=True):
            found.strain, found.stress = found.strain + added.strain, found.stress + added.stress
            found.cones = found.cones + added.cones

    def _correcting_forces(
        self, strains: list[Array], tolerance: float, check_time: Callable[[], None]
    ) -> list[Array]:
        """The forces under which the stand-in answers as Σ would, until the error's energy is that small."""
        ends = np.cumsum([strain.size for strain in strains])[:-1]

        def split(flat: Array) -> list[Array]:
            return [
                part.reshape(group.shape)
                for part, group in zip(np.split(flat, ends), self.groups, strict=True)
            ]

        def excess(flat: Array) -> Array:
            stresses = []
            for strain, group, inverse in zip(split(flat), self.groups, self._inverse_metrics, strict=True):
                correlation = group.at.correlation
                stresses.append(
                    ((correlation.times(strain) - correlation.stand_in_times(strain)) @ inverse).ravel()
                )
            return np.concatenate(stresses)

        def response(flat: Array) -> Array:
            rights = [CellVector(force, np.zeros(force.shape), np.zeros(1)) for force in split(flat)]
            return np.concatenate(
                [part.strain.ravel() for part in self._solve_reduced(np.zeros(self.parts.size), rights)[1]]
            )

        residual = -excess(np.concatenate([strain.ravel() for strain in strains]))
        total, force, direction = np.zeros((3, len(residual)))
        previous = float("inf")
        for _ in range(_MOST_ITERATIONS):
            check_time()
            strain = response(residual)
            energy = float(residual @ strain)
            if energy <= tolerance:
                break
            self.iterations += 1
            force, direction = residual + energy / previous * force, strain + energy / previous * direction
            image = force + excess(direction)
            length = energy / (direction @ image)
            if not length > 0:
                break
            total, residual, previous = total + length * force, residual - length * image, energy
        return split(total + residual)  # what is left falls mostly on slopes that bounds hold in place
