"""The peer: the paper's full SDP, written by hand in CVXPY and solved by SCS. It proves no bound."""

import warnings

import cvxpy as cp
import numpy as np

from benchmarks.arrays import Arrays
from benchmarks.records import FAILED, OPTIMAL, TIME_LIMIT, Result

TOLERANCE = 1e-4


def solve(problem: Arrays, limit: float) -> Result:
    """Find the cheapest quadratic in the whitened ξ that lies above every piece on the support."""
    moments, size = problem.moments, len(problem.moments.mean)
    assert moments.covariance is not None
    root = np.linalg.cholesky(moments.covariance)
    support, slack = moments.support()

    x = cp.Variable(len(problem.cost), bounds=[problem.low, problem.high])
    height, tilt, curvature = cp.Variable(), cp.Variable(size), cp.Variable((size, size), symmetric=True)
    constraints = [problem.rows @ x == problem.rhs] if len(problem.rhs) else []
    for piece in problem.pieces:
        slope = piece.coupling @ x + piece.slope
        margin = height - piece.level @ x - piece.constant - moments.mean @ slope
        if len(slack):
            prices = cp.Variable(len(slack), nonneg=True)
            margin, slope = margin - slack @ prices, slope - support.T @ prices
        # With a variable of its own for the slope, the dense root enters the program only once a piece.
        net_slope = cp.Variable(size)
        edge = (tilt - root.T @ net_slope)[:, None] / 2
        cone = cp.bmat([[cp.reshape(margin, (1, 1), order="F"), edge.T], [edge, curvature]])
        constraints += [net_slope == slope, cone >> 0]
    risk = height + moments.gamma2 * cp.trace(curvature) + np.sqrt(moments.gamma1) * cp.norm(tilt)
    sdp = cp.Problem(cp.Minimize(problem.cost @ x + risk), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
        sdp.solve(solver="SCS", eps_abs=TOLERANCE, eps_rel=TOLERANCE, time_limit_secs=limit, max_iters=10**9)

    info = (sdp.solver_stats.extra_stats or {})["info"]
    status = OPTIMAL if sdp.status == cp.OPTIMAL else TIME_LIMIT if "time" in info["status"] else FAILED
    value = float(sdp.value) if np.isfinite(sdp.value) else None
    return Result(status, value=value, note=f"{info['status']}, {info['iter']} iterations")
