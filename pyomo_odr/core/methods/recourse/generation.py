"""Generate pieces on any set: solve with those in hand, and price the second stage near the worst atoms."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, selection
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.sampled import ball_of
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.methods.recourse.proposals import SECONDS_A_ROUND, Proposal, Reader
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.term import Term

_MOST_SLOPES = 1e4  # pieces times entries times samples
_NEAR, _FAR = 3.0, 30.0  # in deviations
_SLIVER = 1e-4  # of a sample's weight


class Generation(Proposal):
    def __init__(self, pricer: Pricer) -> None:
        super().__init__(pricer)
        samples = self.term.ambiguity.samples
        self.balanced, self.most_rounds = samples is None, 40 if samples is None else 4
        self.most = int(
            np.clip(
                _MOST_SLOPES / self.term.ambiguity.size / (1 if samples is None else len(samples)), 4, 100
            )
        )
        self.count = int(np.clip(SECONDS_A_ROUND / 4 / pricer.seconds_each, 4, max(self.most // 4, 4)))
        self.pieces: Pieces | None = None

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        pricer, region, size = self.pricer, self.pricer.stage.region, self.term.ambiguity.size
        near = np.zeros((self.count, size))
        if last is not None:
            near = pricer.stage.standard(
                last.atoms[self.random.choice(len(last.weights), self.count, p=last.weights)]
            )
        noise = self.random.normal(size=near.shape) * self.random.uniform(0, 1.5, (self.count, 1))
        found = self.first_pieces(point, near + noise)[0]
        if last is not None:
            heaviest = np.argsort(-last.weights, kind="stable")[: self.count]
            found = self.first_pieces(point, pricer.stage.standard(last.atoms[heaviest]))[0] + found
        for radius in _NEAR, _FAR:  # climb along the edge of the support
            edge = pricer.extremes(point, self.count // 4, radius, self.random)
            for _ in range(2 if len(edge) else 0):
                further = region.within(radius).farthest(
                    pricer.slopes(self.first_pieces(point, edge)[0], point), pricer.run
                )
                edge = edge if further is None else further
            found = self.first_pieces(point, edge)[0] + found if len(edge) else found
        together = found if self.pieces is None else self.pieces + found
        self.pieces = together[np.sort(pricer.distinct(together)[1])[: self.most]]
        if self.term.tail is not None:
            self.pieces = self.pieces[self.pieces.outer > 0]
        return None

    def write(self, builder: Builder, columns: Indices, point: Array) -> Reader:
        term, stage, pieces = self.term, self.pricer.stage, self.pieces
        assert pieces is not None
        own = pieces.outer - (term.tail is not None)
        rows = stage.pieces[own] + stage.priced_needs.combined(pieces.prices * stage.multiples[own, None])
        inner = Term(term.name, term.ambiguity, stage.maximum(rows), term.column, term.threshold, term.tail)
        written = inner.write(builder, columns)

        def read(x: Array, dual: Array) -> Distribution | None:
            adversary = written.adversary(x, dual)
            found = None if adversary is None else term.ambiguity.project(adversary, term.tail)
            if found is None:
                return None
            found = _sent_far(term, found)
            used = found.weights > 0
            position = found.piece_of_atom[used] - (term.tail is not None)  # −1 is outside a CVaR's tail
            shares = np.bincount(position + 1, found.weights[used], len(pieces) + 1)[1:]
            kept = np.argsort(-shares, kind="stable")[
                : min(np.count_nonzero(shares > 1e-6 * shares.sum()), 2 * self.most // 3)
            ]
            self.pieces = pieces[kept]
            outer = np.where(position < 0, 0, pieces.outer[position])
            return _merged(found.weights[used], found.atoms[used], Pieces(outer, pieces.prices[position]))

        return read


def _merged(weights: Array, atoms: Array, pieces: Pieces) -> Distribution:
    """Equal atoms become one, with the mean of their prices."""
    _, first, position = np.unique(np.c_[pieces.outer, atoms], axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(position, weights).astype(float)
    shares = selection(position, len(first)).scaled(weights / totals[position]).matrix.T
    return Distribution(totals, atoms[first], pieces.outer[first], shares @ pieces.prices)


def _sent_far(term: Term, found: Distribution) -> Distribution:
    """Around samples, spend the whole radius on a sliver of weight, if the support lets it go far enough.

    A short move may owe its gain to a piece that is missing from the model. A long one gains the full slope.
    """
    ball, ambiguity = ball_of(term), term.ambiguity
    if ball is None or ambiguity.samples is None or not ball.radius:
        return found
    weights, count = found.weights, len(ball.points)
    origins = np.minimum((count * (np.cumsum(weights) - weights / 2)).astype(np.intp), count - 1)
    atoms = ambiguity.samples[origins]
    moves = (found.atoms - atoms) / np.where(ambiguity.deviation > 0, ambiguity.deviation, np.inf)
    lengths = ball.lengths(moves)
    main = int(np.argmax(weights * lengths))
    sliver, start = min(weights[main], _SLIVER / count * (term.tail or 1.0)), ball.points[origins[main]]
    if not sliver * lengths[main] > 0:
        return found
    move = (
        ball.shape.pulled_inside((start + moves[main] * ball.radius / (sliver * lengths[main]))[None]) - start
    )
    if sliver * ball.lengths(move)[0] < 0.999 * ball.radius:
        return found
    weights = np.insert(weights, main, sliver)
    weights[main + 1] -= sliver
    atoms = np.insert(atoms, main, atoms[main] + move[0] * ambiguity.deviation, axis=0)
    pieces = np.insert(found.piece_of_atom, main, found.piece_of_atom[main])
    return ambiguity.project(Distribution(weights, atoms, pieces), term.tail) or found
