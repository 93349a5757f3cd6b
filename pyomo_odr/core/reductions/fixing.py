"""Take fixed variables out of a problem, and put them back into its outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.chain import Reduction


@dataclass(frozen=True, eq=False)
class Fixing(Reduction):
    """Each variable whose bounds are equal is substituted."""

    problem: Problem
    free: Mask
    values: Array

    @classmethod
    def apply(cls, problem: Problem) -> Fixing | None:
        free = (problem.lower != problem.upper) | (problem.integer & (problem.lower != problem.lower.round()))
        if free.all():
            return None
        values = np.where(free, 0.0, problem.lower)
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
            batch=None
            if reduced.batch is None
            else replace(reduced.batch, columns=position[reduced.batch.columns]),
            start=None if problem.start is None else problem.start[kept],
        )
        return cls(reduced, free, values)

    def restored(self, point: Array) -> Array:
        whole = self.values.copy()
        whole[self.free] = point
        return whole

    def invert(self, outcome: Outcome) -> Outcome:
        duals = outcome.duals
        if duals is not None and duals.reduced_costs is not None:
            duals = replace(
                duals, reduced_costs=np.where(self.free, self.restored(duals.reduced_costs), np.nan)
            )
        return replace(super().invert(outcome), duals=duals)


def alone_at(term: Term, point: Array) -> Problem:
    """The problem of one term's value at a point."""
    return replace(held_at(point, term.own_columns, [term.column]), terms=(term,))


def held_at(point: Array, free: Indices | list[int], summed: Indices | list[int]) -> Problem:
    """Minimise the sum of some columns, with no rows, and all but the free variables at the point."""
    size = len(point)
    lower, upper, cost = point.astype(float), point.astype(float), np.zeros(size)
    lower[free], upper[free], cost[summed] = -np.inf, np.inf, 1.0
    return Problem(cost, lower, upper, np.zeros(size, bool), Affine.empty(size), Affine.empty(size))
