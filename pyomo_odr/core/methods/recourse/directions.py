"""Directions for a decision rule: the normals of the kinks that outcomes cross most often."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.recourse.pricing import Pricer

_STEP = 0.3  # between two outcomes, in deviations
_SECONDS = 1.0  # estimated


def frequent_kinks(pricer: Pricer, point: Array) -> Array:
    """At most as many as the stage has entries, beyond those along a single entry."""
    stage, ambiguity, random = pricer.stage, pricer.term.ambiguity, np.random.default_rng(0)
    size, count = (
        len(stage.centre),
        int(np.clip(_SECONDS / 2 / pricer.seconds_each, 20, 40 * len(stage.entries))),
    )
    outcomes = random.normal(size=(count, size))
    if ambiguity.moments is not None:
        covariance = ambiguity.moments.covariance
        outcomes = stage.standard(
            stage.centre + covariance.colour(random.normal(size=(covariance.width, count))).T
        )
    pairs = np.stack([outcomes, outcomes + _STEP * random.normal(size=outcomes.shape) / size**0.25], axis=1)
    pieces, costs = pricer.at(point, pairs.reshape(-1, size))
    slopes = pieces.prices @ stage.priced_needs.at(point)[1]
    kinks = (slopes[1::2] - slopes[::2])[np.isfinite(costs).reshape(-1, 2).all(axis=1)]
    kinks[np.abs(kinks) <= 1e-7 * np.abs(slopes).max(initial=0)] = 0.0
    kinks = kinks[np.count_nonzero(kinks, axis=1) > 1]
    lengths = np.linalg.norm(kinks, axis=1)
    kinks /= (lengths * np.sign(kinks[np.arange(len(kinks)), (kinks != 0).argmax(axis=1)]))[:, None]
    _, first, position = np.unique(kinks.round(6) + 0.0, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(position, lengths) * (np.bincount(position) > 1)
    return kinks[
        first[np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), len(stage.entries))]]
    ]
