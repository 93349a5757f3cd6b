"""Every distribution on a bounded support, or those of them that have a given mean.

term = min over p of maxₖ aₖ + σ(zₖ − p)        with p = 0 if the mean is unknown
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.breakpoints import BreakpointPieces, Breakpoints
from pyomo_odr.core.sets.dual_pieces import DualPieces, covering, pieces_at, without_tail, witness_by_solving
from pyomo_odr.core.sets.enclosure import enclosure, half_widths
from pyomo_odr.core.sets.entrywise import projected
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.term import AmbiguitySet, Term, Valuation, Written, with_tail


class SupportAmbiguity(AmbiguitySet):
    """Raises as `enclosure` does. Without a mean, a central point of the support stands for it."""

    description = "an UncertaintySet"

    def __init__(self, support: Shape, mean: Array | None) -> None:
        low, high, centre = enclosure(support)
        self.mean, self.knows_mean = centre if mean is None else mean, mean is not None
        self.deviation = half_widths(low, high)
        self.shape = support.around(self.mean, self.deviation)
        # What a solver's multipliers leave of a slope is priced on this box.
        self.enclosure = Shape.box(low, high).around(self.mean, self.deviation)
        self.breakpoints = Breakpoints.of(replace(self.enclosure, region=self.shape.region))
        self.limits_marginals_only = not self.shape.height
        self._bounds = support.low, support.high

    @property
    def region(self) -> Region:
        return self.shape.whole

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        return _Form(builder, term, columns, self)

    def work(self, term: Term) -> float:
        return 100.0 * term.pieces * (self.size + self.shape.region.rows.matrix.nnz)

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        levels, slopes = pieces_at(self._simplest(term), point)
        shape = len(levels), self.shape.height
        length = shape[0] * shape[1] + self.size * self.knows_mean
        if not (np.isfinite(levels).all() and np.isfinite(slopes).all()):
            return None
        if np.shape(witness) != (length,):
            witness = witness_by_solving(term, point, run, self.write)[0] if length else None
        witness = np.zeros(length) if witness is None else np.nan_to_num(witness)
        multipliers, prices = np.split(witness, [shape[0] * shape[1]])
        needs = levels + self._support(slopes - (prices if len(prices) else 0), multipliers.reshape(shape))
        value, threshold = covering(needs, self._simplest(term).tail)
        return Valuation(value, threshold if self.knows_mean else value, witness)

    def project(self, adversary: Distribution, tail: float | None) -> Distribution | None:
        found = projected(self, self.shape, adversary, tail, 0.0 if self.knows_mean else np.inf)
        return None if found is None else replace(found, atoms=np.clip(found.atoms, *self._bounds))

    def _support(self, slopes: Array, multipliers: Array) -> Array:
        if self.breakpoints is not None:
            return self.breakpoints.support(slopes, multipliers)
        paid, turned = self.shape.priced(multipliers)
        return paid + self.enclosure.box_support(slopes + turned)

    def _simplest(self, term: Term) -> Term:
        """With no mean to keep, all the probability goes to the worst outcome: a CVaR is the largest loss."""
        return term if self.knows_mean else without_tail(term)


class _Form(Written):
    def __init__(self, builder: Builder, term: Term, columns: Indices, ambiguity: SupportAmbiguity) -> None:
        self.term, simplest = term, ambiguity._simplest(term)
        self.pieces = pieces = (
            DualPieces(builder, simplest, columns, ambiguity.shape)
            if ambiguity.breakpoints is None
            else BreakpointPieces(builder, simplest, columns, ambiguity.breakpoints, ambiguity.knows_mean)
        )
        builder.put(pieces.levels, columns[term.column], simplest.shares)
        self.prices = builder.variables(len(pieces.entries)) if ambiguity.knows_mean else None
        if self.prices is not None:
            pieces.subtract(self.prices)

    def witness(self, x: Array) -> Array:
        prices = () if self.prices is None else self.pieces.spread_out(x[self.prices])
        return np.r_[self.pieces.witness(x).ravel(), prices]

    def adversary(self, x: Array, dual: Array) -> Distribution:
        found, tail = self.pieces.adversary(dual), self.term.tail
        if tail is None or self.prices is not None:
            return found
        weights = with_tail(np.r_[1.0, found.weights], np.arange(self.term.pieces) > 0, tail)
        return Distribution(weights, found.atoms[np.r_[found.weights.argmax(), : len(found.weights)]])
