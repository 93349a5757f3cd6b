"""One step of Mehrotra's predictor and corrector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.interior.cells import CellVector
from pyomo_odr.core.methods.interior.group_step import GroupDirection, GroupStep
from pyomo_odr.core.methods.interior.iterate import Iterate
from pyomo_odr.core.methods.interior.partition import Partition
from pyomo_odr.core.methods.interior.system import NewtonSystem, Vector

_TO_BOUNDARY = 0.94
_RECENTRINGS = 2
_INEXACTNESS = 1e-3  # the energy that conjugate gradients may leave, as a share of the gap


@dataclass(frozen=True, eq=False)
class Direction:
    primal: Array
    slacks: Array
    multipliers: Array
    groups: list[GroupDirection]
    reach: Array  # the longest primal and dual steps within the cones


class Step:
    """Making one factors the Newton system. LinAlgError means that rounding has got the better of it."""

    def __init__(self, parts: Partition, at: Iterate, check_time: Callable[[], None]) -> None:
        self.parts, self.at, self.check_time = parts, at, check_time
        self.first = at.model.equalities
        self.groups = [GroupStep(each, at.primal, parts.place) for each in at.groups]
        softness = np.concatenate([np.zeros(self.first), at.slacks / at.prices])
        self._stiffness = 1 / softness[parts.folded]
        linearisations = [group.linearisation for group in self.groups]
        self.system = NewtonSystem(
            parts, parts.squared_bounds @ self._stiffness, softness[parts.kept], linearisations
        )

    def take(self) -> Iterate:
        at, gap = self.at, self.at.complementarity
        predicted = self._direction(0.0, 0.0, None)
        centring = min(1.0, self._moved(predicted, 1.0).complementarity / gap) ** 3
        # Were the products to fall far below the residuals, the iterate would stick to the cones' boundary.
        centring = max(centring, min(0.8, 0.1 * at.infeasibility / gap))
        target = centring * gap / at.model.degree
        shifts = -predicted.slacks * predicted.multipliers[self.first :]
        best = self._direction(target, shifts, predicted)
        for _ in range(_RECENTRINGS):
            reach = np.minimum(best.reach, 1.0)
            if reach.min() > 0.45:
                break
            shifts = shifts + self._recentring(best, np.minimum(1.5 * reach + 0.2, 1.0), target)
            recentred = self._direction(target, shifts, predicted)
            if np.minimum(recentred.reach, 1.0).prod() < 1.02 * reach.prod():
                break
            best = recentred
        return self._moved(best, _TO_BOUNDARY)

    def _recentring(self, along: Direction, lengths: Array, target: float) -> Array:
        """Gondzio's corrector: what brings the products after a longer step back near the target."""
        at, wanted = self.at, target * self.at.model.weights
        products = (at.slacks + lengths[0] * along.slacks) * (
            at.prices + lengths[1] * along.multipliers[self.first :]
        )
        return np.maximum(np.clip(products, wanted / 10, 10 * wanted) - products, -10 * wanted)

    def projected(self, near: Iterate) -> Iterate:
        """The nearest point, in this step's metric, that meets the linear equations, if not the cones."""
        model, residual = near.model, -near.row_residual
        for group in model.groups:
            residual[group.level_rows] = residual[group.total_rows] = 0.0
        solution, steps = self._solve(
            -near.gradient, residual, [CellVector.zero(g.shape) for g in model.groups], np.inf, True
        )
        multipliers, groups = near.multipliers + steps, []
        for each, part in zip(near.groups, solution.groups, strict=True):
            weighted = each.prices * each.placement + each.correlation.preimage(part.stress)
            placement = weighted / multipliers[each.group.total_rows, None, None]
            groups.append(replace(each, multipliers=multipliers, placement=placement))
        return Iterate(model, near.primal + solution.primal, near.slacks, multipliers, groups)

    def _solve(
        self, primal: Array, rows: Array, groups: list[CellVector], tolerance: float, refine: bool
    ) -> tuple[Vector, Array]:
        """Also the step of the multipliers of all rows, the folded ones too."""
        parts = self.parts
        primal = primal + parts.bounds_transposed @ (rows[parts.folded] * self._stiffness)
        solution = self.system.solve(
            Vector(primal, rows[parts.kept], groups), tolerance, self.check_time, refine
        )
        multipliers = np.empty(len(rows))
        multipliers[parts.kept] = -solution.dual
        multipliers[parts.folded] = (rows[parts.folded] - parts.bounds @ solution.primal) * self._stiffness
        return solution, multipliers

    def _direction(self, target: float, shifts: Array | float, predicted: Direction | None) -> Direction:
        """Towards products of `target`, making up for the second-order terms of a predicted step."""
        at, first = self.at, self.first
        wanted = target * at.model.weights - at.slacks * at.prices + shifts
        rows = -at.row_residual
        rows[first:] += wanted / at.prices
        aims = []
        for index, group in enumerate(self.groups):
            aims.append(group.aim(target, None if predicted is None else predicted.groups[index]))
            rows[group.at.group.total_rows] += (group.at.metric * aims[-1].square).sum(axis=(1, 2))
        tolerance = _INEXACTNESS * at.complementarity
        solution, multipliers = self._solve(
            -at.gradient, rows, [aim.right for aim in aims], tolerance, predicted is not None
        )
        slacks = (wanted - at.slacks * multipliers[first:]) / at.prices
        groups = [
            group.direction(aim, part, multipliers)
            for group, aim, part in zip(self.groups, aims, solution.groups, strict=True)
        ]
        linear = (-slacks / at.slacks).max(), (-multipliers[first:] / at.prices).max()
        reach = 1 / np.max([(1e-9, 1e-9), linear, *(along.shrinkage for along in groups)], axis=0)
        if not np.isfinite(reach).all():
            raise np.linalg.LinAlgError("the Newton step is not finite")
        if at.model.hessian is not None:  # it joins the primal step to the dual equations
            reach[:] = reach.min()
        return Direction(solution.primal, slacks, multipliers, groups, reach)

    def _moved(self, along: Direction, share: float) -> Iterate:
        at = self.at
        primal, dual = np.minimum(1.0, 0.9999 * share * along.reach)
        multipliers = at.multipliers + dual * along.multipliers
        groups = [
            group.moved(part, primal, dual, multipliers)
            for group, part in zip(self.groups, along.groups, strict=True)
        ]
        return Iterate(
            at.model,
            at.primal + primal * along.primal,
            at.slacks + primal * along.slacks,
            multipliers,
            groups,
        )
