"""A loss with a second stage, behind the seam of losses. A sum of maxima is one too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, selection
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.plans import add_plans, has_plans
from pyomo_odr.core.losses.rules import add_rule, features_of
from pyomo_odr.core.losses.sampled import add_lipschitz, add_sampled_plans, ball_of
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.two_stage import Rule, TwoStage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.core.losses.witness import SafeForm, Witness
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import AmbiguitySet, Loss, Term, Valuation

_TYPICAL_PIECES = 8


@dataclass(frozen=True, eq=False)
class Recourse(Loss):
    """It knows no piece in advance. A distribution brings its own: one line of `prices` an atom."""

    stage: Stage
    levels: Affine
    slopes: Affine

    @classmethod
    def of(cls, loss: TwoStage, ambiguity: AmbiguitySet, name: str) -> Recourse:
        """Refuses a second stage that is unbounded."""
        return cls.around(Stage.of(loss, ambiguity, name))

    @classmethod
    def around(cls, stage: Stage) -> Recourse:
        return cls(stage, Affine.empty(stage.pieces.width), Affine.empty(stage.pieces.width))

    def mapped(self, change: Callable[[Affine], Affine]) -> Recourse:
        return self.around(self.stage.mapped(change))

    def rescaled(self, factor: float, shift: float) -> Recourse:
        pieces = self.stage.pieces.scaled(factor)
        pieces = replace(pieces, levels=Affine(pieces.levels.matrix, pieces.levels.constant + shift))
        return self.around(replace(self.stage, pieces=pieces, multiples=self.stage.multiples * factor))

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> SafeForm:
        """The decision rule, or the exact form where ξ reaches no row that holds a variable."""
        stage, ball = self.stage, ball_of(term)
        if ball is not None and stage.cost_slopes.nnz:
            return add_sampled_plans(builder, term, columns, stage, ball)
        if has_plans(stage):
            return add_plans(builder, term, columns, stage, semidefinite)
        if ball is not None and stage.sees is None and stage.always_feasible:
            return add_lipschitz(builder, term, columns, stage, ball)
        return add_rule(builder, term, columns, stage, features_of(stage, term.ambiguity), semidefinite)

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        return witness.valuation(point, run) if isinstance(witness, Witness) else None

    def rule(self, witness: Any) -> Rule | None:
        return witness.form.rule(witness.solution) if isinstance(witness, Witness) else None

    def cut(self, distribution: Distribution) -> tuple[Array, float]:
        stage, pieces = self.stage, distribution.piece_of_atom
        atoms, weights = stage.standard(distribution.atoms), distribution.weights[:, None]
        slope, constant = np.zeros(stage.pieces.width), 0.0
        for rows, multipliers in (
            (stage.pieces, weights * (pieces[:, None] == np.arange(len(stage.pieces)))),
            (stage.priced_needs, weights * stage.multiples[pieces, None] * distribution.prices),
        ):
            for part, shares in zip(
                (rows.levels, rows.slopes), rows.expected(multipliers, atoms), strict=True
            ):
                rates, level = part.weighted_sum(shares)
                slope, constant = slope + rates, constant + level
        return slope, constant

    def standardised(self, ambiguity: AmbiguitySet) -> tuple[Affine, Affine]:
        """The pieces, and the first of them plus a few sums of needs, each at its part's typical cost."""
        stage, form = self.stage, self.stage.form
        rows, costs = np.flatnonzero(form.needs.varying), np.abs(form.cost) * stage.multiples.max()
        totals, counts = (
            np.bincount(form.variable_part, each, form.parts)
            for each in (np.log(np.where(costs > 0, costs, 1)), costs > 0)
        )
        logs = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / max(counts.sum(), 1))
        prices = np.exp(logs)[form.row_part[rows]] * (-1.0) ** (np.arange(len(rows)) // _TYPICAL_PIECES)
        count = min(len(rows), _TYPICAL_PIECES)
        sums = sp.csr_array(
            (prices, (np.arange(len(rows)) % _TYPICAL_PIECES, rows)), (count, len(form.equality))
        )
        first = stage.pieces.combined(selection(np.zeros(count, np.intp), len(stage.pieces)).matrix)
        typical = UncertainRows.stack(stage.pieces, first + form.needs.combined(sums))
        return typical.levels, typical.all_slopes()
