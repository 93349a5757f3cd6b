"""How ADMM splits each approximation's bilinear rows, as target = B·coordinates, with multipliers β.

Every matrix here has one column a piece.
"""

from __future__ import annotations

import abc

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.directions import extended, with_principal
from pyomo_odr.core.forms.lower import add_lower_form
from pyomo_odr.core.forms.pieces import Pieces, activate_violated, pieces_at
from pyomo_odr.core.forms.transformed import default_dimension
from pyomo_odr.core.forms.upper import add_upper_form
from pyomo_odr.core.methods.admm.penalty import Penalty
from pyomo_odr.core.problem import Term
from pyomo_odr.core.subspaces import leading_basis

_IMBALANCE = 10.0  # how far the two residuals may differ before ρ doubles or halves
_NOISE = 1e-4  # the relative error of a subproblem's solution


class Split(abc.ABC):
    """One term's state. `write` and `update` alternate, with a solve between them."""

    pieces: Pieces

    def __init__(self, term: Term, rho: float, adapts: bool, slopes: Array, active: Mask) -> None:
        """`slopes` is the first Z. Support rows that are not `active` join once an iterate breaks them."""
        assert term.basis is not None
        self.term, self.rho, self.adapts, self.slopes, self.active = term, rho, adapts, slopes, active
        self.dimension = term.basis.shape[1]
        self.frame = term.basis  # B
        self.multipliers = np.zeros((len(self.frame), term.pieces))  # β
        self.target = np.zeros_like(self.multipliers)

    @property
    def basis(self) -> Array:
        return self.frame[:, : self.dimension]

    @property
    def fitted(self) -> Array:
        """Directions that may suit the term's own form better than B does."""
        return self.basis

    @abc.abstractmethod
    def write(self, builder: Builder, columns: Indices) -> None:
        """Add the term's share of the augmented Lagrangian."""

    @abc.abstractmethod
    def _read(self, x: Array, dual: Array, whitened: Array) -> tuple[Array, Array, Array]:
        """The target, the coordinates and the worst case's P, at a solution whose LᵀZ is `whitened`."""

    def update(self, x: Array, dual: Array, point: Array) -> float:
        """Take the Procrustes and multiplier steps. Return the larger relative residual."""
        covariance = self.term.moments.covariance
        self.slopes = pieces_at(self.term, point, self.pieces.multipliers(x))[1]
        self.target, coordinates, shifts = self._read(x, dual, covariance.project(self.slopes))
        if not self.active.all():
            self.active = self.active.copy()  # `pieces` still reads this solution by the old one
            activate_violated(self.term, self.active, self.pieces.weights(dual), covariance.colour(shifts))
        before, shifted = self.frame, self.multipliers + self.rho * self.target
        # At zero coordinates every B is optimal, and the solver's noise must not choose: take a power step.
        vanished = np.linalg.norm(coordinates) <= _NOISE * np.linalg.norm(self.target)
        self.frame = procrustes(shifted @ (shifted.T @ before if vanished else coordinates.T), before)
        residual = self.target - self.frame @ coordinates
        self.multipliers = self.multipliers + self.rho * residual
        size = max(float(np.linalg.norm(self.target)), float(np.linalg.norm(coordinates)), 1e-12)
        primal = float(np.linalg.norm(residual) / size)
        moved = float(np.linalg.norm((self.frame - before) @ coordinates))
        dual_residual = self.rho * moved / max(float(np.linalg.norm(self.multipliers)), 1e-12)
        if self.adapts and primal > _IMBALANCE * dual_residual:
            self.rho *= 2
        elif self.adapts and dual_residual > _IMBALANCE * primal:
            self.rho /= 2
        return max(primal, moved / size)


class UpperSplit(Split):
    """ũₖ = B·uₖ, where ũₖ = q − Lᵀzₖ."""

    def write(self, builder: Builder, columns: Indices) -> None:
        penalty = Penalty(self.term, self.active, self.frame, self.slopes, self.multipliers / self.rho)
        frame = penalty.inside(self.frame)
        form = add_upper_form(
            builder, self.term, columns, frame[:, : self.dimension], penalty.factor, self.active
        )
        extra = builder.variables(self.term.pieces, frame.shape[1] - self.dimension)
        for rows, own in zip(form.link_rows, extra, strict=True):
            builder.add(rows, -frame[:, self.dimension :], own)
        self.pieces, self._coordinates = form.pieces, np.hstack([form.u, extra])
        self._penalty, self._q = penalty, form.q
        residual = builder.variables(*form.link_rows.shape)
        builder.put(form.link_rows, residual, -1.0)
        builder.add_cost(residual, penalty.inside(self.multipliers).T)
        builder.add_hessian(self.rho * sp.eye_array(residual.size), residual)
        penalty.add_outside(self.pieces.slopes, self.rho)

    def _read(self, x: Array, dual: Array, whitened: Array) -> tuple[Array, Array, Array]:
        target, coordinates = self._penalty.whitened(x[self._q])[:, None] - whitened, x[self._coordinates].T
        return target, coordinates, -self.multipliers - self.rho * (target - self.frame @ coordinates)

    @property
    def fitted(self) -> Array:
        """The span that B tends to, if the dimension can hold it; B itself otherwise.

        The upper SDP pays at first order for what B still misses of ũ, and without a support is infeasible.
        """
        span = leading_basis(self.target - self.target.mean(axis=1, keepdims=True), tolerance=1e-11)
        if span.shape[1] > self.dimension:
            return self.basis
        candidates = np.hstack([leading_basis(self.target, tolerance=1e-11), self.basis])
        return extended(span, candidates, self.dimension, tolerance=1e-9)


class RevisitedSplit(UpperSplit):
    """ũₖ = B₁·u′ₖ + B₂·u″ₖ, where u″ is free. B₂ fills B up to K columns, and B₁ is the term's basis."""

    def __init__(self, term: Term, rho: float, adapts: bool, slopes: Array, active: Mask) -> None:
        super().__init__(term, rho, adapts, slopes, active)
        self.frame = with_principal(term.moments.covariance, self.frame, default_dimension(term))

    @property
    def fitted(self) -> Array:
        """The directions that carry most of ũ. ADMM moves those to B₂, where they cost nothing."""
        if self.frame.shape[1] == self.dimension:
            return self.basis
        return extended(leading_basis(self.target, self.dimension), self.basis, self.dimension)


class LowerSplit(Split):
    """p̃ₖ = B·pₖ in the dual. Its primal is the lower SDP plus Σ‖Lᵀzₖ − βₖ‖²/2ρ, which is what is solved."""

    def write(self, builder: Builder, columns: Indices) -> None:
        factor = self.term.moments.covariance.colour(self.frame)
        self._form = add_lower_form(builder, self.term, columns, factor, self.active)
        self.pieces = self._form.pieces
        penalty = Penalty(self.term, self.active, self.frame, self.slopes, self.multipliers)
        rows = self.pieces.slopes.projected(penalty.factor)
        whitened = builder.variables(*rows.shape)
        builder.put(rows, whitened)
        builder.add_cost(whitened, -penalty.inside(self.multipliers).T / self.rho)
        builder.add_hessian(sp.eye_array(whitened.size) / self.rho, whitened)
        penalty.add_outside(self.pieces.slopes, 1 / self.rho)

    def _read(self, x: Array, dual: Array, whitened: Array) -> tuple[Array, Array, Array]:
        shifts = self._form.shifts(dual)
        target = self.frame @ shifts + (whitened - self.multipliers) / self.rho
        return target, shifts, target


def procrustes(matrix: Array, previous: Array) -> Array:
    """The orthonormal B that maximises tr(Bᵀ·matrix); where that leaves a choice, near the previous one."""
    tie_break = 1e-9 * np.linalg.norm(matrix) or 1.0
    left, _, right = np.linalg.svd(matrix + tie_break * previous, full_matrices=False)
    return left @ right
