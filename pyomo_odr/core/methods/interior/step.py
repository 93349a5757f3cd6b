"""One step of Mehrotra's predictor and corrector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.interior.cones import towards_target
from pyomo_odr.core.methods.interior.group_kkt import GroupVector
from pyomo_odr.core.methods.interior.group_step import GroupDirection, GroupStep, RightHandSide
from pyomo_odr.core.methods.interior.iterate import Iterate
from pyomo_odr.core.methods.interior.kkt import KKTSystem, Vector
from pyomo_odr.core.methods.interior.partition import Partition

_STEP_FRACTION = 0.95
_CORRECTORS = 3
_LONG_ENOUGH = 0.8  # a step that needs no further corrector
# The squared error that conjugate gradients may leave, as a share of the gap. A slack constraint weighs
# little in that error, so it takes a smaller share to keep its own equations true.
_INEXACTNESS, _CONSTRAINED_INEXACTNESS = 1e-3, 1e-6


@dataclass(frozen=True, eq=False)
class Direction:
    changes: Array  # to the products of slacks and multipliers, to first order
    rights: list[RightHandSide]
    solution: Vector
    multipliers: Array
    slacks: Array
    groups: list[GroupDirection]
    lengths: Array  # the longest primal and dual steps within the cones


class Step:
    """Making one factors the KKT system. LinAlgError means a numerical failure."""

    def __init__(self, parts: Partition, at: Iterate, check_time: Callable[[], None]) -> None:
        self.parts, self.at, self.check_time = parts, at, check_time
        self.first, self._constrained = at.model.equalities, at.model.problem.constrained_terms.any()
        self._tolerance = at.complementarity * (
            _CONSTRAINED_INEXACTNESS if self._constrained else _INEXACTNESS
        )
        self.groups = [GroupStep(each, at.primal) for each in at.groups]
        scaling = np.concatenate([np.zeros(self.first), at.slacks / at.prices])
        self._barrier = 1 / scaling[parts.singletons]
        linearisations = [group.linearisation for group in self.groups]
        self.system = KKTSystem(
            parts, parts.squared_bounds @ self._barrier, scaling[parts.kept], linearisations
        )

    def take(self, trusted: bool) -> Iterate:
        """The predictor uses `trusted` preconditioners as they are, with no correction."""
        at, gap = self.at, self.at.complementarity
        trusted = trusted and not self._constrained
        predicted = self._newton_direction(0.0, None, np.inf if trusted else self._tolerance)
        centring = min(1.0, self._moved(predicted, 1.0).complementarity / gap) ** 3
        # Were the products to fall far below the residuals, the iterate would stick to the cones' boundary.
        centring = max(centring, min(0.8, 0.1 * at.infeasibility / gap))
        target = centring * gap / at.model.degree
        best = self._newton_direction(target, predicted, self._tolerance)
        # With constrained terms each corrector runs conjugate gradients afresh, and only the first pays.
        for _ in range(1 if self._constrained and self.system.iterations else _CORRECTORS):
            lengths = np.minimum(best.lengths, 1.0)
            if lengths.min() > _LONG_ENOUGH:
                break
            corrected = self._centred(best, np.minimum(1.5 * lengths + 0.2, 1.0), target)
            if np.minimum(corrected.lengths, 1.0).prod() < 1.02 * lengths.prod():
                break
            best = corrected
        # After a short step, the cone that blocked it would block the next one too.
        moved = self._moved(best, _STEP_FRACTION - 0.15 * (1 - min(best.lengths.min(), 1.0)))
        if not self._constrained:  # every ω stays at its cost
            return moved
        affordable = 30 * moved.complementarity / len(at.model.problem.terms)
        pairs = zip(moved.groups, at.groups, strict=True)
        return replace(moved, groups=[new.realigned(moved.primal, old, affordable) for new, old in pairs])

    def _centred(self, along: Direction, lengths: Array, target: float) -> Direction:
        """Add Gondzio's corrector, which brings the products after a longer step back near the target."""
        at, wanted = self.at, target * self.at.model.weights
        slacks = at.slacks + lengths[0] * along.slacks
        products = slacks * (at.prices + lengths[1] * along.multipliers[self.first :])
        changes = towards_target(products, wanted)
        rows = np.concatenate([np.zeros(self.first), changes / at.prices])
        parts = zip(self.groups, along.rights, along.groups, strict=True)
        rights = [group.centred(right, part, lengths, target) for group, right, part in parts]
        tolerance = self._tolerance if self.system.iterations or self._constrained else np.inf
        solution, multipliers = self._solve(
            np.zeros(at.model.size), rows, [right.vector for right in rights], tolerance, False
        )
        return self._direction(
            along.changes + changes, rights, along.solution + solution, along.multipliers + multipliers
        )

    def projected(self, near: Iterate) -> Iterate:
        """The nearest point, in this step's metric, that meets the linear equations, if not the cones."""
        model, residual = near.model, -near.row_residual
        for group in model.groups:
            residual[group.level_rows] = residual[group.total_rows] = 0.0
        solution, steps = self._solve(
            -near.gradient, residual, [GroupVector.zero(g.shape) for g in model.groups], np.inf, True
        )
        multipliers, groups = near.multipliers + steps, []
        for each, part in zip(near.groups, solution.groups, strict=True):
            weighted = each.prices * each.placement + each.correlation.preimage(part.dual)
            placement = weighted / multipliers[each.group.total_rows, None, None]
            groups.append(replace(each, multipliers=multipliers, placement=placement))
        return Iterate(model, near.primal + solution.primal, near.slacks, multipliers, groups)

    def _solve(
        self, primal: Array, rows: Array, groups: list[GroupVector], tolerance: float, refine: bool
    ) -> tuple[Vector, Array]:
        """Also the step of the multipliers of all rows, the singletons too."""
        parts = self.parts
        primal = primal + parts.bounds_transposed @ (rows[parts.singletons] * self._barrier)
        solution = self.system.solve(
            Vector(primal, rows[parts.kept], groups), tolerance, self.check_time, refine
        )
        multipliers = np.empty(len(rows))
        multipliers[parts.kept] = -solution.dual
        multipliers[parts.singletons] = (
            rows[parts.singletons] - parts.bounds @ solution.primal
        ) * self._barrier
        return solution, multipliers

    def _newton_direction(self, target: float, predicted: Direction | None, tolerance: float) -> Direction:
        """Towards products of `target`, making up for the second-order terms of a predicted step."""
        at, first = self.at, self.first
        changes = target * at.model.weights - at.slacks * at.prices
        if predicted is not None:
            changes -= predicted.slacks * predicted.multipliers[first:]
        rows = -at.row_residual
        rows[first:] += changes / at.prices
        rights = []
        for index, group in enumerate(self.groups):
            totals = group.at.group.total_rows - first
            kept = target * at.model.weights[totals] / (at.slacks[totals] * at.prices[totals])
            rights.append(group.right_hand_side(target, predicted.groups[index] if predicted else None, kept))
            rows[first + totals] += rights[-1].curvature
        vectors = [right.vector for right in rights]
        found = self._solve(-at.gradient, rows, vectors, tolerance, predicted is not None)
        return self._direction(changes, rights, *found)

    def _direction(
        self, changes: Array, rights: list[RightHandSide], solution: Vector, multipliers: Array
    ) -> Direction:
        at, first = self.at, self.first
        slacks = (changes - at.slacks * multipliers[first:]) / at.prices
        groups = [
            group.direction(right, part, multipliers)
            for group, right, part in zip(self.groups, rights, solution.groups, strict=True)
        ]
        linear = (-slacks / at.slacks).max(), (-multipliers[first:] / at.prices).max()
        lengths = 1 / np.max([(1e-9, 1e-9), linear, *(along.inverse_lengths for along in groups)], axis=0)
        if not np.isfinite(lengths).all():
            raise np.linalg.LinAlgError("the Newton step is not finite")
        if at.model.hessian is not None:  # it joins the primal step to the dual equations
            lengths[:] = lengths.min()
        return Direction(changes, rights, solution, multipliers, slacks, groups, lengths)

    def _moved(self, along: Direction, fraction: float) -> Iterate:
        at = self.at
        primal, dual = np.minimum(1.0, 0.9999 * fraction * along.lengths)
        multipliers = at.multipliers + dual * along.multipliers
        groups = [
            group.moved(part, primal, dual, multipliers)
            for group, part in zip(self.groups, along.groups, strict=True)
        ]
        slacks = at.slacks + primal * along.slacks
        return Iterate(at.model, at.primal + primal * along.solution.primal, slacks, multipliers, groups)
