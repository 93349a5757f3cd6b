"""Weak duality: what multipliers, and one cut for each term, prove of a problem's optimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_odr.backends.packing import unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, entries_of
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem

# A reduced cost this small counts as a solver's error: it is charged as far as a variable is likely to move,
# and not as far as its bound. The first is for any iterate, the second for the solution of a relaxation.
_ITERATE_ERROR, _SOLVER_ERROR = 1e-9, 3e-5
WELL_CONDITIONED = 1e-3


def dual_bound(
    problem: Problem,
    point: Array,
    duals: Duals,
    cuts: Sequence[Any],
    solved: bool,
    caution: float = 1.0,
) -> tuple[float, Duals]:
    """The least of the Lagrangian within the variables' bounds, and the multipliers with its slopes."""
    cones = _in_dual_cones(problem, duals.cones)
    duals = replace(duals, inequalities=np.maximum(duals.inequalities, 0), cones=cones)
    slope, value, size = problem.cost.copy(), problem.offset, 1.0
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
        prices, slope[problem.batch.columns] = np.maximum(slope[problem.batch.columns], 0), 0.0
        cut, constant = cuts[-1].weighted_sum(prices)
        slope, value = slope + cut, value + constant

    point = np.clip(point, problem.lower, problem.upper)
    distance = np.where(slope > 0, point - problem.lower, problem.upper - point)
    is_error = np.abs(slope) <= (_SOLVER_ERROR * size if solved else _ITERATE_ERROR)
    distance[is_error] = np.minimum(distance, caution * _reach(problem, point))[is_error]
    value += float(slope @ point - np.abs(slope) @ distance)
    return value if math.isfinite(value) else -math.inf, replace(duals, reduced_costs=slope)


def proves_infeasibility(problem: Problem, duals: Duals, cuts: Sequence[Any]) -> bool:
    """Whether the rows, so weighted, add up to one that no point within a wide reach of the centre meets."""
    parts = (
        duals.equalities,
        duals.inequalities,
        np.zeros(len(problem.cone_rows)) if duals.cones is None else duals.cones,
    )
    size = np.abs(np.concatenate(parts)).max(initial=1e-300)
    question = replace(problem, cost=np.zeros(problem.size), hessian=None, offset=0.0)
    normalised = Duals(*(part / size for part in parts))
    return dual_bound(question, np.zeros(problem.size), normalised, cuts, solved=True, caution=1e4)[0] > 1e-9


def _reach(problem: Problem, point: Array) -> Array:
    """How far the optimum may lie from the point. Hedging two nearly equal entries can take it very far."""
    reach = np.maximum(np.abs(point), 1.0)
    fragile = [term for term in problem.terms if term.ambiguity.conditioning < WELL_CONDITIONED]
    if fragile:
        widths = _implied_widths(problem)
        for term in fragile:
            held = np.unique(term.loss.slopes.matrix.indices)
            reach[held] = np.maximum(reach[held], np.minimum(1 / term.ambiguity.conditioning, widths[held]))
    return reach


def _implied_widths(problem: Problem) -> Array:
    """The range that each variable's bounds, and then each row alone, leave to it."""
    rows = Affine.stack(problem.inequalities, problem.equalities, problem.equalities.scaled(-1.0))
    row, column, value = entries_of(rows.matrix)
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    most = value * np.where(value > 0, problem.upper[column], problem.lower[column])
    widths = problem.upper - problem.lower
    np.minimum.at(widths, column, (np.bincount(row, most, len(rows)) + rows.constant)[row] / np.abs(value))
    return widths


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
