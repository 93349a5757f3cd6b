"""A linear relaxation of the problem, and the cuts that continuous solves add to it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.cones import ConeForm
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.methods.integer.conic import ConicAnswer, ConicRelaxation
from pyomo_odr.core.methods.integer.perspective import Perspective, strongest_perspective
from pyomo_odr.core.methods.integer.polyhedron import Polyhedron
from pyomo_odr.core.methods.integer.rewrites import (
    Restriction,
    fixed_at,
    natural_units,
    relaxed_in,
    shortened,
    total_violation,
    within,
)
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.outcome import Distribution, Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.term import Term

_ROUGH_GAP = 1e-3  # for the solves that serve only to find cuts
INTEGRALITY = 1e-4  # a point this near to whole numbers is worth a solve there
_MOST_WORK = 2e8  # of a term whose conic form goes into the MILP


def _has_exact_cones(term: Term, size: int) -> bool:
    """Whether linear rows and second-order cones, and not too many, describe the term."""
    if term.ambiguity.work(term) > _MOST_WORK:
        return False
    trial = Builder()
    return term.write(trial, trial.variables(size), semidefinite=False).exact and not trial.build().cones.psd


def is_integral(values: Array) -> bool:
    return bool(np.abs(values - np.round(values)).max() < INTEGRALITY)


def _key(assignment: Array) -> bytes:
    return (assignment + 0.0).tobytes()  # −0.0 becomes 0.0


class Master:
    """Each term is exact cones, or lies above its cut under each distribution found so far.

    It starts with the cuts at the continuous relaxation's optimum, whose bound goes to the ledger.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem, self.run = ledger, ledger.problem, ledger.run
        self.unbounded = False  # the continuous relaxation
        self.visited: dict[bytes, float] = {}  # a bound for each assignment
        self.longest_visit = 0.0  # seconds
        self.dimension = 0  # of the largest subspace behind the best point
        self.units = natural_units(self.problem)
        self.cut_terms = [
            term for term in self.problem.terms if not _has_exact_cones(term, self.problem.size)
        ]
        distributions = self._search_relaxation() if self.cut_terms else {}

        self.lifted = self._without_terms(distributions)
        self.polyhedron = Polyhedron(self.lifted, self.run.options.rel_gap)
        self.curved = bool(self.lifted.second_order or self.lifted.psd or self.lifted.hessian is not None)
        self._term_cuts: list[Affine] = []
        self._conic: ConicRelaxation | None = None
        self.perspective: Perspective | None = None
        self.root: Array | None = None  # the integers' values at the continuous optimum
        for term in self.cut_terms:
            self._add_below(term, term.standardised[0])
        self._add_cuts(distributions)

        if self.curved or not self.cut_terms:
            answer = self._solve_conic(self.problem)
            self.offer_bound(answer.bound)
            if answer.point is not None:
                self.root = answer.point[np.flatnonzero(self.problem.integer)]
                self.polyhedron.surround(answer.point)
            self.unbounded |= answer.status is Status.UNBOUNDED and not self.cut_terms
            if not self.cut_terms:
                self.perspective = strongest_perspective(self.lifted, answer, self._lifted_units, self.run)

    @property
    def _lifted_units(self) -> Array:
        return np.pad(self.units, (0, self.lifted.size - self.problem.size), constant_values=1.0)

    @property
    def linear(self) -> bool:
        """Whether the problem is a MILP as it stands."""
        return not (self.curved or self.problem.terms)

    @property
    def curvature(self) -> float:
        """From 0 to 1: how much of the model is what cuts describe poorly, beside its integers."""
        if self.cut_terms or self.lifted.psd:
            return 1.0
        return min(self.polyhedron.squares / self.problem.integer.sum(), 1.0)

    @property
    def cutoff(self) -> float:
        """A part of the problem whose bound reaches this needs no further look."""
        upper = self.ledger.upper
        return upper - 0.85 * self.run.allowed_gap(upper) if upper < math.inf else math.inf

    def offer_bound(self, bound: float) -> None:
        self.ledger.offer_bound(bound, distributions=self.ledger.distributions)

    def solve_fixed(self, assignment: Array, time_limit: float | None) -> Outcome:
        """Solve the continuous problem at these integers, and offer its point."""
        ledger, fixed = self.ledger, Restriction(fixed_at(self.problem, assignment + 0.0))
        outcome = search(ledger.chain.checking().then(lambda _: fixed), self._subproblem_run(time_limit))
        if outcome.ending is Ending.UNBOUNDED:
            ledger.offer_ray()
            raise Stop(outcome.ending)
        if outcome.ending is Ending.STALLED:
            ledger.remark = f"The continuous problem at fixed integers stalled. {outcome.message}".strip()
        if outcome.point is not None:
            ledger.note_prices(outcome.duals)
            surcharge = max(outcome.upper - self.problem.objective(outcome.point), 0.0)
            if ledger.offer_valued(outcome.point, [found.witness for found in outcome.terms], surcharge):
                ledger.distributions = [found.distribution for found in outcome.terms]
                bases = [found.basis for found in outcome.terms if found.basis is not None]
                self.dimension = max((basis.shape[1] for basis in bases), default=0)
        return outcome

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
        integers, node = np.flatnonzero(self.problem.integer), within(self.problem, lower, upper)
        if not self.cut_terms:
            answer = (self.perspective or self._conic_relaxation()).solve(node.lower, node.upper)
            if answer.point is None:
                return answer.bound, None
            point = answer.point.copy()
            if self.perspective is not None and answer.bound < self.cutoff:
                point[self.perspective.binaries] = self.perspective.shares(point)
                if is_integral(point[integers]):  # only the binaries' own costs and rows are left
                    self.visit(np.round(point[integers]))
                    point = answer.point
            return answer.bound, point[integers]
        relaxed = relaxed_in(node, self.units)
        outcome = stop_at_limit(search(relaxed, self._subproblem_run(self.run.options.time_limit)))
        self._add_cuts(self._distributions(self.problem, outcome))
        return outcome.lower, None if outcome.point is None else (outcome.point * self.units)[integers]

    def _solve_at(self, assignment: Array) -> float:
        fixed = fixed_at(self.problem, assignment)
        bound = self._solve_conic(fixed).bound if self.curved else -math.inf
        if bound >= self.cutoff:
            return bound
        outcome = stop_at_limit(self.solve_fixed(assignment, self.run.options.time_limit))
        if self.cut_terms:
            self._add_cuts(self._distributions(self.problem, outcome))
            if outcome.point is None and self.problem.constrained_terms.any():
                nearest = total_violation(fixed)
                found = search(nearest, self.run.nested(rel_gap=_ROUGH_GAP, abs_gap=None))
                self._add_cuts(self._distributions(nearest, stop_at_limit(found)))
            if self.curved:  # the new cuts move the optimum, and the cones need tangents there
                self._solve_conic(fixed)
        return max(bound, outcome.lower)

    def _subproblem_run(self, time_limit: float | None) -> Run:
        """Half of the gap goes to the continuous solves."""
        run = self.run
        absolute = run.allowed_gap(0.0) * run.unit
        return run.nested(rel_gap=run.options.rel_gap / 2, abs_gap=absolute / 2, time_limit=time_limit)

    def _without_terms(self, distributions: dict[Term, Distribution]) -> Problem:
        builder = Builder()
        columns = builder.variables(self.problem.size)
        for term in self.problem.terms:
            if term not in self.cut_terms:
                term.write(builder, columns, semidefinite=False)
            elif term in distributions:
                term.ambiguity.write_below(builder, term, columns, distributions[term])
        if (batch := self.problem.batch) is not None:
            every_pair = np.indices((len(batch), len(batch.entries.support))).reshape(2, -1)
            ConeForm(builder, shortened(batch), columns, *every_pair)
        return with_rows(replace(self.problem, terms=(), batch=None), builder)

    def _search_relaxation(self) -> dict[Term, Distribution]:
        run = self.run.nested(rel_gap=max(self.run.options.rel_gap, _ROUGH_GAP))
        outcome = search(relaxed_in(self.problem, self.units), run)
        self.unbounded = outcome.ending is Ending.UNBOUNDED
        self.offer_bound(outcome.lower)
        return self._distributions(self.problem, stop_at_limit(outcome))

    def _conic_relaxation(self) -> ConicRelaxation:
        """The cones, with the terms' cuts so far."""
        if self._conic is None:
            rows = Affine.stack(self.lifted.inequalities, *self._term_cuts)
            self._conic = ConicRelaxation(
                replace(self.lifted, inequalities=rows), self._lifted_units, self.run
            )
        return self._conic

    def _solve_conic(self, node: Problem) -> ConicAnswer:
        """Solve within the node's bounds, and add the cuts that the duals give for the cones."""
        answer = self._conic_relaxation().solve(node.lower, node.upper)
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
        cuts = rows.scaled(-1.0).plus_column(term.column, 1.0).widened(self.lifted.size)
        self._term_cuts.append(cuts)
        self.polyhedron.add(cuts)
        self._conic = None
