"""What a MILP solver takes and returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Affine, Mask


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise cost·v over the points whose cost is below `cutoff`."""

    cost: Array
    lower: Array
    upper: Array
    integer: Mask
    equalities: Affine  # = 0
    inequalities: Affine  # ≥ 0
    cutoff: float = math.inf
    abs_gap: float = 0.0  # a solver may use its own gap instead
    time_limit: float | None = None
    node_limit: int | None = None  # a hint to come back early with LIMIT, the points and the bound so far
    heuristics: bool = True  # a hint: whether to look for points other than by branching
    start: Array | None = None  # a hint: the integers of a point that costs about the cutoff
    threads: int | None = None
    verbose: bool = False

    def magnified(self, factor: float) -> Milp:
        """The same problem with its rows, its cost and its continuous variables this many times as large."""
        columns = np.where(self.integer, 1.0, 1 / factor)
        return replace(
            self,
            cost=self.cost * factor * columns,
            lower=self.lower / columns,
            upper=self.upper / columns,
            equalities=self.equalities.scaled(factor, columns),
            inequalities=self.inequalities.scaled(factor, columns),
            cutoff=self.cutoff * factor,
            abs_gap=self.abs_gap * factor,
        )


@dataclass(frozen=True, eq=False)
class MilpSolution:
    """INFEASIBLE means that nothing lies below the cutoff. UNBOUNDED may also mean infeasible."""

    status: Status
    bound: float = -math.inf  # the solver's dual bound, never the cost of a point
    points: tuple[Array, ...] = ()  # best first
    interrupted: bool = False  # by Ctrl-C; the status is then LIMIT
    message: str = ""
    nodes: int = 0  # 0 if unknown


MilpSolver = Callable[[Milp], MilpSolution]
