"""Whether a problem is infeasible or unbounded, told by the optima of problems that are neither."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.certify.ledger import Candidate, Ledger
from pyomo_odr.core.methods.loop import Method, Step, search, stop_at_limit
from pyomo_odr.core.outcome import Duals, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run

_CLEARLY = 1e-6  # the least violation, or slope along a ray, that counts in a scaled problem


class Diagnosis(Method):
    """Runs once the cheapest method has ended, or is overdue, with a bound still infinite."""

    name = "diagnosis"

    def cost(self, problem: Problem, run: Run) -> float:
        if problem.integer.any() or not all(term.loss.complete for term in problem.terms):
            return math.inf
        return 1.5 * min(method.cost(problem, run) for method in run.options.methods if method is not self)

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        feasible = ledger.point is not None or self._is_feasible(ledger)
        if (
            feasible
            and ledger.lower == -math.inf
            and self._solve(steepest_ray(ledger.problem), ledger.run).upper < -_CLEARLY
        ):
            ledger.offer_ray()
        if ledger.closed:
            yield Step()

    def _is_feasible(self, ledger: Ledger) -> bool:
        """Offer a point, or the proof that there is none."""
        problem = ledger.problem
        found = self._solve(least_violation(problem), ledger.run)
        if found.point is None and found.lower < math.inf:  # a row without a term may be at fault
            found = self._solve(least_violation(problem, everywhere=True), ledger.run)
        if found.lower > _CLEARLY / 10:
            ledger.offer_bound(math.inf, _certificate(problem, found.duals))
        if found.point is None or found.upper > _CLEARLY / 100:
            return False
        held, inside, refused = iter(found.terms), found.point[:-1], ledger.first
        ledger.offer_point(
            inside, [next(held).witness if each else None for each in problem.constrained_terms]
        )
        if refused is not None and ledger.point is not None and ledger.lower > -math.inf:
            _offer_between(ledger, refused, ledger.point)
        return True

    def _solve(self, problem: Problem, run: Run) -> Outcome:
        """Only the sign of its optimum matters."""
        others = [method for method in run.options.methods if method is not self]
        return stop_at_limit(
            search(problem, run.nested(rel_gap=0.5, abs_gap=_CLEARLY / 100 * run.unit, methods=others))
        )


def _offer_between(ledger: Ledger, refused: Candidate, inside: Array) -> None:
    """A point that narrowly misses a cone is mended by a short step towards one that lies inside."""
    witnesses = [valuation.witness for valuation in refused.valuations]
    for share in 1e-6, 1e-5, 1e-4:
        if ledger.point is inside and not ledger.closed:
            ledger.offer_point(refused.point + share * (inside - refused.point), witnesses)


def least_violation(problem: Problem, everywhere: bool = False) -> Problem:
    """Minimise a new last variable: by how much the rows with a term, or all rows, fall short, down to −1."""
    relaxed, last = problem.without_objective().widened(1), problem.size
    relaxed.cost[last], relaxed.lower[last] = 1.0, -1.0
    if not everywhere:
        return replace(relaxed, inequalities=relaxed.inequalities.plus_column(last, problem.term_weights))
    rows = Affine.stack(relaxed.inequalities, relaxed.equalities, relaxed.equalities.scaled(-1.0))
    heads = tuple(cone.plus_column(last, np.eye(1, len(cone))[0]) for cone in relaxed.second_order)
    return replace(
        relaxed,
        equalities=Affine.empty(last + 1),
        inequalities=rows.plus_column(last, 1.0),
        second_order=heads,
    )


def _certificate(problem: Problem, duals: Duals | None) -> Duals | None:
    """The multipliers of `least_violation`, on the problem's own rows."""
    if duals is None:
        return None
    own, both_sides = np.split(duals.inequalities, [len(problem.inequalities)])
    return Duals(np.subtract(*both_sides.reshape(2, -1)) if len(both_sides) else duals.equalities, own)


def steepest_ray(problem: Problem) -> Problem:
    """Minimise the objective's slope along the directions that stay feasible for ever, within a unit box.

    A term is positively homogeneous in its pieces, so dropping their constants gives its own slope.
    """
    rays = problem.mapped(lambda rows: Affine(rows.matrix, np.zeros(len(rows))))
    reach = np.ones(problem.size)
    for term in problem.terms:
        reach[term.own_columns] = np.inf
    reach[problem.value_columns] = np.inf
    equalities = rays.equalities
    if problem.hessian is not None:
        curvature = problem.hessian.diagonal()  # however slight, it stops a ray
        flat = Affine(problem.hessian, np.zeros(problem.size))[np.flatnonzero(curvature > 0)]
        equalities = Affine.stack(equalities, flat.scaled(1 / curvature[curvature > 0]))
    return replace(
        rays,
        lower=np.where(np.isfinite(problem.lower), 0.0, -reach),
        upper=np.where(np.isfinite(problem.upper), 0.0, reach),
        equalities=equalities,
        hessian=None,
        offset=0.0,
        start=None,
    )
