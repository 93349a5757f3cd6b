"""Outer approximation: a MILP proposes integers, and a continuous solve there answers with cuts."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.certify.feasibility import repaired
from pyomo_odr.core.methods.integer.highs import solve_with_highs
from pyomo_odr.core.methods.integer.master import INTEGRALITY, Master
from pyomo_odr.core.methods.integer.milp import Milp, MilpSolution
from pyomo_odr.core.methods.integer.regions import Region
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.runtime.run import Stop

_PRUNING_ERROR = 1e-6  # what a MILP solver's tolerances may add to its bound
_PATIENCE = 200  # rounds in a row that may bring the end no nearer
_FAILURES = 10  # assignments that may stay unresolved
_POOL = 5  # points of one MILP that are visited
_FIRST_NODES = 1000  # a MILP that needs more gets fresh cuts first, and the solver's heuristics
_SEARCHES = 3  # of neighbourhoods, before the first whole MILP
_FEWEST_NARROWED = 25  # integers that make a neighbourhood worth a MILP
_ROOT_WORK = 300  # what a MILP costs before it branches, in nodes
_LOOSE = 1e7  # a bound on a continuous variable of a scaled problem
_LARGEST_UNIT = 128  # of an integer, beside continuous variables of about 1
_GRACE = 0.5  # seconds past a limit for turning a MILP's point into the answer
_REFUTED = (
    "The MILP solver gave a bound that a feasible point refutes. Check the model for very large "
    "coefficients, or try another mip_solver."
)


class OuterApproximation:
    """Exact cuts never let an assignment return. One that does, by rounding or a failure, is excluded."""

    def __init__(self, master: Master) -> None:
        self.master, self.ledger, self.run = master, master.ledger, master.run
        problem = master.problem
        self.integers = np.flatnonzero(problem.integer)
        self.regions = [Region(problem.lower[self.integers], problem.upper[self.integers], -math.inf)]
        self.solver = self.run.options.milp or solve_with_highs
        self.closed_bounds: list[float] = []  # of the excluded assignments and the regions given up
        self.work = 0  # of the MILPs so far, in nodes
        self._finite = np.isfinite(self.regions[0].upper - self.regions[0].lower).all()
        self._idle = 0
        self._searches = _SEARCHES if master.curved else 0
        # Few cuts describe small cones well, so there a restart seldom pays.
        self._nodes = _FIRST_NODES * (30 if master.curved and master.curvature < 0.5 else 1)
        self._heuristics = master.linear

    @property
    def exhausted(self) -> bool:
        cutoff = self.master.cutoff
        failures = sum(bound < cutoff for bound in self.closed_bounds)
        return all(r.bound >= cutoff for r in self.regions) or self._idle > _PATIENCE or failures > _FAILURES

    def step(self) -> None:
        """Solve one MILP, and then the continuous problem at its best points."""
        if (nearby := self._neighbourhood()) is not None:
            return self._search(nearby)
        before = self._progress()
        region = min(self.regions, key=lambda each: each.bound)
        solution = self._bound(region, self._nodes)
        if region.bound < self.master.cutoff:
            self._learn(region, solution)
        self._offer_bound()
        self._idle = self._idle + 1 if self._progress() == before else 0

    def _bound(self, region: Region, nodes: int) -> MilpSolution:
        """Raise the region's bound by its MILP. At a limit, keep what that found, and stop."""
        seconds = self._seconds_for_milp()
        deadline = math.inf if seconds is None else self.run.seconds + seconds
        solution = self._solve(region, seconds, nodes)
        self.work += _ROOT_WORK + solution.nodes
        region.bound = max(region.bound, solution.bound, self.ledger.lower)
        if solution.interrupted or self.run.seconds >= deadline:
            self._keep_last_point(solution)
            self._offer_bound()
            raise Stop(Ending.INTERRUPTED if solution.interrupted else Ending.TIME_LIMIT)
        return solution

    def _neighbourhood(self) -> Region | None:
        """The assignments within 1 of the relaxation that keep what it and the best point agree on.

        Its small MILP finds a good point and the cuts around it, so that the whole MILP is seldom repeated.
        """
        root, point, problem = self.master.root, self.ledger.point, self.master.problem
        if root is None or not self._searches:
            return None
        agreed = np.abs(root - np.round(root if point is None else point[self.integers])) < INTEGRALITY
        least, most = problem.lower[self.integers], problem.upper[self.integers]
        reach = np.where(agreed, 0.0, 1.0) + INTEGRALITY
        lower, upper = np.maximum(np.ceil(root - reach), least), np.minimum(np.floor(root + reach), most)
        if agreed.all() or (upper - lower < most - least).sum() < max(_FEWEST_NARROWED, len(root) / 2):
            return None
        return Region(lower, upper, -math.inf)

    def _search(self, nearby: Region) -> None:
        points = self._bound(nearby, _FIRST_NODES // 2).points
        for point in points[:_POOL]:
            self.master.visit(self._assignment(point))
        self._searches = self._searches - 1 if points and nearby.bound < self.master.cutoff else 0

    def _progress(self) -> tuple[float, float, int]:
        """What cannot change for ever: the bounds once the lower is finite, and a finite count of visits."""
        lower, upper = self.ledger.lower, self.ledger.upper
        return lower, upper if lower > -math.inf else 0.0, len(self.master.visited) if self._finite else 0

    def _seconds_for_milp(self) -> float | None:
        """Some time is kept back for a continuous solve at the MILP's last point."""
        left = self.run.seconds_left
        return None if left is None else max(left - min(left / 2, 2 * self.master.longest_visit), 0.0)

    def _offer_bound(self) -> None:
        """This comes after the visits to a MILP's points, which may show that its bound is false."""
        ledger, bound = self.ledger, min([region.bound for region in self.regions] + self.closed_bounds)
        if ledger.refutes(bound):
            ledger.remark = _REFUTED
            raise Stop(Ending.STALLED)
        self.master.offer_bound(bound)

    def _assignment(self, point: Array) -> Array:
        return np.round(point[self.integers])

    def _take(self, point: Array) -> bool:
        """A MILP's own point may be the answer, if the problem is that MILP."""
        return self.master.linear and self.ledger.offer_valued(repaired(self.master.problem, point), ())

    def _keep_last_point(self, solution: MilpSolution) -> None:
        """After Ctrl-C, the user waits for more solves only if there is no point yet."""
        if not solution.points or self._take(solution.points[0]):
            return
        best, worst = self._assignment(solution.points[0]), self._assignment(solution.points[-1])
        limit = self.run.options.time_limit
        extended = None if limit is None else max(limit, self.run.seconds + _GRACE)
        if not solution.interrupted or self.ledger.upper == math.inf:
            self.master.solve_fixed(best, extended)
        if self.ledger.upper == math.inf and (worst != best).any():
            self.master.solve_fixed(worst, extended)

    def _learn(self, region: Region, solution: MilpSolution) -> None:
        known = len(self.master.visited)
        if solution.points:
            self._visit_points(region, solution)
        if solution.status is Status.LIMIT:
            self._nodes *= 2 if len(self.master.visited) > known else 8
            self._heuristics = True
        elif not solution.points:
            self.ledger.remark = f"The MILP solver gave neither a point nor a proof ({solution.message})."
            self.regions.remove(region)
            self.closed_bounds.append(region.bound)

    def _visit_points(self, region: Region, solution: MilpSolution) -> None:
        best = solution.points[0]
        if self._take(best) and region.bound >= self.master.cutoff:
            return
        assignment = self._assignment(best)
        if self.master.has_visited(assignment):
            self.closed_bounds.append(max(region.bound, self.master.visit(assignment)))
            self.regions += region.exclude(assignment)
        self.master.polyhedron.separate(best)
        self.master.visit(assignment)
        linear = self.master.polyhedron.linear
        for point in solution.points[1:_POOL]:
            if max(region.bound, linear.objective(point)) < self.master.cutoff:
                self.master.visit(self._assignment(point))
        if self.ledger.upper == math.inf:  # the worst point is the likeliest to be feasible
            self.master.visit(self._assignment(solution.points[-1]))

    def _solve(self, region: Region, seconds: float | None, nodes: int) -> MilpSolution:
        """The region's MILP, with its bound in the problem's units."""
        linear = self.master.polyhedron.linear
        known = [abs(value) for value in (self.ledger.lower, self.ledger.upper) if math.isfinite(value)]
        allowed = self.run.allowed_gap(min(known, default=0.0))
        # Solvers prune by absolute tolerances, so the gap must be large beside them.
        factor = float(np.clip(1e-3 / max(allowed, 1e-300), 1.0, 1e4))
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[self.integers], upper[self.integers] = region.lower, region.upper
        cutoff = self.master.cutoff
        best = None if self.ledger.point is None else self._assignment(self.ledger.point)
        milp = Milp(
            factor * linear.cost,
            lower,
            upper,
            linear.integer,
            linear.equalities,
            Affine.stack(linear.inequalities, *self.master.polyhedron.cuts, *self._exclusions(region)),
            cutoff=factor * (cutoff - linear.offset) + 2 * _PRUNING_ERROR,
            abs_gap=factor * allowed * (0.25 if self.master.cut_terms else 0.7),
            time_limit=seconds,
            node_limit=nodes,
            heuristics=self._heuristics,
            start=best if best is not None and best in region else None,
            threads=self.run.options.threads,
            verbose=self.run.options.verbose,
        )
        solution = self._ask(milp)
        if solution.status in (Status.UNBOUNDED, Status.FAILED) and not solution.points:
            # It lacks cuts, or else is infeasible: any point will tell.
            any_point = replace(
                milp, cost=0 * milp.cost, cutoff=math.inf, time_limit=self._seconds_for_milp()
            )
            solution = self._ask(any_point)
            if solution.status is not Status.INFEASIBLE:
                return replace(solution, bound=-math.inf)
        bound = math.inf if solution.status is Status.INFEASIBLE else solution.bound
        return replace(solution, bound=min((bound - _PRUNING_ERROR) / factor + linear.offset, cutoff))

    def _ask(self, milp: Milp) -> MilpSolution:
        """A solver builds cuts from bounds, and those of 1e11 make them false. So first leave such out."""
        lower, upper = (
            np.where(~milp.integer & (side * ends > _LOOSE), side * np.inf, ends)
            for side, ends in ((-1, milp.lower), (1, milp.upper))
        )
        if (lower == milp.lower).all() and (upper == milp.upper).all():
            return self._ask_magnified(milp)
        solution = self._ask_magnified(replace(milp, lower=lower, upper=upper))
        is_far = any(np.abs(point[~milp.integer]).max() > _LOOSE for point in solution.points[:1])
        if solution.interrupted or not (is_far or solution.status in (Status.UNBOUNDED, Status.FAILED)):
            return solution
        return self._ask_magnified(replace(milp, time_limit=self._seconds_for_milp()))

    def _ask_magnified(self, milp: Milp) -> MilpSolution:
        """A solver would take the tiny coefficients of very large integers for 0, so magnify the rest."""
        factor = max(self.master.units.max() / _LARGEST_UNIT, 1.0)
        solution = self.solver(milp.magnified(factor))
        points = tuple(np.where(milp.integer, point, point / factor) for point in solution.points)
        return replace(solution, bound=solution.bound / factor, points=points)

    def _exclusions(self, region: Region) -> list[Affine]:
        shape = 1, self.master.polyhedron.width
        return [
            Affine(sp.csr_array((signs, self.integers, [0, len(signs)]), shape), np.array([-least]))
            for signs, least in region.exclusions
        ]
