"""Turn a solver's dual (t, P) into a distribution that lies in the moment set."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.problem import Moments, Term

NEGLIGIBLE = 1e-8
# Shrinking an atom cannot mend a support row through the mean, so such a row keeps a tolerance, in standard
# deviations: a solver's for a distribution that is shown, and far less for one that proves a bound.
SHOWN, PROVING = 1e-6, 1e-9


def distribution_of(
    moments: Moments, weights: Array, shifts: Array, tolerance: float = SHOWN
) -> Distribution:
    """Atoms μ + L·pₖ/tₖ, pulled in by as little as it takes to meet every condition of the set."""
    total = float(weights.sum())
    if not total > 1e-300:
        weights, shifts, total = np.ones(len(weights)), np.zeros_like(shifts), len(weights)
    kept = (weights > NEGLIGIBLE * total) | (np.linalg.norm(shifts, axis=0) > NEGLIGIBLE * total)
    kept &= weights > 0
    weights = np.where(kept, weights, 0.0)
    offsets = np.zeros_like(shifts)
    if not moments.certain:
        offsets[:, kept] = _admissible(
            moments, weights[kept] / weights.sum(), shifts[:, kept] / weights[kept], tolerance
        )
    return Distribution(weights / weights.sum(), moments.mean + moments.covariance.colour(offsets).T)


def expectation_of(term: Term, distribution: Distribution) -> tuple[Array, float]:
    """The slope and constant of the expected pieces under a member of the set, a floor on the term."""
    exposure = (distribution.weights[:, None] * distribution.atoms).ravel()
    slope, constant = np.zeros(term.levels.matrix.shape[1]), 0.0
    for rows, weights in (term.levels, distribution.weights), (term.slopes, exposure):
        entries = rows.matrix.data * np.repeat(weights, np.diff(rows.matrix.indptr))
        slope += np.bincount(rows.matrix.indices, entries, len(slope))
        constant += float(rows.constant @ weights)
    return slope, constant


def cut_of(term: Term, distribution: Distribution) -> Affine:
    slope, constant = expectation_of(term, distribution)
    return Affine(sp.csr_array(slope[None]), np.array([constant]))


def _admissible(moments: Moments, weights: Array, offsets: Array, tolerance: float) -> Array:
    """Mend each condition where it fails, which mostly touches atoms of little weight; then shrink all."""
    root = np.sqrt(weights)
    for _ in range(3):
        left, sizes, right = np.linalg.svd(offsets * root, full_matrices=False)
        offsets = offsets - (left * np.maximum(sizes - moments.gamma2**0.5, 0)) @ right / root
        factors = _support_factors(moments, offsets, tolerance)
        offsets = offsets * factors
        mean = offsets @ weights
        length = np.linalg.norm(mean)
        if factors.min() == 1 and length <= moments.gamma1**0.5 + 1e-14:
            return offsets
        if length > moments.gamma1**0.5:
            offsets = offsets - (mean * (1 - moments.gamma1**0.5 / length))[:, None]
    spread = np.linalg.norm(offsets * root, 2)
    return offsets * min(
        _support_factors(moments, offsets, tolerance).min(), moments.gamma2**0.5 / max(spread, 1e-300)
    )


def _support_factors(moments: Moments, offsets: Array, tolerance: float) -> Array:
    """How far each atom must shrink towards the mean to lie in the support."""
    support = moments.support
    if not len(support):
        return np.ones(offsets.shape[1])
    reach = support.matrix @ moments.covariance.colour(offsets)
    room = np.maximum(support.slack, tolerance)[:, None]
    return (room / np.maximum(reach, room)).min(0)
