"""Take fixed variables out of a problem, and put them back into its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem, Term


@dataclass(frozen=True, eq=False)
class Reduction:
    problem: Problem
    free: Mask
    values: Array

    def restore(self, outcome: Outcome) -> Outcome:
        if outcome.point is None:
            return outcome
        point = self.values.copy()
        point[self.free] = outcome.point
        return replace(outcome, point=point)


def without_fixed(problem: Problem) -> Reduction:
    """Substitute each variable whose bounds are equal. Rows keep their places, so duals carry over."""
    free = problem.lower != problem.upper
    values = np.where(free, 0.0, problem.lower)
    if free.all():
        return Reduction(problem, free, values)
    kept, position = np.flatnonzero(free), np.cumsum(free) - 1
    cost, hessian = problem.cost, problem.hessian
    if hessian is not None:
        cost, hessian = cost + hessian @ values, hessian[kept][:, kept]
    reduced = problem.mapped(lambda rows: Affine(rows.matrix[:, kept], rows(values)))
    terms = tuple(
        replace(
            term,
            column=int(position[term.column]),
            threshold=None if term.threshold is None else int(position[term.threshold]),
        )
        for term in reduced.terms
    )
    reduced = replace(
        reduced,
        cost=cost[kept],
        hessian=hessian,
        offset=problem.objective(values),
        lower=problem.lower[kept],
        upper=problem.upper[kept],
        integer=problem.integer[kept],
        terms=terms,
        start=None if problem.start is None else problem.start[kept],
    )
    return Reduction(reduced, free, values)


def alone_at(term: Term, point: Array) -> Problem:
    """The problem of one term's value at a point."""
    size, own = len(point), term.own_columns
    lower, upper, cost = point.astype(float), point.astype(float), np.zeros(size)
    lower[own], upper[own], cost[term.column] = -np.inf, np.inf, 1.0
    return Problem(cost, lower, upper, np.zeros(size, bool), Affine.empty(size), Affine.empty(size), (term,))
