"""Independent answers. Nothing here imports the product."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np


def risk_bound(risk, x):
    """Delage and Ye's dual of one worst case at a CVXPY vector or array x: (expression, constraints)."""
    given = risk.ambiguity
    eigenvalues, vectors = np.linalg.eigh(given.covariance)
    kept = eigenvalues > 1e-11 * max(eigenvalues[-1], 1e-300)
    root = vectors[:, kept] * np.sqrt(eigenvalues[kept])
    point = cp.hstack([x, np.ones(1)])
    slopes = [slope @ point for slope in risk.slopes]
    at_mean = [level @ point + given.mean @ slope for level, slope in zip(risk.levels, slopes, strict=True)]
    if given.gamma2 == 0 or not kept.any():
        return cp.max(cp.hstack(at_mean)), []
    rows, limits = given.support()
    # One convex quadratic of the whitened ξ must lie above every piece on the support.
    quadratic = cp.Variable((kept.sum() + 1,) * 2, symmetric=True)
    constraints = []
    for level, slope in zip(at_mean, slopes, strict=True):
        if len(limits):
            price = cp.Variable(len(limits), nonneg=True)
            level, slope = level + price @ (limits - rows @ given.mean), slope - rows.T @ price
        excess = cp.Variable(quadratic.shape, PSD=True)
        constraints += [
            excess[0, 0] == quadratic[0, 0] - level,
            excess[1:, 0] == quadratic[1:, 0] - root.T @ slope / 2,
            (excess - quadratic)[1:, 1:][np.triu_indices(kept.sum())] == 0,
        ]
    value = quadratic[0, 0] + given.gamma2 * cp.trace(quadratic[1:, 1:])
    return value + 2 * given.gamma1**0.5 * cp.norm(quadratic[1:, 0]), constraints


def full_sdp(case, extend=None):
    """The optimum with integrality relaxed: inf if infeasible, −inf if unbounded.

    `extend(x)` returns further (cost, constraints).
    """
    x = cp.Variable(case.size, bounds=[case.lower, case.upper])
    point = cp.hstack([x, np.ones(1)])
    total, constraints = extend(x) if extend else (0, [])
    if case.equalities.shape[0]:
        constraints.append(case.equalities @ point == 0)
    if case.inequalities.shape[0]:
        constraints.append(case.inequalities @ point >= 0)
    for risk in case.risks:
        value, cones = risk_bound(risk, x)
        total += risk.weight * value
        constraints += cones + ([] if risk.limit is None else [value <= risk.limit])
    return _minimum(case.cost @ x + total, constraints)


def enumerated(case):
    """The optimum over every value of the integer variables."""
    best = np.inf
    for values in itertools.product(
        *(range(int(case.lower[j]), int(case.upper[j]) + 1) for j in case.integer)
    ):
        lower, upper = case.lower.copy(), case.upper.copy()
        lower[case.integer] = upper[case.integer] = values
        best = min(best, full_sdp(replace(case, lower=lower, upper=upper)))
    return best


def risk_value(risk, x):
    return _minimum(*risk_bound(risk, np.asarray(x, float)))


def _minimum(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return problem.value


def cvar_factor(level, gamma1, gamma2):
    """κ in the worst-case CVaR wᵀμ + κ·√(wᵀΣw), when there is no support."""
    tail = 1 - level
    if gamma1 > gamma2 * tail:
        return (gamma2 / tail) ** 0.5
    return gamma1**0.5 + (level * (gamma2 - gamma1) / tail) ** 0.5


def assert_in_set(given, weights, atoms, tolerance=1e-6):
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-9
    deviation = np.sqrt(np.diag(given.covariance))
    deviation[deviation == 0] = 1
    offsets = (atoms - given.mean) / deviation
    correlation = given.covariance / np.outer(deviation, deviation)
    inverse = np.linalg.pinv(correlation, 1e-10, hermitian=True)
    shift = weights @ offsets
    assert shift @ inverse @ shift <= given.gamma1 + tolerance
    assert np.linalg.eigvalsh(given.gamma2 * correlation - offsets.T * weights @ offsets)[0] >= -tolerance
    rows, limits = given.support()
    assert ((rows @ atoms.T).T - limits <= tolerance * (abs(rows) @ deviation)).all()


def expected_cost(risk, x, weights, atoms):
    levels, slopes = risk.pieces_at(x)
    return weights @ (levels + atoms @ slopes.T).max(1)
