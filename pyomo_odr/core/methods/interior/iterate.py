"""A primal-dual point of the exact form, and its residuals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.interior.cones import diagonal_matrices, inner, power
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.model import Group, Model


@dataclass(frozen=True, eq=False)
class GroupIterate:
    group: Group
    correlation: Correlation
    primals: list[Array]  # Y, and η as a matrix of order 1
    multipliers: Array  # of all the model's rows
    placement: Array  # Ξ

    @cached_property
    def prices(self) -> Array:
        """ω."""
        return self.multipliers[self.group.total_rows, None, None]

    @cached_property
    def metric(self) -> Array:
        """H."""
        pairs = zip(self.group.blocks, self.primals, strict=True)
        return np.sum([block.mixing.T @ primal @ block.mixing for block, primal in pairs], axis=0)

    @cached_property
    def displacement(self) -> Array:
        return np.ascontiguousarray(self.correlation.times(self.placement))

    @cached_property
    def gram(self) -> Array:
        return self.placement.mT @ self.displacement

    @cached_property
    def duals(self) -> list[Array]:
        """The slacks of the moment conditions: γ₂·diag(t) − PᵀP and γ₁ − ‖P·1‖², times ω."""
        used = self.prices * self.gram
        return [
            block.gamma * diagonal_matrices(self.multipliers[block.rows])
            - block.mixing @ used @ block.mixing.T
            for block in self.group.blocks
        ]

    def realigned(self, primal: Array, before: GroupIterate, affordable: float) -> GroupIterate:
        """Set Ξ to ½ZH⁻¹, within the same ΞᵀΣΞ, where ω has fallen and the gradient moves by little.

        A step moves ωΞ linearly, so a falling ω magnifies the error in Ξ. Left alone, a slack term comes to
        point the wrong way, and its row then looks met where it is broken.
        """
        fallen = (self.prices < 0.7 * before.prices).ravel()
        if not (fallen.any() and self.placement.size):
            return self
        slopes = self.group.slopes(primal).reshape(self.group.shape)
        products = self.correlation.times(slopes)
        relative = np.linalg.solve(2 * self.metric, power(self.gram, -0.5))
        squares, axes = np.linalg.eigh(relative.mT @ (slopes.mT @ products) @ relative)
        turn = relative @ (axes / np.sqrt(np.maximum(squares, 1))[:, None]) @ axes.mT @ power(self.gram, 0.5)
        change, size = slopes @ turn - self.placement, inner(self.metric, self.gram)
        distance = np.sqrt(np.abs(inner(change @ self.metric, products @ turn - self.displacement) * size))
        chosen = fallen & (distance > 0.05 * size) & (self.prices.ravel() * distance < affordable)
        return (
            replace(self, placement=self.placement + change * chosen[:, None, None]) if chosen.any() else self
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    model: Model
    primal: Array  # u
    slacks: Array  # of the inequalities
    multipliers: Array  # of all rows
    groups: list[GroupIterate]

    @property
    def prices(self) -> Array:
        """The multipliers of the inequalities."""
        return self.multipliers[self.model.equalities :]

    @cached_property
    def complementarity(self) -> float:
        products = (
            np.vdot(*pair) for each in self.groups for pair in zip(each.primals, each.duals, strict=True)
        )
        return float(self.slacks @ self.prices + sum(products))

    @cached_property
    def infeasibility(self) -> float:
        """About how far the residuals move the objective."""
        return float(abs(self.gradient) @ abs(self.primal) + abs(self.row_residual) @ abs(self.multipliers))

    @cached_property
    def row_residual(self) -> Array:
        residual = self.model.rows(self.primal)
        residual[self.model.equalities :] -= self.slacks
        for each in self.groups:
            for block, primal in zip(each.group.blocks, each.primals, strict=True):
                residual[block.rows] -= block.gamma * primal.diagonal(axis1=1, axis2=2)
            residual[each.group.total_rows] -= inner(each.metric, each.gram)
        return residual

    @cached_property
    def gradient(self) -> Array:
        """Of the Lagrangian, in u."""
        model = self.model
        gradient = model.cost - model.transposed @ self.multipliers
        if model.hessian is not None:
            gradient += model.hessian @ self.primal
        for each in self.groups:
            gradient += each.group.transposed @ (each.prices * each.displacement).ravel()
        return gradient
