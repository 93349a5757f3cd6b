"""Lower bounds: the problem with each open term replaced by cuts under members of its set."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import add_feasible_set, with_rows
from pyomo_odr.core.losses.by_entry import by_entry
from pyomo_odr.core.losses.separate import is_sum_of_maxima
from pyomo_odr.core.losses.whitening import enclosing_moments, whitening_of
from pyomo_odr.core.methods.evidence import Solved
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.cuts import Cuts
from pyomo_odr.core.methods.recourse.generation import Generation
from pyomo_odr.core.methods.recourse.marginals import Marginals
from pyomo_odr.core.methods.recourse.newton import MOST_WIDTH, Newton
from pyomo_odr.core.methods.recourse.pricing import Pricer
from pyomo_odr.core.methods.recourse.proposals import Proposal
from pyomo_odr.core.methods.recourse.transport import Transport
from pyomo_odr.core.methods.recourse.turning import Turning
from pyomo_odr.core.outcome import Distribution, Duals
from pyomo_odr.core.problem import Problem

_RADII = 4.0, 1e3  # in deviations: how far out an infeasible outcome is looked for
_FEW_ENTRIES = 6
_PENALTY = 1e3
_REACH = 100.0  # of a trial point, where the cuts do not yet bound the problem


class Lower:
    """`within` is always the ledger's problem with its integers either relaxed or fixed."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem, self.run = ledger, ledger.problem, ledger.run
        terms = self.problem.terms
        self.cuts = {
            i: Cuts(Pricer(term, self.run)) for i, term in enumerate(terms) if not term.loss.complete
        }
        self.proposals = {index: _proposal(cuts.pricer) for index, cuts in self.cuts.items()}
        self.others = tuple(term for term in terms if term.loss.complete)
        self.last: dict[int, Distribution] = {}
        self.point: Array | None = None  # where the next round starts
        self.value = -math.inf  # the last bound, which holds only for the fixed integers, if any
        self.random = np.random.default_rng(0)

    @property
    def balanced(self) -> bool:
        return all(proposal.balanced for proposal in self.proposals.values())

    def relaxation(self, within: Problem) -> Problem:
        builder = Builder()
        columns = builder.variables(within.size)
        for cuts in self.cuts.values():
            cuts.write_feasibility(builder, columns)
            cuts.write(builder, columns)
        return with_rows(replace(within, terms=self.others), builder)

    def bound(self, within: Problem) -> Array | None:
        """Solve the relaxation, offer what it proves, and return its point."""
        relaxed, size = self.relaxation(within), self.problem.size
        if not within.integer.any():
            solved, inner = _solve(relaxed, self.ledger), Ledger(relaxed, self.run)
            if solved.status is Status.UNBOUNDED:
                return self._trial_point(relaxed)
            if solved.point is not None and solved.duals is not None:
                inner.offer_dual(
                    solved.point, solved.duals, solved.adversaries, solved.status is Status.OPTIMAL
                )
                self._offer(within, inner.lower, inner.duals, list(inner.distributions), solved.point[:size])
                return solved.point[:size]
        gap = min(max(self.run.options.rel_gap, self._relative_gap() / 30), 1e-3)
        outcome = search(relaxed, self.run.nested(rel_gap=gap / 2))
        point = None if outcome.point is None else outcome.point[:size]
        self._offer(within, outcome.lower, None, [term.distribution for term in outcome.terms], point)
        return self._trial_point(relaxed) if stop_at_limit(outcome).upper == -math.inf else point

    def _relative_gap(self) -> float:
        lower, upper = self.ledger.lower, self.ledger.upper
        return (upper - lower) / max(abs(upper), 1e-300) if math.isfinite(upper - lower) else 1.0

    def _trial_point(self, relaxed: Problem) -> Array | None:
        size = self.problem.size
        centre = np.zeros(size) if self.ledger.point is None else self.ledger.point
        centre = np.clip(centre, relaxed.lower[:size], relaxed.upper[:size])
        reach = _REACH * (1 + np.abs(centre))
        for term in self.problem.terms:
            reach[term.own_columns] = np.inf
        lower, upper = relaxed.lower.copy(), relaxed.upper.copy()
        lower[:size], upper[:size] = (
            np.maximum(lower[:size], centre - reach),
            np.minimum(upper[:size], centre + reach),
        )
        boxed = replace(relaxed, lower=lower, upper=upper, integer=np.zeros(relaxed.size, bool))
        point = _solve(boxed, self.ledger).point
        return centre if point is None else point[:size]

    def _offer(
        self,
        within: Problem,
        value: float,
        duals: Duals | None,
        others: list[Distribution | None],
        point: Array | None,
    ) -> None:
        problem, self.value = self.problem, value
        if (within.lower != problem.lower).any() or (within.upper != problem.upper).any():
            return
        if duals is not None:
            duals = Duals(
                duals.equalities[: len(problem.equalities)],
                duals.inequalities[: len(problem.inequalities)],
                reduced_costs=None if duals.reduced_costs is None else duals.reduced_costs[: problem.size],
            )
        rest = iter(others)
        members = [
            next(rest, None)
            if index not in self.cuts
            else None
            if point is None
            else self.cuts[index].best(point)
            for index in range(len(problem.terms))
        ]
        if value == math.inf:
            self.ledger.offer_bound(value)
        elif value > self.ledger.lower or not any(self.ledger.distributions):
            self.ledger.offer_bound(value, duals, (), members)
            if any(members):  # even where it only equals the value at the mean
                self.ledger.distributions = members

    def feasible_point(self, within: Problem) -> Array | None:
        """Solve the relaxation again for as long as its point fails at the edge of the support."""
        for _ in range(20):
            point = self.bound(within)
            if point is None or not self.learn_rays(point):
                break
        return point

    def learn_rays(self, point: Array) -> bool:
        learnt = False
        for cuts in self.cuts.values():
            pricer = cuts.pricer
            for radius in () if pricer.stage.always_feasible else _RADII:
                count = int(np.clip(0.1 / pricer.seconds_each, 2, 20))
                learnt |= pricer.add_rays(point, pricer.extremes(point, count, radius, self.random))
        return learnt

    def round(self, within: Problem) -> None:
        """Propose a distribution for each open term, and bound the problem with it."""
        assert self.point is not None
        builder, readers, found = Builder(), {}, {}
        columns = add_feasible_set(builder, within).columns
        for index, proposal in self.proposals.items():
            found[index] = proposal.advance(self.point, self.last.get(index))
            self.cuts[index].write_feasibility(builder, columns)
            readers[index] = proposal.write(
                builder, own := self._elastic(builder, columns, index), self.point
            )
            if readers[index] is None:
                self.cuts[index].write(builder, own)
        if any(readers.values()):
            for term in self.others:
                term.write(builder, columns)
            solution = self.run.solve(builder.build(), 1e-7, retry=False)
            if solution.x is None or solution.dual is None:  # too few pieces yet: stay near the point
                builder.add_hessian(sp.eye_array(len(columns)), columns)
                builder.add_cost(columns, -self.point)
                solution = self.run.solve(builder.build(), 1e-7)
            if solution.x is not None and solution.dual is not None:
                self.point = solution.x[columns]
                found |= {index: read(solution.x, solution.dual) for index, read in readers.items() if read}
        self.last |= {index: member for index, member in found.items() if member is not None}
        for index, member in self.last.items():
            self.cuts[index].add(member)
        self.learn_rays(self.point)
        if self.balanced:
            self.bound(within)
        else:
            for _ in self.passes(within, 12 if self._seconds_a_pass() < 0.1 else 4):
                pass

    def _seconds_a_pass(self) -> float:
        return sum(
            len(last.weights) * self.cuts[index].pricer.seconds_each for index, last in self.last.items()
        )

    def _elastic(self, builder: Builder, columns: Indices, index: int) -> Indices:
        """Let a term exceed its limit at a price: if it must, its distributions will come to prove that."""
        if not self.problem.constrained_terms[index]:
            return columns
        own, column = columns.copy(), self.problem.terms[index].column
        own[column], excess = builder.variables(1)[0], builder.nonnegative(1)
        builder.put(
            builder.rows(Cone.ZERO, np.zeros(1)), np.r_[columns[column], excess, own[column]], [1, 1, -1]
        )
        builder.add_cost(excess, _PENALTY)
        return own

    def passes(self, within: Problem, most: int, keep_models: bool = False) -> Iterator[Array]:
        """The L-shaped method on the last distributions. Yields each point of the relaxation."""
        point = self.point
        for index, member in self.last.items():
            self.cuts[index].start_model(member, keep_models)
        for done in range(most + 1 if self.last else 0):
            assert point is not None
            refined = {index: self.cuts[index].refine(point) for index in self.last}
            self.last = {index: self.cuts[index].models[-1].distribution for index in self.last}
            missing = sum(
                max(value - point[self.problem.terms[i].column], 0) for i, (value, _) in refined.items()
            )
            settled = missing <= self.little(0.02) and not any(learnt for _, learnt in refined.values())
            if done == most or (done and settled):
                return
            point = self.bound(within)
            if point is None:
                return
            self.point = point
            yield point

    def little(self, share: float) -> float:
        """A gain that is not worth more work: this share of the gap, or less than is asked for."""
        gap = self.ledger.upper - self.ledger.lower
        size = abs(self.value) if math.isfinite(self.value) else 1.0
        return max(share * (gap if math.isfinite(gap) else 0.05 * size), self.run.allowed_gap(size) / 20)


def _solve(relaxed: Problem, ledger: Ledger) -> Solved:
    builder = Builder()
    model = add_feasible_set(builder, relaxed)
    forms = [term.write(builder, model.columns) for term in relaxed.terms]
    return Solved.read(ledger.run.solve(builder.build(), 1e-9), model, forms)


def _proposal(pricer: Pricer) -> Proposal:
    moments = enclosing_moments(pricer.term.ambiguity)
    curved = moments is not pricer.term.ambiguity.moments
    if pricer.stage.cost_slopes.nnz:
        return Transport(pricer)
    if is_sum_of_maxima(pricer.stage) and (losses := by_entry(pricer.term, pricer.stage)):
        return Marginals(pricer, losses)
    if moments is None or moments.certain or not len(pricer.stage.entries):
        return Generation(pricer)
    if moments.covariance.width <= _FEW_ENTRIES and (
        curved or len(moments.support) or pricer.rows.slopes.matrix.nnz
    ):
        return Generation(pricer)  # the exact form is quick here, and Newton's model only approximate
    whitening = whitening_of(pricer.stage, moments, inner_rows=False)
    if whitening.width > MOST_WIDTH:
        return Turning(pricer, moments, whitening)
    return Newton(pricer, moments, whitening)
