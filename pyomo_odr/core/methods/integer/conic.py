"""A problem without terms, solved again and again under other bounds on its integer variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.accuracy import safe_bound
from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import add_feasible_set, shrinkage
from pyomo_odr.core.methods.integer.rewrites import relaxed_in
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    status: Status
    bound: float = -math.inf  # proven; inf if infeasible
    point: Array | None = None
    cone_duals: Array | None = None  # second-order cones, then PSD cones; a certificate if infeasible


class ConicRelaxation:
    def __init__(self, problem: Problem, units: Array, run: Run) -> None:
        self.run, self.units = run, units
        self.integers = np.flatnonzero(problem.integer)
        lower = np.where(problem.integer, -np.inf, problem.lower)
        upper = np.where(problem.integer, np.inf, problem.upper)
        builder = Builder()
        add_feasible_set(builder, relaxed_in(replace(problem, lower=lower, upper=upper), units))
        self.program = builder.build()
        cones = self.program.cones
        self._cone_rows = sum(cones.second_order) + sum(map(packed_size, cones.psd))
        self._entries = self.program.matrix.tocoo()

    def solve(self, lower: Array, upper: Array) -> ConicAnswer:
        """Both bounds have one entry an integer variable."""
        units = self.units[self.integers]
        program = self._within(lower / units, upper / units)
        solution = self.run.solve(program)
        duals = None if solution.dual is None else solution.dual[len(solution.dual) - self._cone_rows :]
        if solution.status is Status.INFEASIBLE:
            return ConicAnswer(solution.status, math.inf, None, duals)
        if solution.x is None or solution.status not in (Status.OPTIMAL, Status.INACCURATE):
            return ConicAnswer(solution.status)
        bound = -math.inf
        if solution.status is Status.OPTIMAL:
            bound = safe_bound(program, solution)
            bound -= min(1e-8 * abs(bound), self.run.allowed_gap(bound) / 10)
        return ConicAnswer(solution.status, bound, solution.x * self.units, duals)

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
