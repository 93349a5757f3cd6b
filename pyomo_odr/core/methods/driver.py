"""Choose the methods for a problem and run them until the gap closes."""

from __future__ import annotations

import math

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.certify.ledger import Bounds
from pyomo_odr.core.methods import plan
from pyomo_odr.core.methods.cuts import bound_by_cuts
from pyomo_odr.core.methods.diagnosis import least_violation, steepest_ray
from pyomo_odr.core.methods.interior.method import InteriorSearch
from pyomo_odr.core.methods.relaxation import Relaxation, Relaxed, exact_size
from pyomo_odr.core.methods.subspace import SubspaceSearch
from pyomo_odr.core.methods.warm import offer_previous
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.fixing import without_fixed
from pyomo_odr.core.runtime.memory import fits
from pyomo_odr.core.runtime.run import Run, Stop, ending_of
from pyomo_odr.errors import TooLargeError

_CLEARLY = 1e-6  # the least violation, slope along a ray or relative gap that counts in a scaled problem


def search(problem: Problem, run: Run) -> Outcome:
    """Solve the declared problem, ignoring integrality and each term's form. It must be scaled.

    Limits and Ctrl-C end in an outcome. A term's column holds a proven upper value.
    """
    return _search(problem, run, diagnose=True)


def _search(problem: Problem, run: Run, diagnose: bool) -> Outcome:
    reduction = without_fixed(problem)
    driver = _Driver(reduction.problem, run, diagnose)
    try:
        driver.close_gap()
        ending = Ending.STALLED
    except (Stop, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    except TooLargeError as refusal:
        if not run.history:
            raise
        ending, run.failure = Ending.STALLED, str(refusal)  # the bounds so far are worth more than an error
    if driver.bounds.closed:
        ending = Ending.OPTIMAL
    message = ""
    if ending is Ending.STALLED:
        message = "No method could close the gap; the bounds hold. " + (
            f"The last failure was: {run.failure}" if run.failure else "Try a larger rel_gap or abs_gap."
        )
    return reduction.restore(driver.bounds.outcome(ending, message))


class _Driver:
    """Each stage returns if it can do no more, and raises Stop once the answer is known."""

    def __init__(self, problem: Problem, run: Run, diagnose: bool) -> None:
        self.problem, self.run = problem, run
        self.bounds = Bounds(problem, run)
        self.relaxation = Relaxation(problem, run)
        self._may_be_infeasible = self._may_be_unbounded = diagnose

    def close_gap(self) -> None:
        small = plan.exact_is_quick(self.problem) and self._exact_fits()
        if small:
            self._exactly()
        if not self.problem.terms:
            return None if small else self._exactly()
        self._proceed()
        newton = plan.suits_newton(self.problem, self.run.options)
        self._first_bounds(hurried=newton)
        if newton and self._newton():
            self._diagnose()
            gap = self.bounds.upper - self.bounds.lower
            if gap < _CLEARLY * abs(self.bounds.lower) and plan.steps_are_slow(self.problem):
                return  # minutes of work would gain a digit at most
        self._proceed()
        subspace = SubspaceSearch(self.bounds, self.relaxation)
        self._steps(subspace, plan.BEFORE_DIAGNOSIS)
        self._diagnose()
        if not small and plan.exact_is_affordable(self.problem) and self._exact_fits():
            self._steps(subspace, plan.BEFORE_EXACT)
            self._exactly()
        self._steps(subspace, math.inf)

    def _proceed(self) -> None:
        if self.bounds.closed:
            raise Stop(Ending.OPTIMAL)
        self.run.check_limits()

    def _exact_fits(self) -> bool:
        return fits(self.run.backend, exact_size(self.problem), self.run.options.memory_limit)

    def _exactly(self) -> None:
        """The whole space at once; again with more digits if the gap needs them, as near an optimum of 0."""
        relaxation = Relaxation(self.problem, self.run)
        relaxation.activate_all()
        whole: list[Array | None] = [None] * len(self.problem.terms)
        for tolerance in 1e-9, 1e-12:
            self._proceed()
            relaxed = relaxation.solve(whole, tolerance)
            self._take(relaxed)
            self.bounds.record(max((term.moments.covariance.rank for term in self.problem.terms), default=0))
            if relaxed.status is Status.UNBOUNDED:
                self._check_feasibility(then=Ending.UNBOUNDED)
            if relaxed.bound is None:
                break

    def _first_bounds(self, hurried: bool) -> None:
        """One cheap solve, so that a limit finds a point and both bounds."""
        bases = plan.first_bases(self.problem, hurried)
        relaxed = self.relaxation.solve_once(bases)
        self._take(relaxed, hurried)
        if relaxed.bound is None and relaxed.adversaries:
            bound_by_cuts(self.bounds, relaxed.adversaries)
        offer_previous(self.bounds)
        self.bounds.record(max(basis.shape[1] for basis in bases))

    def _finish_nearby(self) -> None:
        """Newton's method starts afresh, so subspace steps do better on a gap that is nearly closed."""
        if not plan.steps_are_quick(self.problem):
            return
        subspace = None
        for allowance in plan.NEARBY:
            self._proceed()
            if not self.run.closed(self.bounds.lower, self.bounds.upper, allowance):
                break
            subspace = subspace or SubspaceSearch(self.bounds, self.relaxation)
            subspace.step(prove=True)

    def _newton(self) -> bool:
        """Return whether it ran."""
        self._finish_nearby()
        self._proceed()
        parts = plan.for_newton(self.problem, self.run.options)
        if parts is None:
            return False
        interior = InteriorSearch(self.bounds, parts)
        while not interior.stalled:
            self._proceed()
            interior.step()
        return True

    def _take(self, relaxed: Relaxed, hurried: bool = False) -> None:
        if relaxed.status is Status.INFEASIBLE:
            self._end_infeasible()
        if relaxed.bound is not None:
            self.bounds.offer_lower(relaxed.bound, relaxed.duals, relaxed.adversaries)
        if relaxed.point is not None:
            self.bounds.try_point(relaxed.point, relaxed.multipliers, hurried)

    def _steps(self, subspace: SubspaceSearch, most: float) -> None:
        while subspace.steps < most and not subspace.stalled:
            self._proceed()
            subspace.step()
        if subspace.infeasible:
            self._end_infeasible()

    def _end_infeasible(self) -> None:
        if self.bounds.point is None:  # a point in hand outweighs a back end's word
            raise Stop(Ending.INFEASIBLE)

    def _diagnose(self) -> None:
        """A bound that is still infinite may be so because the problem has no optimum."""
        self._proceed()
        if self.bounds.point is None:
            self._check_feasibility()
        if self.bounds.lower == -math.inf and self._may_be_unbounded:
            self._may_be_unbounded = False
            if self._side_solve(steepest_ray(self.problem)).upper < -_CLEARLY:
                self._check_feasibility(then=Ending.UNBOUNDED)

    def _check_feasibility(self, then: Ending | None = None) -> None:
        """Stop as infeasible if that is proven, and with `then` if a point exists."""
        feasible = self.bounds.point is not None
        if not feasible and self._may_be_infeasible:
            self._may_be_infeasible = False
            found = self._side_solve(least_violation(self.problem))
            if found.lower > _CLEARLY / 10:
                raise Stop(Ending.INFEASIBLE)
            if found.point is not None and found.upper <= _CLEARLY / 100:
                feasible = True
                self.bounds.try_point(found.point[:-1], self._multipliers(found))
        if feasible and then is not None:
            raise Stop(then)

    def _multipliers(self, found: Outcome) -> list[Array]:
        """Those of the terms in constraints, and 0 for the others."""
        held = iter(found.terms)
        pairs = zip(self.relaxation.active, self.problem.constrained_terms, strict=True)
        chosen = [
            next(held).multipliers if constrained else np.zeros(active.shape) for active, constrained in pairs
        ]
        return [multipliers for multipliers in chosen if multipliers is not None]

    def _side_solve(self, problem: Problem) -> Outcome:
        """Only the sign of its optimum matters."""
        run = self.run.nested(rel_gap=0.5, abs_gap=_CLEARLY / 100 * self.run.unit)
        outcome = _search(problem, run, diagnose=False)
        if outcome.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            raise Stop(outcome.ending)
        return outcome
