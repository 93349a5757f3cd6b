"""The numbers of a Wasserstein ball."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.sets.shape import Shape


@dataclass(frozen=True, eq=False)
class Ball:
    """The samples and the support are standardised, but distances are in the user's units."""

    points: Array  # N × m
    shape: Shape
    deviation: Array
    radius: float
    norm: float

    def lengths(self, moves: Array) -> Array:
        """Of standardised moves, along the last axis."""
        return np.linalg.norm(moves * self.deviation, self.norm, axis=-1)

    def steepness(self, slopes: Array) -> Array:
        """The dual norms of slopes per deviation, along the last axis."""
        dual = {1.0: math.inf, 2.0: 2, math.inf: 1}[self.norm]
        return np.linalg.norm(slopes / np.where(self.deviation > 0, self.deviation, np.inf), dual, axis=-1)
