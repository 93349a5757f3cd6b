"""A mean and a covariance from columns with gaps, by maximum likelihood under a normal distribution.

Where histories are nested, each group of columns is regressed on the longer ones, as in Stambaugh's method,
and that is the answer. Any other gap is filled with its expectation, and the regressions are repeated (EM).
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg as la

from pyomo_odr.backends.program import Array

_MOST_ITERATIONS = 500
_JITTER = 1e-11  # keeps twin columns solvable; variances are near 1 here


@dataclass(frozen=True)
class Estimate:
    mean: Array
    covariance: Array  # positive semidefinite; complete columns keep their sample covariance, over n − 1
    shrunk: list[int]  # the columns too short to regress on all longer ones without a prior
    converged: bool


def estimate_with_gaps(samples: Array, tolerance: float = 1e-9) -> Estimate:
    """NaN marks a gap. Every column needs two values."""
    samples = samples[~np.isnan(samples).all(axis=1)]
    counts, low = np.count_nonzero(~np.isnan(samples), axis=0), np.nanmin(samples, axis=0)
    mean, scale = low + np.nanmean(samples - low, axis=0), np.nanstd(samples - low, axis=0)
    covariance = np.zeros((len(mean), len(mean)))
    order = np.array([at for at in np.argsort(-counts, kind="stable") if scale[at] > 0], dtype=int)
    if not len(order):
        return Estimate(mean, covariance, [], True)

    model = _Regressions((samples[:, order] - mean[order]) / scale[order])
    centre, root, converged = np.zeros(len(order)), np.eye(len(order)), False
    for _ in range(_MOST_ITERATIONS):
        before = np.c_[centre, root @ root.T]
        centre, root = model.step(centre, root)
        if converged := not model.holes or np.abs(np.c_[centre, root @ root.T] - before).max() < tolerance:
            break
    root = root * scale[order, None] * np.sqrt(len(samples) / (len(samples) - 1))
    mean[order] += centre * scale[order]
    covariance[np.ix_(order, order)] = root @ root.T
    return Estimate(mean, covariance, order[model.short].tolist(), bool(converged))


class _Regressions:
    """For standardised columns, longest first. A row's depth is one more than its last observed column."""

    def __init__(self, values: Array) -> None:
        seen, size = ~np.isnan(values), values.shape[1]
        self.values = np.nan_to_num(values)
        self.depths = (seen * np.arange(1, size + 1)).max(axis=1)
        patterns: dict[tuple[int, ...], list[int]] = {}
        for row, depth in enumerate(self.depths.tolist()):
            if len(gaps := np.flatnonzero(~seen[row, :depth])):
                patterns.setdefault((depth, *gaps.tolist()), []).append(row)
        self.holes = [(depth, np.array(gaps), np.array(rows)) for (depth, *gaps), rows in patterns.items()]

        # With few rows in common, a regression fits exactly and the likelihood has no maximum. Imaginary rows
        # of uncorrelated values then make up the number.
        counts, wanted = seen.sum(axis=0), 2 * np.arange(1, size + 1)
        overlaps = np.logical_and.accumulate(seen, axis=1).sum(axis=0)
        complete = int(np.count_nonzero(counts == len(values)))
        needy = (overlaps < wanted) & (np.arange(size) >= complete)
        self.prior_rows = np.where(needy, np.maximum(wanted - counts, 1), 0)
        self.short = np.flatnonzero(needy & (counts < wanted))
        ends = sorted({0, complete, *self.depths.tolist()})
        self.groups = list(pairwise(ends))

    def step(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """The next mean, and a lower triangular root of the next covariance."""
        values, unseen = self._expected(mean, root)
        size = len(mean)
        moments, fits = np.zeros((size + 1, size + 1)), []  # of (1, ξ), over the rows that are deep enough
        for start, end in reversed(self.groups):
            rows = self.depths == end
            joining = np.c_[np.ones(rows.sum()), values[rows, :end]]
            moments = moments[: end + 1, : end + 1] + joining.T @ joining
            for gaps, covariance in unseen.get(end, ()):
                moments[np.ix_(gaps + 1, gaps + 1)] += covariance
            fits.append(_regress(moments, start, self.prior_rows[start:end].max()))
        mean, root = np.zeros(size), np.zeros((size, size))
        for (start, end), (intercept, slopes, residual) in zip(self.groups, reversed(fits), strict=True):
            mean[start:end] = intercept + slopes @ mean[:start]
            root[start:end, :start], root[start:end, start:end] = slopes @ root[:start, :start], residual
        return mean, root

    def _expected(self, mean: Array, root: Array) -> tuple[Array, dict[int, list[tuple[np.ndarray, Array]]]]:
        """The values with each hole's expectation, and by depth the covariance that those leave out."""
        values, unseen = self.values.copy(), dict[int, list[tuple[np.ndarray, Array]]]()
        if not self.holes:
            return values, unseen
        whitener = la.solve_triangular(root, np.eye(len(mean)), lower=True, check_finite=False)
        for depth, gaps, rows in self.holes:
            known = values[rows, :depth] - mean[:depth]
            known[:, gaps] = 0
            q, r = np.linalg.qr(whitener[:depth, gaps])
            spread = np.linalg.inv(r)
            values[rows[:, None], gaps] = mean[gaps] - known @ whitener[:depth, :depth].T @ q @ spread.T
            unseen.setdefault(depth, []).append((gaps, len(rows) * spread @ spread.T))
        return values, unseen


def _regress(moments: Array, start: int, prior_rows: int) -> tuple[Array, Array, Array]:
    """The intercepts, slopes and a root of the residual covariance of the columns from `start` on."""
    count, mean = moments[0, 0], moments[0, 1:] / moments[0, 0]
    scatter = (
        moments[1:, 1:] - count * np.outer(mean, mean) + (prior_rows + _JITTER * count) * np.eye(len(mean))
    )
    root = np.linalg.cholesky(scatter / (count + prior_rows))
    slopes = np.zeros((len(mean) - start, start))
    if start:
        slopes = la.solve_triangular(
            root[:start, :start], root[start:, :start].T, lower=True, trans="T", check_finite=False
        ).T
    return mean[start:] - slopes @ mean[:start], slopes, root[start:, start:]
