"""A linear relaxation of the problem, and the cuts that continuous solves add to it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.methods.integer.conic import ConicAnswer, ConicRelaxation
from pyomo_odr.core.methods.integer.incumbent import Incumbent, stop_at_limit
from pyomo_odr.core.methods.integer.norms import norm_terms, with_norms
from pyomo_odr.core.methods.integer.polyhedron import Polyhedron
from pyomo_odr.core.methods.integer.rewrites import (
    fixed_at,
    natural_units,
    relaxed_in,
    total_violation,
    within,
)
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Distribution, Ending, Outcome
from pyomo_odr.core.problem import Problem, Term

_ROUGH_GAP = 1e-3  # for the solves that serve only to find cuts


def _key(assignment: Array) -> bytes:
    return (assignment + 0.0).tobytes()  # −0.0 becomes 0.0


class Master:
    """Each term is exact cones, or lies above its pieces' mean under each distribution found so far.

    It starts with the cuts at the continuous relaxation's optimum, whose bound goes to the incumbent.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self.incumbent, self.problem, self.run = incumbent, incumbent.problem, incumbent.run
        self.unbounded = False  # the continuous relaxation
        self.visited: dict[bytes, float] = {}  # a bound for each assignment
        self.longest_visit = 0.0  # seconds
        self.units = natural_units(self.problem)
        exact, bounded = norm_terms(self.problem)
        self.cut_terms = [term for term in self.problem.terms if term not in exact]
        distributions = self._search_relaxation() if self.cut_terms else {}

        self.lifted = with_norms(self.problem, exact, bounded, distributions)
        self.polyhedron = Polyhedron(self.lifted, self.run.options.rel_gap)
        self.curved = bool(self.lifted.second_order or self.lifted.psd or self.lifted.hessian is not None)
        self._term_cuts: list[Affine] = []
        self._conic: ConicRelaxation | None = None
        for term in self.cut_terms:
            self._add_below(term, term.nominal)
        self._add_cuts(distributions)

        if self.curved or not self.cut_terms:
            integer = self.problem.integer
            answer = self._solve_conic(self.problem.lower[integer], self.problem.upper[integer])
            incumbent.offer_relaxed(answer.bound)
            if answer.point is not None:
                self.polyhedron.surround_objective(answer.point)
            self.unbounded |= answer.status is Status.UNBOUNDED and not self.cut_terms

    @property
    def linear(self) -> bool:
        """Whether the problem is a MILP as it stands."""
        return not (self.curved or self.problem.terms)

    def visit(self, assignment: Array) -> float:
        """Solve at these integers, add the cuts that prove the value there, and return a bound on it."""
        if not self.has_visited(assignment):
            started = self.run.seconds
            self.visited[_key(assignment)] = self._solve_at(assignment + 0.0)
            self.longest_visit = max(self.longest_visit, self.run.seconds - started)
        return self.visited[_key(assignment)]

    def has_visited(self, assignment: Array) -> bool:
        return _key(assignment) in self.visited

    def relax(self, lower: Array, upper: Array) -> tuple[float, Array | None]:
        """A bound within these limits on the integers, and their values at the continuous optimum."""
        integer = self.problem.integer
        if not self.cut_terms:
            answer = self._conic_relaxation().solve(lower, upper)
            return answer.bound, None if answer.point is None else answer.point[: len(integer)][integer]
        relaxed = relaxed_in(within(self.problem, lower, upper), self.units)
        outcome = stop_at_limit(search(relaxed, self.incumbent.subproblem_run()))
        self._add_cuts(self._distributions(self.problem, outcome))
        return outcome.lower, None if outcome.point is None else (outcome.point * self.units)[integer]

    def _solve_at(self, assignment: Array) -> float:
        bound = self._solve_conic(assignment, assignment).bound if self.curved else -math.inf
        if bound >= self.incumbent.cutoff:
            return bound
        outcome = self.incumbent.solve_at(assignment)
        if self.cut_terms:
            self._add_cuts(self._distributions(self.problem, outcome))
            if outcome.point is None and self.problem.constrained_terms.any():
                nearest = total_violation(fixed_at(self.problem, assignment))
                found = search(nearest, self.run.nested(rel_gap=_ROUGH_GAP, abs_gap=None))
                self._add_cuts(self._distributions(nearest, stop_at_limit(found)))
            if self.curved:  # the new cuts move the optimum, and the cones need tangents there
                self._solve_conic(assignment, assignment)
        return max(bound, outcome.lower)

    def _search_relaxation(self) -> dict[Term, Distribution]:
        run = self.run.nested(rel_gap=max(self.run.options.rel_gap, _ROUGH_GAP))
        outcome = search(relaxed_in(self.problem, self.units), run)
        self.unbounded = outcome.ending is Ending.UNBOUNDED
        self.incumbent.offer_relaxed(outcome.lower)
        return self._distributions(self.problem, stop_at_limit(outcome))

    def _conic_relaxation(self) -> ConicRelaxation:
        """The cones, with the terms' cuts so far."""
        if self._conic is None:
            rows = Affine.stack(self.lifted.inequalities, *self._term_cuts)
            units = np.pad(self.units, (0, self.lifted.size - self.problem.size), constant_values=1.0)
            self._conic = ConicRelaxation(replace(self.lifted, inequalities=rows), units, self.run)
        return self._conic

    def _solve_conic(self, lower: Array, upper: Array) -> ConicAnswer:
        """Solve, and add the cuts that the duals give for the cones."""
        answer = self._conic_relaxation().solve(lower, upper)
        if answer.cone_duals is not None:
            self.polyhedron.add_duals(answer.cone_duals)
        if answer.point is not None:
            self.polyhedron.touch_objective(answer.point)
        return answer

    def _distributions(self, solved: Problem, outcome: Outcome) -> dict[Term, Distribution]:
        """What a solve of this problem, or of one derived from it, found for the terms that need cuts."""
        found = {
            term.column: each.distribution
            for term, each in zip(solved.terms, outcome.terms, strict=False)
            if each.distribution is not None
        }
        return {term: found[term.column] for term in self.cut_terms if term.column in found}

    def _add_cuts(self, distributions: dict[Term, Distribution]) -> None:
        for term, distribution in distributions.items():
            if (cut := term.cut(distribution)) is not None:
                self._add_below(term, Affine(sp.csr_array(cut[0][None]), np.array([cut[1]])))

    def _add_below(self, term: Term, rows: Affine) -> None:
        count = len(rows)
        column = sp.csr_array(
            (np.ones(count), np.full(count, term.column), np.arange(count + 1)), rows.matrix.shape
        )
        cuts = Affine(column - rows.matrix, -rows.constant).widened(self.lifted.size)
        self._term_cuts.append(cuts)
        self.polyhedron.add(cuts)
        self._conic = None
