"""Solve, check and refine, until the gap closes or another round would gain nothing."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_odr.bridge.emit import ConeShape
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.runtime.run import Run, Stop, ending_of
from pyomo_odr.errors import ODRError
from pyomo_odr.solvers.external.interface import Claim, OtherSolver, Said
from pyomo_odr.solvers.external.solution import CheckedPoint
from pyomo_odr.solvers.external.workspace import Verdict, Workspace
from pyomo_odr.solvers.report import Report
from pyomo_odr.transforms.plain import NLP, SOCP

CONES = replace(SOCP, nonlinear=True, driven=True)
POLYHEDRA = replace(CONES, shape=ConeShape.LINEAR)  # for a solver that cannot read cones
SMOOTH_CONES = replace(NLP, free_directions=False, driven=True)  # convex, in case the solver fails on NLP

_LIMITS = {
    Said.TIME_LIMIT: Ending.TIME_LIMIT,
    Said.OTHER_LIMIT: Ending.ITERATION_LIMIT,
    Said.INTERRUPTED: Ending.INTERRUPTED,
}
_MOST_ROUNDS = 30
_MOST_RELAXATIONS = 20
_MOST_REPAIRS = 4
_NEAR_MISS = 1e4  # times the tolerance; a solver's own tolerances explain no larger fault
_LEAST_GAIN = 0.02  # of the allowed gap, for a round to be worth another
_LEAST_SEARCH_SECONDS = 10.0
_ROUNDING = 1e-7  # of the objective, outwards: about what a point can gain from the rows' tolerance


class Driver:
    """`search(seconds)` is our own solve of the model. It raises ODRError if it cannot read that."""

    def __init__(
        self, other: OtherSolver, work: Workspace, run: Run, search: Callable[[float], Report]
    ) -> None:
        self.other, self.work, self.run, self.search = other, work, run, search
        self.style = NLP if other.family.local else CONES
        self.best: CheckedPoint | None = None
        self.upper = math.inf
        # The other solver's bound, from exact forms or from cuts. With no objective, any point is optimal.
        self.claimed = -math.inf if work.summary.objective is not None else 0.0
        self.own: Report | None = None
        self.message = ""
        self._searched = self._solved = False

    def report(self) -> Report:
        try:
            ending = self._rounds()
        except (Stop, KeyboardInterrupt) as stop:
            ending = ending_of(stop)
        has_no_optimum = ending in (Ending.INFEASIBLE, Ending.UNBOUNDED)
        if has_no_optimum and self.own is not None and self.own.outcome.ending is ending:
            return replace(self.own, summary=self.work.summary)
        lower, upper = sorted((self.lower, self.upper))  # they may cross within tolerance
        if has_no_optimum:
            lower = upper = math.inf if ending is Ending.INFEASIBLE else -math.inf
        elif self.run.closed(lower, upper):
            ending, self.message = Ending.OPTIMAL, ""
        elif ending is Ending.SETTLED:
            self.message = self._why_open()
        outcome = Outcome(ending, lower, upper, message=self.message, history=tuple(self.run.history))
        return Report(outcome, self.work.summary, self.best)

    @property
    def lower(self) -> float:
        """A checked point that is better than the other solver's bound disproves it."""
        own = Outcome(Ending.STALLED) if self.own is None else self.own.outcome
        least = min(self.upper, own.upper)
        believed = self.claimed <= least + 1e-6 * abs(least) and own.ending is not Ending.OPTIMAL
        return max(own.lower if own.lower < math.inf else -math.inf, self.claimed if believed else -math.inf)

    def _rounds(self) -> Ending:
        ending: Ending | None = None
        while ending is None and len(self.run.history) < _MOST_ROUNDS:
            self.run.check_limits()
            ending = self._round()
            ending = self._after_own_search(ending)
            if self._recorded():
                return Ending.OPTIMAL
        ending = ending or self._settled()
        if ending is Ending.SETTLED and self.own is None and self.other.proves and self.work.is_relaxable:
            with contextlib.suppress(Stop):  # the point is final already
                self._relaxations()
        return ending

    def _recorded(self) -> bool:
        """End a round, and return whether the gap has closed."""
        self.run.record(self.lower, self.upper, 0)
        return self.run.closed(self.lower, self.upper)

    def _relaxations(self) -> None:
        """Outer approximation. Cuts prove a bound, and lead to good points that the safe forms overstate."""
        work, deadline = self.work, self.run.seconds + self._search_seconds()
        for _ in range(_MOST_RELAXATIONS):
            self.run.check_limits()
            work.rewrite(self.style, relax=True)
            claim = self._solve()
            if claim.said is not Said.SOLVED or not claim.has_point:
                return
            self._believe(claim.bound / work.factor, self._kept(work.verdict()))
            with work.integers_fixed():
                while not self.run.closed(self.lower, self.upper) and self._round() is None:
                    self.run.check_time()
            if self._recorded() or self.run.seconds > deadline:
                return

    def _believe(self, bound: float, verdict: Verdict | None) -> None:
        if verdict is None or not verdict.misjudged:  # a solver's tolerances hold only at a fair scale
            self.claimed = max(self.claimed, bound)

    def _round(self) -> Ending | None:
        """None asks for another round."""
        start, before = self.work.values(), self.upper
        exact = self.work.rewrite(self.style)
        claim = self._solve()
        if claim.said is Said.UNREADABLE and self.style is CONES:
            self.style = POLYHEDRA
            return self._round()
        bound = claim.bound / self.work.factor if exact and not self.work.margins else -math.inf
        verdict = self._checked(claim)
        self._believe(bound, verdict)
        if claim.said in _LIMITS:
            self.message = f"{self.other.name} stopped at a limit: {claim.words}."
            if verdict is not None and verdict.fault is not None:
                self.message += f" Its point {verdict.fault.text}."
            return _LIMITS[claim.said]
        if verdict is not None and verdict.point is not None:
            gained = before - self.upper > _LEAST_GAIN * self.run.allowed_gap(self.upper)
            refinable = self.work.has_directions and not exact
            return None if gained and (refinable or verdict.misjudged) else self._settled()
        self.work.set_values(start)
        if self.style is NLP and self.work.has_directions:
            self.style = SMOOTH_CONES
            return None
        if self.best is not None:
            return self._settled()
        if claim.said in (Said.INFEASIBLE, Said.UNBOUNDED):
            return self._without_optimum(claim, exact)
        if verdict is not None and verdict.fault is not None:
            self.message = f'{self.other.name} said "{claim.words}", but its point {verdict.fault.text}.'
            if verdict.fault.ignored:
                self.message += f" Use a solver that takes {verdict.fault.ignored}, such as 'scip'."
        else:
            self.message = f"{self.other.name} gave no point: {claim.words}."
        return Ending.STALLED

    def _solve(self) -> Claim:
        self.run.check_time()
        work, options = self.work, self.run.options
        claim = self.other.solve(
            work.model,
            self.run.seconds_left,
            options.rel_gap / 4,
            options.threads,
            options.verbose,
            work.is_conic,
        )
        if claim.said is Said.FAILED and self.other.hints:
            self.other.hints = {}
            return self._solve()
        return claim

    def _checked(self, claim: Claim) -> Verdict | None:
        """Keep the solver's point if it is safe. A near miss is solved again, with a margin on the terms."""
        if not self._offers_point(claim):
            return None
        verdict = self.work.verdict()
        for _ in range(0 if claim.said in _LIMITS else _MOST_REPAIRS):
            if verdict.fault is None or verdict.fault.excess > _NEAR_MISS:
                break
            self.work.widen_margins()
            self.work.rewrite(self.style)
            with self.work.integers_fixed():
                again = self._solve()
            if not self._offers_point(again):
                break
            verdict = self.work.verdict()
        self._solved |= verdict.point is not None and claim.said is Said.SOLVED
        return self._kept(verdict)

    def _kept(self, verdict: Verdict) -> Verdict:
        if verdict.point is not None:
            cost = self.work.summary.sense * verdict.point.objective
            cost += min(_ROUNDING * abs(cost), self.run.allowed_gap(cost) / 10)
            if cost < self.upper:
                self.upper, self.best = cost, verdict.point
        return verdict

    def _offers_point(self, claim: Claim) -> bool:
        """Where a local solver stopped early, its last iterate is no answer."""
        if self.other.family.local:
            return claim.has_point and claim.said is Said.SOLVED
        return claim.has_point and claim.said not in (Said.INFEASIBLE, Said.UNBOUNDED, Said.FAILED)

    def _settled(self) -> Ending:
        if self._solved:
            return Ending.SETTLED
        self.message = f"{self.other.name} did not say that it had converged. " + self._why_open()
        return Ending.STALLED

    def _without_optimum(self, claim: Claim, exact: bool) -> Ending | None:
        name = self.other.name
        if claim.said is Said.UNBOUNDED:  # which for several solvers may also mean infeasible
            with self.work.without_objective():
                claim = again if (again := self._solve()).said is Said.INFEASIBLE else claim
        is_proof = exact and not self.work.margins
        if claim.said is Said.INFEASIBLE and self.work.has_directions and not exact:
            relieved, first = self._relieved()
            if relieved:
                return None
            if first.said is Said.INFEASIBLE and self.work.only_overstates:  # the terms are not the cause
                claim, is_proof = first, True
        is_known_feasible = self.own is not None and self.own.solution is not None
        if claim.said is Said.INFEASIBLE and is_proof and claim.proves and not is_known_feasible:
            self.message = f"{name} proved that no point meets every constraint."
            return Ending.INFEASIBLE
        doubt = "that proves nothing" if exact else "it saw a safe form, which may ask for more"
        remedy = "" if claim.proves else ", or try other starting values or a global solver"
        self.message = f'{name} said "{claim.words}", but {doubt}. Check the bounds{remedy}.'
        return Ending.NO_BOUND

    def _relieved(self) -> tuple[bool, Claim]:
        """Refine the safe forms where they come nearest to being feasible.

        Return whether they now are, and what the solver said when any term could be understated at will.
        """
        least = math.inf
        with self.work.relieved() as relief:
            first = claim = self._solve()
            while self._offers_point(claim) and relief.value < 0.9 * least:
                least = relief.value
                self.work.rewrite(self.style)
                if least <= 0:
                    break
                claim = self._solve()
        return least <= 0, first

    def _after_own_search(self, ending: Ending | None) -> Ending | None:
        """Where we can read the model, our own search proves the other bound, and shows where to refine."""
        trusted = self.work.summary.integers and self.run.closed(self.lower, self.upper)
        if self._searched or trusted or ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            return ending
        self._searched = True
        try:
            self.own = own = self.search(self._search_seconds())
        except ODRError:
            return ending
        found = own.outcome.ending
        if found is Ending.INTERRUPTED:
            return found
        if found is Ending.UNBOUNDED or (found is Ending.INFEASIBLE and self.best is None):
            return found
        if own.solution is None or ending is Ending.ITERATION_LIMIT:
            return ending
        self.work.start_from(own.solution.values())
        return None

    def _search_seconds(self) -> float:
        """The other bound may take as long as the point did."""
        left = self.run.seconds_left
        return min(max(_LEAST_SEARCH_SECONDS, self.run.seconds), math.inf if left is None else max(left, 0))

    def _why_open(self) -> str:
        safe = f"The point of {self.other.name} is checked and safe"
        if self.own is not None and self.own.outcome.upper < self.upper - self.run.allowed_gap(self.upper):
            return f"{safe}, but odr_admm finds a better one without solver=."
        if math.isfinite(self.lower):
            return f"{safe}, but the bounds have not met."
        return f"{safe}, but nothing proves a bound on the other side."
