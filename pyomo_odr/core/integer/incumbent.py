"""The best point so far, and what is proven of every assignment of the integer variables that was tried."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_odr.backends.program import Array
from pyomo_odr.core.integer.lifting import fixed_at
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.run import Run, Stop
from pyomo_odr.core.search import search

_LIMITS = (Ending.TIME_LIMIT, Ending.INTERRUPTED)


def stop_at_limit(outcome: Outcome) -> Outcome:
    if outcome.ending in _LIMITS:
        raise Stop(outcome.ending)
    return outcome


def key_of(assignment: Array) -> bytes:
    return (assignment + 0.0).tobytes()  # −0.0 becomes 0.0


class Incumbent:
    """Each method offers its points and its bound here. A point counts once the search has certified it."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.best = Outcome(Ending.STALLED)
        self.lower = -math.inf
        self.message = ""
        self._solved: dict[bytes, Outcome] = {}

    @property
    def upper(self) -> float:
        return self.best.upper

    @property
    def cutoff(self) -> float:
        """A part of the problem whose bound reaches this needs no further look."""
        return self.upper - 0.9 * self.run.allowed_gap(self.upper) if self.upper < math.inf else math.inf

    @property
    def closed(self) -> bool:
        return self.lower == math.inf or self.run.closed(self.lower, self.upper)

    def subproblem_run(self) -> Run:
        """Half of the gap goes to the continuous solves."""
        return self.run.nested(
            rel_gap=self.run.options.rel_gap / 2,
            abs_gap=self.run.allowed_gap(0.0) * self.run.unit / 2,
            method="auto",
        )

    def solve_at(self, assignment: Array) -> Outcome:
        """The continuous problem at these integers, whose point is kept if it is the best."""
        key = key_of(assignment)
        if key not in self._solved:
            outcome = search(fixed_at(self.problem, assignment + 0.0), self.subproblem_run())
            if outcome.ending is Ending.UNBOUNDED:
                raise Stop(outcome.ending)
            if outcome.point is not None and outcome.upper < self.upper:
                self.best = outcome
            if outcome.ending is Ending.STALLED:
                self.message = f"The continuous problem at fixed integers stalled. {outcome.message}".strip()
            self._solved[key] = replace(stop_at_limit(outcome), point=None, duals=None)
        return self._solved[key]

    def offer_lower(self, bound: float) -> None:
        self.lower = max(self.lower, min(bound, self.upper))

    def record(self) -> None:
        bases = [found.basis for found in self.best.terms if found.basis is not None]
        self.run.record(self.lower, self.upper, max((basis.shape[1] for basis in bases), default=0))

    def outcome(self, ending: Ending) -> Outcome:
        if ending is Ending.UNBOUNDED:
            return Outcome(ending, -math.inf, -math.inf)
        if self.lower == math.inf:
            return Outcome(Ending.INFEASIBLE, math.inf, math.inf)
        if self.closed:
            ending = Ending.OPTIMAL
        message = self.message if ending is Ending.STALLED else ""
        return Outcome(
            ending, min(self.lower, self.upper), self.upper, self.best.point, self.best.terms, message=message
        )
