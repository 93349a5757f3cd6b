"""Whole numbers near a point of a relaxation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.cuts import Cuts
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run


def rounded(problem: Problem, point: Array, cuts: Iterable[Cuts], run: Run) -> Array | None:
    """Round each integer up or down, as little as the rows without a term and the known rays allow."""
    whole, builder = problem.integer, Builder()
    columns = builder.variables(problem.size)
    for each in cuts:
        each.write_feasibility(builder, columns)
    point = np.clip(point, problem.lower, problem.upper)
    below, above = np.floor(point + 1e-6), np.ceil(point - 1e-6)
    cost = np.where(whole, below + above - 2 * point, 0.0)
    nearest = replace(
        problem.without_objective(),
        cost=cost,
        offset=float(np.abs(point - below)[whole].sum() - cost @ below) + 1,  # the distance, kept from 0
        inequalities=problem.inequalities[np.flatnonzero(problem.term_weights == 0)],
        lower=np.where(whole, below, problem.lower),
        upper=np.where(whole, above, problem.upper),
        terms=(),
    )
    found = stop_at_limit(search(with_rows(nearest, builder), run.nested(rel_gap=0.05, abs_gap=None))).point
    return None if found is None else found[: problem.size]


def with_integers_fixed(problem: Problem, point: Array) -> Problem:
    lower, upper = (
        np.where(problem.integer, np.round(point), ends) for ends in (problem.lower, problem.upper)
    )
    return replace(problem, lower=lower + 0.0, upper=upper + 0.0, integer=np.zeros(problem.size, bool))
