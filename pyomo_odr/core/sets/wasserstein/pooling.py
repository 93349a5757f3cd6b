"""Which samples need rows of their own: those near a kink of the loss. The others are pooled by piece."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Pooling:
    """`needs` is always samples × pieces, at some solution."""

    piece: Indices  # that each sample is pooled by
    alone: Mask

    @classmethod
    def at(cls, needs: Array, count: int, tail: float | None) -> Pooling:
        """With so many samples alone. A CVaR's threshold is first moved to where it suits them all."""
        if tail is not None:
            outside = needs[:, 0] + np.quantile(needs[:, 1:].max(axis=1) - needs[:, 0], 1 - tail)
            needs = np.c_[outside, needs[:, 1:]]
        return cls(needs.argmax(axis=1), np.zeros(len(needs), bool)).refined(needs, count)

    @property
    def cell(self) -> Indices:
        marks = np.where(self.alone, -1 - np.arange(len(self.alone)), self.piece)
        return np.unique(marks, return_inverse=True)[1]

    def holds(self, needs: Array) -> bool:
        """Whether the pooling has cost that solution nothing."""
        return bool(self._leads(needs).min() >= -_ROUNDING * np.abs(needs).max())

    def refined(self, needs: Array, count: int) -> Pooling:
        """With so many more samples alone: those whose piece lies farthest behind, or least ahead."""
        alone = self.alone.copy()
        alone[np.argsort(self._leads(needs), kind="stable")[:count]] = True
        return Pooling(self.piece, alone)

    def misplaced(self, needs: Array) -> int:
        return int(np.count_nonzero(self._leads(needs) < 0))

    def _leads(self, needs: Array) -> Array:
        own = np.arange(needs.shape[1]) == self.piece[:, None]
        return np.where(self.alone, np.inf, needs[own] - np.where(own, -np.inf, needs).max(axis=1))
