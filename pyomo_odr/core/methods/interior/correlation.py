"""A correlation matrix, and its preconditioner diag(specific) + loadings·loadingsᵀ."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la

from pyomo_odr.backends.program import Array
from pyomo_odr.core.covariance import Covariance, DenseCovariance, LowRankCovariance

_LEAST_EIGENVALUE = (
    3.0  # a factor that adds less than this to the specific variance is left to conjugate gradients
)
_ROUNDS = 6


class Correlation:
    """Arrays have the entries of ξ on their second axis. `exact` says that the preconditioner is exact."""

    def __init__(self, covariance: Covariance, factors: int) -> None:
        """Keep at most about this many factors."""
        self.covariance = covariance
        deviations = np.sqrt(covariance.variances)
        self.inverse_deviations = 1 / np.where(deviations > 0, deviations, np.inf)
        self.exact = True
        if (
            isinstance(covariance, LowRankCovariance)
            and covariance.specific.any()
            and covariance.loadings.shape[1] <= 4 * factors
        ):
            self.specific = covariance.specific * self.inverse_deviations**2
            self.loadings = covariance.loadings * self.inverse_deviations[:, None]
        elif covariance.width <= factors + 2:
            self.make_exact()
        else:
            self.exact = False
            self._fit(factors)

    def make_exact(self) -> None:
        self.loadings, self.specific, self.exact = self._factor(), np.zeros(self.covariance.size), True

    def times(self, stacked: Array) -> Array:
        return _by_columns(self._times, stacked)

    def variances(self, stacked: Array) -> Array:
        """Each term's tr(ZᵀΣZ), as a sum of squares: the product itself cancels where Σ is singular."""
        count, size, width = stacked.shape
        slopes = (stacked * self.inverse_deviations[:, None]).transpose(1, 0, 2).reshape(size, count * width)
        return np.square(self.covariance.project(slopes)).sum(axis=0).reshape(count, width).sum(axis=1)

    def preimage(self, stacked: Array) -> Array:
        """The shortest array that `times` takes to this one, or as near to it as can be."""
        return _by_columns(self._solver, stacked)

    def remainder_times(self, stacked: Array) -> Array:
        """The product with what the preconditioner leaves out."""
        common = self.loadings @ (self.loadings.T @ stacked)
        return self.times(stacked) - (self.specific[:, None] * stacked + common)

    def _factor(self) -> Array:
        factor, units = self.covariance.factor, self.inverse_deviations[:, None]
        return (factor if isinstance(factor, np.ndarray) else factor.toarray()) * units

    @cached_property
    def _solver(self) -> Callable[[Array], Array]:
        covariance = self.covariance
        if isinstance(covariance, LowRankCovariance) and covariance.specific.any():  # by Woodbury's identity
            specific = np.maximum(covariance.specific * self.inverse_deviations**2, 1e-9)[:, None]
            root = np.sqrt(specific)
            basis, sizes, _ = np.linalg.svd(
                covariance.loadings * (self.inverse_deviations[:, None] / root), False
            )
            basis *= sizes / np.sqrt(1 + sizes**2)
            basis /= root
            return lambda columns: columns / specific - basis @ (basis.T @ columns)
        if isinstance(covariance, DenseCovariance) and covariance.triangular:
            deviations = np.sqrt(covariance.variances)[:, None]
            upper = np.asfortranarray(covariance.factor.T)
            return lambda columns: (
                la.cho_solve((upper, False), columns * deviations, check_finite=False) * deviations
            )
        basis, sizes, _ = np.linalg.svd(self._factor(), full_matrices=False)
        seen = sizes > 1e-7 * sizes.max(initial=0)
        half = basis[:, seen] / sizes[seen]
        return lambda columns: half @ (half.T @ columns)

    def _times(self, columns: Array) -> Array:
        covariance, slopes = self.covariance, columns * self.inverse_deviations[:, None]
        if isinstance(covariance, DenseCovariance) and 2 * covariance.width > covariance.size:
            product = covariance.matrix @ slopes
        else:
            product = covariance.colour(covariance.project(slopes))
        return product * self.inverse_deviations[:, None]

    def _fit(self, factors: int) -> None:
        """Factor analysis, with one step of subspace iteration for each update of the specific variances."""
        size = self.covariance.size
        self.specific = np.ones(size)
        images = self._times(np.random.default_rng(0).normal(size=(size, min(factors + 4, size))))
        for round_ in range(_ROUNDS):
            root = np.sqrt(self.specific)[:, None]
            basis = np.linalg.qr(images / root)[0]
            images = self._times(basis / root)
            values, vectors = np.linalg.eigh(basis.T @ (images / root))
            kept = np.flatnonzero(values > _LEAST_EIGENVALUE)[-factors:]
            self.loadings = images @ vectors[:, kept] * (np.sqrt(values[kept] - 1) / values[kept])
            self.specific = np.maximum(1 - np.square(self.loadings).sum(axis=1), 1e-6)
            if round_ and not len(kept):
                break


def _by_columns(operation: Callable[[Array], Array], stacked: Array) -> Array:
    count, size, width = stacked.shape
    if not width:
        return stacked
    result = operation(stacked.transpose(1, 0, 2).reshape(size, count * width))
    return result.reshape(size, count, width).transpose(1, 0, 2)
