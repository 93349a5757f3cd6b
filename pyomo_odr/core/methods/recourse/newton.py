"""Generate pieces on a moment set, and weigh them by Newton's method.

For given weights, the best atoms have a closed form, and what they attain is concave in the weights. One
second-order cone holds its quadratic model, where the exact form would have a PSD cone for each piece.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, entries_of
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.whitening import Whitening
from pyomo_odr.core.methods.recourse.majorant import Majorant, best_atoms
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.methods.recourse.proposals import SECONDS_A_ROUND, Proposal, Reader
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import with_tail

MOST_WIDTH = 50
_MOST_PIECES = 500
_MOST_MOVING = 400  # variables in the slopes whose curvature is modelled
_NOISE, _FAR = 0.8, 50.0  # in deviations
_CLIMBS, _FITS = 3, 25
_STEPS = 1.0, 0.85, 0.5, 0.25, 0.1


class Newton(Proposal):
    balanced = True

    def __init__(self, pricer: Pricer, moments: Moments, whitening: Whitening) -> None:
        super().__init__(pricer)
        self.whitening, self.moments = whitening, moments
        self.count = int(
            np.clip(SECONDS_A_ROUND / _CLIMBS / pricer.seconds_each, 20, 20 + 6 * whitening.width)
        )
        self.pieces: Pieces
        self.weights: Array = np.zeros(0)
        self.damping = 1.0  # of the Hessian
        self.multipliers = np.zeros((0, len(whitening.slack)))

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        """Add the pieces found by climbing from near the present atoms."""
        pricer, whitening = self.pricer, self.whitening
        if not len(self.weights):
            self._start(point)
        majorant, atoms = self._fit(point)
        lengths = np.square(atoms).sum(axis=1) / whitening.width
        chances = self.weights * (lengths + 0.1 * self.moments.gamma2)
        parents = self.random.choice(len(atoms), self.count, p=chances / chances.sum())
        noise = _NOISE * np.sqrt(np.maximum(lengths[parents], self.moments.gamma2))
        noise *= self.random.uniform(0.5, 1.5, self.count)
        noise[::6] *= 20 ** self.random.random(len(noise[::6]))  # a rare piece may lie far out
        trial = atoms[parents] + noise[:, None] * self.random.normal(size=(self.count, whitening.width))
        far = _FAR * (self.moments.gamma2 * whitening.width / (self.term.tail or 1.0)) ** 0.5
        found = self.pieces[:0]
        for _ in range(_CLIMBS):
            trial *= far / np.maximum(np.linalg.norm(trial, axis=1, keepdims=True), far)
            climbed = pricer.distinct(pricer.at(point, trial @ whitening.factor.T)[0])[0]
            trial = self._touching(majorant, climbed, point)
            found = climbed + found if len(found) + len(climbed) <= self.count else climbed
        self.pieces, first, position = pricer.distinct(self.pieces + found)
        weights = np.bincount(position, np.pad(self.weights, (0, len(found)))).astype(float)
        self.multipliers = np.pad(self.multipliers, ((0, len(found)), (0, 0)))[first]
        # A piece that opens a new direction gains as the root of its weight, so Newton cannot start it at 0.
        opens = np.linalg.norm(self._touching(majorant, self.pieces, point), axis=1) > far
        opens &= weights == 0
        weights[opens] = 0.01 * (self.term.tail or 1.0) / max(opens.sum(), 1)
        self.weights = with_tail(weights, self.pieces.outer > 0, self.term.tail)
        return None

    def _touching(self, majorant: Majorant, pieces: Pieces, point: Array) -> Array:
        multipliers = np.zeros((len(pieces), len(self.whitening.slack)))
        return majorant.touching(self._slopes(pieces, point), self.whitening, multipliers, 4)

    def _start(self, point: Array) -> None:
        """Turn random atoms twice towards the slopes that they cause."""
        whitening = self.whitening
        count = max(self.count, 2 * whitening.width)
        atoms = 1.5 * self.moments.gamma2**0.5 * self.random.normal(size=(count, whitening.width))
        for _ in range(3):
            self.pieces, self.weights = self.first_pieces(point, atoms @ whitening.factor.T)
            self.multipliers = np.zeros((len(self.weights), len(whitening.slack)))
            atoms = self._fit(point)[1][:count]

    def _slopes(self, pieces: Pieces, point: Array) -> Array:
        return self.pricer.slopes(pieces, point) @ self.whitening.factor

    def _fit(self, point: Array) -> tuple[Majorant, Array]:
        slopes = self._slopes(self.pieces, point)
        return best_atoms(self.weights, slopes, self.moments, self.whitening, self.multipliers, _FITS)

    def write(self, builder: Builder, columns: Indices, point: Array) -> Reader:
        """column ≥ E[majorant] + max_k (piece_k − majorant − F_k·u) + weights·F·u + ½‖u‖², at the atoms."""
        majorant, atoms = self._fit(point)
        unit = max(float(majorant.curvatures[-1]), 1e-6)
        factor, moving, response = self._hessian_factor(majorant, atoms), *self._response(majorant)
        levels = self.pricer.each_at(self.pieces, atoms @ self.whitening.factor.T)
        top, square, u = builder.variables(1), builder.variables(1), builder.variables(factor.shape[1])
        rows = builder.rows(Cone.NONNEGATIVE, (majorant(atoms) - levels.constant) / unit)
        builder.add(rows, -levels.matrix / unit, columns)
        builder.add(rows, factor / unit**0.5, u)
        builder.put(rows, top)
        cone = builder.rows(Cone.SECOND_ORDER, np.r_[0.5, -0.5, 0 * u, -response @ point[moving] / unit**0.5])
        builder.put(cone[:2], square)
        builder.put(cone[2 : 2 + len(u)], u)
        builder.add(cone[2 + len(u) :], response / unit**0.5, columns[moving])
        bound = builder.rows(Cone.NONNEGATIVE, np.array([-majorant.expectation(self.moments) / unit]))
        builder.put(bound, np.r_[columns[self.term.column], top, square], [1 / unit, -1.0, -1.0])
        builder.put(bound, u, -(self.weights @ factor) / unit**0.5)
        return lambda x, dual: self._step(x[columns], np.maximum(builder.dual(dual, rows), 0))

    def _hessian_factor(self, majorant: Majorant, atoms: Array) -> Array:
        """F, where −FFᵀ is the Hessian in the weights."""
        along, curvatures = atoms @ majorant.axes, majorant.curvatures
        one, other = np.tril_indices(len(curvatures))
        pairs = curvatures[one] * curvatures[other] / (curvatures[one] + curvatures[other])
        pairs /= self.moments.gamma2 * np.where(one == other, 2, 1)
        factor = np.c_[along[:, one] * along[:, other] * np.sqrt(pairs), along * np.sqrt(curvatures)]
        factor *= self.damping**0.5
        return np.asarray(np.linalg.qr(factor.T, mode="r")).T if factor.shape[1] > len(factor) else factor

    def _response(self, majorant: Majorant) -> tuple[Indices, Array]:
        """The variables that move the slopes, and R, where the atoms gain ½‖R·step‖² by following them."""
        rows, used = self.pricer.rows, self.weights > 0
        slope, column, value = entries_of(rows.slopes.matrix)
        moving, position = np.unique(column, return_inverse=True)
        if not 0 < len(moving) <= _MOST_MOVING:
            return moving[:0], np.zeros((0, 0))
        whitened = self.whitening.factor @ majorant.axes / np.sqrt(majorant.curvatures)
        multipliers = self.pricer.multipliers(self.pieces[used]) * np.sqrt(self.weights[used, None])
        gram = np.zeros((len(moving),) * 2)
        for axis in whitened.T:
            layout = value * axis[rows.entry[slope]], (rows.row[slope], position)
            changes = multipliers @ sp.csr_array(layout, (len(rows), len(moving)))
            changes -= np.outer(np.sqrt(self.weights[used]), np.sqrt(self.weights[used]) @ changes)
            gram += changes.T @ changes
        squares, axes = np.linalg.eigh(gram)
        return moving, (axes * np.sqrt(np.maximum(squares, 0))).T

    def _step(self, point: Array, target: Array) -> Distribution | None:
        """Move the weights towards the model's, as far as that gains."""
        pricer, tail, in_tail = self.pricer, self.term.tail, self.pieces.outer > 0
        shares = np.where(in_tail, tail or 1.0, 1.0)
        if target.sum() > 1e-9:
            target = np.where(target > 1e-4 * shares * target.sum() / len(target), target, 0.0)
            change, best = with_tail(target, in_tail, tail) - self.weights, -np.inf
            levels, slopes = (
                pricer.multipliers(self.pieces) @ pricer.rows.levels(point),
                self._slopes(self.pieces, point),
            )
            start, known, taken = self.weights, self.multipliers, 1.0
            for step in _STEPS:
                weights, multipliers = start + step * change, known.copy()
                majorant, atoms = best_atoms(
                    weights, slopes, self.moments, self.whitening, multipliers, _FITS // 2
                )
                value = weights @ (levels + np.einsum("ki,ki->k", slopes, atoms) - majorant(atoms))
                value += majorant.expectation(self.moments)
                if value <= best:
                    break
                best, taken, self.weights, self.multipliers = value, step, weights, multipliers
            # The model knows nothing of the support, which bends the function further.
            self.damping = max(self.damping / (1.3 if taken > 0.7 else taken), 1.0)
        order = np.argsort(-self.weights / shares, kind="stable")
        count = np.count_nonzero(self.weights > 1e-6 * shares / len(shares))
        kept = order[: min(max(count, 3 * self.whitening.width + 10), _MOST_PIECES)]
        self.pieces, self.multipliers = self.pieces[kept], self.multipliers[kept]
        self.weights = with_tail(self.weights[kept], in_tail[kept], tail)
        used = self.weights > 0
        atoms = self._fit(point)[1][used]
        return pricer.distribution(self.weights[used], atoms @ self.whitening.factor.T, self.pieces[used])
