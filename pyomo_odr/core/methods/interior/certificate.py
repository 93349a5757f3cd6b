"""Bounds from an iterate. Each rests on the problem's own data, and none on the iterate being any good."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Adversary, Bounds
from pyomo_odr.core.methods.interior.iterate import Iterate
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.sets.moments.projection import PROVING, distribution_of, expectation_of

_STATIONARITY = 1e-9  # the reduced cost of the wrong sign that a variable may keep, as in a conic solver


def offer_point(bounds: Bounds, at: Iterate) -> None:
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
    declared = bounds.problem
    bounds.offer_point(point[: declared.size], [multipliers[index] for index in range(len(declared.terms))])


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


def offer_lower(bounds: Bounds, at: Iterate, adversaries: Sequence[Adversary]) -> None:
    model, problem = at.model, at.model.problem
    count = len(problem.inequalities)
    duals = Duals(
        at.multipliers[: len(problem.equalities)], np.maximum(at.prices[:count], 0) * model.shrinkage[:count]
    )
    value = _dual_value(problem, at.primal[: problem.size], duals, adversaries)
    declared = Duals(duals.equalities, duals.inequalities[: len(bounds.problem.inequalities)])
    bounds.offer_lower(value, declared, adversaries[: len(bounds.problem.terms)])


def _dual_value(problem: Problem, point: Array, duals: Duals, adversaries: Sequence[Adversary]) -> float:
    """The least of the Lagrangian within the variables' bounds, with each term as an expectation."""
    slope, value = problem.cost.copy(), problem.offset
    if problem.hessian is not None:  # its tangent lies below it
        tangent = problem.hessian @ point
        slope, value = slope + tangent, value - float(point @ tangent) / 2
    for rows, multipliers in (
        (problem.equalities, duals.equalities),
        (problem.inequalities, duals.inequalities),
    ):
        slope -= rows.matrix.T @ multipliers
        value -= float(rows.constant @ multipliers)
    for term, adversary in zip(problem.terms, adversaries, strict=True):
        distribution = distribution_of(term.moments, adversary.weights, adversary.shifts, PROVING)
        cut, constant = expectation_of(term, distribution)
        price, slope[term.column] = slope[term.column], 0.0
        slope += price * cut
        value += price * constant
    best = np.where(slope > 0, problem.lower, problem.upper)
    exact = np.abs(slope) > _STATIONARITY
    if not np.isfinite(best[exact]).all():
        return -math.inf
    rest = np.clip(point - np.sign(slope) * np.maximum(np.abs(point), 1.0), problem.lower, problem.upper)
    return float(value + slope @ np.where(exact, best, rest))
