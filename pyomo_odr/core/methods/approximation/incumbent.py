"""The incumbent: the best directions so far, with a ledger of the declared problem's bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.directions import completed
from pyomo_odr.core.forms.transformed import dimension_of, overstates, understates
from pyomo_odr.core.methods.approximation.written import is_one_conic_program, solve_written
from pyomo_odr.core.outcome import Ending, Outcome, Progress, TermOutcome
from pyomo_odr.core.problem import Form, Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.runtime.run import Run, Stop

LIMITS = (Ending.TIME_LIMIT, Ending.ITERATION_LIMIT, Ending.INTERRUPTED)
Bases = Mapping[int, Array]  # by the term's position


def at_bases(problem: Problem, bases: Bases) -> Problem:
    terms = (replace(term, basis=bases.get(index, term.basis)) for index, term in enumerate(problem.terms))
    return replace(problem, terms=tuple(terms))


def with_complete_bases(problem: Problem) -> Problem:
    return replace(problem, terms=tuple(map(completed, problem.terms)))


class Incumbent:
    """`problem` stands at the best directions so far, and `best` is its solution there."""

    def __init__(self, chain: Chain, run: Run) -> None:
        problem = self.problem = chain.problem
        self.run, self.ledger = run, Ledger(chain, run)  # of the declared problem
        self.relaxes = not any(map(overstates, problem.terms))  # its optimum is a lower bound
        self.is_safe = not any(map(understates, problem.terms))  # its points give upper bounds
        self.best: Outcome | None = None
        self.is_recovered = False  # whether `best` was recovered, with no solve of the model

    @property
    def interval(self) -> tuple[float, float]:
        """Proven bounds, widened to hold the model's own value: they meet only if that is right too."""
        (lower, upper), best = self.ledger.bounds, self.best
        if best is None:
            return lower, upper
        if best.ending in (Ending.OPTIMAL, Ending.INFEASIBLE, Ending.UNBOUNDED):
            below = best.upper if self.is_safe else best.lower
            above = best.lower if self.relaxes else best.upper
            return min(lower, below), max(upper, above)
        if best.point is not None:
            upper = max(upper, self.problem.objective(best.point))
        return lower, upper

    @property
    def closed(self) -> bool:
        return self.best is not None and self.best.point is not None and self.run.closed(*self.interval)

    @property
    def finished(self) -> bool:
        """Whether other directions cannot do better."""
        return self.closed or self.ledger.lower == math.inf or self.ledger.upper == -math.inf

    def solve_at(self, bases: Bases, maximise: bool, show_progress: bool = False) -> Outcome:
        """Solve at these bases, and keep them if the model's value is the highest so far, or the lowest."""
        problem = with_complete_bases(at_bases(self.problem, bases))
        shown = show_progress and not is_one_conic_program(problem)
        outcome = solve_written(problem, self.subrun(self.relaxes, self.is_safe) if shown else self.subrun())
        self._offer(problem, outcome, maximise)
        if outcome.ending in LIMITS:
            raise Stop(outcome.ending)
        return outcome

    def _offer(self, problem: Problem, outcome: Outcome, maximise: bool) -> None:
        """Record a solution of the model at the bases of `problem`."""
        if self.relaxes and outcome.ending is Ending.INFEASIBLE and self.ledger.upper < math.inf:
            # A checked feasible point refutes the claim.
            outcome = Outcome(Ending.STALLED, message="The back end called a feasible relaxation infeasible.")
        self.offer(outcome, self.relaxes, self.is_safe)
        if self.best is None or self._rank(outcome, maximise) > self._rank(self.best, maximise):
            self.problem, self.best, self.is_recovered = problem, outcome, False
        if outcome.point is not None and not (self.is_safe and outcome.upper < math.inf):
            self.certify(outcome.point, outcome.terms)

    def offer(self, outcome: Outcome, relaxes: bool = True, is_safe: bool = True) -> None:
        """Pass to the ledger what a solved model proves of the declared problem."""
        if relaxes:
            self.ledger.offer_bound(outcome.lower, outcome.duals)
        if is_safe and outcome.ending is Ending.UNBOUNDED:
            self.ledger.offer_ray()
        if is_safe and outcome.point is not None and outcome.upper < math.inf:
            surcharge = max(outcome.upper - self.problem.objective(outcome.point), 0.0)
            self.ledger.offer_valued(outcome.point, [found.witness for found in outcome.terms], surcharge)

    def certify(self, point: Array, found: tuple[TermOutcome, ...]) -> None:
        """An upper bound from any point, by the exact value of each term at its support multipliers."""
        if not self.ledger.closed:
            self.ledger.offer_point(point, [term.witness for term in found])

    def solve_lower_forms(self, bases: Bases) -> Outcome:
        """A lower bound from the lower SDP at the same directions."""
        problem = with_complete_bases(at_bases(self.problem, bases))
        terms = tuple(replace(t, form=Form.ODR_LOWER) if overstates(t) else t for t in problem.terms)
        outcome = solve_written(replace(problem, terms=terms), self.subrun())
        self.offer(outcome, is_safe=False)
        if outcome.ending in LIMITS:
            raise Stop(outcome.ending)
        return outcome

    def record(self) -> None:
        """End an iteration. The solve at the final directions belongs to the last one allowed."""
        history = self.run.history
        if history and len(history) == self.run.options.max_iterations:
            history.pop()
        dimensions = [dimension_of(term) for term in self.problem.terms if term.form]
        self.run.record(*self.interval, max(dimensions))

    def subrun(self, reports_lower: bool | None = None, reports_upper: bool = False) -> Run:
        """A run for a subproblem. If told which bounds to report, its iterations count as ours."""
        run, most = self.run, self.run.options.max_iterations
        on_progress: Callable[[Progress], None] | None = None
        if reports_lower is not None:

            def on_progress(step: Progress) -> None:
                lower = step.lower / run.unit if reports_lower else -math.inf
                run.record(lower, step.upper / run.unit if reports_upper else math.inf, step.dimension)

        return run.nested(
            method="auto",
            # Two branch-and-bound searches may each give one side of the interval.
            rel_gap=run.options.rel_gap / (2 if self.problem.integer.any() else 1),
            on_progress=on_progress,
            max_iterations=None if most is None or on_progress is None else most - len(run.history),
        )

    def _rank(self, outcome: Outcome, maximise: bool) -> tuple[int, float]:
        if outcome.ending is Ending.INFEASIBLE and self.relaxes:
            return 3, 0.0
        if outcome.point is None:
            return 0, float(outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED))
        if outcome.ending is not Ending.OPTIMAL:
            return 1, 0.0
        return 2, outcome.lower if maximise else -outcome.upper
