"""The piece that a term with a second stage takes at each of many outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, selection
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.losses.stage_solver import StageSolver
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import Term

_FAR = 100.0  # in deviations


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each is one of the term's outer pieces, plus its multiple of prices·needs."""

    outer: Indices
    prices: Array

    def __len__(self) -> int:
        return len(self.outer)

    def __getitem__(self, chosen: Indices | Mask | slice) -> Pieces:
        return Pieces(self.outer[chosen], self.prices[chosen])

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(np.r_[self.outer, other.outer], np.vstack([self.prices, other.prices]))


class Pricer:
    """Outcomes are in the standard coordinates t, one line each."""

    def __init__(self, term: Term, run: Run) -> None:
        assert isinstance(term.loss, Recourse)
        self.term, self.stage, self.run = term, term.loss.stage, run
        self.outer, self.multiples = self.stage.outer(term)
        self.rows = UncertainRows.stack(self.outer, self.stage.priced_needs)
        self.rays = np.zeros((0, len(self.stage.form.equality)))  # prices along which the needs must not grow
        self.mean_prices: Array | None = None  # in proportion to those behind the best decision rule
        self.seconds_each = self.stage.solver.seconds_each

    def at(
        self, point: Array, outcomes: Array, outer: Indices | None = None, shifts: Array | None = None
    ) -> tuple[Pieces, Array]:
        """The best pieces, with `outer` if it is given, and the cost Q, which is inf where infeasible.

        `shifts` are added to the needs, which changes the pieces that are found.
        """
        stage, needs = self.stage, self.stage.form.needs.values(point, outcomes)
        needs = needs if shifts is None else needs + shifts
        costs = stage.form.cost + (stage.cost_slopes @ outcomes.T).T if stage.cost_slopes.nnz else None
        # Smaller needs in the same proportions have the same prices, and keep a far outcome solvable.
        sizes = np.maximum(np.abs(outcomes).max(axis=1, initial=0) / _FAR, 1.0)
        found = stage.solver.solve(
            needs / sizes[:, None] if sizes.max(initial=1) > 1 else needs,
            costs,
            lambda _: self.run.check_time(),
        )
        broken = found.costs == np.inf
        if broken.any():  # any prices give a lower bound, and needs of 0 can always be met
            plain = stage.solver.solve(0 * needs[broken], None if costs is None else costs[broken])
            found.prices[broken] = plain.prices
        pieces = Pieces(
            np.zeros(len(outcomes), np.intp) if outer is None else outer, found.prices[:, stage.priced]
        )
        if outer is None and len(self.outer) > 1:
            later = np.einsum("kr,kr->k", found.prices, needs)
            pieces = replace(
                pieces,
                outer=(self.outer.values(point, outcomes) + np.outer(later, self.multiples)).argmax(axis=1),
            )
        return pieces, found.costs * sizes

    def multipliers(self, pieces: Pieces) -> Array:
        """Each piece as a combination of `rows`."""
        chosen = pieces.outer[:, None] == np.arange(len(self.outer))
        return np.c_[chosen, pieces.prices * self.multiples[pieces.outer, None]]

    def distinct(self, pieces: Pieces) -> tuple[Pieces, Indices, Indices]:
        """Without repeats; also the position of each before, and of each former one now."""
        multipliers = self.multipliers(pieces)
        marks = np.round(multipliers / np.maximum(np.abs(multipliers).max(axis=0), 1e-300), 9) + 0.0
        _, first, position = np.unique(marks, axis=0, return_index=True, return_inverse=True)
        return pieces[first], first, position

    def slopes(self, pieces: Pieces, point: Array) -> Array:
        return self.multipliers(pieces) @ self.rows.at(point)[1]

    def each_at(self, pieces: Pieces, outcomes: Array) -> Affine:
        """Each piece at its own outcome, as a function of v."""
        multipliers, rows = self.multipliers(pieces), self.rows
        return rows.weighted(multipliers, multipliers[:, rows.row] * outcomes[:, rows.entry])

    def distribution(self, weights: Array, outcomes: Array, pieces: Pieces) -> Distribution | None:
        """A member of the set near these atoms."""
        proposed = Distribution(weights, self.stage.outcomes(outcomes), pieces.outer, pieces.prices)
        return self.term.ambiguity.project(proposed, self.term.tail)

    @property
    def ray_rows(self) -> UncertainRows:
        """Rows that must be at least 0 on the whole support."""
        return self.stage.form.needs.combined(-self.rays).pruned()

    def add_rays(self, point: Array, outcomes: Array) -> bool:
        """Learn why the second stage is infeasible at these outcomes. Return whether anything is new."""
        height, known = len(self.stage.form.equality), len(self.rays)
        needs = self.stage.form.needs.values(point, outcomes)
        found = self._elastic.solve(np.pad(needs, ((0, 0), (0, len(self._elastic.form.equality) - height))))
        worst = np.argsort(-found.costs, kind="stable")[
            : np.count_nonzero(np.isfinite(found.costs) & (found.costs > 1e-7))
        ]
        for prices in found.prices[worst, :height]:
            for part in np.unique(self.stage.form.row_part[np.abs(prices) > 1e-9]):
                ray = np.where((self.stage.form.row_part == part) & (np.abs(prices) > 1e-12), prices, 0.0)
                ray /= np.abs(ray).max()
                if len(self.rays) < known + 200 and not (np.abs(self.rays - ray).max(axis=1) < 1e-9).any():
                    self.rays = np.vstack([self.rays, ray])
        return len(self.rays) > known

    @cached_property
    def _elastic(self) -> StageSolver:
        """The least total violation of the rows. Its prices are rays of the second stage's."""
        form = self.stage.form
        height, own = len(form.equality), len(form.equality) - form.bound_rows
        rows = np.r_[np.arange(own), np.flatnonzero(form.equality)]
        slacks = selection(rows, height).scaled(np.where(np.arange(len(rows)) < own, 1.0, -1.0)).matrix.T
        matrix = sp.block_array([[form.matrix, slacks], [None, sp.eye_array(len(rows))]], format="csr")
        cost = np.r_[0 * form.cost, np.ones(len(rows))]
        return StageSolver(form.with_rows(matrix, form.bound_rows + len(rows), cost))

    def extremes(self, point: Array, count: int, radius: float, random: np.random.Generator) -> Array:
        """Outcomes on the edge of the support: where the needs are highest and lowest, and some at random."""
        slopes = self.stage.form.needs.at(point)[1]
        mixtures = np.vstack(
            [
                np.ones(slopes.shape[0]),
                -np.ones(slopes.shape[0]),
                random.normal(0.5, 1, (count, slopes.shape[0])),
            ]
        )
        found = self.stage.region.within(radius).farthest(mixtures @ slopes, self.run)
        return np.zeros((0, slopes.shape[1])) if found is None else found
