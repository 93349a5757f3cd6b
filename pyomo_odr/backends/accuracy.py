"""Measure an answer against the program itself, whatever its solver says of it."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np

from pyomo_odr.backends.packing import packed_size, unpack
from pyomo_odr.backends.program import Array, Cones, ConicProgram, ConicSolution


class Accuracy(NamedTuple):
    """Both objectives, and the largest relative error in feasibility, stationarity or the gap."""

    objective: float
    dual_objective: float
    error: float


def measure(program: ConicProgram, x: Array, dual: Array, allowed: float) -> Accuracy:
    """The accuracy of a finite primal-dual pair. One that is within `allowed` is not looked at twice."""
    activity = program.matrix @ x
    x_size, dual_size = _largest(x), _largest(dual)
    outside, dual_outside = cone_violations(program.cones, activity + program.constant, dual)
    infeasibility = max(outside / max(1.0, x_size, _largest(activity)), dual_outside / max(1.0, dual_size))

    dual_gradient = program.matrix.T @ dual - program.cost
    scale = max(1.0, dual_size, _largest(program.cost))
    linear_part = -float(program.constant @ dual)
    hessian = program.hessian
    objective = float(program.cost @ x) + (0.0 if hessian is None else float(x @ (hessian @ x)) / 2)

    def with_dual_at(point: Array) -> Accuracy:
        residual, dual_objective, size = dual_gradient, linear_part, scale
        if hessian is not None:
            gradient = hessian @ point
            residual, size = dual_gradient - gradient, max(scale, _largest(gradient))
            dual_objective -= float(point @ gradient) / 2
        # residual·x is how far the residual moves the lower bound; it can cancel out of the gap.
        gap = max(abs(objective - dual_objective), abs(float(residual @ x)))
        error = max(infeasibility, _largest(residual) / size, gap / max(1.0, abs(objective)))
        return Accuracy(objective + program.offset, dual_objective + program.offset, error)

    accuracy = with_dual_at(x)
    if hessian is None or accuracy.error <= allowed or infeasibility > allowed:
        return accuracy
    # A solver that writes the quadratic as a cone finds x only to the root of its tolerance. The dual
    # bound holds at any point, so take the one that suits the multipliers best.
    moved = with_dual_at(x + _least_squares(program, dual_gradient - hessian @ x))
    return moved if moved.error < accuracy.error else accuracy


def safe_bound(program: ConicProgram, solution: ConicSolution) -> float:
    """The dual objective, less what the solver's error in stationarity could be worth."""
    assert solution.x is not None and solution.dual is not None
    error = program.matrix.T @ solution.dual - program.cost
    if program.hessian is not None:
        error -= program.hessian @ solution.x
    return min(solution.objective, solution.dual_objective) - float(np.abs(error) @ np.abs(solution.x))


def price_of_residual(program: ConicProgram, solution: ConicSolution) -> float:
    """What the point may have gained, to first order, by lying outside the cones."""
    assert solution.x is not None and solution.dual is not None
    cones, products = program.cones, (program.matrix @ solution.x + program.constant) * solution.dual
    linear = cones.zero + cones.nonnegative
    starts = np.cumsum([0, *cones.second_order, *map(packed_size, cones.psd)])[:-1]
    by_cone = np.add.reduceat(products[linear:], starts) if len(starts) else np.zeros(0)
    return float(
        np.abs(products[: cones.zero]).sum()
        - np.minimum(np.append(products[cones.zero : linear], by_cone), 0).sum()
    )


def infeasibility_error(program: ConicProgram, dual: Array) -> float:
    """How far `dual` is from proving that no point is feasible; 0 for an exact proof."""
    margin = -float(program.constant @ dual)
    _, outside = cone_violations(program.cones, np.zeros_like(dual), dual)
    if not margin > 0:
        return np.inf
    # A residual rules out only points up to some size, and rows with large constants have large points.
    size = max(1.0, float(np.average(np.abs(program.constant), weights=np.abs(program.constant * dual))))
    return max(_largest(program.matrix.T @ dual), outside) * size / margin


def ray_error(program: ConicProgram, ray: Array) -> float:
    """How far `ray` is from a feasible direction that improves for ever; 0 for an exact one."""
    gain = -float(program.cost @ ray)
    activity = program.matrix @ ray
    # A linear row stops a ray however small its coefficients are.
    linear = program.cones.zero + program.cones.nonnegative
    largest = np.zeros(len(activity))
    np.maximum.at(largest, program.matrix.indices, np.abs(program.matrix.data))
    activity[:linear] /= np.where(largest > 0, np.minimum(largest, 1.0), 1.0)[:linear]
    outside, _ = cone_violations(program.cones, activity, np.zeros_like(activity))
    curvature = 0.0 if program.hessian is None else _largest(program.hessian @ ray)
    return max(outside, curvature) / gain if gain > 0 else np.inf


def cone_violations(cones: Cones, slack: Array, dual: Array) -> tuple[float, float]:
    """How far `slack` lies outside the cones, and `dual` outside their duals."""
    pair = np.array((slack, dual))
    start = cones.zero + cones.nonnegative
    margins = [np.array([[-_largest(slack[: cones.zero])], [0.0]]), pair[:, cones.zero : start]]
    for size, equal in groupby(cones.second_order):
        stop = start + size * len(list(equal))
        block = pair[:, start:stop].reshape(2, -1, size)
        margins.append(block[..., 0] - np.sqrt(np.square(block[..., 1:]).sum(axis=2)))
        start = stop
    for order, equal in groupby(cones.psd):
        stop = start + packed_size(order) * len(list(equal))
        block = pair[:, start:stop].reshape(2, -1, packed_size(order))
        margins.append(np.linalg.eigvalsh(unpack(block))[..., 0])
        start = stop
    primal_margin, dual_margin = np.concatenate(margins, axis=1).min(axis=1).tolist()
    return -primal_margin, -dual_margin


def _largest(vector: Array) -> float:
    return float(np.abs(vector).max()) if len(vector) else 0.0


def _least_squares(program: ConicProgram, target: Array) -> Array:
    """A step with hessian·step near the target. Scaling makes a diagonal Hessian one iteration."""
    from scipy.sparse.linalg import lsmr  # slow to import, and seldom needed

    assert program.hessian is not None
    diagonal = program.hessian.diagonal()
    weight = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scaled = program.hessian.multiply(weight).multiply(weight[:, None]).tocsr()
    return weight * lsmr(scaled, weight * target, maxiter=200)[0]
