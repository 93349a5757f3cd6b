"""The outcome in a set's support at which a loss is largest, with the first stage at a fixed point."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.losses.two_stage import TwoStage
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import AmbiguitySet

_RADIUS = 1e3  # in deviations: where the support is unbounded, the search stops here
_STARTS, _STEPS, _STEP = 8, 4, 1e-3


class Largest(NamedTuple):
    outcome: Array
    attained: float
    limit: float  # no outcome gives more; infinite where that is not proven


def largest_loss(loss: TwoStage, ambiguity: AmbiguitySet, point: Array, run: Run) -> Largest:
    """Exact for a maximum of pieces. A sum of maxima is NP-hard to maximise, and gets a local search."""

    def farthest(slopes: Array, radius: float | None) -> Array | None:
        region = ambiguity.region if radius is None else ambiguity.region.within(radius)
        found = region.farthest(slopes * ambiguity.deviation, run)
        if found is None or not np.isfinite(found).all():
            return None
        return ambiguity.mean + found * ambiguity.deviation

    exact = not len(loss.cost)
    slopes = loss.pieces.at(point)[1].toarray()
    if not exact:
        slopes = np.random.default_rng(0).normal(size=(_STARTS, ambiguity.size))
    outcomes = ambiguity.mean[None]
    for _ in range(1 if exact else _STEPS):
        found = farthest(slopes, None)
        if found is None:
            exact, found = False, farthest(slopes, _RADIUS)
        if found is None:
            break
        outcomes = np.vstack([outcomes, found])
        if len(loss.cost):
            slopes = np.array([_slope_at(loss, point, each, ambiguity.deviation) for each in found])
    losses = loss.responses(point, outcomes)[0]
    best = int(np.argmax(losses))
    return Largest(outcomes[best], float(losses[best]), float(losses[best]) if exact else math.inf)


def _slope_at(loss: TwoStage, point: Array, outcome: Array, deviation: Array) -> Array:
    steps = _STEP * np.where(deviation > 0, deviation, 1.0)
    losses = loss.responses(point, np.vstack([outcome, outcome + np.diag(steps)]))[0]
    return (losses[1:] - losses[0]) / steps
