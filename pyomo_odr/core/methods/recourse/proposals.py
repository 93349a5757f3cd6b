"""Ways to propose ever worse distributions for a term. Only what lies in its set proves anything."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.outcome import Distribution

Reader = Callable[[Array, Array], Distribution | None]  # of a program's solution and its dual

SECONDS_A_ROUND = 2.0  # estimated, of linear programs


class Proposal(abc.ABC):
    balanced = False  # whether its weights already make the point the best response to it
    most_rounds = 40

    def __init__(self, pricer: Pricer) -> None:
        self.pricer, self.term, self.random = pricer, pricer.term, np.random.default_rng(0)

    @abc.abstractmethod
    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        """Learn from the second stage at the point, and from the last distribution, as it was priced."""

    def write(self, builder: Builder, columns: Indices, point: Array) -> Reader | None:
        """A model of the term, if it has one, whose solution gives the next point and distribution."""
        return None

    def first_pieces(
        self, point: Array, outcomes: Array, shifts: Array | None = None
    ) -> tuple[Pieces, Array]:
        """Pieces at the outcomes, and weights. A CVaR has them all in its tail, and one more outside it."""
        pricer, tail, count = self.pricer, self.term.tail, len(outcomes)
        if tail is None:
            return pricer.at(point, outcomes, shifts=shifts)[0], np.full(count, 1 / count)
        low = point.copy()
        low[self.term.threshold] -= 1e6 * (1 + abs(point[self.term.threshold]))
        pieces = pricer.at(low, outcomes, shifts=shifts)[0]
        pieces = replace(pieces, outer=np.maximum(pieces.outer, 1))
        outside = replace(pieces[np.zeros(1, np.intp)], outer=np.zeros(1, np.intp))
        return pieces + outside, np.r_[np.full(count, tail / count), 1 - tail]
