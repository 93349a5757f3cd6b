"""The best proven bounds on a problem. Methods offer evidence, and only the ledger accepts it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.feasibility import ROUNDING, is_feasible, price_of_violations, repaired
from pyomo_odr.core.certify.lagrangian import dual_bound, proves_infeasibility
from pyomo_odr.core.certify.offsets import price_of_errors, reading_errors
from pyomo_odr.core.certify.reach import WELL_CONDITIONED, least_reach
from pyomo_odr.core.outcome import Distribution, Duals, Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.data import Adversary
from pyomo_odr.core.subspaces import leading_basis
from pyomo_odr.core.term import Valuation

_CONTRADICTION = "The bounds contradict each other. Check the model for numbers of very different sizes."
_NEARLY_SINGULAR = (
    " The covariance is nearly singular, and the decision may exploit that. Bound the variables, drop one of "
    "two nearly equal entries, or give the samples themselves to from_samples."
)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point whose term columns hold proven upper values. It may break a constraint."""

    point: Array
    valuations: tuple[Valuation, ...]


class Ledger:
    """Evidence and bounds are in the units of `problem`, which is the end of the chain of reductions."""

    def __init__(self, chain: Chain | Problem, run: Run) -> None:
        self.chain = Chain.of(chain)
        self.problem, self.run = self.chain.problem, run
        self.lower, self.upper = -math.inf, math.inf
        self.point: Array | None = None  # behind the upper bound, with a witness for each term
        self.witnesses: Sequence[Any] = ()
        self.duals: Duals | None = None  # behind the lower bound, with a distribution for each term
        self.adversaries: Sequence[Any] = ()
        self.distributions: Sequence[Distribution | None] = ()
        self.first: Candidate | None = None
        self.remark = ""  # why the gap may stay open
        self._best: Candidate | None = None
        self._fixed_price = 0.0  # of the reading errors, at fixed integers

    @property
    def closed(self) -> bool:
        """Whether the gap has closed, or the problem is proven infeasible or unbounded."""
        return math.inf in (self.lower, -self.upper) or self.run.closed(self.lower, self.upper)

    @property
    def contradictory(self) -> bool:
        """Whether the bounds cross by more than tolerances explain, so that one of them is false."""
        return self.refutes(self.lower)

    def refutes(self, bound: float) -> bool:
        """Whether the best point shows this lower bound to be false."""
        return bound - self.upper > 1e-6 * max(1, abs(self.upper))

    @property
    def bounds(self) -> tuple[float, float]:
        """What may be reported. Bounds that cross within tolerance change places."""
        if self.contradictory:
            return -math.inf, math.inf
        return min(self.lower, self.upper), max(self.lower, self.upper)

    def offer_point(
        self, point: Array, witnesses: Sequence[Any] = (), quick: bool = False
    ) -> Candidate | None:
        """Value every term at the point, and keep it if it is feasible and the best so far."""
        point, valuations = repaired(self.problem, point), []
        for index, term in enumerate(self.problem.terms):
            valuation = term.upper_value(point, witnesses[index] if witnesses else None, self.run, quick)
            if valuation is None:
                return None
            valuations.append(valuation)
            point[term.column] = valuation.value
            if term.threshold is not None:
                point[term.threshold] = valuation.threshold
        kept = [valuation.witness for valuation in valuations]
        if (batch := self.problem.batch) is not None:  # its evidence comes after that of the terms
            kept.append(witnesses[-1] if len(witnesses) > len(kept) else None)
            point[batch.columns] = batch.upper_values(point, kept[-1])
        self.offer_valued(point, kept)
        candidate = Candidate(point, tuple(valuations))
        self.first = self.first or candidate
        if self.point is point and not quick:
            self._best = candidate
        return candidate

    def offer_valued(self, point: Array, witnesses: Sequence[Any], surcharge: float = 0.0) -> bool:
        """The same for a point whose term columns hold proven upper values. Return whether it is kept."""
        problem, integers = self.problem, point[self.problem.integer]
        inside = ((problem.lower <= point) & (point <= problem.upper)).all()
        upper = self._upper_at(point) + surcharge
        if (
            -math.inf < upper < self.upper
            and inside
            and (integers == integers.round()).all()
            and is_feasible(self.chain, point)
        ):
            self.upper, self.point, self.witnesses = upper, point, witnesses
            if self.lower == math.inf:  # a point in hand outweighs a certificate
                self.lower, self.duals = -math.inf, None
        return self.point is point

    def offer_dual(
        self,
        point: Array,
        duals: Duals,
        adversaries: Sequence[Any],
        solved: bool = False,
        mixtures: Sequence[Array] = (),
    ) -> float:
        """The bound that multipliers prove, once each term's adversary is moved into its set.

        `solved` says that all of these solve a relaxation, so that the point is near the Lagrangian's least.
        A mixture weighs a term's cut, and then each of its pieces at the mean.
        """
        distributions, cuts = self.cuts(adversaries)
        if cuts is None:
            return -math.inf
        for index, mixture in enumerate(mixtures):
            weights = np.maximum(mixture, 1e-300) / np.maximum(mixture, 1e-300).sum()
            if len(weights) > 1:
                slope, constant = self.problem.terms[index].standardised[0].weighted_sum(weights[1:])
                cuts[index] = slope + weights[0] * cuts[index][0], constant + weights[0] * cuts[index][1]
        value, duals = dual_bound(self.problem, point, duals, cuts, solved, self._reach)
        value -= self._price_of_doubt(point, duals)
        self.offer_bound(value, duals, adversaries, distributions)
        return value

    def offer_certificate(self, duals: Duals, adversaries: Sequence[Any]) -> None:
        """Multipliers that claim that no point is feasible."""
        cuts = self.cuts(adversaries)[1]
        if cuts is not None and proves_infeasibility(self.problem, duals, cuts, self._reach):
            self.offer_bound(math.inf, duals)

    def offer_bound(
        self,
        value: float,
        duals: Duals | None = None,
        adversaries: Sequence[Any] = (),
        distributions: Sequence[Distribution | None] = (),
    ) -> None:
        """A bound that another ledger or a search tree has proven, with its evidence; inf if infeasible."""
        value -= self._margin(value) + self._price_of_reading(duals)
        if value > self.lower and (value < math.inf or self.point is None):
            self.lower, self.duals = value, duals
            self.adversaries, self.distributions = adversaries, distributions
            if self.point is not None:  # new multipliers may put a higher price on its use of the tolerance
                self.upper = max(self.upper, self._upper_at(self.point))

    def note_prices(self, duals: Duals | None) -> None:
        """A tree's bounds come without multipliers, so those at fixed integers price its reading errors."""
        price = self._price_of_reading(duals)
        self.lower, self._fixed_price = self.lower - (price - self._price_of_reading(None)), price

    def offer_ray(self) -> None:
        """The objective falls for ever along a feasible ray, and a feasible point exists."""
        self.lower = self.upper = -math.inf

    def cuts(self, adversaries: Sequence[Any]) -> tuple[list[Any], list[Any] | None]:
        """Members of the terms' sets near the adversaries, and the cut under each, if all have one."""
        distributions: list[Distribution | None] = []
        cuts: list[Any] = []
        for term, adversary in zip(self.problem.terms, adversaries, strict=self.problem.batch is None):
            distribution = None if adversary is None else term.ambiguity.project(adversary, term.tail)
            cut = None if distribution is None else term.cut(distribution)
            if cut is None:
                return [], None
            distributions.append(distribution)
            cuts.append(cut)
        if self.problem.batch is not None:
            cuts.append(adversaries[-1].cuts(self.problem.batch))
        return distributions, cuts

    def best_candidate(self) -> Candidate | None:
        """The best feasible point, valued, or else the first point that was offered."""
        if self.point is None:
            return self.first
        if self._best is None or self._best.point is not self.point:
            self._best = self.offer_point(self.point, self.witnesses)
        return self._best

    def outcome(self, ending: Ending) -> Outcome:
        """In the units of the chain's first problem. `ending` holds unless the bounds show a better one."""
        if self.lower == math.inf:
            return self.chain.invert(
                Outcome(Ending.INFEASIBLE, math.inf, math.inf, duals=self.duals, message=self.remark)
            )
        if self.upper == -math.inf:
            return Outcome(Ending.UNBOUNDED, -math.inf, -math.inf)
        if self.contradictory:
            return Outcome(Ending.STALLED, message=self.remark or _CONTRADICTION)
        ending, terms = Ending.OPTIMAL if self.closed else ending, []
        for index, term in enumerate(self.problem.terms):
            adversary, distribution, witness = (
                found[index] if found else None
                for found in (self.adversaries, self.distributions, self.witnesses)
            )
            basis = leading_basis(adversary.directions) if isinstance(adversary, Adversary) else None
            terms.append(TermOutcome(basis, distribution, witness, rule=term.loss.rule(witness)))
        message = self._why_open() if ending in (Ending.STALLED, Ending.SETTLED, Ending.NO_BOUND) else ""
        found = Outcome(ending, *self.bounds, self.point, tuple(terms), self.duals, message=message)
        return self.chain.invert(found if not self.problem.integer.any() else replace(found, duals=None))

    @cached_property
    def _reach(self) -> Array:
        return least_reach(self.problem)

    @cached_property
    def _reading_errors(self) -> Array:
        return reading_errors(self.chain)

    def _why_open(self) -> str:
        advice = (
            f"The last failure was: {self.run.failure}"
            if self.run.failure
            else "Try a larger rel_gap or abs_gap."
        )
        fragile = any(term.ambiguity.conditioning < WELL_CONDITIONED for term in self.problem.terms)
        return (
            self.remark
            or f"No method could close the gap; the bounds hold. {advice}" + _NEARLY_SINGULAR * fragile
        )

    def _upper_at(self, point: Array) -> float:
        """The objective, and what the point gains, to first order, by using the tolerance."""
        problem, duals = self.problem, self.duals
        value = problem.objective(point)
        value += self._margin(value)
        if duals is not None and self.lower < math.inf:
            value += price_of_violations(problem, point, duals)
        return value + self._price_of_doubt(point, duals) + self._price_of_reading(duals)

    def _price_of_reading(self, duals: Duals | None) -> float:
        return max(price_of_errors(self.problem, self._reading_errors, duals), self._fixed_price)

    def _price_of_doubt(self, point: Array, duals: Duals | None) -> float:
        """What the digits that a set's data lacks could be worth at the point."""
        doubts = [term.ambiguity.doubt(term, point) for term in self.problem.terms]
        return float(self.problem.prices(duals)[self.problem.term_columns] @ doubts) if any(doubts) else 0.0

    def _margin(self, value: float) -> float:
        """Round outwards by about a solver's tolerance, as far as the gap asked for allows.

        A large constant that the rest of the objective cancels, as in (z − 1e6)², costs digits in any case.
        """
        if not math.isfinite(value):
            return 0.0
        cancelled = abs(self.chain.original.offset) / self.chain.unit + abs(self.problem.offset)
        return min(3e-8 * abs(value), self.run.allowed_gap(value) / 10) + ROUNDING / 2 * cancelled
