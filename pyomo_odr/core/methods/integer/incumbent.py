"""The best point and the best bound so far."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.integer.rewrites import fixed_at
from pyomo_odr.core.methods.loop import search
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop

_GRACE = 0.5  # seconds past a limit for turning a MILP's point into the answer
_CONTRADICTION = 1e-5  # how far a bound may exceed a feasible point's value by rounding alone


def stop_at_limit(outcome: Outcome) -> Outcome:
    if outcome.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
        raise Stop(outcome.ending)
    return outcome


class Incumbent:
    """A point counts once it has passed the checks of the continuous search."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.best = Outcome(Ending.STALLED)
        self.lower = -math.inf
        self.message = ""  # why the gap may stay open
        self._relaxed = -math.inf  # the bound that owes nothing to the MILP solver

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
        absolute = self.run.allowed_gap(0.0) * self.run.unit
        return self.run.nested(rel_gap=self.run.options.rel_gap / 2, abs_gap=absolute / 2)

    def solve_at(self, assignment: Array) -> Outcome:
        """The continuous problem at these integers, whose point is kept if it is the best."""
        outcome = self._search(assignment, self.subproblem_run())
        if outcome.ending is Ending.UNBOUNDED:
            raise Stop(outcome.ending)
        if outcome.ending is Ending.STALLED:
            self.message = f"The continuous problem at fixed integers stalled. {outcome.message}".strip()
        return stop_at_limit(outcome)

    def solve_after_limit(self, assignment: Array) -> None:
        """One last solve after a limit or Ctrl-C."""
        limit = self.run.options.time_limit
        extended = None if limit is None else max(limit, self.run.seconds + _GRACE)
        self._search(assignment, self.subproblem_run().nested(time_limit=extended))

    def offer_point(self, point: Array) -> bool:
        """Take a MILP's own point, of a problem with no terms, if it is feasible once rounded."""
        bounds = Ledger(self.problem, self.run)
        rounded = np.where(self.problem.integer, np.round(point) + 0.0, point)
        bounds.offer_valued(np.clip(rounded, self.problem.lower, self.problem.upper), ())
        self._keep(bounds.outcome(Ending.STALLED))
        return bounds.point is not None

    def offer_relaxed(self, bound: float) -> None:
        self._relaxed = max(self._relaxed, bound)
        self.offer_lower(bound)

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
        message = (self.message or self._advice()) if ending is Ending.STALLED else ""
        # The duals at fixed integers do not price the integer problem.
        return replace(
            self.best, ending=ending, lower=min(self.lower, self.upper), duals=None, message=message
        )

    def _advice(self) -> str:
        if self.lower == -math.inf:
            return "No bound was found, and the model may be unbounded. Give its variables finite bounds."
        return "No further cut could close the gap; the bounds hold. Try a larger rel_gap or abs_gap."

    def _search(self, assignment: Array, run: Run) -> Outcome:
        outcome = search(fixed_at(self.problem, assignment + 0.0), run)
        self._keep(outcome)
        return outcome

    def _keep(self, outcome: Outcome) -> None:
        if outcome.point is None or outcome.upper >= self.upper:
            return
        self.best = outcome
        if self.lower - self.upper > _CONTRADICTION * max(1.0, abs(self.upper)):
            self.lower = self._relaxed if self._relaxed <= self.upper else -math.inf
            self.message = (
                "The MILP solver gave a bound that a feasible point refutes, so none of its bounds is "
                "reported. Check the model for very large coefficients, or try another mip_solver."
            )
            raise Stop(Ending.STALLED)
