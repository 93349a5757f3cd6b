"""A linear relaxation of the problem, and the cuts that continuous solves add to it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.distribution import cut_of
from pyomo_odr.core.integer.conic import ConicAnswer, ConicRelaxation
from pyomo_odr.core.integer.incumbent import Incumbent, stop_at_limit
from pyomo_odr.core.integer.lifting import fixed_at, least_violation, widened, with_cones_for
from pyomo_odr.core.integer.polyhedron import Polyhedron
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Affine, Problem, Term
from pyomo_odr.core.search import search

_NORM_ENTRIES = 250_000  # the largest factor L that goes into a MILP


def is_norm(term: Term) -> bool:
    """Whether the term is exactly a few second-order cones, of a size that a MILP can carry."""
    moments = term.moments
    if moments.certain:
        return True
    small = moments.covariance.factor.size <= _NORM_ENTRIES
    return small and not len(moments.support) and term.common_slope is not None


class Master:
    """Terms that are norms become cones. Any other is bounded by its pieces' means under members of its set."""

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.problem, self.run = incumbent, incumbent.problem, incumbent.run
        self.cut_terms = [term for term in self.problem.terms if not is_norm(term)]
        self.lifted = with_cones_for(self.problem, [t for t in self.problem.terms if t not in self.cut_terms])
        self.polyhedron = Polyhedron(self.lifted, self.run.options.rel_gap)
        self.curved = bool(self.lifted.second_order or self.lifted.psd or self.lifted.hessian is not None)
        self._term_cuts: list[Affine] = []
        self._conic: ConicRelaxation | None = None
        for term in self.cut_terms:
            self._add_below(term, term.nominal)

    @property
    def exact(self) -> bool:
        return not (self.curved or self.cut_terms)

    def relax(self) -> float | None:
        """Cut at the continuous relaxation's optimum. Return its bound, or None if it is unbounded."""
        bound, integer = -math.inf, self.problem.integer
        if self.cut_terms:
            outcome = search(
                self.problem, self.run.nested(rel_gap=max(self.run.options.rel_gap, 1e-3), method="auto")
            )
            if outcome.ending is Ending.UNBOUNDED:
                return None
            bound = outcome.lower
            self.incumbent.offer_lower(bound)
            self._add_distributions(self.problem, stop_at_limit(outcome))
        if self.curved and bound < math.inf:
            bound = max(
                bound, self._solve_conic(self.problem.lower[integer], self.problem.upper[integer]).bound
            )
        return bound

    def visit(self, assignment: Array) -> float:
        """Solve at these integers, add the cuts that prove the value there, and return a bound on it."""
        bound = self._solve_conic(assignment, assignment).bound if self.curved else -math.inf
        if bound >= self.incumbent.cutoff:
            return bound
        outcome = self.incumbent.solve_at(assignment)
        if self.cut_terms:
            self._add_distributions(self.problem, outcome)
            if outcome.upper == math.inf and self.problem.constrained_terms.any():
                nearest = least_violation(fixed_at(self.problem, assignment))
                found = stop_at_limit(
                    search(nearest, self.run.nested(rel_gap=1e-3, abs_gap=None, method="auto"))
                )
                self._add_distributions(nearest, found)
            if self.curved:
                self._solve_conic(assignment, assignment)
        return max(bound, outcome.lower)

    def _solve_conic(self, lower: Array, upper: Array) -> ConicAnswer:
        """The cones with the terms' cuts so far: a relaxation, whose duals give the cones' cuts."""
        if self._conic is None:
            rows = Affine.stack(self.lifted.inequalities, *self._term_cuts)
            self._conic = ConicRelaxation(replace(self.lifted, inequalities=rows), self.run)
        answer = self._conic.solve(lower, upper)
        if answer.cone_duals is not None:
            self.polyhedron.add_duals(answer.cone_duals)
        if answer.point is not None:
            self.polyhedron.touch_objective(answer.point)
        return answer

    def _add_distributions(self, solved: Problem, outcome: Outcome) -> None:
        found = {
            term.column: each.distribution for term, each in zip(solved.terms, outcome.terms, strict=False)
        }
        for term in self.cut_terms:
            if (distribution := found.get(term.column)) is not None:
                self._add_below(term, cut_of(term, distribution))

    def _add_below(self, term: Term, rows: Affine) -> None:
        count = len(rows)
        column = sp.csr_array(
            (np.ones(count), np.full(count, term.column), np.arange(count + 1)), rows.matrix.shape
        )
        cuts = widened(Affine(column - rows.matrix, -rows.constant), self.lifted.size)
        self._term_cuts.append(cuts)
        self.polyhedron.add(cuts)
        self._conic = None
