"""Balance rotated and PSD cones at a point, where the model's constants misled the first guess.

A cone's tolerance follows its largest side, so a point can miss the smaller ones by all of their size.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.packing import packed_entries, packed_order, unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Reduction
from pyomo_odr.core.reductions.cone_balance import HARMLESS, is_rotated, mixed

SHORTFALL = 1e-6  # the share of its own scale by which a side may fall short


@dataclass(frozen=True, eq=False)
class Rebalancing(Reduction):
    problem: Problem

    @classmethod
    def apply(
        cls, problem: Problem, point: Array | None = None, allowed: float = SHORTFALL
    ) -> Rebalancing | None:
        """Only lopsided cones change, and only those that the point misses by more than is allowed."""
        cones = problem.second_order + problem.psd
        if point is None or not cones:
            return None
        values = np.split(problem.cone_rows(point), np.cumsum([len(cone) for cone in cones])[:-1])
        count = len(problem.second_order)
        after = tuple(
            (_second_order if index < count else _psd)(cone, values[index], allowed)
            for index, cone in enumerate(cones)
        )
        if all(new is old for new, old in zip(after, cones, strict=True)):
            return None
        return cls(replace(problem, second_order=after[:count], psd=after[count:]))

    def restored(self, point: Array) -> Array:
        return point


def _second_order(cone: Affine, values: Array, allowed: float) -> Affine:
    """Its rows are t + u, t − u and v, for ‖v‖² ≤ 4·t·u."""
    if len(values) < 3 or values[0] <= 0:
        return cone
    larger, smaller = (values[0] + abs(values[1])) / 2, (values[0] - abs(values[1])) / 2
    needed = values[2:] @ values[2:] / (4 * larger)
    if not (0 < needed < larger / 2**HARMLESS and needed - smaller > allowed * needed and is_rotated(cone)):
        return cone
    sign, (first, second, end) = np.sign(values[1]), cone.matrix.indptr[:3]
    step = np.abs(cone.matrix.data[first:second] - sign * cone.matrix.data[second:end]).sum() / 2
    if needed - smaller <= allowed * (needed + step):
        return cone
    boost = float(np.exp2(sign * np.round(np.log2(larger / max(needed, abs(smaller))) / 2)))
    return cone if boost == 1 else mixed(mixed(cone, 0.5, 0.5), 1 / boost, boost)


def _psd(cone: Affine, values: Array, allowed: float) -> Affine:
    row, column, _ = packed_entries(packed_order(len(cone)))
    sides = (np.abs(values) + abs(cone.matrix).sum(axis=1))[row == column]
    if not 0 < sides.min() < sides.max() / 2**HARMLESS:
        return cone
    factors = sides**-0.5
    if np.linalg.eigvalsh(unpack(values * factors[row] * factors[column]))[0] >= -allowed:
        return cone
    factors = np.exp2(np.round(np.log2(factors / np.median(factors))))
    return cone.scaled(factors[row] * factors[column])
