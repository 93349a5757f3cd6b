"""The best proven bounds on a problem, and the evidence behind each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.repair import repaired
from pyomo_odr.core.forms.feasible_set import violation
from pyomo_odr.core.outcome import Duals, Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.evaluation import Evaluation, evaluate
from pyomo_odr.core.sets.moments.projection import distribution_of
from pyomo_odr.core.subspaces import leading_basis

FEASIBILITY = 3e-8  # the violation, in a scaled problem, that a point may keep


@dataclass(frozen=True, eq=False)
class Adversary:
    """A term's share of a dual solution: t and the whitened P, both times the term's multiplier."""

    weights: Array
    shifts: Array

    @property
    def directions(self) -> Array:
        """The columns of P, each in proportion to the variance that it uses."""
        total = self.weights.sum()
        if not total > 1e-300:
            return np.zeros_like(self.shifts)
        return self.shifts / total / np.sqrt(self.weights / total + 1e-6)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point whose term columns hold proven upper values. It may break a constraint."""

    point: Array
    evaluations: tuple[Evaluation, ...]


class Bounds:
    """Every method reports here, so each bound that leaves the search passed the same checks."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.lower, self.upper = -math.inf, math.inf
        self.point: Array | None = None
        self.multipliers: Sequence[Array] = ()
        self.adversaries: Sequence[Adversary] = ()
        self.duals: Duals | None = None
        self.first: Candidate | None = None
        self._best: Candidate | None = None

    @property
    def closed(self) -> bool:
        return self.run.closed(self.lower, self.upper)

    @property
    def contradictory(self) -> bool:
        """Whether the bounds cross by more than tolerances explain, so that one of them is false."""
        return self.lower - self.upper > max(self.run.allowed_gap(self.upper), 1e-6 * max(1, abs(self.upper)))

    def record(self, dimension: int) -> None:
        lower, upper = (-math.inf, math.inf) if self.contradictory else sorted((self.lower, self.upper))
        self.run.record(lower, upper, dimension)

    def try_point(
        self, point: Array, multipliers: Sequence[Array], hurried: bool = False
    ) -> Candidate | None:
        """Evaluate every term at the point, and keep it if it is feasible and the best so far."""
        point = repaired(self.problem, point)
        evaluations = []
        for term, chosen in zip(self.problem.terms, multipliers, strict=True):
            evaluation = evaluate(term, point, chosen, self.run, hurried)
            if evaluation is None:
                return None
            evaluations.append(evaluation)
            point[term.column] = evaluation.value
            if term.threshold is not None:
                point[term.threshold] = evaluation.threshold
        self.offer_point(point, multipliers)
        candidate = Candidate(point, tuple(evaluations))
        self.first = self.first or candidate
        if self.point is point and not hurried:
            self._best = candidate
        return candidate

    def best_candidate(self) -> Candidate | None:
        """The best feasible point, evaluated, or else the first point that was tried."""
        if self.point is None:
            return self.first
        if self._best is None or self._best.point is not self.point:
            self._best = self.try_point(self.point, self.multipliers)
        return self._best

    def offer_point(self, point: Array, multipliers: Sequence[Array]) -> None:
        """The point is within its bounds, and its term columns hold proven upper values."""
        objective = self.problem.objective(point)
        objective += self._margin(objective) + self._price_of_violations(point)
        if objective < self.upper and violation(self.problem, point) <= FEASIBILITY:
            self.upper, self.point, self.multipliers = objective, point, multipliers

    def offer_lower(self, value: float, duals: Duals | None, adversaries: Sequence[Adversary]) -> None:
        value -= self._margin(value)
        if value > self.lower:
            self.lower, self.duals, self.adversaries = value, duals, adversaries

    def _price_of_violations(self, point: Array) -> float:
        """What the point gains, to first order, by using the tolerance on its rows."""
        if self.duals is None:
            return 0.0
        shortfall = np.maximum(-self.problem.inequalities(point), 0)
        error = np.abs(self.problem.equalities(point))
        return float(self.duals.inequalities @ shortfall + np.abs(self.duals.equalities) @ error)

    def _margin(self, value: float) -> float:
        """Round outwards by about a solver's tolerance, as far as the gap asked for allows.

        A large constant that the rest of the objective cancels, as in (z − 1e6)², costs digits in any case.
        """
        return min(3e-8 * abs(value), self.run.allowed_gap(value) / 10) + 5e-16 * abs(self.problem.offset)

    def outcome(self, ending: Ending, message: str = "") -> Outcome:
        if ending is Ending.INFEASIBLE:
            return Outcome(ending, math.inf, math.inf, message=message)
        if ending is Ending.UNBOUNDED:
            return Outcome(ending, -math.inf, -math.inf, message=message)
        if self.contradictory:
            message = "The bounds contradict each other. Check the model for numbers of very different sizes."
            return Outcome(Ending.STALLED, message=message)
        terms = []
        for index, term in enumerate(self.problem.terms):
            basis = distribution = None
            if self.adversaries:
                adversary = self.adversaries[index]
                basis = leading_basis(adversary.directions)
                distribution = distribution_of(term.moments, adversary.weights, adversary.shifts)
            terms.append(
                TermOutcome(basis, distribution, self.multipliers[index] if self.multipliers else None)
            )
        lower, upper = sorted((self.lower, self.upper))  # they may cross within tolerance
        return Outcome(ending, lower, upper, self.point, tuple(terms), self.duals, message=message)
