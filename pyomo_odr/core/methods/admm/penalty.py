"""ADMM's penalty on a term's whitened slopes LᵀZ, written without a copy of a large dense L.

It is exact within a narrow span of whitened coordinates. Beyond that span it is replaced by a diagonal
quadratic that touches it at the last slopes and curves about as much as it can: this is the linearised ADMM.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Mask
from pyomo_odr.core.forms.pieces import Slopes, dualised
from pyomo_odr.core.forms.transformed import is_large
from pyomo_odr.core.subspaces import leading_basis, unit_columns
from pyomo_odr.core.term import Term

_FEW_ENTRIES = 40  # moving ones, whose rows of L all join the span, so that nothing is approximated
_COMPONENTS = 12  # otherwise principal ones join, which leaves the rest of Σ nearly diagonal


class Penalty:
    """‖LᵀZ − centre‖²/2. `factor` is L times the span's orthonormal basis."""

    def __init__(self, term: Term, active: Mask, frame: Array, slopes: Array, centre: Array) -> None:
        """The span holds the `frame`, and what the pieces share of the mismatch at the last `slopes`."""
        covariance = self._covariance = term.moments.covariance
        self._span: Array | None = None
        self.factor: Any = covariance.factor
        if not is_large(term):
            return
        moving = np.diff(dualised(term, active)[1].matrix.indptr).reshape(term.pieces, -1).any(axis=0)
        self._exact = moving.sum() <= _FEW_ENTRIES
        others = (
            self.factor[moving].T if self._exact else covariance.principal(min(_COMPONENTS, covariance.rank))
        )
        self._slopes, self._mismatch = slopes, covariance.project(slopes) - centre
        shared = self._mismatch.mean(axis=1, keepdims=True)
        self._span = leading_basis(unit_columns(np.hstack([frame, shared, others])), tolerance=1e-10)
        self.factor = covariance.colour(self._span)

    def inside(self, whitened: Array) -> Array:
        """In the span's coordinates."""
        return whitened if self._span is None else self._span.T @ whitened

    def whitened(self, inside: Array) -> Array:
        return inside if self._span is None else self._span @ inside

    def add_outside(self, slopes: Slopes, weight: float) -> None:
        """Add the part beyond the span to the objective, times a weight."""
        if self._span is None or self._exact:
            return
        variances = self._covariance.variances
        unexplained = np.maximum(variances - np.square(self.factor).sum(axis=1), 1e-9 * variances)
        unexplained[unexplained == 0] = 1.0  # a constant entry has no variable
        metric = (self._largest_ratio(unexplained) * unexplained)[:, None]
        centre = self._slopes - self._beyond(self._mismatch) / metric
        slopes.add_proximal(np.broadcast_to(weight * metric, centre.shape).T, centre.T)

    def _beyond(self, whitened: Array) -> Array:
        """L times the part that lies outside the span."""
        return self._covariance.colour(whitened) - self.factor @ self.inside(whitened)

    def _largest_ratio(self, variances: Array) -> float:
        """About the largest eigenvalue of the correlations that the span leaves, by power iteration."""
        deviations, vector = np.sqrt(variances), np.random.default_rng(0).normal(size=len(variances))
        for _ in range(6):
            vector /= max(float(np.linalg.norm(vector)), 1e-300)
            vector = self._beyond(self._covariance.project(vector / deviations)) / deviations
        return max(float(np.linalg.norm(vector)), 1.0)
