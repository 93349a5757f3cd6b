"""The KKT system, factored with a preconditioner for each Σ and solved by conjugate gradients.

    hessian·Δu + rowsᵀ·ŷ + slopesᵀ·π = right.primal
    rows·Δu − (slack/multiplier)·ŷ + (the terms' own parts) = right.dual

where ŷ is minus the step of the rows' multipliers. group_kkt.py has the terms' equations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.methods.interior.cones import inner
from pyomo_odr.core.methods.interior.group_kkt import GroupKKT, GroupVector, Linearisation
from pyomo_odr.core.methods.interior.lu import add_product
from pyomo_odr.core.methods.interior.partition import Partition
from pyomo_odr.core.methods.interior.schur import Schur, SparseSchur, TermBlocks, dense_schur
from pyomo_odr.core.methods.interior.sparsity import block_diagonal

_MOST_ITERATIONS = 200
_REGULARISATION = 1e-9  # lets a free local variable be eliminated; refinement takes it out again


@dataclass(eq=False)
class Vector:
    """A right-hand side or a solution. `dual` has the rows that are no singletons."""

    primal: Array
    dual: Array
    groups: list[GroupVector]

    @property
    def slopes(self) -> Array:
        """The groups' V, end to end."""
        return np.concatenate([part.primal.ravel() for part in self.groups])

    def __add__(self, other: Vector) -> Vector:
        groups = [first + second for first, second in zip(self.groups, other.groups, strict=True)]
        return Vector(self.primal + other.primal, self.dual + other.dual, groups)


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
        pairs = zip(groups, parts.sparsities, strict=True)
        self.groups = [GroupKKT(at, sparsity, self._local_inverse) for at, sparsity in pairs]
        blocks = [group.term_blocks() for group in self.groups]
        self._block_ends = np.cumsum([0, *(each.blocks[..., 0].size for each in blocks)])
        # Redundant rows, and variables that nothing holds, would leave the matrix singular.
        diagonal = np.concatenate([barrier[parts.shared] + 1e-10, -scaling - 1e-12])
        self._schur = (self._sparse_schur if parts.sparse else self._dense_schur)(diagonal, blocks)
        self._entry_ends = np.cumsum([0, *(at.placement.size for at in groups)])
        self._inverse_metrics = [np.linalg.inv(at.metric) for at in groups]

    def _dense_schur(self, diagonal: Array, blocks: Sequence[TermBlocks]) -> Schur:
        parts = self.parts
        shared = parts.direct.toarray()
        add_product(shared, parts.local_columns, rescaled(parts.local_rows, -self._local_inverse))
        for group in self.groups:
            if (entries := group.entry_blocks()) is not None:
                group.sparsity.add_congruence(shared, group.coupling, entries)
        np.fill_diagonal(shared, (shared.diagonal() + diagonal) * (1 + 1e-15))  # against redundant rows
        return dense_schur(shared, blocks, *parts.row_blocks)

    def _sparse_schur(self, diagonal: Array, blocks: Sequence[TermBlocks]) -> Schur:
        parts = self.parts
        shared = parts.direct + parts.local_columns @ rescaled(parts.local_rows, -self._local_inverse)
        for group in self.groups:
            if (entries := group.entry_blocks()) is not None:
                shared += sp.csr_array(group.coupling.T) @ (block_diagonal(entries).tocsr() @ group.coupling)
        schur = SparseSchur(
            shared + sp.diags_array(diagonal + 1e-15 * (diagonal + shared.diagonal())), blocks, parts.order
        )
        parts.order = schur.order
        return schur

    def solve(self, right: Vector, tolerance: float, check_time: Callable[[], None], refine: bool) -> Vector:
        """`tolerance` is the squared error that the preconditioners may leave; at inf they stand for Σ."""
        step = self._precondition(right)
        if tolerance == np.inf or all(group.at.correlation.exact for group in self.groups):
            if refine:
                self._refine(right, step, np.zeros(self._entry_ends[-1]))
            return step
        last = step
        if not self.iterations:  # one correction often suffices, and shares its solve with the refinement
            residual = -self._remainder(step.slopes)
            last = self._refine(right, step, residual)
            if residual @ last.slopes <= tolerance:
                return step
        self._refine(right, step, self._conjugate_gradients(last.slopes, tolerance, check_time))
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
        parts = zip(pairs, pairwise(self._block_ends), strict=True)
        return shared, [
            group.expand(right, blocks[start:end], shared) for (group, right), (start, end) in parts
        ]

    def _refine(self, right: Vector, step: Vector, corrections: Array) -> Vector:
        """Add one round of iterative refinement, which also solves for the corrections, and return it."""
        parts, model = self.parts, self.parts.model
        primal = right.primal - self.barrier * step.primal - parts.rows_transposed @ step.dual
        if model.hessian is not None:
            primal -= model.hessian @ step.primal
        dual = right.dual - parts.rows @ step.primal + self.scaling * step.dual
        groups, shared = [], len(parts.shared)
        for group, system, wanted, found, correction in zip(
            model.groups, self.groups, right.groups, step.groups, self._by_group(corrections), strict=True
        ):
            at = system.at
            primal -= group.transposed @ found.dual.ravel()
            change = np.einsum("tj,tjkl->tkl", found.cones, at.congruences)
            totals, blocks = system.sparsity.total_rows - shared, system.sparsity.block_rows - shared
            dual[blocks] -= np.einsum("tj,tjk->tk", found.cones, at.diagonals)
            dual[totals] += inner(at.displacement, found.primal) + inner(at.gram, change)
            slopes = (group.slopes.matrix @ step.primal).reshape(group.shape)
            residual = wanted.dual - slopes + 2 * at.placement @ change + found.primal
            moments = 2 * at.placement.mT @ found.dual + at.gram * step.dual[totals, None, None]
            cones = wanted.cones - found.cones + np.einsum("tjkl,tkl->tj", at.congruences, moments)
            cones -= np.einsum("tjk,tk->tj", at.diagonals, step.dual[blocks])
            groups.append(GroupVector(correction, residual, cones))
        more = self._precondition(Vector(primal, dual, groups))
        step.primal += more.primal
        step.dual += more.dual
        step.groups = [found + added for found, added in zip(step.groups, more.groups, strict=True)]
        return more

    def _by_group(self, flat: Array) -> list[Array]:
        spans = zip(self.groups, pairwise(self._entry_ends), strict=True)
        return [flat[start:end].reshape(group.shape) for group, (start, end) in spans]

    def _remainder(self, slopes: Array) -> Array:
        """The product of V with the part of the Hessian that the preconditioners leave out."""
        parts = zip(self._by_group(slopes), self.groups, self._inverse_metrics, strict=True)
        return np.concatenate(
            [(group.at.correlation.remainder_times(part) @ inverse).ravel() for part, group, inverse in parts]
        )

    def _conjugate_gradients(self, slopes: Array, tolerance: float, check_time: Callable[[], None]) -> Array:
        """What to add to the right-hand sides, so that the preconditioner's solution is that with Σ."""

        def preconditioned(flat: Array) -> Array:
            rights = [GroupVector(part, np.zeros(part.shape), np.zeros(1)) for part in self._by_group(flat)]
            _, solutions = self._solve_reduced(np.zeros(self.parts.size), rights)
            return np.concatenate([part.primal.ravel() for part in solutions])

        residual = -self._remainder(slopes)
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
            image = correction + self._remainder(direction)
            length = rho / (direction @ image)
            if not length > 0:
                break
            total, residual, previous = total + length * correction, residual - length * image, rho
        return total + residual  # what is left falls mostly on slopes that bounds hold in place
