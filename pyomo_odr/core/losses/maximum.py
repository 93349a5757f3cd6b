"""The largest of a few affine pieces. Every set bounds it exactly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import Loss, Term, Valuation, Written


@dataclass(frozen=True, eq=False)
class Maximum(Loss):
    levels: Affine
    slopes: Affine
    complete = True

    def mapped(self, change: Callable[[Affine], Affine]) -> Maximum:
        return Maximum(change(self.levels), change(self.slopes))

    def rescaled(self, factor: float, shift: float) -> Maximum:
        levels = self.levels.scaled(factor)
        return Maximum(Affine(levels.matrix, levels.constant + shift), self.slopes.scaled(factor))

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        return term.ambiguity.write(builder, term, columns, semidefinite)

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        return term.ambiguity.upper_value(term, point, witness, run, quick)

    def cut(self, distribution: Distribution) -> tuple[Array, float]:
        weights, atoms, pieces = distribution.weights, distribution.atoms, distribution.piece_of_atom
        by_piece = sp.csc_array(
            (weights, pieces, np.arange(len(pieces) + 1)), (len(self.levels), len(pieces))
        )
        slope, constant = self.levels.weighted_sum(by_piece @ np.ones(len(pieces)))
        exposure, expected = self.slopes.weighted_sum((by_piece @ atoms).ravel())
        return slope + exposure, constant + expected
