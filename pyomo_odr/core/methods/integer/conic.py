"""A problem without terms, solved again and again under other bounds on its integer variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.ledger import Ledger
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
        self.run, self.units, self.problem = run, units, relaxed_in(problem, units)
        self.integers = np.flatnonzero(problem.integer)
        builder = Builder()
        self._model = add_feasible_set(builder, self._bounded(-np.inf, np.inf))
        self.program = builder.build()
        self._entries = self.program.matrix.tocoo()

    def solve(self, lower: Array, upper: Array) -> ConicAnswer:
        """Both bounds have one entry an integer variable."""
        lower, upper = lower / self.units[self.integers], upper / self.units[self.integers]
        solution, cones = self.run.solve(self._within(lower, upper)), self.program.cones
        if solution.dual is None:
            return ConicAnswer(solution.status)
        bound_rows = cones.zero + np.arange(len(solution.dual) - cones.rows)
        duals = self._model.duals(np.delete(solution.dual, bound_rows))
        ledger = Ledger(self._bounded(lower, upper), self.run)
        if solution.x is None:
            ledger.offer_certificate(duals, ())
            return ConicAnswer(solution.status, ledger.lower, None, duals.cones)
        ledger.offer_dual(solution.x, duals, (), solution.status is Status.OPTIMAL)
        return ConicAnswer(solution.status, ledger.lower, solution.x * self.units, duals.cones)

    def _bounded(self, least: Array | float, most: Array | float) -> Problem:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[self.integers], upper[self.integers] = least, most
        return replace(self.problem, lower=lower, upper=upper)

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
