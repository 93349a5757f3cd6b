"""Weak duality: what multipliers, and one cut for each term, prove of a problem's optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_odr.backends.packing import unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem

# A reduced cost this small counts as a solver's error: it is charged as far as a variable is likely to move,
# and not as far as its bound. The first is for any iterate, the second for the solution of a relaxation.
_ITERATE_ERROR, _SOLVER_ERROR = 1e-9, 1e-5
_SHARE_OF_PRICES = 1e-7  # a solver's error grows with its largest multiplier
_OUT_OF_REACH = 1e7  # a certificate must rule out points this many times farther than the optimum may lie


def dual_bound(
    problem: Problem,
    point: Array,
    duals: Duals,
    cuts: Sequence[Any],
    solved: bool,
    reach: Array,
) -> tuple[float, Duals]:
    """The least of the Lagrangian within the variables' bounds, and the multipliers with its slopes."""
    cones = _in_dual_cones(problem, duals.cones)
    duals = replace(duals, inequalities=np.maximum(duals.inequalities, 0), cones=cones)
    slope, value, size = problem.cost.copy(), problem.offset, 0.0
    if problem.hessian is not None:  # its tangent lies below it
        tangent = problem.hessian @ point
        slope, value = slope + tangent, value - float(point @ tangent) / 2
    for rows, multipliers in (
        (problem.equalities, duals.equalities),
        (problem.inequalities, duals.inequalities),
        (problem.cone_rows, cones),
    ):
        if len(rows):
            weighted, constant = rows.weighted_sum(multipliers)
            slope, value, size = slope - weighted, value - constant, max(size, np.abs(multipliers).max())
    for term, (cut, constant) in zip(problem.terms, cuts, strict=False):
        price, slope[term.column] = slope[term.column], 0.0
        slope, value = slope + price * cut, value + price * constant
    if problem.batch is not None:  # its cuts come last, as rows
        prices, slope[problem.batch.columns] = slope[problem.batch.columns], 0.0
        cut, constant = cuts[-1].weighted_sum(prices)
        slope, value = slope + cut, value + constant

    point = np.clip(point, problem.lower, problem.upper)
    distance = np.where(slope > 0, point - problem.lower, problem.upper - point)
    is_error = np.abs(slope) <= (max(_SOLVER_ERROR, _SHARE_OF_PRICES * size) if solved else _ITERATE_ERROR)
    # No error made a cost that nothing opposes, however small it is.
    is_error &= (np.abs(slope - problem.cost) >= np.abs(problem.cost) / 2) | np.isinf(distance)
    distance[is_error] = np.minimum(distance, np.maximum(np.abs(point), reach))[is_error]
    value += float(slope @ point - np.abs(slope) @ distance)
    return value if math.isfinite(value) else -math.inf, replace(duals, reduced_costs=slope)


def proves_infeasibility(problem: Problem, duals: Duals, cuts: Sequence[Any], reach: Array) -> bool:
    """Whether the rows, so weighted, add up to one that no point within a wide reach of the centre meets."""
    parts = (
        duals.equalities,
        duals.inequalities,
        np.zeros(len(problem.cone_rows)) if duals.cones is None else duals.cones,
    )
    size = np.abs(np.concatenate(parts)).max(initial=1e-300)
    question = replace(problem, cost=np.zeros(problem.size), hessian=None, offset=0.0)
    normalised = Duals(*(part / size for part in parts))
    return (
        dual_bound(question, np.zeros(problem.size), normalised, cuts, True, _OUT_OF_REACH * reach)[0] > 1e-9
    )


def _in_dual_cones(problem: Problem, given: Array | None) -> Array:
    """Raise each cone's first entry, or its diagonal, until the multipliers lie in it."""
    if given is None:
        return np.zeros(len(problem.cone_rows))
    cones = given.copy()
    starts = np.cumsum([0, *map(len, problem.second_order + problem.psd)])
    heads, count = starts[: len(problem.second_order)], len(problem.second_order)
    if count:
        squares = np.square(cones[: starts[count]])
        squares[heads] = 0.0
        cones[heads] = np.maximum(cones[heads], np.sqrt(np.add.reduceat(squares, heads)))
    for start, end in zip(starts[count:], starts[count + 1 :], strict=False):
        eigenvalues = np.linalg.eigvalsh(unpack(cones[start:end]))
        cones[start + np.cumsum(np.arange(len(eigenvalues)) + 1) - 1] -= min(eigenvalues[0], 0.0)
    return cones
