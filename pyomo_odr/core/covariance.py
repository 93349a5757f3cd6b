"""A covariance Σ = LLᵀ, used only through products with its factor L."""

from __future__ import annotations

import abc
import contextlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pyomo_odr.backends.program import Array
from pyomo_odr.core.covariance_linalg import (
    extend_components,
    factor_correlation,
    factor_loadings,
    leading_eigenvectors,
    low_rank_eigenvectors,
    rank_tolerance,
    row_deviations,
)
from pyomo_odr.core.runtime.threads import one_blas_thread

_FIRST_BATCH = 8  # principal components; most callers want a handful
_WELL_CONDITIONED = 1e-6  # above this eigenvalue, squaring the samples still leaves about nine digits


def frozen(values: ArrayLike) -> Array:
    """A read-only array of floats that no caller can edit; one that is already so is not copied."""
    if isinstance(values, np.ndarray) and values.dtype == float and values.base is None:  # noqa: SIM102
        if not values.flags.writeable:
            return values
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


class Covariance(abc.ABC):
    """Immutable, so copies of a model share it and its cached factorisations."""

    variances: Array  # the diagonal of Σ; exactly 0 for a constant entry
    rank: int
    factor: Array | sp.csr_array  # L, m × width; sparse for a diagonal or factor covariance
    rounding = 0.0  # the true variance of wᵀξ is within about rounding·Σᵢ(wᵢσᵢ)² of ‖Lᵀw‖²
    least_eigenvalue = 1.0  # of the correlation matrix, among those kept; an estimate that errs low
    _components: Array | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Covariance:
        return self

    @property
    def size(self) -> int:
        return len(self.variances)

    @property
    def width(self) -> int:
        """The number of whitened coordinates. It can exceed the rank for a factor covariance."""
        return int(self.factor.shape[1])

    def colour(self, whitened: Array) -> Array:
        """L·whitened: displacements of ξ."""
        return self.factor @ whitened

    def project(self, slopes: Array) -> Array:
        """Lᵀ·slopes: slopes in whitened coordinates."""
        return self.factor.T @ slopes

    @abc.abstractmethod
    def whiten(self, displacements: Array) -> Array:
        """L⁺·displacements, for an m × r array within the range of Σ.

        Outside that range it is the closest fit, with each entry measured in standard deviations.
        """

    def principal(self, count: int) -> Array:
        """The basis (width × count) of the leading principal components, largest first; count ≤ rank."""
        if not 0 <= count <= self.rank:
            raise ValueError(f"a covariance of rank {self.rank} has no {count} principal components")
        known = np.zeros((self.width, 0)) if self._components is None else self._components
        # Fixed batches, each extending the last, break ties the same way whatever was asked before.
        while known.shape[1] < count:
            found = self._leading(min(self._next_batch(known.shape[1]), self.rank))
            known = self._components = extend_components(known, found, self.colour)
        return known[:, :count].copy()

    def _next_batch(self, known: int) -> int:
        return max(_FIRST_BATCH, 4 * known)

    @abc.abstractmethod
    def _leading(self, count: int) -> Array:
        """Orthonormal leading eigenvectors of LᵀL, largest first."""

    def deviations(self, rows: sp.csr_array) -> Array:
        """The standard deviation of each entry of rows·ξ; rows with one entry cost O(1) each."""
        return row_deviations(self.factor, np.sqrt(self.variances), rows)

    @cached_property
    def _units(self) -> Array:
        """Standard deviations to divide by, with 1 for a constant entry."""
        return np.sqrt(np.where(self.variances > 0, self.variances, 1.0))


class DenseCovariance(Covariance):
    """A symmetric matrix, with a factor as wide as its numerical rank.

    A matrix that is indefinite beyond rounding loses the negative eigenvalues of its correlation matrix and
    keeps its variances. `defect` is then the size of the lowest, and `witness` its eigenvector.

    `samples` is (loadings, mean) where the matrix is loadings·loadingsᵀ. The factor then has digits that
    `matrix` lacks, so a bound must never come from `matrix`.
    """

    factor: Array

    def __init__(self, matrix: ArrayLike, samples: tuple[Array, Array] | None = None) -> None:
        self.matrix = frozen(matrix)
        self.variances = frozen(np.maximum(np.diagonal(self.matrix), 0.0))
        # Waking a busy core can take far longer than factoring a small matrix.
        with one_blas_thread() if len(self.matrix) <= 800 else contextlib.nullcontext():
            found = factor_correlation(self.matrix, np.sqrt(self.variances))
            if samples and not (found.triangular and found.least_eigenvalue > _WELL_CONDITIONED):
                found = factor_loadings(samples[0], np.sqrt(self.variances), samples[1])
        self.rounding, self.least_eigenvalue = 0.0 if samples else found.rounding, found.least_eigenvalue
        self.factor, self.triangular = found.factor, found.triangular
        self.defect, self.witness = found.defect, found.witness
        self.rank = self.width
        if self.defect:
            self.matrix = frozen(self.factor @ self.factor.T)

    def whiten(self, displacements: Array) -> Array:
        if self.rank == 0:
            return np.zeros((0, *displacements.shape[1:]))
        if self.triangular:
            return la.solve_triangular(self.factor, displacements, lower=True, check_finite=False)
        q, r = self._orthogonalised
        return la.solve_triangular(r, q.T @ (displacements.T / self._units).T, check_finite=False)

    @cached_property
    def _orthogonalised(self) -> tuple[Array, Array]:
        return la.qr(self.factor / self._units[:, None], mode="economic", check_finite=False)

    def _next_batch(self, known: int) -> int:
        # Each batch pays for a whole tridiagonalisation, so there are two at most.
        return self.rank if known or self.rank <= 256 else 4 * _FIRST_BATCH

    def _leading(self, count: int) -> Array:
        return leading_eigenvectors(self.factor.T @ self.factor, count)


class LowRankCovariance(Covariance):
    """Σ = loadings·loadingsᵀ + diag(specific), in time and memory linear in m.

    L has a column for each factor, then one for each entry whose specific variance is positive.
    """

    factor: sp.csr_array

    def __init__(self, loadings: ArrayLike, specific: ArrayLike) -> None:
        self.loadings, self.specific = frozen(loadings), frozen(specific)
        self.variances = frozen(np.einsum("ij,ij->i", self.loadings, self.loadings) + self.specific)
        self._noisy = noisy = np.flatnonzero(self.specific > 0)
        self._spanned = np.flatnonzero((self.specific <= 0) & (self.variances > 0))  # moved by factors alone
        own = sp.csr_array(
            (np.sqrt(self.specific[noisy]), (noisy, np.arange(len(noisy)))), shape=(self.size, len(noisy))
        )
        self.factor = sp.hstack([sp.csr_array(self.loadings), own], format="csr")

        block = self.loadings[self._spanned] / self._units[self._spanned, None]
        left, values, right = np.linalg.svd(block, full_matrices=len(block) < block.shape[1])
        tied = int(np.count_nonzero(values > rank_tolerance(self.size)))
        self._spanned_inverse = (right[:tied].T / values[:tied]) @ left[:, :tied].T
        self._free_factors = right[tied:].T  # the combinations that move no spanned entry
        self.rank = len(noisy) + tied
        shares = np.concatenate([self.specific[noisy] / self.variances[noisy], values[:tied] ** 2])
        self.least_eigenvalue = float(shares.min(initial=1.0))

    def whiten(self, displacements: Array) -> Array:
        if displacements.ndim == 1:
            return self.whiten(displacements[:, None])[:, 0]
        spanned, noisy, free = self._spanned, self._noisy, self._free_factors
        common = self._spanned_inverse @ (displacements[spanned] / self._units[spanned, None])
        loadings, noise = self.loadings[noisy], np.sqrt(self.specific[noisy, None])
        if free.size:  # of all the coordinates that fit, take the shortest
            q, r = np.linalg.qr(np.vstack([loadings @ free / noise, np.eye(free.shape[1])]))
            rest = (displacements[noisy] - loadings @ common) / noise
            common = common + free @ la.solve_triangular(r, q[: len(noisy)].T @ rest)
        return np.vstack([common, (displacements[noisy] - loadings @ common) / noise])

    def _leading(self, count: int) -> Array:
        factors = self.loadings.shape[1]
        if factors == 0:
            basis = np.zeros((self.width, count))
            basis[np.argsort(-self.specific[self._noisy], kind="stable")[:count], np.arange(count)] = 1.0
            return basis
        if self.width <= 4 * (count + factors):  # no larger than the loadings and the answer already are
            return leading_eigenvectors((self.factor.T @ self.factor).toarray(), count)
        return np.linalg.qr(self.project(low_rank_eigenvectors(self.loadings, self.specific, count)))[0]
