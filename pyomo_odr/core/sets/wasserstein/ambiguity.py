"""A Wasserstein ball, behind the seam of sets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.dual_pieces import pieces_at, witness_by_solving
from pyomo_odr.core.sets.entrywise import standard
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.sets.wasserstein.ball import Ball
from pyomo_odr.core.sets.wasserstein.form import TransportForm, sharing_is_exact
from pyomo_odr.core.term import AmbiguitySet, Term, Valuation, Written


class WassersteinAmbiguity(AmbiguitySet):
    description = "a WassersteinSet"
    samples: Array

    def __init__(self, support: Shape, samples: Array, radius: float, norm: float) -> None:
        self.samples, self.mean = samples, samples[0] + (samples - samples[0]).mean(axis=0)
        # An entry that the samples hold constant can still move, and a robust row must allow for that.
        deviation = np.sqrt(np.square(samples - self.mean).mean(axis=0)) + radius
        deviation = np.where(deviation > 0, deviation, np.where(self.mean != 0, np.abs(self.mean), 1.0))
        self.deviation = np.clip(support.high - support.low, 0, deviation)
        shape = support.around(self.mean, self.deviation)
        self.ball = Ball(standard(self, samples), shape, self.deviation, radius, norm)
        self._bounds = (
            np.minimum(support.low, samples.min(axis=0)),
            np.maximum(support.high, samples.max(axis=0)),
        )

    @property
    def region(self) -> Region:
        return self.ball.shape.whole

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        return TransportForm(builder, term, columns, self.ball, own=True)

    def work(self, term: Term) -> float:
        pairs = len(self.samples) * len(term.loss.levels)
        each = 1 if sharing_is_exact(self.ball, term) else 30
        return float(each * pairs * (self.size + self.ball.shape.height) * (self.size + 50))

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        ball, (levels, slopes) = self.ball, pieces_at(term, point)
        if not (np.isfinite(levels).all() and np.isfinite(slopes).all()):
            return None
        line = ball.shape.height + self.size
        lengths = [(1 + term.pieces * count * line,) for count in (1, len(self.samples))]
        limited = ball.radius > 0 and not ball.shape.is_everything
        if limited and np.shape(witness) not in (*lengths, (0,)):
            witness = witness_by_solving(term, point, run, self.write)[0]
        found = [self._valued(term.tail, levels + ball.points @ slopes.T, ball.steepness(slopes).max())]
        if limited and np.shape(witness) in lengths and np.isfinite(witness).all():
            lines = witness[1:].reshape(term.pieces, -1, line)
            # What a solver leaves of a slope above λ is paid for by a higher λ, or else by the box.
            for price in np.inf, max(witness[0], 0.0):
                parts = [self._priced(*piece, price) for piece in zip(slopes, lines, strict=True)]
                needs = levels + np.column_stack([gains for gains, _ in parts])
                found.append(self._valued(term.tail, needs, max(steepest for _, steepest in parts)))
        return Valuation(*min(found), np.zeros(0) if witness is None else witness)

    def _priced(self, slope: Array, lines: Array, price: float) -> tuple[Array, float]:
        """What one piece gains at each sample, and the least λ that goes with that."""
        ball, shape = self.ball, self.ball.shape
        paid, turned = shape.priced(lines[:, : shape.height])
        rest = slope + turned - lines[:, shape.height :]
        if ball.norm == 1:
            limit = np.where(self.deviation > 0, price, 0.0) * self.deviation
            rest = np.clip(rest, -limit, limit)
        elif price < np.inf:
            rest = rest * np.minimum(1, price / np.maximum(ball.steepness(rest), 1e-100))[:, None]
        boxed = slope + turned - rest
        boxed = np.where(np.isfinite(np.where(boxed > 0, shape.high, shape.low)), boxed, 0.0)
        rest = slope + turned - boxed
        gains = (
            paid + shape.box_support(boxed) + np.einsum("ij,ij->i", *np.broadcast_arrays(rest, ball.points))
        )
        return gains, float(ball.steepness(rest).max())

    def _valued(self, tail: float | None, needs: Array, price: float) -> tuple[float, float]:
        """The value and the threshold, from each sample's need for each piece."""
        transport = self.ball.radius * price
        if tail is None:
            return float(needs.max(axis=1).mean() + transport), 0.0
        losses = tail * needs[:, 1:].max(axis=1)
        rank = len(losses) - 1 - int(tail * len(losses))
        threshold = float(np.partition(losses, rank)[rank])
        return float(threshold + np.maximum(losses - threshold, 0).mean() / tail + transport), threshold

    def project(self, adversary: Distribution, tail: float | None) -> Distribution | None:
        """The atoms must come sample by sample, so that their weights tell which sample each came from."""
        ball, count, given = self.ball, len(self.samples), np.maximum(adversary.weights, 0)
        if adversary.atoms.shape[1] != self.size or not (
            given.sum() > 0 and np.isfinite(adversary.atoms).all()
        ):
            return None
        given = given / given.sum()
        origins = np.minimum((count * (np.cumsum(given) - given / 2)).astype(np.intp), count - 1)
        if not np.bincount(origins, given, count).all():
            return None
        weights = given / (count * np.bincount(origins, given)[origins])
        if tail is not None:
            weights = _with_full_tail(weights, origins, adversary.piece_of_atom > 0, tail)
        moves = (adversary.atoms - self.samples[origins]) / np.where(
            self.deviation > 0, self.deviation, np.inf
        )
        moves *= np.divide(given, weights, out=np.ones(len(given)), where=weights > given)[:, None]
        moved = np.flatnonzero(moves.any(axis=1))
        starts = ball.points[origins[moved]]
        moves[moved] = ball.shape.pulled_inside(starts + moves[moved]) - starts
        moves *= min(1.0, ball.radius / max(weights @ ball.lengths(moves), 1e-300))
        atoms = np.clip(self.samples[origins] + moves * self.deviation, *self._bounds)
        return replace(adversary, weights=weights, atoms=atoms)


def _with_full_tail(weights: Array, origins: Indices, in_tail: Mask, tail: float) -> Array:
    """Shift weight within the samples until the tail has its share, if it lacks any and they can."""

    def tilted(logarithm: float) -> Array:
        scaled = weights * np.where(in_tail, np.exp(logarithm), 1.0)
        return scaled / ((origins[-1] + 1) * np.bincount(origins, scaled)[origins])

    def surplus(logarithm: float) -> float:
        return float(tilted(logarithm)[in_tail].sum() / tail - (1 - 2e-13))

    if surplus(0.0) >= 0 or surplus(300.0) < 0:
        return weights
    return tilted(brentq(surplus, 0.0, 300.0, xtol=1e-14, maxiter=200, disp=False))
