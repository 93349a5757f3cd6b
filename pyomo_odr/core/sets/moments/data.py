"""The numbers of a moment set, and of a distribution that a solver proposes for it.

L is any matrix with LLᵀ = Σ. A *basis* B has orthonormal columns in the whitened coordinates of L, and
stands for the displacements LB of ξ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.covariance import Covariance


@dataclass(frozen=True, eq=False)
class Support:
    """The rows `matrix`·(ξ − μ) ≤ `slack`, scaled to a standard deviation of 1, or less if far."""

    matrix: sp.csr_array
    slack: Array

    def __len__(self) -> int:
        return len(self.slack)


@dataclass(frozen=True, eq=False)
class Moments:
    """A moment set on the support `rows`·ξ ≤ `limits`, which is finite and holds the mean."""

    mean: Array
    covariance: Covariance
    gamma1: float
    gamma2: float
    rows: sp.csr_array
    limits: Array

    def __deepcopy__(self, memo: dict[int, object]) -> Moments:
        return self  # immutable, so clones of a model share it

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def certain(self) -> bool:
        """Whether the set holds the point mass at the mean alone."""
        return self.gamma2 == 0 or self.covariance.rank == 0

    @cached_property
    def support(self) -> Support:
        """The support in standard form, without the rows that no distribution in the set can reach."""
        deviation = self.covariance.deviations(self.rows)
        largest = abs(self.rows) @ np.sqrt(self.covariance.variances)
        kept = np.flatnonzero((deviation > 1e-7 * largest) & (self.gamma2 > 0))
        slack = np.maximum(self.limits - self.rows @ self.mean, 0.0)[kept]
        scale = 1 / np.maximum(deviation[kept], slack / 4)
        return Support(rescaled(self.rows[kept], scale), slack * scale)


@dataclass(frozen=True, eq=False)
class Majorant:
    """The multipliers λ, and the q and Q of a quadratic in whitened ξ that a solver put above the pieces."""

    multipliers: Array
    linear: Array
    quadratic: Array


@dataclass(frozen=True, eq=False)
class Adversary:
    """Weights t and whitened shifts P, up to a common factor: atom k is μ + L·pₖ/tₖ, meant for piece k."""

    weights: Array
    shifts: Array

    @property
    def directions(self) -> Array:
        """The columns of P, each in proportion to the variance that it uses."""
        total = self.weights.sum()
        if not total > 1e-300:
            return np.zeros_like(self.shifts)
        return self.shifts / total / np.sqrt(self.weights / total + 1e-6)
