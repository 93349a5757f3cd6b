"""Bounds from an iterate. Each rests on the problem's own data, and none on the iterate being any good."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.interior.iterate import Iterate
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.sets.moments.data import Adversary


class Valued(NamedTuple):
    """A point whose terms' columns hold upper values, and each term's support multipliers."""

    point: Array
    multipliers: list[Array]


def offer_point(ledger: Ledger, at: Iterate, safe: list[Valued]) -> None:
    """`safe` gathers the points that the ledger takes. One that breaks a row moves towards one of them."""
    problem, declared, found = at.model.problem, ledger.problem, _valued(at)

    def offer(each: Valued) -> bool:
        return ledger.offer_valued(each.point[: declared.size], each.multipliers[: len(declared.terms)])

    if offer(found):
        safe.append(found)
        return
    rows = problem.inequalities(found.point)
    broken = rows < 0
    if not broken.any():
        return
    blends = []
    for inside in safe:
        slacks = problem.inequalities(inside.point)[broken]
        if (slacks > 0).all():
            blends.append(_blend(found, inside, (rows[broken] / (rows[broken] - slacks)).max()))
    if blends:
        offer(min(blends, key=lambda each: problem.objective(each.point)))


def _blend(first: Valued, second: Valued, share: float) -> Valued:
    """A term is convex in the point and its multipliers together, so the values stay upper ones."""
    pairs = zip([first.point, *first.multipliers], [second.point, *second.multipliers], strict=True)
    point, *multipliers = (one + share * (other - one) for one, other in pairs)
    return Valued(point, multipliers)


def _valued(at: Iterate) -> Valued:
    """Any λ ≥ 0, Y ≻ 0 and η > 0 give each term an upper value in closed form."""
    model, problem = at.model, at.model.problem
    primal = np.clip(at.primal, model.lower, model.upper)
    point, rows = primal[: problem.size].copy(), model.rows(primal)
    multipliers = {}
    for each in at.groups:
        group = each.group
        levels = primal[group.totals, None] - rows[group.level_rows]
        paid = [
            block.gamma * y.diagonal(axis1=1, axis2=2)
            for block, y in zip(group.blocks, each.primals, strict=True)
        ]
        # Dividing by a root of H before squaring keeps the digits that a nearly singular H would lose.
        slopes = np.linalg.solve(
            np.linalg.cholesky(each.metric), group.slopes(primal).reshape(group.shape).mT
        ).mT
        spread = each.correlation.variances(slopes) / 4
        values = (levels + sum(paid)).max(axis=1) + spread
        for index, value, chosen in zip(group.members, values, primal[group.multipliers], strict=True):
            point[problem.terms[index].column], multipliers[index] = value, chosen
    return Valued(point, [multipliers[index] for index in range(len(problem.terms))])


def adversaries_of(at: Iterate) -> list[Adversary]:
    found = {}
    for each in at.groups:
        group, covariance = each.group, each.group.moments.covariance
        count, size, pieces = len(group.members), covariance.size, len(group.differences)
        slopes = each.placement @ group.differences.T * each.correlation.inverse_deviations[:, None]
        shifts = covariance.project(slopes.transpose(1, 0, 2).reshape(size, count * pieces))
        for position, index in enumerate(group.members):
            weights = np.maximum(at.multipliers[group.level_rows[position]], 0)
            own = shifts[:, position * pieces : (position + 1) * pieces]
            found[index] = Adversary(weights, own * at.multipliers[group.total_rows[position]])
    return [found[index] for index in range(len(found))]


def offer_lower(ledger: Ledger, at: Iterate, adversaries: Sequence[Adversary]) -> None:
    model, problem = at.model, at.model.problem
    count = len(problem.inequalities)
    duals = Duals(
        at.multipliers[: len(problem.equalities)], np.maximum(at.prices[:count], 0) * model.shrinkage[:count]
    )
    declared = ledger.problem
    own, terms = len(declared.inequalities), len(declared.terms)
    cones = [  # each was lifted to a term, whose one atom is the direction of its multiplier
        price
        * np.append(1.0, -found.shifts[:, 0] / max(found.weights[0], np.linalg.norm(found.shifts), 1e-300))
        for price, found in zip(duals.inequalities[own:], adversaries[terms:], strict=True)
    ]
    duals = Duals(duals.equalities, duals.inequalities[:own], np.concatenate([np.zeros(0), *cones]))
    ledger.offer_dual(at.primal[: declared.size], duals, adversaries[:terms])
