"""Forms for a Wasserstein set, in which each sample has a plan of its own.

The term is at most radius·λ plus the mean of θ, where θ[s] + λ‖ξ − sample s‖ lies above the loss.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, selection
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.robust_rows import Counterpart, add_robust_rows
from pyomo_odr.core.losses.rules import bound_by_sum
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, product, total
from pyomo_odr.core.losses.witness import ThroughMaxima
from pyomo_odr.core.sets.wasserstein.ambiguity import WassersteinAmbiguity
from pyomo_odr.core.sets.wasserstein.ball import Ball
from pyomo_odr.core.term import Term


def ball_of(term: Term) -> Ball | None:
    return term.ambiguity.ball if isinstance(term.ambiguity, WassersteinAmbiguity) else None


def add_lipschitz(builder: Builder, term: Term, columns: Indices, stage: Stage, ball: Ball) -> ThroughMaxima:
    """A plan for each sample, and one for a unit step up and down each entry. It ignores the support."""
    own, entries, (pieces, multiples) = Builder(), stage.entries, stage.outer(term)
    first = own.variables(len(columns))
    steps = np.eye(len(stage.centre))[entries]
    needs, rates = own.variables(len(ball.points)), own.variables(1, len(entries))
    for tops, ones, outcomes in (needs, 1.0, ball.points), (rates[0], 0.0, steps), (rates[0], 0.0, -steps):
        plans = _add_plans(own, first, stage, ones, outcomes)
        rows = own.constrain(Cone.NONNEGATIVE, _at_each(pieces, ones, outcomes).scaled(-1.0), first)
        own.add(rows, -sp.kron(sp.eye_array(len(tops)), np.outer(multiples, stage.form.cost)), plans)
        own.put(rows.reshape(len(tops), len(pieces)), tops[:, None])
    steepest = _add_steepness(own, rates, entries, stage, ball)
    return ThroughMaxima(term, *_joined(own, builder, term, columns, stage, needs, steepest), ())


@dataclass(frozen=True, eq=False)
class SampledPlans(ThroughMaxima):
    counterpart: Counterpart
    starts: Array  # the sample of each of its rows
    exact = True

    def worst(self, builder: Builder, dual: Array) -> tuple[Array, Array]:
        """The weights and outcomes t of the solution's worst case, by sample and then by piece."""
        found, places = self.counterpart, self.rows.places
        weights = np.maximum(builder.dual(dual, places[found.levels]), 1e-300)
        outcomes, own = self.starts.copy(), found.entry < self.starts.shape[1]
        shifts = builder.dual(dual, places[found.slopes[own]])
        outcomes[found.row[own], found.entry[own]] = shifts / weights[found.row[own]]
        return weights, outcomes


def add_sampled_plans(
    builder: Builder, term: Term, columns: Indices, stage: Stage, ball: Ball
) -> SampledPlans:
    """Exact where ξ moves only the costs: a plan for each sample and piece."""
    own, (pieces, multiples), size = Builder(), stage.outer(term), len(stage.centre)
    first, count = own.variables(len(columns)), len(ball.points) * len(pieces)
    sample, piece = np.divmod(np.arange(count), len(pieces))
    starts, entries = ball.points[sample], np.flatnonzero(stage.deviations > 0)
    plans = _add_plans(own, first, stage, 1.0, starts)
    needs, transported = own.variables(len(ball.points)), own.variables(count, len(entries))
    width = own.width
    # θ[s] + transported·(t − sample s) lies above the piece on the support, and λ pays for `transported`.
    row, entry = np.repeat(np.arange(count), len(entries)), np.tile(entries, count)
    above = UncertainRows(selection(needs[sample], width), selection(transported, width), row, entry, size)
    above = replace(above, levels=above.each_at(-starts[row, entry]))
    losses = stage.with_costs(pieces[piece].widened(width), multiples[piece], plans)
    counterpart = add_robust_rows(own, above + losses.scaled(-1.0), np.arange(width), stage.region)
    steepest = _add_steepness(own, transported, entries, stage, ball)
    joined = _joined(own, builder, term, columns, stage, needs, steepest)
    return SampledPlans(term, *joined, (), counterpart, starts)


def _at_each(rows: UncertainRows, ones: float, outcomes: Array) -> Affine:
    """The rows at each outcome in turn, with their levels times `ones`."""
    count, pairs = len(outcomes), len(rows.row)
    places = (np.arange(count)[:, None] * len(rows) + rows.row).ravel(), np.tile(np.arange(pairs), count)
    weights = sp.csr_array((outcomes[:, rows.entry].ravel(), places), (count * len(rows), pairs))
    weights.eliminate_zeros()
    return total(
        rows.levels[np.tile(np.arange(len(rows)), count)].scaled(ones), product(weights, rows.slopes)
    )


def _add_plans(builder: Builder, columns: Indices, stage: Stage, ones: float, outcomes: Array) -> Indices:
    """A y that meets the needs at each outcome."""
    form, count = stage.form, len(outcomes)
    plans = builder.variables(count, len(form.cost))
    for cone, chosen in (Cone.ZERO, form.equality), (Cone.NONNEGATIVE, ~form.equality):
        rows = np.flatnonzero(chosen)
        placed = builder.constrain(cone, _at_each(form.needs[rows], ones, outcomes).scaled(-1.0), columns)
        builder.add(placed, sp.kron(sp.eye_array(count), form.matrix[rows]), plans)
    return plans


def _add_steepness(builder: Builder, slopes: Indices, entries: Indices, stage: Stage, ball: Ball) -> Indices:
    """The radius times λ, which is at least the dual norm of each line of slopes in t."""
    top, rates = builder.nonnegative(1), ball.radius / stage.deviations[entries]
    if ball.norm == 2:
        cones = builder.rows(Cone.SECOND_ORDER, np.zeros((len(slopes), 1 + len(entries))))
        builder.put(cones[:, 0], top)
        builder.put(cones[:, 1:], slopes, rates)
        return top
    sizes = top if ball.norm == 1 else builder.variables(*slopes.shape)
    for sign in 1.0, -1.0:
        rows = builder.rows(Cone.NONNEGATIVE, np.zeros(slopes.size)).reshape(slopes.shape)
        builder.put(rows, sizes)
        builder.put(rows, slopes, sign * rates)
    if ball.norm != 1:
        rows = builder.rows(Cone.NONNEGATIVE, np.zeros(len(slopes)))
        builder.put(rows, top)
        builder.put(rows[:, None], sizes, -1.0)
    return top


def _joined(
    own: Builder, builder: Builder, term: Term, columns: Indices, stage: Stage, needs: Indices, top: Indices
) -> tuple[OwnRows, float, Affine]:
    checked, weights = OwnRows.joined(own, builder, columns), np.r_[np.full(len(needs), 1 / len(needs)), 1.0]
    level = product(weights[None], selection(np.r_[needs, top], own.width))
    bound_by_sum(builder, term, checked.columns, level, [])
    return checked, max(stage.largest_price(term), 1.0), level
