"""A stack of semidefinite pairs (Y, S) in Nesterov and Todd's scaling, where both are diag(`spectrum`)."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices


@functools.cache
def _triangle(order: int) -> tuple[Indices, Indices, Array]:
    """The entries (a, b) and weights w of the orthonormal basis w·(e_a·e_bᵀ + e_b·e_aᵀ)."""
    first, second = np.tril_indices(order)
    return first, second, np.where(first == second, 0.5, 0.5**0.5)


def diagonal_matrices(diagonals: Array) -> Array:
    return diagonals[..., None] * np.eye(diagonals.shape[-1])


def inner(first: Array, second: Array) -> Array:
    """The inner product of each pair in two stacks of matrices."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))


def power(matrices: Array, exponent: float) -> Array:
    """Of each positive semidefinite matrix, within its range."""
    values, vectors = np.linalg.eigh(matrices)
    seen = values > 1e-12 * values[:, -1:]
    return vectors * (np.where(seen, values, 1.0) ** exponent * seen)[:, None] @ vectors.mT


def towards_target(products: Array, target: Array | float) -> Array:
    """Gondzio's change to products of slacks and multipliers: only outliers move, large ones by little."""
    return np.maximum(np.clip(products, target / 3, 10 * target) - products, -10 * target)


class ScaledPair:
    """Y = R·diag(spectrum)·Rᵀ and S = R⁻ᵀ·diag(spectrum)·R⁻¹. Steps are symmetric matrices in between."""

    def __init__(self, primal: Array, dual: Array) -> None:
        primal_root, dual_root = np.linalg.cholesky(primal), np.linalg.cholesky(dual)
        _, self.spectrum, right = np.linalg.svd(dual_root.mT @ primal_root)
        self._root = np.sqrt(self.spectrum)[:, :, None]
        self._forward = primal_root @ right.mT / self._root.mT
        self._first, self._second, self._weights = _triangle(primal.shape[-1])
        self.size = len(self._weights)

    def congruences(self, mixing: Array) -> Array:
        """What each basis element adds to mixingᵀ·Y·mixing."""
        mixed = self.scaled_columns(mixing)
        outer = mixed[:, self._first, :, None] * mixed[:, self._second, None, :]
        return (outer + outer.mT) * self._weights[:, None, None]

    def diagonals(self) -> Array:
        """What each basis element adds to the diagonal of Y."""
        return (2 * self._weights * self._forward[:, :, self._first] * self._forward[:, :, self._second]).mT

    def pack(self, scaled: Array) -> Array:
        return scaled[:, self._first, self._second] * (2 * self._weights)

    def unpack(self, packed: Array) -> Array:
        half = np.zeros_like(self._forward)
        half[:, self._first, self._second] = packed * self._weights
        return half + half.mT

    def primal(self, scaled: Array) -> Array:
        return self._forward @ scaled @ self._forward.mT

    def scaled_columns(self, columns: Array) -> Array:
        """Rᵀ·columns: C·Cᵀ in the space of S is this times its transpose."""
        return self._forward.mT @ columns

    def step_sum(self, target: Array | float, predicted: tuple[Array, Array] | None) -> Array:
        """The sum of the two steps that brings Y·S to `target` times the identity."""
        wanted = diagonal_matrices(target - self.spectrum**2)
        if predicted is not None:
            product = predicted[0] @ predicted[1]
            wanted = wanted - (product + product.mT) / 2
        return self.sum_for(wanted)

    def sum_for(self, change: Array) -> Array:
        """The sum of the two steps that makes this change to Y·S, to first order."""
        return 2 * change / (self.spectrum[:, :, None] + self.spectrum[:, None, :])

    def inverse_step_length(self, step: Array) -> float:
        """The inverse of the longest multiple of a step that stays in the cone."""
        return float(-np.linalg.eigvalsh(step / self._root / self._root.mT).min())

    def inverse_curved_step_length(self, step: Array, factor: Array, growth: Array) -> float:
        """The same for the path α·step − α²·factor·bendᵀ/(1 + α·growth), which is a Schur complement."""
        side = factor / self._root
        top = np.concatenate([step / self._root / self._root.mT, side], axis=2)
        bottom = np.concatenate([side.mT, growth * np.eye(factor.shape[2])], axis=2)
        return float(-np.linalg.eigvalsh(np.concatenate([top, bottom], axis=1)).min())
