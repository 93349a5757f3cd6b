"""On a moment set, the best atoms for pieces of given weights, and the quadratic that touches them there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from pyomo_odr.backends.program import Array
from pyomo_odr.core.losses.whitening import Whitening
from pyomo_odr.core.sets.moments.data import Moments

_FLATTEST, _FLATTEST_ON_SUPPORT = 1e-4, 1e-2  # the least curvature, as a share of the mean


@dataclass(frozen=True, eq=False)
class Majorant:
    """The quadratic linear·ζ + ½ Σᵢ curvatures[i]·(axes[:, i]·ζ)², in whitened coordinates."""

    linear: Array
    axes: Array
    curvatures: Array

    def expectation(self, moments: Moments) -> float:
        return float(
            moments.gamma1**0.5 * np.linalg.norm(self.linear) + moments.gamma2 * self.curvatures.sum() / 2
        )

    def __call__(self, atoms: Array) -> Array:
        return atoms @ self.linear + np.square(atoms @ self.axes) @ self.curvatures / 2

    def touching(self, slopes: Array, whitening: Whitening, multipliers: Array, sweeps: int) -> Array:
        """Where on the support each slope rises most above the quadratic. Improves `multipliers` in place."""
        inverse, normals = (self.axes / self.curvatures) @ self.axes.T, whitening.normals
        atoms = (less_support(slopes, whitening, multipliers) - self.linear) @ inverse
        for _ in range(sweeps if len(normals) else 0):  # Hildreth's method, on all atoms at once
            active = (multipliers > 0) | (atoms @ normals.T > whitening.slack + 1e-7)
            rows = np.flatnonzero(active.any(axis=0))
            for row, move in zip(rows, normals[rows] @ inverse, strict=True):
                own = np.flatnonzero(active[:, row])
                excess = (atoms[own] @ normals[row] - whitening.slack[row]) / max(move @ normals[row], 1e-300)
                step = np.maximum(excess, -multipliers[own, row])
                multipliers[own, row] += step
                atoms[own] -= step[:, None] * move
        return atoms


def less_support(slopes: Array, whitening: Whitening, multipliers: Array) -> Array:
    used = np.flatnonzero(multipliers.any(axis=0))
    return slopes - multipliers[:, used] @ whitening.normals[used] if len(used) else slopes


def fitted(weights: Array, slopes: Array, moments: Moments, least: float = 0.0) -> Majorant:
    """The majorant with no support: its curvature is the root of the slopes' second moment about it."""
    mean = weights @ slopes
    spread = (slopes - mean) * np.sqrt(weights)[:, None]
    covariance, linear = spread.T @ spread, mean * (moments.gamma1 < moments.gamma2)
    floor = 1e-9 * np.linalg.norm(mean) + 1e-150
    for _ in range(1 if not 0 < moments.gamma1 < moments.gamma2 else 8 if len(mean) < 200 else 2):
        squares, axes = np.linalg.eigh(covariance + np.outer(mean - linear, mean - linear))
        roots = np.sqrt(np.maximum(squares, 0))
        curvatures = np.maximum(roots, max(_FLATTEST * roots.mean(), floor, least)) / moments.gamma2**0.5
        if 0 < moments.gamma1 < moments.gamma2:
            linear = axes @ _shrunk(axes.T @ mean, curvatures, moments.gamma1**0.5)
    return Majorant(linear, axes, curvatures)


def _shrunk(mean: Array, curvatures: Array, radius: float) -> Array:
    """The linear part that moves the atoms' mean, (mean − linear)/curvatures, as far as the radius allows."""
    if np.linalg.norm(mean / curvatures) <= radius:
        return 0 * mean
    most = 2 * float(np.linalg.norm(mean)) / radius
    price = brentq(
        lambda price: np.linalg.norm(mean / (curvatures + price)) - radius, 0, most, xtol=1e-13 * most
    )
    return mean * price / (curvatures + price)


def best_atoms(
    weights: Array, slopes: Array, moments: Moments, whitening: Whitening, multipliers: Array, rounds: int
) -> tuple[Majorant, Array]:
    """Fit the quadratic and the support's multipliers in turn. Improves `multipliers` in place."""
    least = 0.0
    if len(whitening.slack):
        least = _FLATTEST_ON_SUPPORT * np.sqrt(weights @ np.square(slopes - weights @ slopes)).mean()
    for _ in range(rounds):
        before = multipliers.copy()
        majorant = fitted(weights, less_support(slopes, whitening, multipliers), moments, least)
        atoms = majorant.touching(slopes, whitening, multipliers, 1)
        if np.abs(multipliers - before).max(initial=0) <= 1e-5 * majorant.curvatures[-1]:
            break
    return majorant, atoms
