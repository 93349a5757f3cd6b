"""A group's nonlinear equations at one iterate: their right-hand side, search direction and step length."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.interior.cones import ScaledPair, diagonal_matrices, inner, towards_target
from pyomo_odr.core.methods.interior.group_kkt import GroupVector, Linearisation
from pyomo_odr.core.methods.interior.iterate import GroupIterate


@dataclass(frozen=True, eq=False)
class RightHandSide:
    vector: GroupVector
    sums: list[Array]  # of the scaled steps of each block and its dual, to first order
    curvature: Array  # the second-order change of each term's tr(HΞᵀΣΞ)


@dataclass(frozen=True, eq=False)
class GroupDirection:
    cones: list[tuple[Array, Array]]  # the scaled steps of each block and its dual, to first order
    placement: Array  # ΔΞ
    square: Array  # ΔΞᵀΣΔΞ
    metric: Array  # ΔH
    growth: Array  # Δω/ω
    inverse_lengths: tuple[float, float]  # the inverses of the longest primal and dual steps


class GroupStep:
    def __init__(self, at: GroupIterate, primal: Array) -> None:
        self.at, group = at, at.group
        self.pairs = [ScaledPair(*pair) for pair in zip(at.primals, at.duals, strict=True)]
        self.residual = group.slopes(primal).reshape(group.shape) - 2 * at.placement @ at.metric
        self._ends = np.cumsum([pair.size for pair in self.pairs])
        rows = group.block_rows
        diagonals, congruences, first = np.zeros((len(rows), self._ends[-1], rows.shape[1])), [], 0
        for pair, block, end in zip(self.pairs, group.blocks, self._ends, strict=True):
            order = len(block.mixing)
            diagonals[:, end - pair.size : end, first : first + order] = -block.gamma * pair.diagonals()
            congruences.append(pair.congruences(block.mixing))
            first += order
        self._mixings = [
            pair.scaled_columns(b.mixing) for pair, b in zip(self.pairs, group.blocks, strict=True)
        ]
        self.linearisation = Linearisation(
            at.correlation,
            2 * at.metric / at.prices,
            at.placement,
            at.displacement,
            at.gram,
            np.concatenate(congruences, axis=1),
            diagonals,
        )

    def right_hand_side(self, target: float, predicted: GroupDirection | None, kept: Array) -> RightHandSide:
        """`kept` is the share of each ω that the target alone would keep, were its slack to stay."""
        at, residual = self.at, self.residual
        square, curvature = np.zeros_like(at.metric), np.zeros(len(at.metric))
        if predicted is not None:
            # The predictor takes a slack term's ω to 0, and the corrector will not.
            growth = predicted.growth + np.clip(-predicted.growth, 0, 1) * np.minimum(kept, 1)[:, None, None]
            cross = 2 * predicted.placement @ (predicted.metric - growth * at.metric)
            residual, square = residual - cross, predicted.square
            curvature = inner(at.metric, square) + inner(at.displacement, cross)
        sums = []
        for index, (pair, mixing) in enumerate(zip(self.pairs, self._mixings, strict=True)):
            total = pair.step_sum(
                target * at.group.weight, None if predicted is None else predicted.cones[index]
            )
            sums.append(total + mixing @ (at.prices * square) @ mixing.mT)
        return RightHandSide(
            GroupVector(np.zeros(at.group.shape), -residual, self._packed(sums)), sums, curvature
        )

    def centred(
        self, right: RightHandSide, along: GroupDirection, lengths: Array, target: float
    ) -> RightHandSide:
        """With Gondzio's corrector for the eigenvalues of Y·S. Its vector is the increment alone."""
        at, (primal, dual), sums = self.at, lengths, []
        curved = dual**2 * at.prices * along.square / np.maximum(1 + dual * along.growth, 0.1)
        for pair, mixing, steps in zip(self.pairs, self._mixings, along.cones, strict=True):
            now = diagonal_matrices(pair.spectrum)
            product = (now + primal * steps[0]) @ (now + dual * steps[1] - mixing @ curved @ mixing.mT)
            values, vectors = np.linalg.eigh((product + product.mT) / 2)
            changes = towards_target(values, target * at.group.weight)
            sums.append(pair.sum_for(vectors * changes[:, None] @ vectors.mT))
        vector = replace(GroupVector.zero(at.group.shape), cones=self._packed(sums))
        return RightHandSide(
            vector, [old + new for old, new in zip(right.sums, sums, strict=True)], right.curvature
        )

    def _packed(self, sums: list[Array]) -> Array:
        return np.concatenate(
            [pair.pack(total) for pair, total in zip(self.pairs, sums, strict=True)], axis=1
        )

    def direction(
        self, right: RightHandSide, solution: GroupVector, multiplier_steps: Array
    ) -> GroupDirection:
        """ΔΞ comes from π, so that any error falls on Z = 2ΞH, where it costs only its square."""
        at = self.at
        growth = multiplier_steps[at.group.total_rows, None, None] / at.prices
        displacement = solution.dual / at.prices - growth * at.displacement
        placement = at.correlation.preimage(displacement)
        square = placement.mT @ displacement
        square = (square + square.mT) / 2
        values, vectors = np.linalg.eigh(at.prices * square)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        cones, primal, dual = [], 0.0, 0.0
        packed = np.split(solution.cones, self._ends[:-1], axis=1)
        for pair, mixing, part, total in zip(self.pairs, self._mixings, packed, right.sums, strict=True):
            step = pair.unpack(part)
            cones.append((step, total - step))
            primal = max(primal, pair.inverse_step_length(step))
            dual = max(dual, pair.inverse_curved_step_length(total - step, mixing @ root, growth))
        metric = np.einsum("tj,tjkl->tkl", solution.cones, self.linearisation.congruences)
        return GroupDirection(cones, placement, square, metric, growth, (primal, dual))

    def moved(self, along: GroupDirection, primal: float, dual: float, multipliers: Array) -> GroupIterate:
        """ωΞ moves linearly, as the multipliers do, so that the Lagrangian's gradient does too."""
        at = self.at
        blocks = zip(self.pairs, along.cones, at.primals, strict=True)
        return replace(
            at,
            primals=[old + primal * pair.primal(steps[0]) for pair, steps, old in blocks],
            multipliers=multipliers,
            placement=at.placement + dual / (1 + dual * along.growth) * along.placement,
        )
