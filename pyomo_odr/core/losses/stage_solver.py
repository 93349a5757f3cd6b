"""Solve one second stage for many right-hand sides."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.losses.second_stage import StandardForm
from pyomo_odr.errors import ODRError

_BATCH_WORK = 50_000  # coefficients times programs, between two chances to stop
_SECONDS_PER_COEFFICIENT = 3e-7  # of a linear program that starts from its neighbour's basis
_TOLERANCE = 1e-9
_SHORTFALL = 1e-6  # a decision that is on the edge of feasibility may miss a balanced row by this much


@dataclass(frozen=True, eq=False)
class Solutions:
    """One line a right-hand side. A cost of +inf means infeasible, and `prices` is then a ray or 0."""

    costs: Array
    decisions: Array
    prices: Array


class StageSolver:
    """A variable that is only a maximum of its rows is worked out directly; HiGHS solves the rest."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        direct = maximum_parts(form)
        self._maxima, self._maximum_rows, self._maximum_columns = form.within(direct)
        rest, self._rows, self._columns = form.within(~direct)
        self._program = _WarmProgram(rest) if len(self._rows) + len(self._columns) else None
        coefficients = (rest.matrix.nnz + 400) * (self._program is not None) + len(form.equality) / 5
        self.seconds_each = _SECONDS_PER_COEFFICIENT * coefficients  # estimated, so that a solve repeats

    def solve(
        self, needs: Array, costs: Array | None = None, on_progress: Callable[[int], object] | None = None
    ) -> Solutions:
        """`needs` has a line for each program, and so has `costs` if it replaces the form's own."""
        count = len(needs)
        found = Solutions(
            np.zeros(count), np.zeros((len(self.form.cost), count)).T, np.zeros(needs.T.shape).T
        )
        if len(self._maximum_columns):
            self._take_maxima(needs, found, self.form.cost[None] if costs is None else costs)
        step = count if self._program is None else _BATCH_WORK // (self._program.form.matrix.nnz + 200)
        # A thread of its own keeps HiGHS's scheduler apart from that of any other model in the process.
        with ThreadPoolExecutor(1) as pool:
            for lines in np.array_split(np.arange(count), max(count // max(step, 1), 1)):
                if self._program is not None:
                    pool.submit(self._solve_programs, lines, needs, costs, found).result()
                if on_progress is not None:
                    on_progress(len(lines))
        return found

    def _take_maxima(self, needs: Array, found: Solutions, costs: Array) -> None:
        by_variable = sp.csc_array(self._maxima.matrix)
        rows, starts = self._maximum_rows[by_variable.indices], by_variable.indptr[:-1]
        lengths, needs = np.diff(by_variable.indptr), np.ascontiguousarray(needs.T)
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            own = starts[alike] + np.arange(length)[:, None]  # arguments × variables
            rates, cost = by_variable.data[own][..., None], costs.T[self._maximum_columns[alike]]
            floors = needs[rows[own]] / rates
            highest = floors.max(axis=0)
            untaken = np.ones(highest.shape, bool)
            for row, floor, rate in zip(rows[own], floors, rates, strict=True):
                taken = untaken & (floor == highest)
                found.prices.T[row], untaken = taken * (cost / rate), untaken & ~taken
            found.decisions.T[self._maximum_columns[alike]] = highest
            found.costs[:] += np.where((cost < 0).any(axis=0), -np.inf, (cost * highest).sum(axis=0))

    def _solve_programs(self, lines: Indices, needs: Array, costs: Array | None, found: Solutions) -> None:
        assert self._program is not None
        for line in lines:
            cost = None if costs is None else costs[line, self._columns]
            value, decision, prices = self._program.solve(needs[line, self._rows], cost)
            if value == np.inf:
                found.costs[line], found.prices[line], found.decisions[line] = np.inf, 0.0, np.nan
            else:
                found.costs[line] += value
            found.decisions[line, self._columns], found.prices[line, self._rows] = decision, prices


def maximum_parts(form: StandardForm) -> Mask:
    """The parts that are one variable, of cost at least 0, which its rows bound only from below."""
    floors = (form.matrix.sum(axis=1) > 0) & ~form.equality
    rows, floor_rows = (np.bincount(form.row_part, weights, form.parts) for weights in (None, floors))
    variables = np.bincount(form.variable_part, np.where(form.cost >= 0, 1, 2), form.parts)
    return (variables == 1) & (rows == floor_rows) & (rows > 0)


class _WarmProgram:
    """One HiGHS model, whose simplex starts from its last basis."""

    def __init__(self, form: StandardForm) -> None:
        import highspy

        self.form, self.height = form, len(form.equality) - form.bound_rows
        bounds = form.matrix[self.height :]
        self._bounded, self._signs = bounds.indices, bounds.data
        self._below, self._above = np.flatnonzero(self._signs > 0), np.flatnonzero(self._signs < 0)
        self._rows, self._columns = (np.arange(n, dtype=np.int32) for n in (self.height, len(form.cost)))
        self._ceiling = np.where(form.equality[: self.height], 0.0, np.inf)
        self._limits: Array | None = None
        self._cost, self._unit = form.cost, _unit_of(form.cost)
        self.highs: Any = highspy.Highs()
        options: dict[str, Any] = {
            "output_flag": False,
            "threads": 1,
            "presolve": "off",
            "small_matrix_value": 1e-12,
        }
        options |= {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
        for name, value in options.items():
            self.highs.setOptionValue(name, value)
        # HiGHS does not solve a model with no variable, so there is a last one, fixed at 0.
        free, rows = np.r_[np.full(len(form.cost), np.inf), 0.0], form.matrix[: self.height]
        self.highs.addCols(len(free), np.r_[form.cost / self._unit, 0.0], -free, free, 0, [], [], [])
        self.highs.addRows(
            self.height,
            np.zeros(self.height),
            self._ceiling,
            rows.nnz,
            rows.indptr[:-1],
            rows.indices,
            rows.data,
        )

    def solve(self, needs: Array, cost: Array | None) -> tuple[float, Array | float, Array | float]:
        highs = self.highs
        if cost is not None:
            self._cost, self._unit = cost, _unit_of(cost)
            highs.changeColsCost(len(cost), self._columns, cost / self._unit)
        self._set_bounds(needs[self.height :])
        own = needs[: self.height]
        if hasattr(highs, "changeRowsBounds"):
            highs.changeRowsBounds(self.height, self._rows, own, own + self._ceiling)
        else:  # highspy 1.8 takes one row at a time
            for row, (low, high) in enumerate(zip(own.tolist(), (own + self._ceiling).tolist(), strict=True)):
                highs.changeRowBounds(row, low, high)
        status = self._run()
        if status == "kInfeasible":
            highs.setOptionValue("primal_feasibility_tolerance", _SHORTFALL)
            status = self._run()
            highs.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
        if status == "kInfeasible":
            return np.inf, np.nan, 0.0
        if status == "kUnbounded":
            return -np.inf, np.nan, 0.0
        solution = highs.getSolution()
        decision = np.array(solution.col_value[:-1])
        reduced = np.maximum(np.array(solution.col_dual)[self._bounded] * self._signs, 0)
        return (
            float(self._cost @ decision),
            decision,
            np.concatenate([solution.row_dual, reduced]) * self._unit,
        )

    def _set_bounds(self, limits: Array) -> None:
        if self._limits is not None and (limits == self._limits).all():
            return
        self._limits = limits
        lower, upper = np.full(len(self._columns), -np.inf), np.full(len(self._columns), np.inf)
        lower[self._bounded[self._below]] = limits[self._below]
        upper[self._bounded[self._above]] = -limits[self._above]
        self.highs.changeColsBounds(len(lower), self._columns, lower, upper)

    def _run(self) -> str:
        for _ in range(2):
            self.highs.run()
            status = self.highs.getModelStatus().name
            if status in ("kOptimal", "kInfeasible", "kUnbounded"):
                return status
            self.highs.clearSolver()  # the last basis may be to blame
        raise ODRError(
            f"HiGHS could not solve a second stage ({status}). "
            "Check it for coefficients of very different sizes."
        )


def _unit_of(cost: Array) -> float:
    """A typical cost: neither a large penalty nor a token tie-breaker should set the tolerance."""
    sizes = np.abs(cost[cost != 0])
    return max(float(np.median(sizes)), 1e-5 * float(sizes.max())) if len(sizes) else 1.0
