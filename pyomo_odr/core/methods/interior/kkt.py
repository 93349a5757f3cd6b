"""The KKT system, factored with a preconditioner for each Σ and solved by conjugate gradients.

    hessian·Δu + rowsᵀ·ŷ + slopesᵀ·π = right.primal
    rows·Δu − (slack/multiplier)·ŷ + (the terms' own parts) = right.dual

where ŷ is minus the step of the rows' multipliers. group_kkt.py has the terms' equations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.methods.interior.group_kkt import GroupKKT, GroupVector, Linearisation
from pyomo_odr.core.methods.interior.partition import Partition
from pyomo_odr.core.methods.interior.schur import DenseSchur, SparseSchur

_MOST_ITERATIONS = 200
_REGULARISATION = 1e-9  # lets a free local variable be eliminated; refinement takes it out again


@dataclass(eq=False)
class Vector:
    """A right-hand side or a solution. `dual` has the rows that are no singletons."""

    primal: Array
    dual: Array
    groups: list[GroupVector]


class KKTSystem:
    def __init__(
        self, parts: Partition, barrier: Array, scaling: Array, groups: Sequence[Linearisation]
    ) -> None:
        """`barrier` is what the singleton rows add to the diagonal of the objective's Hessian."""
        self.parts, self.barrier, self.scaling = parts, barrier, scaling
        self.iterations = 0
        hessian = parts.model.hessian
        pivots = barrier if hessian is None else barrier + hessian.diagonal()
        self._local_inverse = 1 / (pivots[parts.local] + _REGULARISATION)
        local_rows = rescaled(parts.local_rows, -self._local_inverse)
        self.groups = []
        for at, slopes, transposed, direct in zip(
            groups, parts.local_slopes, parts.local_slopes_transposed, parts.shared_slopes, strict=True
        ):
            normal = slopes @ rescaled(transposed, self._local_inverse)
            self.groups.append(GroupKKT(at, normal, direct + slopes @ local_rows))
        # Redundant rows, and variables that nothing holds, would leave the matrix singular.
        diagonal = np.concatenate([barrier[parts.shared] + 1e-10, -scaling - 1e-12])
        direct = parts.direct + sp.diags_array(diagonal, format="csr")
        products = [(parts.local_columns, local_rows), *(p for g in self.groups for p in g.products())]
        blocks = [group.term_blocks() for group in self.groups]
        self._ends = np.cumsum([each.blocks[..., 0].size for each in blocks])[:-1]
        self._schur: DenseSchur | SparseSchur
        if parts.sparse:
            self._schur = SparseSchur(direct, products, blocks, parts.order)
            parts.order = self._schur.order
        else:
            self._schur = DenseSchur(direct, products, blocks)
        self._inverse_metrics = [np.linalg.inv(at.metric) for at in groups]

    def solve(self, right: Vector, tolerance: float, check_time: Callable[[], None], refine: bool) -> Vector:
        step = self._precondition(right)
        corrections = [np.zeros(group.shape) for group in self.groups]
        corrected = tolerance < np.inf and not all(group.at.correlation.exact for group in self.groups)
        if corrected:
            corrections = self._conjugate_gradients(step.groups, tolerance, check_time)
        if corrected or refine:
            self._refine(right, step, corrections)
        return step

    def _precondition(self, right: Vector) -> Vector:
        parts, count = self.parts, len(self.parts.shared)
        local_step = self._local_inverse * right.primal[parts.local]
        shared = np.concatenate([right.primal[parts.shared], right.dual]) - parts.local_columns @ local_step
        rights = [
            GroupVector(part.primal, part.dual - (slopes @ local_step).reshape(part.dual.shape), part.cones)
            for part, slopes in zip(right.groups, parts.local_slopes, strict=True)
        ]
        shared, groups = self._solve_reduced(shared, rights)
        local = right.primal[parts.local] - parts.local_rows @ shared
        for part, transposed in zip(groups, parts.local_slopes_transposed, strict=True):
            local -= transposed @ part.dual.ravel()
        primal = np.empty(len(right.primal))
        primal[parts.shared], primal[parts.local] = shared[:count], self._local_inverse * local
        return Vector(primal, shared[count:], groups)

    def _solve_reduced(self, shared: Array, rights: Sequence[GroupVector]) -> tuple[Array, list[GroupVector]]:
        pairs = list(zip(self.groups, rights, strict=True))
        blocks = np.concatenate([group.reduce(right, shared) for group, right in pairs])
        shared, blocks = self._schur.solve(shared, blocks)
        parts = zip(pairs, np.split(blocks, self._ends), strict=True)
        return shared, [group.expand(right, part, shared) for (group, right), part in parts]

    def _refine(self, right: Vector, step: Vector, corrections: list[Array]) -> None:
        """One step of iterative refinement, which also solves for the corrections."""
        parts, model = self.parts, self.parts.model
        primal = right.primal - self.barrier * step.primal - parts.rows_transposed @ step.dual
        if model.hessian is not None:
            primal -= model.hessian @ step.primal
        dual = right.dual - parts.rows @ step.primal + self.scaling * step.dual
        groups, shared = [], len(parts.shared)
        for group, system, wanted, found, correction in zip(
            model.groups, self.groups, right.groups, step.groups, corrections, strict=True
        ):
            at = system.at
            primal -= group.transposed @ found.dual.ravel()
            change = np.einsum("tj,tjkl->tkl", found.cones, at.congruences)
            totals, blocks = at.total_rows - shared, at.block_rows - shared
            dual[blocks] -= np.einsum("tj,tjk->tk", found.cones, at.diagonals)
            dual[totals] += (at.displacement * found.primal).sum(axis=(1, 2))
            dual[totals] += (at.gram * change).sum(axis=(1, 2))
            slopes = (group.slopes.matrix @ step.primal).reshape(group.shape)
            residual = wanted.dual - slopes + 2 * at.placement @ change + found.primal
            moments = 2 * at.placement.mT @ found.dual + at.gram * step.dual[totals, None, None]
            cones = wanted.cones - found.cones + np.einsum("tjkl,tkl->tj", at.congruences, moments)
            cones -= np.einsum("tjk,tk->tj", at.diagonals, step.dual[blocks])
            groups.append(GroupVector(correction, residual, cones))
        more = self._precondition(Vector(primal, dual, groups))
        step.primal += more.primal
        step.dual += more.dual
        for found, added in zip(step.groups, more.groups, strict=True):
            found.primal, found.dual = found.primal + added.primal, found.dual + added.dual
            found.cones = found.cones + added.cones

    def _conjugate_gradients(
        self, steps: list[GroupVector], tolerance: float, check_time: Callable[[], None]
    ) -> list[Array]:
        """What to add to the right-hand sides, so that the preconditioner's solution is that with Σ."""
        ends = np.cumsum([step.primal.size for step in steps])[:-1]

        def split(flat: Array) -> list[Array]:
            return [p.reshape(g.shape) for p, g in zip(np.split(flat, ends), self.groups, strict=True)]

        def difference(flat: Array) -> Array:
            products = []
            for part, group, inverse in zip(split(flat), self.groups, self._inverse_metrics, strict=True):
                products.append((group.at.correlation.remainder_times(part) @ inverse).ravel())
            return np.concatenate(products)

        def preconditioned(flat: Array) -> Array:
            rights = [GroupVector(part, np.zeros(part.shape), np.zeros(1)) for part in split(flat)]
            _, solutions = self._solve_reduced(np.zeros(self.parts.size), rights)
            return np.concatenate([part.primal.ravel() for part in solutions])

        residual = -difference(np.concatenate([step.primal.ravel() for step in steps]))
        total, correction, direction = np.zeros((3, len(residual)))
        previous = float("inf")
        for _ in range(_MOST_ITERATIONS):
            check_time()
            solved = preconditioned(residual)
            rho = float(residual @ solved)
            if rho <= tolerance:
                break
            self.iterations += 1
            correction = residual + rho / previous * correction
            direction = solved + rho / previous * direction
            image = correction + difference(direction)
            length = rho / (direction @ image)
            if not length > 0:
                break
            total, residual, previous = total + length * correction, residual - length * image, rho
        return split(total + residual)  # what is left falls mostly on slopes that bounds hold in place
