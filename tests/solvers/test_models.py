"""Whole models, against closed forms and the independent full SDP."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support import cases, oracle
from tests.support.portfolio import (
    BOUNDS,
    COVARIANCE,
    EXAMPLE_1,
    MEAN,
    assert_encloses,
    cvar,
    fuel_mix,
    least_cvar,
    shares,
    solved,
)

ROOT = np.linalg.cholesky(COVARIANCE).T
GAMMAS = [(0, 1), (0.02, 1.5), (1, 2)]


def conic_cvar(x, level=0.95, gamma1=0, gamma2=1, sign=1):
    return sign * MEAN @ x + oracle.cvar_factor(level, gamma1, gamma2) * cp.norm(ROOT @ x)


def least_on_simplex(write):
    """`write(x)` returns the cost, then any constraints."""
    x = cp.Variable(3, nonneg=True)
    cost, *constraints = write(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, *constraints]).solve(solver="CLARABEL")


def test_the_papers_first_example_in_both_spellings():
    model = least_cvar(bounds=BOUNDS)
    assert_encloses(solved(model), EXAMPLE_1, 2e-6)
    model.t = pyo.Var()
    model.pieces = odr.WorstCaseExpectation(max_of=[model.t, model.t + (model.cost - model.t) / 0.05])
    model.objective.expr = model.pieces.expr
    assert_encloses(solved(model, rel_gap=1e-7), EXAMPLE_1, 2e-6)
    assert shares(model) == pytest.approx([0.7195, 0.1354, 0.1452], abs=1e-3)


@pytest.mark.parametrize("gamma1, gamma2", GAMMAS)
@pytest.mark.parametrize("kind", ["chance", "reversed chance", "cvar"])
def test_a_limit_on_one_variable_meets_the_closed_form(kind, gamma1, gamma2):
    model = fuel_mix(gamma1=gamma1, gamma2=gamma2)
    weights = np.array([0.5, 0.3, 0.2])
    for variable, weight in zip(model.x.values(), weights, strict=True):
        variable.fix(weight)
    model.cash = pyo.Var()
    if kind == "cvar":
        model.risk = odr.WorstCaseCVaR(loss=model.cost, level=0.9)
        model.limit = pyo.Constraint(expr=model.risk.expr <= model.cash)
    else:
        row = model.cost <= model.cash if kind == "chance" else model.cash - model.cost >= 0
        model.limit = odr.ChanceConstraint(expr=row, probability=0.9)
    model.objective = pyo.Objective(expr=model.cash)
    expected = cvar(weights, 0.9, gamma1, gamma2)
    assert_encloses(solved(model), expected)
    assert model.cash.value >= expected * (1 - 1e-6)


@pytest.mark.parametrize("gamma1, gamma2", GAMMAS)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e6])
def test_a_binding_chance_constraint_holds_in_any_unit(unit, gamma1, gamma2):
    model = fuel_mix(mean=unit * MEAN, covariance=unit**2 * COVARIANCE, gamma1=gamma1, gamma2=gamma2)
    limit = cvar(np.array([0.3, 0.3, 0.4]), 0.9, gamma1, gamma2)
    model.chance = odr.ChanceConstraint(expr=model.cost <= unit * limit, probability=0.9)
    model.objective = pyo.Objective(expr=model.x["coal"], sense=pyo.maximize)
    best = least_on_simplex(lambda x: (-x[2], conic_cvar(x, 0.9, gamma1, gamma2) <= limit))
    assert_encloses(solved(model), -best)
    assert cvar(shares(model), 0.9, gamma1, gamma2) <= limit * (1 + 1e-6)
    assert model.chance.worst_case().value <= 1e-6 * unit * limit


def test_a_reward_under_maximize():
    """Scarf's newsvendor: the worst expected sales are (μ + q − √(σ² + (q − μ)²))/2."""
    model = pyo.ConcreteModel()
    model.order = pyo.Var()
    model.demand = odr.MomentSet(mean=[100], covariance=[[400]])
    model.sales = odr.WorstCaseExpectation(min_of=[model.order, model.demand.xi[0]])
    model.profit = pyo.Objective(expr=5 * model.sales.expr - model.order + 7, sense=pyo.maximize)
    results = solved(model)
    assert_encloses(results, 4 * 100 - 20 * 4**0.5 + 7)
    order = model.order.value
    sales = (100 + order - np.hypot(20, order - 100)) / 2
    assert model.sales.worst_case().value == pytest.approx(sales, rel=1e-6)
    assert pyo.value(model.sales.expr) == pytest.approx(sales, rel=1e-4)
    assert 5 * sales - order + 7 >= results.problem.lower_bound - 1e-6
    assert pyo.value(model.profit) == pytest.approx(results.problem.lower_bound, rel=1e-7)
    for step in results.solver.history:
        assert step["lower"] <= 367 + 1e-5 and step["upper"] >= 367 - 1e-5

    model.profit.set_value(-model.order)
    model.service = pyo.Constraint(expr=model.sales.expr >= 95)
    assert_encloses(solved(model), -115)


def test_weights_named_expressions_and_two_sets():
    model = fuel_mix()
    model.other = odr.MomentSet(over=model.x.index_set(), mean=-MEAN, covariance=COVARIANCE, gamma2=2)
    model.weight = pyo.Param(initialize=0.5, mutable=True)
    model.risk = odr.WorstCaseCVaR([0.8, 0.95], loss=model.cost, level=lambda _, level: level)
    model.second = odr.WorstCaseCVaR(loss=pyo.sum_product(model.other.xi, model.x))
    model.blend = pyo.Expression(expr=model.weight * model.risk[0.8].expr + model.risk[0.95].expr / 4)
    model.twice = pyo.Expression(expr=2 * model.blend)
    model.objective = pyo.Objective(expr=3 - model.twice, sense=pyo.maximize)
    model.limit = pyo.Constraint(expr=7.9 - model.second.expr >= model.risk[0.8].expr + model.x["oil"])

    def write(x):
        limit = conic_cvar(x, gamma2=2, sign=-1) + conic_cvar(x, 0.8) + x[0] <= 7.9
        return conic_cvar(x, 0.8) + conic_cvar(x) / 2 - 3, limit

    assert least_on_simplex(write) > least_on_simplex(lambda x: write(x)[:1]) + 1e-3
    assert_encloses(solved(model), -least_on_simplex(write))
    used = model.second.worst_case().value + model.risk[0.8].worst_case().value + model.x["oil"].value
    assert used <= 7.9 * (1 + 1e-6)


@pytest.mark.parametrize("bounds", [None, BOUNDS])
def test_slack_unused_and_weightless_terms_get_their_values(bounds):
    model = least_cvar(bounds=bounds)
    model.zero = pyo.Param(initialize=0, mutable=True)
    model.slack = odr.WorstCaseCVaR(loss=[model.cost, 3 - model.cost], level=0.9)
    model.floor = odr.WorstCaseExpectation(min_of=[model.cost, 2])
    model.unused = odr.WorstCaseExpectation(max_of=[model.cost, 2])
    model.weightless = odr.WorstCaseCVaR(loss=model.cost, level=0.7)
    model.limits = pyo.ConstraintList(rule=[model.slack.expr <= 1000, model.floor.expr >= -1000])
    model.objective.expr += model.zero * model.weightless.expr
    solved(model)
    for term in model.risk, model.slack, model.floor, model.unused, model.weightless:
        assert pyo.value(term.expr) == pytest.approx(term.worst_case().value, rel=1.1e-4)


@pytest.mark.parametrize("support", ["none", "box", "rows"])
@pytest.mark.parametrize("seed", range(3))
def test_several_terms_agree_with_the_full_sdp(seed, support):
    rng = np.random.default_rng(seed)
    one, other = (cases.random_ambiguity(rng, size, support=support) for size in (4, 3))
    risks = [
        cases.random_risk(rng, given, pieces, 3, weight=weight)
        for given, pieces, weight in ((one, 3, 1.0), (one, 2, 0.3), (one, 2, 0.0), (other, 3, 0.0))
    ]
    for risk in risks[2:]:
        risk.limit = oracle.risk_value(risk, np.zeros(3)) + 0.1
    case = cases.Case(risks, -np.ones(3), np.ones(3), 5 * rng.normal(size=3))
    model = cases.as_model(case)
    results = solved(model)
    assert_encloses(results, oracle.full_sdp(case))
    values = [oracle.risk_value(risk, shares(model)) for risk in risks]
    exact = case.cost @ shares(model) + values[0] + 0.3 * values[1]
    assert exact <= results.problem.upper_bound + 1e-6
    for index in 2, 3:
        assert values[index] <= risks[index].limit + 1e-6 * max(1, abs(risks[index].limit))
        assert model.component(f"risk{index}").worst_case().value == pytest.approx(values[index], abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_joint_chance_constraint_agrees_with_the_full_sdp(seed):
    rng = np.random.default_rng(seed)
    given, cost = cases.random_ambiguity(rng, 3), rng.uniform(1, 2, 3)
    given.low, given.high = given.mean - 4, given.mean + 5
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3))
    model.need = odr.MomentSet(
        mean=given.mean, covariance=given.covariance, gamma1=0.4, gamma2=1.6, bounds=(given.low, given.high)
    )
    model.met = odr.ChanceConstraint(expr=[model.x[i] >= model.need.xi[i] for i in range(3)], probability=0.7)
    model.objective = pyo.Objective(expr=pyo.sum_product(cost, model.x, index=range(3)))

    levels, slopes = np.zeros((4, 5)), np.zeros((4, 3, 5))
    levels[:, 3], levels[1:, :3] = [1, *[1 - 1 / 0.3] * 3], -np.eye(3) / 0.3
    slopes[1:, :, 4] = np.eye(3) / 0.3
    risk = cases.Risk(given, levels, list(slopes), weight=0, limit=0)
    assert_encloses(solved(model), oracle.full_sdp(cases.Case([risk], [-np.inf] * 4, cost=[*cost, 0])))
    worst = model.met.worst_case()
    assert worst.value <= 5e-6
    oracle.assert_in_set(given, worst.weights, worst.atoms)


def test_a_chance_constraint_for_each_period():
    model = pyo.ConcreteModel()
    periods = range(12)
    model.make = pyo.Var(periods, within=pyo.NonNegativeReals)
    model.need = odr.MomentSet(mean=np.full(12, 10), covariance=4 * np.eye(12))
    model.stock = pyo.Expression(
        periods, rule=lambda m, t: sum(m.make[s] - m.need.xi[s] for s in range(t + 1))
    )
    model.served = odr.ChanceConstraint(periods, rule=lambda m, t: m.stock[t] >= 0, probability=0.9)
    model.objective = pyo.Objective(expr=sum((13 - t) * model.make[t] for t in periods))
    count = np.arange(1, 13)
    made = np.diff(10 * count + 3 * 2 * np.sqrt(count), prepend=0)
    assert_encloses(solved(model), (14 - count) @ made)
    assert max(member.worst_case().value for member in model.served.values()) <= 1e-6 * made.sum()


def test_terms_with_nothing_random():
    model = fuel_mix()
    model.top = odr.WorstCaseExpectation(max_of=list(model.x.values()))
    model.sure = odr.ChanceConstraint(expr=model.x["oil"] >= 0.5)
    model.objective = pyo.Objective(expr=model.top.expr)
    assert_encloses(solved(model), 0.5)
    assert model.top.worst_case().value == pytest.approx(0.5, abs=1e-4)


def test_a_model_without_an_objective_gets_a_feasible_point():
    model = fuel_mix()
    model.chance = odr.ChanceConstraint(expr=model.cost <= 5.3)
    assert_encloses(solved(model), 0)
    assert cvar(shares(model)) <= 5.3 * (1 + 1e-6)


def test_support_rows_of_every_sense():
    model = least_cvar(bounds=BOUNDS)
    xi = model.price.xi
    model.price.support.add(pyo.inequality(5, sum(xi.values()), 9))
    model.price.support.add(xi["gas"] - xi["oil"] == 1)
    model.price.support.add(xi["coal"] <= 3).deactivate()
    rows = np.array([[1, 1, 1], [-1, -1, -1], [-1, 1, 0], [1, -1, 0]])
    given = cases.Ambiguity(MEAN, COVARIANCE, 0, 1, *BOUNDS, rows, np.array([9, -5, 1, -1]))
    assert_encloses(solved(model), oracle.full_sdp(cases.cvar_portfolio(given, sign=1)), 1e-5)


TARGET = np.array([0.1, 0.5, 0.4])
EXTRAS = {
    "quadratic objective": (
        lambda m, x: 4 * (x - TARGET) @ COVARIANCE @ (x - TARGET),
        lambda x: (4 * cp.quad_form(x - TARGET, COVARIANCE),),
    ),
    "singular quadratic objective": (
        lambda m, x: 9 * (x[0] - x[1]) ** 2,
        lambda x: (9 * cp.square(x[0] - x[1]),),
    ),
    "ellipsoid": (
        lambda m, x: pyo.Constraint(expr=(x - TARGET) @ COVARIANCE @ (x - TARGET) <= 0.05),
        lambda x: (0, cp.quad_form(x - TARGET, COVARIANCE) <= 0.05),
    ),
    "parabola": (
        lambda m, x: pyo.Constraint(expr=x[1] - 4 * x[0] ** 2 >= 0.1),
        lambda x: (0, x[1] - 4 * x[0] ** 2 >= 0.1),
    ),
    "quadratic beside a term": (
        lambda m, x: pyo.Constraint(expr=m.risk.expr + 3 * x[0] ** 2 <= 6.2),
        lambda x: (0, conic_cvar(x) + 3 * x[0] ** 2 <= 6.2),
    ),
    "cone as squares": (
        lambda m, x: pyo.Constraint(expr=x[0] ** 2 + x[1] ** 2 <= 2 * x[2] ** 2),
        lambda x: (0, cp.norm(x[:2]) <= 2**0.5 * x[2]),
    ),
    "rotated cone": (
        lambda m, x: pyo.Constraint(expr=x[0] ** 2 + 0.01 <= x[1] * x[2]),
        lambda x: (0, cp.quad_over_lin(cp.hstack([x[0], 0.1]), x[1]) <= x[2]),
    ),
    "second order": (
        lambda m, x: odr.SOCConstraint(vector=x - TARGET, bound=0.3 * x[1] + 0.1),
        lambda x: (0, cp.norm(x - TARGET) <= 0.3 * x[1] + 0.1),
    ),
    "term in a cone's bound": (
        lambda m, x: odr.SOCConstraint(vector=[2 * x[0], 1], bound=6.7 - m.risk.expr),
        lambda x: (0, cp.norm(cp.hstack([2 * x[0], 1])) + conic_cvar(x) <= 6.7),
    ),
    "semidefinite": (
        lambda m, x: odr.PSDConstraint(matrix=[[x[1], x[0], 0.1], [x[0], 1, -0.2], [0.1, -0.2, x[2]]]),
        lambda x: (0, cp.bmat([[x[1], x[0], 0.1], [x[0], 1, -0.2], [0.1, -0.2, x[2]]]) >> 0),
    ),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_quadratics_and_cones_beside_a_term(name):
    declare, write = EXTRAS[name]
    model = least_cvar()
    extra = declare(model, np.array(list(model.x.values()), dtype=object))
    if "objective" in name:
        model.objective.expr += extra
    else:
        model.extra = extra
    expected = least_on_simplex(lambda x: (conic_cvar(x) + write(x)[0], *write(x)[1:]))
    assert expected > least_on_simplex(lambda x: (conic_cvar(x),)) + 2e-3
    assert_encloses(solved(model), expected)
    for constraint in write(cp.Constant(shares(model)))[1:]:
        assert constraint.violation() <= 6e-6


@pytest.mark.parametrize("solver", ["odr_admm", "odr_conic"])
def test_a_long_sparse_quadratic_without_a_term(solver):
    """The steps of a path from 0 to 1 are least when equal."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(601))
    model.start = pyo.Constraint(expr=model.x[0] == 0)
    model.effort = pyo.Constraint(expr=sum((model.x[i + 1] - model.x[i]) ** 2 for i in range(600)) <= 6)
    model.objective = pyo.Objective(expr=model.x[600], sense=pyo.maximize)
    assert_encloses(solved(model, solver), 60)
