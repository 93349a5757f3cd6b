"""SCS, a first-order solver: little memory, and a warm start."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends import footprint
from pyomo_odr.backends.accuracy import measure
from pyomo_odr.backends.packing import lower_triangle_rows
from pyomo_odr.backends.program import ConicProgram, ConicSolution, ProgramSize, Settings, Status
from pyomo_odr.backends.refusals import bad_options, import_solver

# At a limit SCS guesses: "solved (inaccurate)" still has a point, the other two guesses have nothing.
_STATUS = {
    1: Status.OPTIMAL,
    2: Status.INACCURATE,
    -1: Status.UNBOUNDED,
    -2: Status.INFEASIBLE,
    -6: Status.LIMIT,
    -7: Status.LIMIT,
}
INTERRUPTED = -5
_STAGES = 2_500, 2_500, 5_000, 10_000, 20_000, 60_000  # iterations between looks at the error
_PATIENCE = 10_000  # a stage this long must gain a digit
_ATTAINABLE = 1e-7  # on degenerate programs SCS reaches this quickly, and then crawls
_MKL_NONZEROS = 100_000  # SCS prefers MKL, whose overhead and address space small programs do not repay


class Scs:
    def __init__(self) -> None:
        import_solver("scs", "scs")

    def memory(self, size: ProgramSize) -> float:
        return footprint.first_order(size)

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        """Run in stages, since SCS does not notice a stall. At a limit, return the best iterate."""
        if {"max_iters", "time_limit_secs"} & settings.options.keys():
            return self._run(program, settings, sum(_STAGES))
        deadline = time.perf_counter() + (settings.time_limit or np.inf)
        best, least = None, np.inf
        for iterations in _STAGES:
            last = self._run(program, settings, iterations)
            if last.status not in (Status.INACCURATE, Status.LIMIT):
                return last
            x, dual = last.x, last.dual
            error = np.inf if x is None or dual is None else measure(program, x, dual, _ATTAINABLE).error
            if error <= max(settings.tolerance, _ATTAINABLE):
                return replace(last, status=Status.OPTIMAL, message=f"solved to {error:.0e}")
            stalled = iterations >= _PATIENCE and error > least / 10
            if error < least:
                best, least = last, error
            if stalled or (left := deadline - time.perf_counter()) <= 0:
                break
            settings = replace(settings, warm_start=last, time_limit=left)
        return best or last

    def _run(self, program: ConicProgram, settings: Settings, iterations: int) -> ConicSolution:
        import scs

        sizes, rows = program.cones, lower_triangle_rows(len(program.constant), program.cones.psd)
        matrix = sp.csc_array(-program.matrix[rows], dtype=float)
        matrix.sum_duplicates()
        data = {"A": matrix, "b": program.constant[rows], "c": program.cost}
        if program.hessian is not None:
            data["P"] = sp.triu(program.hessian, format="csc")
        cones = {"z": sizes.zero, "l": sizes.nonnegative, "q": list(sizes.second_order), "s": list(sizes.psd)}
        try:
            solver = scs.SCS(data, cones, **{"max_iters": iterations} | _options(program, settings))
        except (TypeError, ValueError, OverflowError, ImportError) as error:
            if not settings.options:
                raise
            remedy = "Use SCS's own settings, such as eps_abs, eps_rel, max_iters or scale."
            raise bad_options("scs", settings.options, error, remedy) from error

        answer = solver.solve(**_start(program, settings.warm_start, rows))
        info = answer["info"]
        if info["status_val"] == INTERRUPTED:  # SCS takes the signal for itself
            raise KeyboardInterrupt
        dual = np.empty(len(rows))
        dual[rows] = answer["y"]
        status = _STATUS.get(info["status_val"], Status.FAILED)
        message = f"{info['status']} after {info['iter']} iterations"
        x = None if status in (Status.INFEASIBLE, Status.LIMIT) else answer["x"]
        return ConicSolution(status, x, dual, message=message)


def _options(program: ConicProgram, settings: Settings) -> dict[str, Any]:
    given = dict(settings.options)
    tolerance = given.pop("eps", settings.tolerance)  # CVXPY's shorthand for the two below
    options = {"verbose": settings.verbose, "eps_abs": tolerance, "eps_rel": tolerance}
    if program.matrix.nnz < _MKL_NONZEROS:
        options["linear_solver"] = "qdldl"
    if settings.time_limit is not None and settings.time_limit < np.inf:
        options["time_limit_secs"] = settings.time_limit
    if settings.careful:
        options["acceleration_lookback"] = 0  # acceleration is what makes SCS erratic
    return options | given


def _start(program: ConicProgram, previous: ConicSolution | None, rows: Any) -> dict[str, Any]:
    if previous is None or previous.x is None or previous.dual is None:
        return {"warm_start": False}
    if (len(previous.dual), len(previous.x)) != program.matrix.shape:
        return {"warm_start": False}
    slack = program.matrix @ previous.x + program.constant
    return {"warm_start": True, "x": previous.x, "y": previous.dual[rows], "s": slack[rows]}
