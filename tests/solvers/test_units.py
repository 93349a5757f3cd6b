"""Numbers that users write for "no limit" and for "not quite 0", and squares of quantities in millions."""

import functools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support import cases
from tests.support.portfolio import BOUNDS, EXAMPLE_1, least_cvar

MEAN, DEVIATION = np.array([0.11, 0.07, 0.12, 0.03]), np.array([0.22, 0.18, 0.26, 0.13])
ASSETS = range(4)
FACTOR = 3.0  # the worst-case CVaR at 0.9, in standard deviations


def portfolio(wealth=1.0, spend_all=False):
    """Its objective is the return, and no more than a tenth of the wealth is at risk unless all is spent."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(ASSETS, within=pyo.NonNegativeReals)
    model.returns = odr.MomentSet(mean=MEAN, covariance=np.diag(DEVIATION**2))
    model.risk = odr.WorstCaseCVaR(loss=-pyo.sum_product(model.returns.xi, model.x), level=0.9)
    spent = sum(model.x.values())
    model.budget = pyo.Constraint(expr=spent == wealth if spend_all else spent <= wealth)
    model.limit = pyo.Constraint(expr=model.risk.expr <= (0.5 if spend_all else 0.1) * wealth)
    model.gain = pyo.Objective(expr=sum(MEAN[i] * model.x[i] for i in ASSETS), sense=pyo.maximize)
    return model


@functools.cache
def best_gain(aversion=0.0, spend_all=False):
    x = cp.Variable(4, nonneg=True)
    spread = cp.multiply(DEVIATION, x)
    rows = [cp.sum(x) == 1 if spend_all else cp.sum(x) <= 1]
    rows.append(FACTOR * cp.norm(spread) - MEAN @ x <= (0.5 if spend_all else 0.1))
    gain = cp.Maximize(100 * (MEAN @ x - aversion * cp.sum_squares(spread)))
    return cp.Problem(gain, rows).solve(solver="CLARABEL") / 100


def assert_proven(model, optimum):
    results = pyo.SolverFactory("odr_admm").solve(model)
    pyo.assert_optimal_termination(results)
    lower, upper, size = results.problem.lower_bound, results.problem.upper_bound, abs(optimum)
    assert lower - 1e-6 * size <= optimum <= upper + 1e-6 * size
    assert upper - lower <= 1.01e-4 * size


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e20])
@pytest.mark.parametrize("as_rows", [False, True])
def test_limits_that_never_bind_change_nothing(huge, as_rows):
    model = portfolio()
    if as_rows:
        model.loose = pyo.Constraint(ASSETS, rule=lambda m, i: m.x[i] + m.x[(i + 1) % 4] <= huge * (i + 1))
    else:
        model.x.setub(huge)
    assert_proven(model, best_gain())


@pytest.mark.parametrize("huge", [1e6, 1e9])
def test_a_chance_constraint_that_never_binds_sets_no_size(huge):
    model = portfolio()
    model.x.setub(huge)
    model.loose = odr.ChanceConstraint(expr=pyo.sum_product(model.returns.xi, model.x) <= huge)
    assert_proven(model, best_gain())


def test_a_huge_slack_is_not_taken_for_infeasibility():
    model = portfolio()
    model.slack = pyo.Var(within=pyo.NonNegativeReals)
    model.floor = pyo.Constraint(expr=model.x[0] >= 0.01)
    model.loose = pyo.Constraint(expr=model.x[0] + model.slack == 1e12)
    results = pyo.SolverFactory("odr_admm").solve(model)
    assert results.problem.lower_bound - 1e-6 <= best_gain() <= results.problem.upper_bound + 1e-6


@pytest.mark.parametrize("tiny, wealth", [(1e-12, 1), (1e-17, 1), (1e-6, 1e6)])
def test_a_token_lower_bound_changes_nothing(tiny, wealth):
    model = portfolio(wealth)
    model.x.setlb(tiny)
    assert_proven(model, wealth * best_gain())


@pytest.mark.parametrize("wealth", [1e-3, 1e3, 1e6])
@pytest.mark.parametrize("aversion, spend_all", [(1.0, True), (0.01, False), (100.0, False)])
@pytest.mark.parametrize("form", ["quadratic", "product", "matrix"])
def test_a_bounded_square_is_right_in_any_unit(form, aversion, spend_all, wealth):
    model = portfolio(wealth, spend_all)
    model.variance = pyo.Var(within=pyo.NonNegativeReals)
    model.share = pyo.Var(bounds=(0, 1))
    spread = [DEVIATION[i] * model.x[i] for i in ASSETS]
    if form == "matrix":
        below = [[spread[i], *np.eye(4)[i]] for i in ASSETS]
        model.square = odr.PSDConstraint(matrix=[[model.variance, *spread], *below])
    else:
        bound = model.variance * (model.share if form == "product" else 1)
        model.square = pyo.Constraint(expr=sum(entry**2 for entry in spread) <= bound)
    model.gain.expr -= aversion / wealth * model.variance
    assert_proven(model, wealth * best_gain(aversion, spend_all))


@pytest.mark.parametrize("huge", [1e9, 1e12])
def test_a_joint_row_that_never_binds_is_not_taken_for_infeasibility(huge):
    model = least_cvar(bounds=BOUNDS)
    model.both = odr.ChanceConstraint(expr=[model.cost <= huge, model.cost <= 5.5])
    results = pyo.SolverFactory("odr_admm").solve(model)
    assert results.problem.lower_bound - 1e-5 <= EXAMPLE_1 <= results.problem.upper_bound + 1e-5


@pytest.mark.parametrize("centre", [1e2, 1e4, 1e6])
def test_a_square_about_a_distant_centre_keeps_the_bounds_true(centre):
    model = cases.as_model(cases.example1())
    model.z = pyo.Var()
    model.objective.expr += (model.z - centre) ** 2
    problem = pyo.SolverFactory("odr_admm").solve(model).problem
    assert problem.lower_bound <= 5.0214401 and problem.upper_bound >= 5.0214398
