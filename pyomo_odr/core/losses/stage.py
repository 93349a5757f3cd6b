"""A second stage as the methods see it: balanced, in standard coordinates, and with its support."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, rescaled, selection
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.losses.second_stage import SecondStage, StandardForm
from pyomo_odr.core.losses.stage_solver import StageSolver, maximum_parts
from pyomo_odr.core.losses.two_stage import Rule, TwoStage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, product
from pyomo_odr.core.sets.support import Region, ones_at
from pyomo_odr.core.term import AmbiguitySet, Term
from pyomo_odr.errors import InputError


@dataclass(frozen=True, eq=False)
class Stage:
    """The loss max_k pieces_k(v, t) + multiples_k·Q(v, t), where ξ = centre + deviations·t.

    Q is the least of the form, whose costs t moves by `cost_slopes`.
    """

    pieces: UncertainRows
    multiples: Array
    form: StandardForm
    cost_slopes: sp.csr_array
    sees: Mask | None  # None if no variable is short of anything that its part holds
    region: Region
    centre: Array
    deviations: Array
    declared: SecondStage  # for names
    rows: Indices  # the positions of the form's rows among the declared ones and their bounds
    variables: Indices  # and of its variables

    @classmethod
    def of(cls, loss: TwoStage, ambiguity: AmbiguitySet, name: str) -> Stage:
        centre, deviations, sees = ambiguity.mean, ambiguity.deviation, loss.stage.sees
        form = loss.stage.standard(loss.cost + loss.cost_slopes @ centre, centre, deviations)
        form = replace(form, needs=form.needs.standardised(centre, deviations))
        cost_slopes = rescaled(loss.cost_slopes, form.units, deviations)
        cost_slopes.eliminate_zeros()
        _require_bounded(form, loss.stage, name)
        pieces, region = loss.pieces.standardised(centre, deviations), ambiguity.region
        rows, variables = map(np.arange, form.matrix.shape)
        whole = cls(
            pieces,
            loss.multiples,
            form,
            cost_slopes,
            sees,
            region,
            centre,
            deviations,
            loss.stage,
            rows,
            variables,
        )
        return whole.restricted(rows, variables)

    def restricted(self, rows: Indices, variables: Indices) -> Stage:
        form, sees = self.form.restricted(rows, variables), None
        if self.sees is not None:
            short = (form.part_entries[form.variable_part].toarray() != 0) & ~self.sees[variables]
            limited = np.isin(form.variable_part, form.variable_part[short.any(axis=1)])
            sees = self.sees[variables] | ~limited[:, None] if limited.any() else None
        return replace(
            self,
            form=form,
            cost_slopes=self.cost_slopes[variables],
            sees=sees,
            rows=self.rows[rows],
            variables=self.variables[variables],
        )

    def mapped(self, change: Callable[[Affine], Affine]) -> Stage:
        form = replace(self.form, needs=self.form.needs.mapped(change))
        return replace(self, pieces=self.pieces.mapped(change), form=form)

    def outer(self, term: Term) -> tuple[UncertainRows, Array]:
        """The term's pieces and their multiples of Q: for a CVaR, those beyond its threshold."""
        if term.tail is None:
            return self.pieces, self.multiples
        count, threshold = len(self.pieces), selection(np.array([term.threshold]), self.pieces.width)
        mixture = np.c_[np.r_[1, np.full(count, 1 - 1 / term.tail)], np.eye(count + 1, count, -1) / term.tail]
        pieces = UncertainRows.stack(UncertainRows.certain(threshold, self.pieces.size), self.pieces)
        return pieces.combined(mixture), np.r_[0, self.multiples / term.tail]

    def maximum(self, pieces: UncertainRows) -> Maximum:
        """The largest of some pieces, as a loss in ξ."""
        pieces = pieces.unstandardised(self.centre, self.deviations)
        return Maximum(pieces.levels, pieces.all_slopes())

    def outcomes(self, standard: Array) -> Array:
        return self.centre + standard * self.deviations

    def standard(self, outcomes: Array) -> Array:
        return (outcomes - self.centre) / np.where(self.deviations > 0, self.deviations, 1.0)

    @cached_property
    def solver(self) -> StageSolver:
        return StageSolver(self.form)

    @cached_property
    def always_feasible(self) -> bool:
        """Whether the needs that vary can all rise at once, and those of equalities move either way."""
        form = self.form
        varying = form.needs.varying
        if maximum_parts(form).all():
            return True
        moved = np.flatnonzero(varying & form.equality)
        if len(moved) * self.solver.seconds_each > 0.5:
            return False
        steps = selection(moved, len(varying)).matrix.toarray()
        needs = np.vstack([np.zeros(len(varying)), steps, -steps]) + (varying & ~form.equality)
        fixed = np.where(varying, 0.0, form.needs.levels.constant)
        return bool((self.solver.solve(np.vstack([needs, fixed])).costs < np.inf).all())

    @cached_property
    def priced(self) -> Indices:
        """The rows whose price matters, since their need is not always 0."""
        return np.flatnonzero(self.form.needs.varying | (self.form.needs.levels.constant != 0))

    @cached_property
    def priced_needs(self) -> UncertainRows:
        return self.form.needs[self.priced]

    @cached_property
    def entries(self) -> Indices:
        """The entries of t that the loss holds."""
        return np.unique(np.r_[self.pieces.entry, self.form.needs.entry, self.cost_slopes.indices])

    def largest_price(self, term: Term) -> float:
        """About the most that a unit of a row can add to the term."""
        cost = (np.abs(self.form.cost) + abs(self.cost_slopes).sum(axis=1)).max(initial=0)
        return float(cost * self.multiples.max() / (term.tail or 1.0))

    def with_costs(self, pieces: UncertainRows, multiples: Array, plans: Indices) -> UncertainRows:
        """Each piece plus its multiple of the cost of y = v[plans[k]]."""
        count, size = len(self.form.cost), pieces.size
        moved = sp.coo_array(self.cost_slopes)
        variable, entry = np.r_[np.arange(count), moved.row], np.r_[np.full(count, -1), moved.col]
        piece = np.repeat(np.arange(len(pieces)), len(entry))
        values = np.outer(multiples, np.r_[self.form.cost, moved.data]).ravel()
        shape = len(pieces), size, pieces.width
        return pieces + UncertainRows.from_entries(
            piece, np.tile(entry, len(pieces)), plans[:, variable].ravel(), values, shape
        )

    def rows_at(self, plan: Indices, width: int) -> UncertainRows:
        """The rows, which must be at least 0, for y = v[plan]."""
        supplied = product(self.form.matrix, selection(plan, width))
        return UncertainRows.certain(supplied, self.pieces.size) + self.form.needs.widened(width).scaled(-1.0)

    def rule(
        self, chosen: Indices, constants: Array, slopes: Array, curvatures: Array, directions: Array
    ) -> Rule:
        """A rule in t for some of the form's variables, in the user's units."""
        units, per_unit = self.form.units[chosen], 1 / np.where(self.deviations > 0, self.deviations, np.inf)
        return {
            "sees": self.declared.sees,
            "variables": self.variables[chosen],
            "centre": np.array(self.centre),
            "constants": constants * units,
            "slopes": slopes * units[:, None] * per_unit,
            "curvatures": curvatures * units[:, None],
            "directions": directions * per_unit,
        }

    def with_static(self, static: Mask, first: int) -> tuple[Stage, UncertainRows, Indices]:
        """Choose some variables in advance, as the columns of v from `first` on, and split off the rows that
        this leaves with no variable. Returns the rest, those rows, and their positions in the form.
        """
        form, chosen = self.form, np.flatnonzero(static)
        width = first + len(chosen)
        plan = selection(np.arange(first, width), width)
        supplied = UncertainRows.certain(product(form.matrix[:, chosen], plan), self.pieces.size)
        needs = form.needs.widened(width) + supplied.scaled(-1.0)
        pieces = self.pieces.widened(width)
        if len(chosen):
            plans = np.tile(np.arange(first, width), (len(pieces), 1))
            pieces = self.restricted(np.zeros(0, np.intp), chosen).with_costs(pieces, self.multiples, plans)
        held = np.diff(form.matrix[:, np.flatnonzero(~static)].indptr) > 0
        rest = replace(self, pieces=pieces, form=replace(form, needs=needs))
        done = np.flatnonzero(~held)
        return rest.restricted(np.flatnonzero(held), np.flatnonzero(~static)), needs[done].scaled(-1.0), done

    def local_entries(self, reach: int) -> sp.csr_array:
        """For each variable, the entries in the rows that are at most so many rows away."""
        links = abs(self.form.matrix)
        near = ones_at(links.T @ self.form.needs.pattern)
        for _ in range(reach - 1):
            near = ones_at(links.T @ (links @ near) + near)
        return near


def _require_bounded(form: StandardForm, declared: SecondStage, name: str) -> None:
    """Look for a direction of y that every row allows, and that lowers the cost."""
    height, count = form.matrix.shape
    own = height - form.bound_rows
    bounds = form.matrix[own:]
    blocked = np.zeros(count, bool)
    blocked[bounds.indices[bounds.data * form.cost[bounds.indices] > 0]] = True
    if (blocked | (form.cost == 0)).all():
        return
    floors, ceilings = -np.ones((2, count))
    floors[bounds.indices[bounds.data > 0]] = ceilings[bounds.indices[bounds.data < 0]] = 0.0
    matrix = sp.vstack([form.matrix[:own], sp.eye_array(count), -sp.eye_array(count)], format="csr")
    ray = StageSolver(form.with_rows(matrix, 2 * count)).solve(np.r_[np.zeros(own), floors, ceilings][None])
    gains = -form.cost * ray.decisions[0]
    if gains.sum() > 1e-7 * np.abs(gains).sum() + 1e-12 * np.abs(form.cost).max():
        moving = sorted(np.flatnonzero(ray.decisions[0]), key=lambda index: -gains[index])
        names = ", ".join(declared.variable_names[int(index)] for index in moving[:4])
        raise InputError(
            f"The second stage of {name} is unbounded: it improves without limit by moving {names}. "
            "Bound those variables, or check the signs of their costs."
        )
