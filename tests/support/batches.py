import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from pyomo_odr.bridge.extract import extract


def solve(model, batched, **options):
    assert len(extract(model, batched=True).batched) == batched
    return pyo.SolverFactory("odr_admm").solve(model, **options)


def assert_optimum(results, optimum, unit=1.0):
    pyo.assert_optimal_termination(results)
    slack = 1e-6 * max(1, abs(optimum))
    assert results.problem.lower_bound / unit - slack <= optimum <= results.problem.upper_bound / unit + slack


def full_sdp(levels, slopes, factor, rows, slack, tail=None, gammas=(0, 1)):
    """The worst expectation or CVaR of the largest level + slope·(ξ − μ), on rows·(ξ − μ) ≤ slack."""
    width, threshold, constraints = factor.shape[1], cp.Variable(), []
    quadratic = cp.Variable((width + 1, width + 1), symmetric=True)
    if tail:
        levels, slopes = [0, *(level - threshold for level in levels)], [np.zeros(len(factor)), *slopes]
    for level, slope in zip(levels, slopes, strict=True):
        prices, cone = cp.Variable(len(slack), nonneg=True), cp.Variable((width + 1, width + 1), PSD=True)
        constraints += [
            cone[0, 0] == quadratic[0, 0] - level - slack @ prices,
            cone[1:, 0] == quadratic[1:, 0] - factor.T @ (slope - rows.T @ prices) / 2,
            cone[1:, 1:] == quadratic[1:, 1:],
        ]
    value = quadratic[0, 0] + gammas[1] * cp.trace(quadratic[1:, 1:])
    value += 2 * gammas[0] ** 0.5 * cp.norm(quadratic[1:, 0])
    return (threshold + value / tail if tail else value), constraints
