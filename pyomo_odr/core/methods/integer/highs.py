"""HiGHS, the default MILP solver, through its own interface."""

from __future__ import annotations

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.methods.integer.milp import Milp, MilpSolution

_STATUS = {
    "kOptimal": Status.OPTIMAL,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,
    "kTimeLimit": Status.LIMIT,
    "kSolutionLimit": Status.LIMIT,  # nodes
    "kInterrupt": Status.LIMIT,
}
_SECOND_LOOK = 200  # nodes
_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")


def solve_with_highs(milp: Milp) -> MilpSolution:
    """Presolve can call a badly conditioned MILP infeasible, so such a claim gets a short second look."""
    started = time.perf_counter()
    solution = _solve(milp)
    if solution.status is not Status.INFEASIBLE or solution.nodes > 1:
        return solution
    left = None if milp.time_limit is None else milp.time_limit - (time.perf_counter() - started)
    second = _solve(replace(milp, time_limit=left, node_limit=_SECOND_LOOK), presolve="off")
    refuted = any(milp.cost @ point < milp.cutoff for point in second.points)
    return second if refuted or second.interrupted else solution


def _solve(milp: Milp, **options: Any) -> MilpSolution:
    import highspy

    highs = highspy.Highs()
    for name, value in (_options(milp) | options).items():
        highs.setOptionValue(name, value)
    rows = Affine.stack(milp.equalities, milp.inequalities)
    rows.matrix.sum_duplicates()
    ceiling = np.concatenate([-milp.equalities.constant, np.full(len(milp.inequalities), np.inf)])
    sizes = len(milp.cost), len(rows), rows.matrix.nnz
    kinds = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
    columns = milp.cost, milp.lower, milp.upper
    matrix = rows.matrix.indptr.astype(np.int32), rows.matrix.indices.astype(np.int32), rows.matrix.data
    accepted = highs.passModel(
        *sizes, *kinds, 0.0, *columns, -rows.constant, ceiling, *matrix, milp.integer.astype(np.int32)
    )
    if accepted == highspy.HighsStatus.kError:
        return MilpSolution(Status.FAILED, message="HiGHS refused the model's coefficients")
    if milp.start is not None:  # HiGHS takes no cutoff for a MILP, but prunes by a point
        highs.setSolution(len(milp.start), np.flatnonzero(milp.integer).astype(np.int32), milp.start)

    interrupted = _run(highs)
    ending, info = highs.getModelStatus(), highs.getInfo()
    status = Status.LIMIT if interrupted else _STATUS.get(ending.name, Status.FAILED)
    points = [np.array(saved.col_value) for saved in reversed(highs.getSavedMipSolutions())]
    if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
        points[:1] = [np.array(highs.getSolution().col_value)]  # the last one saved, if any was
    proven = info.valid and _STATUS.get(ending.name) in (Status.OPTIMAL, Status.LIMIT)
    bound = info.mip_dual_bound if proven else -math.inf
    if status is Status.OPTIMAL and bound >= milp.cutoff:
        status = Status.INFEASIBLE
    message = f"HiGHS: {highs.modelStatusToString(ending)}"
    return MilpSolution(
        status, min(bound, milp.cutoff), tuple(points), interrupted, message, max(info.mip_node_count, 0)
    )


def _options(milp: Milp) -> dict[str, Any]:
    options = {
        "output_flag": milp.verbose,
        "threads": milp.threads or 1,
        "time_limit": math.inf if milp.time_limit is None else max(float(milp.time_limit), 0.0),
        "mip_abs_gap": float(milp.abs_gap),
        "mip_rel_gap": 0.0,
        "mip_improving_solution_save": True,
    }
    if milp.node_limit is not None:
        options["mip_max_nodes"] = min(milp.node_limit, 2**31 - 1)
    if not milp.heuristics:
        options |= {f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
        options |= {"mip_allow_restart": False, "mip_pscost_minreliable": 1}
    return options


def _run(highs: Any) -> bool:
    """Solve, and return whether Ctrl-C cut it short.

    A thread of its own leaves this one free for signals, and keeps our `threads` option from clashing
    with the scheduler of any other HiGHS model in the process.
    """
    cancelled = threading.Event()

    def poll(event: Any) -> None:
        if cancelled.is_set():
            event.interrupt()

    for callback in highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt:
        callback.subscribe(poll)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: None).result()  # a pool does not wait for a thread whose start was interrupted
        try:
            solving = pool.submit(highs.run)
            while not solving.done():
                wait([solving], timeout=0.05)
        except KeyboardInterrupt:
            return True
        finally:
            cancelled.set()
    solving.result()
    return False
