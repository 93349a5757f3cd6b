"""Choose the radius of a Wasserstein ball by resampling. Arrays only."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pyomo_odr.backends.program import Array

FEWEST_ROWS = 10
_LARGEST_PART = 128  # rows; matching two parts takes cubic time
_METRICS = {1.0: "cityblock", 2.0: "euclidean", math.inf: "chebyshev"}


def calibrate_radius(samples: Array, confidence: float, norm: float, seed: Any = 0) -> float:
    """A radius that reaches from the samples to their true distribution with at least this probability.

    The bootstrap would understate that distance in many dimensions, since a resample repeats the very rows.
    So take the distance between two random parts with no row in common. It falls like size^−rate, where the
    rate is ½ on a line and nears 0 in many dimensions; smaller parts tell the rate. Two parts lie farther
    from each other than from the truth, by about 2^rate. That margin is needed: in many dimensions the
    distance hardly varies, so a radius that is 2 % short almost never reaches.
    """
    count, generator = len(samples), np.random.default_rng(seed)
    large = min(count // 2, _LARGEST_PART)
    small, draws = max(large // 4, 2), max(300, round(5 / (1 - confidence)))
    near, far = (_distances(samples, size, norm, draws, generator) for size in (large, small))
    if not (near.any() and far.any()):
        return float(_distances(samples, count // 2, norm, 1, generator)[0])
    rate = np.clip(math.log(far.mean() / near.mean()) / math.log(large / small), 0.0, 0.5)
    return float(np.quantile(near, confidence, method="higher") * (large / count) ** rate)


def _distances(samples: Array, size: int, norm: float, draws: int, generator: np.random.Generator) -> Array:
    """The Wasserstein distances between random pairs of parts."""
    distances = np.empty(draws)
    for draw in range(draws):
        one, other = samples[generator.choice(len(samples), (2, size), replace=False)]
        costs = cdist(one, other, _METRICS[norm])
        distances[draw] = costs[linear_sum_assignment(costs)].mean()
    return distances
