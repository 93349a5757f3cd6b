"""From observations to a mean, a covariance and the two gammas. Arrays only."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_odr.backends.program import Array
from pyomo_odr.core.covariance import DenseCovariance
from pyomo_odr.data.histories import estimate_with_gaps
from pyomo_odr.errors import InputError

HIGHEST_CONFIDENCE = 0.999  # beyond it, the bootstrap would need too many resamples
_FEWEST_ROWS = 10
_BATCH_ENTRIES = 100_000  # resampled at once; few enough to stay in the cache
_LEAST_VARIANCE = 1e-10  # as a share of the true one; a resample with less has missed that direction


def sample_mean(samples: Array) -> Array:
    """Exact for a constant column, which a plain average is not."""
    return samples[0] + (samples - samples[0]).mean(axis=0)


def sample_loadings(samples: Array) -> Array:
    """The m × n matrix F for which FFᵀ is the sample covariance, over n − 1."""
    return (samples - sample_mean(samples)).T / math.sqrt(len(samples) - 1)


def factor_samples(samples: Array) -> DenseCovariance:
    """The sample covariance, with a factor that is as accurate as the samples are."""
    loadings = sample_loadings(samples)
    return DenseCovariance(loadings @ loadings.T, (loadings, sample_mean(samples)))


def estimate_covariance(samples: Array, estimator: Any = None) -> Array:
    """The sample covariance, or that of `estimator`."""
    return factor_samples(samples).matrix if estimator is None else fit(samples, estimator)[1]


def fit(samples: Array, estimator: Any) -> tuple[Array, Array]:
    """The mean and covariance from a copy of `estimator`: the user's own is left unfitted."""
    unfitted = copy.deepcopy(estimator)
    if type(unfitted).__module__.startswith("sklearn.") and hasattr(unfitted, "store_precision"):
        unfitted.store_precision = False  # inverting the matrix takes longer than estimating it
    fitted = unfitted.fit(samples.copy())
    if not hasattr(fitted, "covariance_"):
        raise InputError(
            f"estimator {type(estimator).__name__} has no fit(X).covariance_. Give a covariance estimator, "
            "such as sklearn.covariance.LedoitWolf()."
        )
    mean, location = sample_mean(samples), getattr(fitted, "location_", None)
    # With assume_centered, location_ is a row of zeros and estimates nothing.
    if location is None or getattr(fitted, "assume_centered", False):
        return mean, fitted.covariance_
    location = np.ravel(location).astype(float)
    if location.shape != mean.shape:
        raise InputError(
            f"estimator {type(estimator).__name__} gave a location_ of {len(location)} numbers for "
            f"{len(mean)} columns. Give an estimator whose location_ has one for each, or that has none."
        )
    return np.where(np.ptp(samples, axis=0) > 0, location, mean), fitted.covariance_


def calibrate(samples: Array, confidence: float, estimator: Any = None, seed: Any = 0) -> tuple[float, float]:
    """Gammas with which the estimated set holds the true distribution with about this probability.

    The bootstrap lets the samples play the truth. Each resample gives a set, and the least gammas with which
    that set holds the samples' own distribution. Both are then cut at one common quantile: the lowest at
    which a share `confidence` of the resamples meets the two together.
    """
    count, gaps = len(samples), np.isnan(samples)
    if gaps.any():
        whole = estimate_with_gaps(samples)
        mean, truth = whole.mean, DenseCovariance(whole.covariance)
    else:
        mean, truth = sample_mean(samples), factor_samples(samples)
    if truth.rank == 0:
        return 0.0, 1.0
    _require_rows(count - int(gaps.sum(axis=0).max()), truth.rank, truth.size)

    shrink = math.sqrt((count - 1) / count)  # the truth's covariance is over n
    batches = _resampled_rows(samples, max(1000, round(20 / (1 - confidence))), seed)
    if estimator is None and not gaps.any():
        whitened = np.ascontiguousarray(truth.whiten((samples - mean).T).T) / shrink
        needed = np.vstack([_least_gammas_of_batch(whitened[batch]) for batch in batches])
    else:
        resamples, spread = (samples[rows] for batch in batches for rows in batch), shrink * truth.factor
        needed = np.array([_least_gammas(resample, estimator, mean, spread) for resample in resamples])

    ascending = np.sort(needed, axis=0)
    places = np.max([np.searchsorted(ascending[:, which], needed[:, which]) for which in (0, 1)], axis=0)
    gamma1, gamma2 = ascending[int(np.quantile(places, confidence, method="higher"))]
    if not np.isfinite(gamma2):
        raise InputError(
            f"{count} rows are too few to calibrate at confidence={confidence:g}: some column, or sum of "
            f"columns, varies in so few of them that {np.isinf(needed[:, 1]).mean():.0%} of the resamples "
            "miss it. Give more rows, lower the confidence, or set gamma1 and gamma2 yourself."
        )
    return float(gamma1), float(gamma2)


def _require_rows(count: int, rank: int, columns: int) -> None:
    # A resample holds 63 % of the rows, and must still span the columns.
    independent = columns if rank == count - 1 else rank  # with so few rows, the rank only counts the rows
    fewest = max(_FEWEST_ROWS, 2 * (independent + 1))
    if count < fewest:
        raise InputError(
            f"{count} rows are too few to calibrate confidence= on {columns} columns. Give at least {fewest} "
            "rows, use fewer columns, or set gamma1 and gamma2 yourself."
        )


def _resampled_rows(samples: Array, draws: int, seed: Any) -> Iterator[NDArray[np.int64]]:
    """The row numbers of each resample, a batch of resamples at a time."""
    generator, step = np.random.default_rng(seed), max(1, _BATCH_ENTRIES // samples.size)
    for start in range(0, draws, step):
        yield np.array(
            [generator.integers(len(samples), size=len(samples)) for _ in range(start, draws)[:step]]
        )


def _least_gammas(resample: Array, estimator: Any, mean: Array, spread: Array) -> tuple[float, float]:
    """Those with which the resample's set holds a distribution of this mean and covariance spread·spreadᵀ."""
    if estimator is not None:
        centre, matrix = fit(resample, estimator)
    elif np.count_nonzero(~np.isnan(resample), axis=0).min() > 1:
        found = estimate_with_gaps(resample, tolerance=1e-3)  # far below the bootstrap's own noise
        centre, matrix = found.mean, found.covariance
    else:
        return math.inf, math.inf
    covariance, moments = DenseCovariance(matrix), np.column_stack([mean - centre, spread])
    whitened = covariance.whiten(moments)
    if covariance.rank < covariance.size:
        outside = np.linalg.norm(covariance.colour(whitened) - moments, axis=1)
        if (outside > 1e-5 * np.linalg.norm(moments, axis=1)).any():
            return math.inf, math.inf
    gram = whitened.T @ whitened
    return gram[0, 0], np.linalg.eigvalsh(gram)[-1]


def _least_gammas_of_batch(resamples: Array) -> Array:
    """The same for sample covariances, a row a resample, where the truth has mean 0 and covariance I."""
    _, count, size = resamples.shape
    shifts = np.ones((1, count)) @ resamples / count
    squares = shifts.mT @ shifts
    covariances = (resamples.mT @ resamples - count * squares) / (count - 1)
    # γ₂ is the inverse of the covariance's least eigenvalue, in units of the second moment I + shift·shiftᵀ.
    length = np.sqrt(1 + shifts @ shifts.mT)
    units = np.eye(size) - squares / (length * (1 + length))
    least = np.linalg.eigvalsh(units @ covariances @ units)[:, 0]
    spans = least > _LEAST_VARIANCE
    needed = np.full((len(resamples), 2), np.inf)
    needed[spans, 0] = (shifts[spans] @ np.linalg.solve(covariances[spans], shifts[spans].mT))[:, 0, 0]
    needed[spans, 1] = 1 / least[spans]
    return needed
