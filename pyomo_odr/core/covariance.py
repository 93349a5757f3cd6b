"""A covariance Σ = LLᵀ, used only through products with its factor L."""

from __future__ import annotations

import abc

import scipy.sparse as sp

from pyomo_odr.backends.program import Array


class Covariance(abc.ABC):
    """Immutable, so copies of a model share it and its cached factorisations."""

    variances: Array  # the diagonal of Σ; exactly 0 for a constant entry
    rank: int
    factor: Array | sp.csr_array  # L, m × width; sparse for a diagonal or factor covariance

    @property
    def size(self) -> int:
        return len(self.variances)

    @property
    def width(self) -> int:
        """The number of whitened coordinates. It exceeds the rank for a factor covariance."""
        return int(self.factor.shape[1])

    def colour(self, whitened: Array) -> Array:
        """L·whitened: displacements of ξ."""
        return self.factor @ whitened

    def project(self, slopes: Array) -> Array:
        """Lᵀ·slopes: slopes in whitened coordinates."""
        return self.factor.T @ slopes

    @abc.abstractmethod
    def whiten(self, displacements: Array) -> Array:
        """L⁺·displacements, for an m × r array."""

    @abc.abstractmethod
    def principal(self, count: int) -> Array:
        """The basis (width × count) of the leading principal components, largest first; count ≤ rank."""

    @abc.abstractmethod
    def deviations(self, rows: sp.csr_array) -> Array:
        """The standard deviation of each entry of rows·ξ; rows with one entry cost O(1) each."""
