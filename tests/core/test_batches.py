"""Many small terms, against cone programs and full SDPs written in CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support.batches import assert_optimum, full_sdp, solve


class Lines:
    """Five plants share the error of six farms, and each line limits a weighted sum of both."""

    def __init__(self, count, seed=0):
        rng = np.random.default_rng(seed)
        self.plants, self.farms = rng.normal(0, 0.3, (count, 5)), rng.normal(0, 0.3, (count, 6))
        self.factor = np.tril(rng.normal(0, 0.3, (6, 6))) + np.eye(6)
        self.price = rng.uniform(1, 3, 5)
        spreads = np.linalg.norm((self.farms - self.plants.mean(axis=1)[:, None]) @ self.factor, axis=1)
        self.limit = 10 * self.plants.sum(axis=1) + 4 * spreads + rng.uniform(1, 6, count)

    def model(self, named=True, offset=0.0, **given):
        m = pyo.ConcreteModel()
        m.made = pyo.Var(range(5), bounds=(offset, offset + 30))
        m.share = pyo.Var(range(5), bounds=(0, 1))
        m.wind = odr.MomentSet(**{"mean": np.zeros(6), "covariance": self.factor @ self.factor.T, **given})
        m.error = pyo.Expression(expr=sum(m.wind.xi.values()))
        error = m.error if named else m.error.expr
        m.demand = pyo.Constraint(expr=sum(m.made[p] - offset for p in m.made) == 50)
        m.shares = pyo.Constraint(expr=sum(m.share.values()) == 1)

        def flow(k):
            plants = sum(self.plants[k, p] * (m.made[p] - offset - m.share[p] * error) for p in m.made)
            return plants + sum(self.farms[k, f] * m.wind.xi[f] for f in range(6))

        m.line = odr.ChanceConstraint(
            range(len(self.limit)), rule=lambda _, k: flow(k) <= self.limit[k], probability=0.9
        )
        m.cost = pyo.Objective(expr=sum(self.price[p] * (m.made[p] - offset) for p in m.made))
        return m

    def by_hand(self, kappa=3.0):
        made, share = cp.Variable(5, bounds=[0, 30]), cp.Variable(5, nonneg=True)
        spreads = cp.norm((self.farms - cp.outer(self.plants @ share, np.ones(6))) @ self.factor, axis=1)
        self.rows = self.plants @ made + kappa * spreads <= self.limit
        return cp.Problem(
            cp.Minimize(self.price @ made), [made.sum() == 50, share.sum() == 1, self.rows]
        ).solve("CLARABEL")


@pytest.mark.parametrize("count", [12, 300])
@pytest.mark.parametrize("named, offset", [(True, 0.0), (False, 0.0), (True, 1e6)])
def test_chance_rows_meet_the_cone_program(count, named, offset):
    lines = Lines(count)
    model = lines.model(named, offset)
    assert_optimum(solve(model, count), lines.by_hand())
    made, share = (np.array([each.value for each in part.values()]) for part in (model.made, model.share))
    spreads = np.linalg.norm((lines.farms - (lines.plants @ share)[:, None]) @ lines.factor, axis=1)
    assert (lines.plants @ (made - offset) + 3 * spreads - lines.limit).max() < 1e-6


@pytest.mark.parametrize("gamma1, kappa", [(0.04, 0.2 + (9 * 1.16) ** 0.5), (0.5, 12**0.5)])
def test_a_doubtful_mean_changes_the_safety_factor(gamma1, kappa):
    lines = Lines(30)
    assert_optimum(solve(lines.model(gamma1=gamma1, gamma2=1.2), 30), lines.by_hand(kappa))


def test_a_factor_covariance():
    lines, loadings = Lines(30), np.linspace(0.2, 0.7, 6)[:, None]
    lines.factor = np.hstack([loadings, 0.5 * np.eye(6)])
    model = lines.model(covariance=odr.FactorCovariance(loadings, np.full(6, 0.25)))
    assert_optimum(solve(model, 30), lines.by_hand())


def test_duals_of_chance_rows():
    lines = Lines(300)
    model = lines.model()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model, 300)
    lines.by_hand()
    assert lines.rows.dual_value.max() > 0.1
    assert [model.dual[row] for row in model.line.values()] == pytest.approx(-lines.rows.dual_value, abs=1e-3)


@pytest.mark.parametrize("count", [12, 300])
def test_one_impossible_row_makes_the_model_infeasible(count):
    lines = Lines(count)
    lines.limit[7] = -1e3
    results = solve(lines.model(), count)
    assert results.solver.termination_condition == "infeasible" and "'line'" in results.solver.message


def test_a_limit_keeps_true_bounds():
    lines = Lines(300)
    results = solve(lines.model(), 300, max_iterations=1)
    assert (
        -np.inf < results.problem.lower_bound <= lines.by_hand() + 1e-6 <= results.problem.upper_bound + 2e-6
    )


MEAN, PRICE = np.linspace(10, 30, 9), np.linspace(1.2, 6, 9)
DEVIATION = 0.6 * MEAN
COVARIANCE = np.outer(DEVIATION, DEVIATION) * (0.4 + 0.6 * np.eye(9))


def shop(sales, cost=1.0):
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(9), bounds=(0, None))
    sales(m)
    m.profit = pyo.Objective(
        expr=sum(PRICE[i] * m.sales[i].expr - cost * m.order[i] for i in m.order), sense=pyo.maximize
    )
    return m


def order_or_demand(m, i):
    return [m.order[i], m.demand.xi[i]]


def pooled(m, **given):
    m.demand = odr.MomentSet(mean=MEAN, covariance=COVARIANCE, **given)
    m.sales = odr.WorstCaseExpectation(range(9), min_of=order_or_demand)


def with_minimum(m):
    m.demand = odr.MomentSet(mean=MEAN, covariance=COVARIANCE)
    m.sales = odr.WorstCaseExpectation(range(9), reward=lambda m, i: odr.minimum(m.order[i], m.demand.xi[i]))


def separate(m, **given):
    m.demand = odr.MomentSet(
        range(9), mean=lambda _, i: [MEAN[i]], covariance=lambda _, i: [[DEVIATION[i] ** 2]], **given
    )
    m.sales = odr.WorstCaseExpectation(range(9), min_of=lambda m, i: [m.order[i], m.demand[i].xi[0]])


def scarf_sales(order):
    return (order + MEAN - np.hypot(order - MEAN, DEVIATION)) / 2


@pytest.mark.parametrize("sales", [pooled, with_minimum, separate])
def test_scarfs_orders(sales):
    model, ratio = shop(sales), np.sqrt(PRICE - 1)
    order = MEAN + DEVIATION / 2 * (ratio - 1 / ratio)
    assert_optimum(solve(model, 9), PRICE @ scarf_sales(order) - order.sum())
    found = np.array([each.value for each in model.order.values()])
    assert [pyo.value(term.expr) for term in model.sales.values()] == pytest.approx(
        scarf_sales(found), abs=1e-9
    )


def test_scarfs_rule_orders_nothing_at_a_low_margin_if_demand_is_nonnegative():
    profits = (PRICE - 1) * MEAN - DEVIATION * np.sqrt(PRICE - 1)
    assert profits.min() < 0
    assert_optimum(solve(shop(lambda m: separate(m, bounds=(0, None))), 9), np.maximum(profits, 0).sum())


@pytest.mark.parametrize("seed", range(4))
def test_a_binding_support_against_the_full_sdp(seed):
    """Terms of every kind in one batch, in the objective and in constraints, beside one that is no member."""
    rng = np.random.default_rng(seed)
    factor, mean = np.tril(rng.normal(0, 0.5, (3, 3))) + np.eye(3), rng.normal(size=3)
    rows, slack = np.vstack([np.eye(3), -np.eye(3), rng.normal(size=3)]), rng.uniform(0.5, 3, 7)
    m = pyo.ConcreteModel()
    m.x, m.limits = pyo.Var(range(3), bounds=(-1, 1)), pyo.ConstraintList()
    m.set = odr.MomentSet(
        mean=mean, covariance=factor @ factor.T, bounds=(mean - slack[3:6], mean + slack[:3])
    )
    centred = np.array([m.set.xi[i] - mean[i] for i in range(3)])
    m.set.support.add(rows[6] @ centred <= slack[6])
    x, own, cost, total, constraints = cp.Variable(3, bounds=[-1, 1]), np.array(list(m.x.values())), 0, 0, []
    for index, (pieces, tail) in enumerate([(2, None), (1, 0.2), (1, None)] * 3 + [(3, None)]):
        data = rng.normal(size=(pieces, 4, 4)) * [0.3, 0.3, 0.3, 1]
        listed = [np.append(centred, 1) @ piece @ np.append(own, 1) for piece in data]
        term = (
            odr.WorstCaseCVaR(loss=listed, level=1 - tail)
            if tail
            else odr.WorstCaseExpectation(max_of=listed)
        )
        m.add_component(f"term{index}", term)
        values = [piece @ cp.hstack([x, 1]) for piece in data]
        levels, slopes = [value[3] for value in values], [value[:3] for value in values]
        if tail:
            threshold = cp.Variable()
            levels, slopes = (
                [threshold, threshold + (levels[0] - threshold) / tail],
                [np.zeros(3), slopes[0] / tail],
            )
        value, own_rows = full_sdp(levels, slopes, factor, rows, slack)
        constraints += own_rows
        if index in (0, 1):  # binding, as the objective pulls away from the origin
            limit = cp.Problem(cp.Minimize(value), [*own_rows, x == 0]).solve("CLARABEL") + 0.01
            m.limits.add(term.expr <= limit)
            constraints.append(value <= limit)
        else:
            cost, total = cost + term.expr, total + value
    m.cost = pyo.Objective(expr=cost)
    assert_optimum(solve(m, 9, rel_gap=1e-6), cp.Problem(cp.Minimize(total), constraints).solve("CLARABEL"))


def test_orders_that_pay_for_themselves_are_unbounded():
    assert solve(shop(pooled, cost=-1.0), 9).solver.termination_condition == "unbounded"


def test_directions_survive_a_clone_and_a_pickle():
    model = shop(pooled)
    solve(model, 9)
    for copy in model, model.clone(), pickle.loads(pickle.dumps(model)):
        assert np.abs(copy.sales[2].directions[:, 0]) == pytest.approx(COVARIANCE[2] / DEVIATION[2])
    assert b"LazyDirection" not in pickle.dumps(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("odr_admm").solve(model, method="subspace"))


@pytest.mark.parametrize(
    "piece, complaint",
    [
        (lambda m: m.order[4] ** 2, "not affine in the variables"),
        (lambda m: m.demand.xi[0] * m.demand.xi[1], "not affine in xi"),
        (lambda m: m.demand.xi[0] + m.other.xi[0], "both"),
        (lambda m: float("nan") * m.order[0], "finite"),
    ],
)
def test_a_faulty_member_is_named(piece, complaint):
    model = shop(pooled)
    model.other = odr.MomentSet(mean=[0], covariance=[[1]])
    model.sales[4].pieces[0] = piece(model)
    with pytest.raises(odr.ODRError, match=rf"sales\[4\].*{complaint}"):
        pyo.SolverFactory("odr_admm").solve(model)


def test_a_deactivated_set_is_refused():
    model = shop(pooled)
    model.demand.deactivate()
    with pytest.raises(odr.ODRError, match="deactivated"):
        pyo.SolverFactory("odr_admm").solve(model)


@pytest.mark.parametrize("count", [12, 90])
def test_ranges_against_the_full_sdp(count):
    """A two-sided chance constraint holds jointly. Rows whose slopes are not opposite are no members."""
    rng = np.random.default_rng(count)
    factor, data = np.array([[1.0, 0], [0.5, 0.8]]), rng.normal(size=(count, 3, 3)) * [1, 1, 0.1]
    low, high = -rng.uniform(2, 6, count), rng.uniform(2, 6, count)
    m = pyo.ConcreteModel()
    m.x, m.set = pyo.Var(range(2)), odr.MomentSet(mean=[0, 0], covariance=factor @ factor.T)
    bodies = [np.array([*m.set.xi.values(), 1]) @ row @ np.array([*m.x.values(), 1]) for row in data]
    m.band = odr.ChanceConstraint(
        range(count), rule=lambda _, k: (low[k], bodies[k], high[k]), probability=0.9
    )
    m.joint = odr.ChanceConstraint(expr=[m.set.xi[0] <= 50, m.set.xi[1] <= 50 + m.x[0]])
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    results = solve(m, count, rel_gap=1e-6)

    x, constraints, values = cp.Variable(2), [], [band.worst_case().value for band in m.band.values()]
    tightest = np.argsort(values)[-12:]
    for k in tightest:
        body, threshold = data[k] @ cp.hstack([x, 1]), cp.Variable()
        levels = [
            threshold,
            *(threshold + 10 * (loss - threshold) for loss in (body[2] - high[k], low[k] - body[2])),
        ]
        value, rows = full_sdp(
            levels, [np.zeros(2), 10 * body[:2], -10 * body[:2]], factor, np.zeros((1, 2)), np.ones(1)
        )
        constraints += [*rows, value <= 0]
    assert_optimum(results, cp.Problem(cp.Minimize(x[0] + 2 * x[1]), constraints).solve("CLARABEL"))
    assert max(values) == pytest.approx(0, abs=1e-6)
