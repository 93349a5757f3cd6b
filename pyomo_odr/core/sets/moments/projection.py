"""Move a proposed distribution into the moment set, by as little as it takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.sets.moments.data import Adversary, Moments
from pyomo_odr.core.term import with_tail

_NEGLIGIBLE = 1e-9  # of a piece's share of the probability
_ROUNDING = 1e-13  # in standard deviations: what an atom may exceed a support row through the mean by
_NEAR = 0.05  # in standard deviations: shrinking an atom to meet a row this near the mean would lose too much
_MOST_NEAR = 2e7  # the entries of those rows, whitened


def projected_adversary(moments: Moments, adversary: Adversary, tail: float | None) -> Distribution | None:
    weights, shifts = adversary.weights, adversary.shifts
    if not (np.isfinite(weights).all() and np.isfinite(shifts).all()):
        return None
    in_tail = np.arange(len(weights)) > 0
    least = _NEGLIGIBLE * weights.sum() * np.where(in_tail, tail or 1.0, 1.0)
    kept = (weights > 0) & ((weights > least) | (np.linalg.norm(shifts, axis=0) > least))
    weights = np.where(kept, weights, 0.0)
    weights = _heavier(moments, weights, shifts, least / _NEGLIGIBLE)
    offsets = np.divide(shifts, weights, out=np.zeros_like(shifts), where=kept)
    if not kept.any() or (tail is not None and not weights[1:].any()):  # the term has no price
        weights, offsets = np.ones(len(weights)), np.zeros_like(shifts)
    weights = with_tail(weights, in_tail, tail)
    return Distribution(weights, _atoms(moments, weights, offsets))


def _heavier(moments: Moments, weights: Array, shifts: Array, shares: Array) -> Array:
    """A solver's error in a tiny weight throws its atom far out. Adding weight costs less than shrinking."""
    used = weights > 0
    light = used & (weights < 1e-6 * shares)
    best, least_loss = weights, np.inf
    for added in (0, 1e-8, 1e-7, 1e-6, 1e-5) if light.any() else ():
        trial = weights + added * shares * light
        spread = _spread(shifts[:, used] / np.sqrt(trial[used] * trial.sum()))
        loss = max(spread - moments.gamma2**0.5, 0) + added
        if loss >= least_loss:
            break
        best, least_loss = trial, loss
    return best


def projected_distribution(moments: Moments, given: Distribution, tail: float | None) -> Distribution | None:
    weights = np.maximum(given.weights, 0)
    if given.atoms.shape[1] != moments.size or not (weights.sum() > 0 and np.isfinite(given.atoms).all()):
        return None
    weights = with_tail(weights, given.piece_of_atom > 0, tail)
    offsets = moments.covariance.whiten((given.atoms - moments.mean).T)
    return replace(given, weights=weights, atoms=_atoms(moments, weights, offsets))


def _atoms(moments: Moments, weights: Array, offsets: Array) -> Array:
    """An atom of weight 0 stands at the mean."""
    used, inside = weights > 0, np.zeros_like(offsets)
    if not moments.certain:
        inside[:, used] = _admissible(moments, weights[used], offsets[:, used])
    return moments.mean + moments.covariance.colour(inside).T


def _admissible(moments: Moments, weights: Array, offsets: Array) -> Array:
    """Repair each condition where it fails, which mostly touches atoms of little weight; then shrink all."""
    root, radius = np.sqrt(weights), moments.gamma1**0.5
    for _ in range(3):
        offsets = _within_covariance(offsets, root, moments.gamma2)
        factors = _support_factors(moments, offsets, _NEAR)
        offsets = offsets * factors
        mean = offsets @ weights
        length = np.linalg.norm(mean)
        if length > radius:
            offsets = offsets - (mean * (1 - radius / length))[:, None]
        offsets = _within_near_rows(moments, weights, offsets)
        if factors.min() == 1:
            break
    spread, length = _spread(offsets * root), np.linalg.norm(offsets @ weights)
    return offsets * min(
        _support_factors(moments, offsets, _ROUNDING).min(),
        moments.gamma2**0.5 / max(spread, 1e-300),
        (radius + _ROUNDING) / max(length, 1e-300),
    )


def _within_covariance(offsets: Array, root: Array, gamma2: float) -> Array:
    """Shorten the directions of too much variance. For many atoms, an SVD would be slow."""
    weighted = offsets * root
    if min(weighted.shape) < 100 or len(root) < len(offsets):
        axes, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
    else:
        squares, axes = np.linalg.eigh(weighted @ weighted.T)
        sizes = np.sqrt(np.maximum(squares, 0))
    long = sizes > gamma2**0.5 * (1 + 1e-12)  # what is left, the last shrinking takes
    return offsets - (axes[:, long] * (1 - gamma2**0.5 / sizes[long])) @ (axes[:, long].T @ offsets)


def _spread(weighted: Array) -> float:
    gram = weighted @ weighted.T if len(weighted) < weighted.shape[1] else weighted.T @ weighted
    return float(np.linalg.eigvalsh(gram)[-1]) ** 0.5


def _support_factors(moments: Moments, offsets: Array, least_slack: float) -> Array:
    """How far each atom must shrink towards the mean to lie in the support."""
    support = moments.support
    if not len(support):
        return np.ones(offsets.shape[1])
    reach = support.matrix @ moments.covariance.colour(offsets)
    slack = np.maximum(support.slack, least_slack)[:, None]
    return (slack / np.maximum(reach, slack)).min(0)


def _within_near_rows(moments: Moments, weights: Array, offsets: Array) -> Array:
    """Slide the atoms onto the rows that pass near the mean, and keep the mean where those rows allow."""
    support, covariance = moments.support, moments.covariance
    near = np.flatnonzero(support.slack < _NEAR)
    if not len(near) or len(near) * covariance.width > _MOST_NEAR:
        return offsets
    rows, slack = covariance.project(support.matrix[near].T.toarray()).T, support.slack[near, None]
    moved = np.zeros(len(near), bool)
    for _ in range(20):
        inside = slack - rows @ offsets
        broken = (inside < -_ROUNDING / 2).any(axis=1)
        if not broken.any():
            break
        moved |= broken
        clipped = np.maximum(inside[moved], 0)
        shares = np.maximum(inside[moved] @ weights, 0) / np.maximum(clipped @ weights, 1e-300)
        offsets = offsets + np.linalg.lstsq(rows[moved], inside[moved] - clipped * shares[:, None], 1e-12)[0]
        if not moments.gamma1:
            offsets -= (offsets @ weights)[:, None]
    return offsets
