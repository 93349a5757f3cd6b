"""A mean and a limit on each entry's variance, with the correlations unknown.

term = min s + √γ₁‖q‖₁ + γ₂ΣⱼQⱼ        where  s ≥ aₖ + Σⱼ (zₖⱼ − qⱼ)²/(4Qⱼ)  for each piece k
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.breakpoints import BreakpointPieces, Breakpoints
from pyomo_odr.core.sets.dual_pieces import (
    DualPieces,
    covering,
    pieces_at,
    reached,
    without_tail,
    witness_by_solving,
)
from pyomo_odr.core.sets.entrywise import projected, standard
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.term import AmbiguitySet, Term, Valuation, Written


class VarianceAmbiguity(AmbiguitySet):
    description = "a MomentSet with variances alone"

    def __init__(self, support: Shape, mean: Array, variance: Array, gamma1: float, gamma2: float) -> None:
        self.mean, self.deviation = mean, np.sqrt(variance) * (gamma2 > 0) * (support.low < support.high)
        self.drift, self.gamma2 = min(gamma1, gamma2) ** 0.5, gamma2  # how far each mean may move
        self.shape = support.around(mean, self.deviation)
        self.limits_marginals_only = not self.shape.height
        self._bounds = np.minimum(support.low, mean), np.maximum(support.high, mean)

    @property
    def region(self) -> Region:
        return self.shape.whole

    def second_moments(self, directions: sp.csr_array) -> Array:
        return self.gamma2 * (abs(directions) @ self.deviation) ** 2

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        if self._is_separable(term):
            return _TailMeans(builder, term, columns, self)
        return _Cones(builder, term, columns, self)

    def work(self, term: Term) -> float:
        return 100.0 * term.pieces * (term.pieces * self.size + self.shape.region.rows.matrix.nnz)

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        levels, slopes = pieces_at(term, point)
        if not (np.isfinite(levels).all() and np.isfinite(slopes).all()):
            return None
        if self._is_separable(term):
            value = (term.tail or 1.0) * float(
                levels[-1] + self.tail_means(term.tail).box_support(slopes[-1])
            )
            return Valuation(value, value, np.zeros(0))
        shape = term.pieces, self.shape.height
        if np.shape(witness) != (2 * self.size + shape[0] * shape[1],):
            witness = witness_by_solving(term, point, run, functools.partial(_Cones, ambiguity=self))[0]
        if witness is None or not np.isfinite(witness).all():
            return None
        linear, quadratic, multipliers = np.split(witness, [self.size, 2 * self.size])
        paid, turned = self.shape.priced(multipliers.reshape(shape))
        slopes, found = slopes + turned - linear, []
        used = slopes.any(axis=0)
        slopes, low, high = slopes[:, used], self.shape.low[used], self.shape.high[used]
        # Any curvature gives a true value, and a little more may make up for a solver's errors.
        for extra in np.logspace(-14, -4, 11):
            curvature = np.maximum(quadratic[used], 0) + extra
            farthest = np.clip(slopes / (2 * curvature), low, high)
            needs = levels + paid + (farthest * (slopes - curvature * farthest)).sum(axis=1)
            value, threshold = covering(needs, term.tail)
            found.append(
                (value + self.gamma2 * curvature.sum() + self.drift * np.abs(linear).sum(), threshold)
            )
        return Valuation(*min(found), witness)

    def project(self, adversary: Distribution, tail: float | None) -> Distribution | None:
        found = projected(self, self.shape, adversary, tail, self.drift, self.gamma2)
        return None if found is None else replace(found, atoms=np.clip(found.atoms, *self._bounds))

    def tail_means(self, tail: float | None) -> Shape:
        """The box of the means that the entries can have within an event of this probability."""
        tail, low, high = tail or 1.0, self.shape.low, self.shape.high
        drift = min(self.drift, (tail * self.gamma2) ** 0.5)
        free = drift + ((1 - tail) / tail * max(self.gamma2 - drift**2, 0)) ** 0.5

        def farthest(ahead: Array, behind: Array) -> Array:
            """The rest of the probability must make up the mean, from no farther than the other bound."""
            balanced = (self.drift + (1 - tail) * behind) / tail if tail < 1 else np.inf
            return np.minimum(np.minimum(free, ahead), balanced)

        return Shape.box(-farthest(-low, high), farthest(high, -low))

    def _is_separable(self, term: Term) -> bool:
        """Whether it is one loss on a box, so that each entry does its worst alone."""
        if len(term.loss.levels) > 1:
            return False
        return not (self.shape.height and len(self.shape.near(reached(term))[1]))


class _Cones(Written):
    """A cone of three entries for each piece and entry. It holds √share·(z − q), and share·quotient."""

    def __init__(self, builder: Builder, term: Term, columns: Indices, ambiguity: VarianceAmbiguity) -> None:
        self.pieces = pieces = DualPieces(builder, term, columns, ambiguity.shape)
        shares, size = term.shares, len(pieces.entries)
        cover, self.linear, self.quadratic = builder.variables(), *builder.variables(2, size)
        rests, quotients = builder.variables(2, term.pieces, size)
        builder.put(pieces.levels, cover, shares)
        builder.put(pieces.levels[:, None], quotients, -1.0)
        pieces.subtract(self.linear)
        builder.put(pieces.slopes, rests, np.sqrt(shares)[:, None])
        cones = builder.rows(Cone.SECOND_ORDER, np.zeros((term.pieces, size, 3)))
        builder.put(cones[..., :2], self.quadratic[:, None])
        builder.put(cones[..., :2], quotients[..., None], [1.0, -1.0])
        builder.put(cones[..., 2], rests)

        total = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
        builder.put(total, [columns[term.column], cover], [1.0, -1.0])
        builder.put(total, self.quadratic, -ambiguity.gamma2)
        if ambiguity.drift:
            sizes, sides = builder.variables(size), builder.rows(Cone.NONNEGATIVE, np.zeros((2, size)))
            builder.put(sides, sizes)
            builder.put(sides, self.linear, [[1.0], [-1.0]])
            builder.put(total, sizes, -ambiguity.drift)

    def witness(self, x: Array) -> Array:
        moments = self.pieces.spread_out(x[np.array([self.linear, self.quadratic])])
        return np.r_[moments.ravel(), self.pieces.witness(x).ravel()]

    def adversary(self, x: Array, dual: Array) -> Distribution:
        return self.pieces.adversary(dual)


class _TailMeans(Written):
    """The CVaR of one loss is its largest value on the box of tail means, which takes linear rows alone."""

    def __init__(self, builder: Builder, term: Term, columns: Indices, ambiguity: VarianceAmbiguity) -> None:
        self.ambiguity, self.tail, loss = ambiguity, term.tail, without_tail(term)
        corners = Breakpoints.of(ambiguity.tail_means(term.tail))
        assert corners is not None
        self.pieces = BreakpointPieces(builder, loss, columns, corners)
        builder.put(self.pieces.levels, columns[term.column], loss.shares)

    def witness(self, x: Array) -> Array:
        return np.zeros(0)

    def adversary(self, x: Array, dual: Array) -> Distribution:
        ambiguity, tail, found = self.ambiguity, self.tail, self.pieces.adversary(dual)
        if tail is None:
            return found
        inside = standard(ambiguity, found.atoms[0])
        outside = (np.clip(tail * inside, -ambiguity.drift, ambiguity.drift) - tail * inside) / (1 - tail)
        atoms = ambiguity.mean + ambiguity.deviation * np.array([outside, inside])
        return Distribution(np.array([1 - tail, tail]), atoms)
