"""Outer approximation: a MILP proposes integers, and a continuous solve there answers with cuts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.integer.highs import solve_with_highs
from pyomo_odr.core.integer.incumbent import key_of
from pyomo_odr.core.integer.master import Master
from pyomo_odr.core.integer.milp import Milp, MilpSolution
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.problem import Affine
from pyomo_odr.core.run import Stop

_PRUNING_ERROR = 1e-6  # what a MILP solver's tolerances may add to its bound
_PATIENCE = 200  # rounds in a row that may move neither bound
_FAILURES = 10  # assignments that may stay unresolved
_POOL = 5


@dataclass(eq=False)
class Region:
    """Bounds on the integer variables, less the corners that `rows` exclude."""

    lower: Array
    upper: Array
    bound: float
    rows: tuple[Affine, ...] = ()


class OuterApproximation:
    """Exact cuts never let an assignment return. One that does, by rounding or a failure, is excluded."""

    def __init__(self, master: Master) -> None:
        self.master, self.incumbent, self.run = master, master.incumbent, master.run
        problem = master.problem
        self.integers = np.flatnonzero(problem.integer)
        self.regions = [Region(problem.lower[self.integers], problem.upper[self.integers], -math.inf)]
        self.solver = self.run.options.milp or solve_with_highs
        self.visited: dict[bytes, float] = {}
        self.closed_bounds: list[float] = []  # of the excluded assignments and the regions given up
        self._idle = 0

    @property
    def exhausted(self) -> bool:
        cutoff = self.incumbent.cutoff
        failures = sum(bound < cutoff for bound in self.closed_bounds)
        return all(r.bound >= cutoff for r in self.regions) or self._idle > _PATIENCE or failures > _FAILURES

    def step(self) -> None:
        incumbent, before = self.incumbent, (self.incumbent.lower, self.incumbent.upper)
        region = min(self.regions, key=lambda each: each.bound)
        solution = self._solve(region)
        region.bound = max(region.bound, solution.bound, incumbent.lower)
        self._offer_lower()
        if solution.interrupted or solution.status is Status.LIMIT and self._out_of_time():
            self._salvage(solution)
            raise Stop(Ending.INTERRUPTED if solution.interrupted else Ending.TIME_LIMIT)
        if region.bound < incumbent.cutoff:
            self._learn(region, solution)
        self._offer_lower()
        self._idle = self._idle + 1 if before == (incumbent.lower, incumbent.upper) else 0

    def _out_of_time(self) -> bool:
        return self.run.seconds_left is not None

    def _salvage(self, solution: MilpSolution) -> None:
        pass

    def _offer_lower(self) -> None:
        self.incumbent.offer_lower(min([region.bound for region in self.regions] + self.closed_bounds))

    def _learn(self, region: Region, solution: MilpSolution) -> None:
        if not solution.points:
            self.incumbent.message = f"The MILP solver gave no point ({solution.message})."
            self.regions.remove(region)
            self.closed_bounds.append(region.bound)
            return
        assignments = [np.round(point[self.integers]) for point in solution.points[:_POOL]]
        if key_of(assignments[0]) in self.visited:
            self._exclude(region, assignments[0])
        self.master.polyhedron.separate(solution.points[0])
        for assignment in assignments[: 1 if self.master.exact or self.master.cut_terms else None]:
            if key_of(assignment) not in self.visited:
                self.visited[key_of(assignment)] = self.master.visit(assignment)

    def _exclude(self, region: Region, assignment: Array) -> None:
        """One row cuts off a corner of a region; any other point becomes a corner by splitting the region."""
        inside = np.flatnonzero((region.lower < assignment) & (assignment < region.upper))
        for index in inside:
            beyond = replace(region, lower=region.lower.copy())
            beyond.lower[index] = assignment[index] + 1
            self.regions.append(beyond)
            region.upper = region.upper.copy()
            region.upper[index] = assignment[index]
        signs = np.where(assignment <= region.lower, 1.0, -1.0)
        row = sp.csr_array((signs, self.integers, [0, len(signs)]), (1, self.master.polyhedron.width))
        region.rows += (Affine(row, np.array([-1 - signs @ assignment])),)
        self.closed_bounds.append(max(region.bound, self.visited[key_of(assignment)]))

    def _solve(self, region: Region) -> MilpSolution:
        """The region's MILP, with its bound in the problem's units."""
        incumbent, linear = self.incumbent, self.master.polyhedron.linear
        known = [abs(value) for value in (incumbent.lower, incumbent.upper) if math.isfinite(value)]
        allowed = self.run.allowed_gap(min(known, default=0.0))
        # Solvers prune by absolute tolerances, so the gap must be large beside them.
        factor = float(np.clip(1e-3 / max(allowed, 1e-300), 1.0, 1e4))
        lower, upper = linear.lower.copy(), linear.upper.copy()
        lower[self.integers], upper[self.integers] = region.lower, region.upper
        cutoff = incumbent.cutoff
        milp = Milp(
            factor * linear.cost,
            lower,
            upper,
            linear.integer,
            linear.equalities,
            Affine.stack(linear.inequalities, *self.master.polyhedron.cuts, *region.rows),
            cutoff=factor * (cutoff - linear.offset) + 2 * _PRUNING_ERROR,
            abs_gap=factor * allowed / 4,
            time_limit=self.run.seconds_left,
        )
        solution = self.solver(milp)
        if solution.status is Status.UNBOUNDED:
            solution = self.solver(
                replace(milp, cost=0 * milp.cost, cutoff=math.inf, time_limit=self.run.seconds_left)
            )
            if solution.status is not Status.INFEASIBLE:
                return replace(solution, bound=-math.inf)
        bound = math.inf if solution.status is Status.INFEASIBLE else solution.bound
        return replace(solution, bound=min((bound - _PRUNING_ERROR) / factor + linear.offset, cutoff))
