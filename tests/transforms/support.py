"""Models for every transformation, and the paper's reduced SDPs in CVXPY, sharing no code with ours."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from tests.support import cases, oracle

EXACT = ["full_sdp", "compact_sdp"]
LOWER = ["pca_lower", "odr_lower", "odr_lower_revisited"]
UPPER = ["pca_upper", "odr_upper"]
FORMS = EXACT + LOWER + UPPER


def transformed(model, form, **options):
    return pyo.TransformationFactory(f"dro.{form}").create_using(model, **options)


def rewrite(model, form, **options):
    pyo.TransformationFactory(f"dro.{form}").apply_to(model, **options)
    return model


def solve(model, solver="odr_admm", **options):
    return pyo.SolverFactory(solver).solve(model, **options)


def ending(results):
    return str(results.solver.termination_condition)


def bounds(results):
    return results.problem.lower_bound, results.problem.upper_bound


def optimum(model, form, solver="odr_admm", **options):
    """The approximation's value in a minimised model: infinite where its directions give no bound."""
    small = transformed(model, form, **options)
    if ending(solve(small, solver)) == "other":
        return np.inf if form in UPPER else -np.inf
    return pyo.value(small.objective)


def decision(model):
    return np.array([variable.value for variable in model.x.values()], float)


def limited_case(seed, support="box"):
    """A term in the objective, one in a constraint that binds, and one in a slack constraint."""
    case, rng = cases.random_case(seed, size=4, pieces=2, support=support), np.random.default_rng(seed + 100)
    first = case.risks[0].ambiguity
    binding = cases.random_risk(rng, cases.random_ambiguity(rng, 3, support=support), 2, 4, weight=1.0)
    least = oracle.full_sdp(replace(case, risks=[binding], cost=None))
    case.risks += [
        replace(binding, weight=0.0, limit=least + 0.3),
        cases.random_risk(rng, first, 3, 4, weight=0.0, limit=200.0),
    ]
    return case


def integer_case(seed):
    return replace(cases.random_case(seed, size=4, pieces=2), integer=[0, 1])


def short_sales_case(seed):
    ambiguity = cases.random_ambiguity(np.random.default_rng(seed), 5, support="none")
    return cases.cvar_portfolio(ambiguity, short_sales=True)


def example2():
    """The paper's Example 2, with x₂ = 8·binary − 7."""
    slopes = [np.c_[np.diag(row), np.zeros((4, 2))] for row in ([1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 1])]
    risk = cases.Risk(cases.Ambiguity(np.ones(4), np.eye(4), 1.0, 2.0), np.zeros((3, 6)), slopes)
    return cases.Case([risk], [1, -7, 1, 1, 0], np.ones(5), equalities=[[0, 1, 0, 0, -8, 7]], integer=[4])


def principal_directions(ambiguity, count):
    return np.linalg.eigh(ambiguity.covariance)[1][:, ::-1][:, :count]


def reduced_bound(risk, x, directions, upper):
    """The paper's lower or upper SDP of one term at displacements of ξ: (expression, constraints)."""
    given, count = risk.ambiguity, directions.shape[1]
    values, vectors = np.linalg.eigh(given.covariance)
    kept = values > 1e-11 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    basis = np.linalg.qr(np.linalg.pinv(root) @ directions)[0]
    rows, limits = given.support()
    point = cp.hstack([x, np.ones(1)])
    s, q = cp.Variable(), cp.Variable(root.shape[1] if upper else count)
    quadratic, constraints = cp.Variable((count, count), symmetric=True), []
    for level, matrix in zip(risk.levels, risk.slopes, strict=True):
        slope = matrix @ point
        level = level @ point + given.mean @ slope
        if len(limits):
            price = cp.Variable(len(limits), nonneg=True)
            level, slope = level + price @ (limits - rows @ given.mean), slope - rows.T @ price
        cone = cp.Variable((count + 1, count + 1), PSD=True)
        u = 2 * cone[1:, 0]
        link = q - root.T @ slope == basis @ u if upper else q - basis.T @ root.T @ slope == u
        constraints += [link, cone[0, 0] == s - level, cp.diag(cone[1:, 1:] - quadratic) == 0]
        constraints += [cp.upper_tri(cone[1:, 1:] - quadratic) == 0] if count > 1 else []
    return s + given.gamma2 * cp.trace(quadratic) + given.gamma1**0.5 * cp.norm(q), constraints


def reduced_optimum(case, directions, upper):
    """The continuous problem's optimum with one array of directions for each risk."""

    def extend(x):
        total, constraints = 0, []
        for risk, own in zip(case.risks, directions, strict=True):
            value, cones = reduced_bound(risk, x, own, upper)
            total += risk.weight * value
            constraints += cones + ([] if risk.limit is None else [value <= risk.limit])
        return total, constraints

    return oracle.full_sdp(replace(case, risks=[]), extend)


def reduced_value(risk, x, directions, upper):
    value, constraints = reduced_bound(risk, x, directions, upper)
    return cp.Problem(cp.Minimize(value), constraints).solve(solver="CLARABEL")
