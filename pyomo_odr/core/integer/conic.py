"""A problem without terms, solved again and again under other bounds on its integer variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.builder import Builder, packed_size
from pyomo_odr.core.formulations.feasible_set import add_feasible_set, shrinkage
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.run import Run


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    status: Status
    bound: float = -math.inf  # proven; inf if infeasible
    point: Array | None = None
    cone_duals: Array | None = None  # second-order cones, then PSD cones; a certificate if infeasible


class ConicRelaxation:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.run = run
        self.integers = np.flatnonzero(problem.integer)
        lower = np.where(problem.integer, -np.inf, problem.lower)
        upper = np.where(problem.integer, np.inf, problem.upper)
        builder = Builder()
        add_feasible_set(builder, replace(problem, lower=lower, upper=upper))
        self.program = builder.build()
        cones = self.program.cones
        self._cone_rows = sum(cones.second_order) + sum(map(packed_size, cones.psd))
        self._entries = self.program.matrix.tocoo()

    def solve(self, lower: Array, upper: Array) -> ConicAnswer:
        """Both bounds have one entry an integer variable."""
        solution = self.run.solve(self._within(lower, upper))
        duals = None if solution.dual is None else solution.dual[len(solution.dual) - self._cone_rows :]
        if solution.status is Status.INFEASIBLE:
            return ConicAnswer(solution.status, math.inf, None, duals)
        if solution.status is Status.INACCURATE:
            return ConicAnswer(solution.status, -math.inf, solution.x, duals)
        if solution.status is not Status.OPTIMAL:
            return ConicAnswer(solution.status)
        bound = min(solution.objective, solution.dual_objective)
        return ConicAnswer(
            solution.status,
            bound - min(1e-8 * abs(bound), self.run.allowed_gap(bound) / 10),
            solution.x,
            duals,
        )

    def _within(self, lower: Array, upper: Array) -> ConicProgram:
        """The program with a row for each bound, placed between its equalities and its inequalities."""
        program, entries, cones = self.program, self._entries, self.program.cones
        fixed = lower == upper
        below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        columns = np.concatenate([self.integers[fixed], self.integers[below], self.integers[above]])
        constant = np.concatenate([-lower[fixed], -lower[below], upper[above]])
        factor = shrinkage(constant)
        values = np.repeat([1.0, 1.0, -1.0], [fixed.sum(), below.sum(), above.sum()]) * factor
        count, pinned = len(columns), int(fixed.sum())
        rows = np.concatenate(
            [entries.row + count * (entries.row >= cones.zero), cones.zero + np.arange(count)]
        )
        matrix = sp.csc_array(
            (np.concatenate([entries.data, values]), (rows, np.concatenate([entries.col, columns]))),
            (cones.rows + count, len(program.cost)),
        )
        return replace(
            program,
            matrix=matrix,
            constant=np.insert(program.constant, cones.zero, constant * factor),
            cones=replace(cones, zero=cones.zero + pinned, nonnegative=cones.nonnegative + count - pinned),
        )
