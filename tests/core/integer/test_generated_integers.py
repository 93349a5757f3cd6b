"""Seeded integer models against enumeration: no bound is false, and the loaded point is the best."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_odr as odr
from pyomo_odr.core.methods.integer import highs, master
from tests.support import generated


def assert_proven(results, best):
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    error = 1e-6 * max(1, abs(best))
    assert lower - error <= best <= upper + error
    assert pyo.check_optimal_termination(results), results.solver.message


def value_at(instance, whole):
    lower, upper = instance.lower.copy(), instance.upper.copy()
    lower[: len(whole)] = upper[: len(whole)] = whole
    try:
        return generated.optimum(replace(instance, lower=lower, upper=upper))
    except AssertionError as ending:
        if "infeasible" not in str(ending):
            raise
        return np.inf


FAMILIES = {
    "high levels": {"levels": (0.99, 0.999), "support": True},
    "singular": {"singular": True, "support": True},
    "limits": {"limits": 2, "support": True},
    "many limits": {"limits": 18, "levels": (0.9, 0.99), "entries": 2},
}


def check_generated(family, seed):
    rng = np.random.default_rng([seed, *family.encode()])
    instance = generated.draw(rng, **FAMILIES[family])
    size = len(instance.cost)
    count = min(size, 2)
    instance.lower[:count], instance.upper[:count] = (-1, 0)[:count], 1
    if family == "many limits":  # each is one cone, and together they are a batch
        for risk in instance.risks[1:]:
            risk.pieces, risk.limit = risk.pieces[:1], risk.limit + 3 * abs(risk.limit)
    assignments = itertools.product(*[(-1, 0, 1), (0, 1)][:count])
    best = min(value_at(instance, whole) for whole in assignments)
    length = np.where(np.arange(size) < count, 1, 10 ** rng.uniform(-3, 3, size))
    awkward = generated.Units(rng.integers(-1e6, 1e6, size), length, 10 ** rng.uniform(-3, 3))
    for units in generated.Units(), awkward:
        model = generated.as_model(instance, units)
        for j in range(count):
            model.x[j].domain = pyo.Integers
        assert_proven(pyo.SolverFactory("odr_admm").solve(model), best)
        whole = generated.decision(model, units)[:count]
        assert value_at(instance, whole) <= best + 1.1e-4 * max(1, abs(best))


@pytest.mark.parametrize(
    ("family", "seed"),
    [("high levels", 0), ("singular", 0), ("singular", 1), ("limits", 1), ("many limits", 0)],
)
def test_terms_of_every_kind_in_any_units(family, seed):
    check_generated(family, seed)


VARIANTS = ["plain", "short", "exactly", "fees", "buy-in", "debt", "cash", "factors"]


class Portfolio:
    """The least CVaR at 0.9, which is the mean loss plus three deviations, of at most 3 of 7 assets."""

    size, most = 8, 3

    def __init__(self, variants, seed):
        rng, size, self.variants = np.random.default_rng(seed), self.size, variants.split()
        self.loadings, self.specific = rng.normal(0.5, 1, (size, 2)), rng.uniform(2, 4, size) ** 2
        self.covariance = self.loadings @ self.loadings.T + np.diag(self.specific)
        if "twins" in variants:  # two assets differ by little, so the covariance is nearly singular
            mixing = np.eye(size)
            mixing[1, :2] = 1, 10 ** rng.uniform(-2.8, -2.3)
            self.covariance = mixing @ self.covariance @ mixing.T
        self.mean, self.fees = rng.uniform(0, 1, size), rng.uniform(0, 1, size) * ("fees" in variants)
        self.debt = np.eye(size)[-1] * ("debt" in variants)  # in an asset that cannot be bought
        self.least = -1.0 if "short" in variants else 0.3 if "buy-in" in variants else 0.0
        self.always = [0] if "cash" in variants else []  # an asset that needs no binary

    def model(self):
        m, assets = pyo.ConcreteModel(), range(self.size - 1)
        chosen = [i for i in assets if i not in self.always]
        m.weight, m.held = pyo.Var(assets, bounds=(min(self.least, 0), 1)), pyo.Var(chosen, within=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
        m.few = pyo.Constraint(
            expr=(self.most * ("exactly" in self.variants), sum(m.held.values()), self.most)
        )
        m.above = pyo.Constraint(chosen, rule=lambda m, i: m.weight[i] <= m.held[i])
        m.below = pyo.Constraint(chosen, rule=lambda m, i: m.weight[i] >= self.least * m.held[i])
        factors = odr.FactorCovariance(self.loadings, self.specific)
        m.gain = odr.MomentSet(
            mean=self.mean, covariance=factors if "factors" in self.variants else self.covariance
        )
        loss = self.debt[-1] * m.gain.xi[self.size - 1] - sum(m.gain.xi[i] * m.weight[i] for i in assets)
        m.risk = odr.WorstCaseCVaR(loss=loss, level=0.9)
        m.cost = pyo.Objective(expr=m.risk.expr + sum(self.fees[i] * m.held[i] for i in chosen))
        return m

    def optimum(self):
        counts = [self.most] if "exactly" in self.variants else range(not self.always, self.most + 1)
        choices = range(len(self.always), self.size - 1)
        return min(
            self._least(list(held)) for count in counts for held in itertools.combinations(choices, count)
        )

    def _least(self, held):
        placing = np.eye(self.size)[:, self.always + held]

        def risk(weights):
            active = placing @ weights - self.debt
            deviation = np.sqrt(active @ self.covariance @ active)
            slope = 3 * self.covariance @ active / deviation - self.mean
            return slope @ active, slope @ placing

        count = placing.shape[1]
        bounds = [(min(self.least, 0), 1)] * len(self.always) + [(self.least, 1)] * len(held)
        budget = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
        found = minimize(
            risk, np.full(count, 1 / count), jac=True, bounds=bounds, constraints=budget, tol=1e-11
        )
        return found.fun + self.fees[held].sum()


@pytest.mark.parametrize(("seed", "variants"), list(enumerate([*VARIANTS, "short debt cash fees factors"])))
def test_the_perspective_raises_the_bound_and_cuts_off_no_portfolio(seed, variants, monkeypatch):
    strongest, gains = master.strongest_perspective, []

    def watched(problem, root, *rest):
        found = strongest(problem, root, *rest)
        gains.append(found.solve(problem.lower, problem.upper).bound - root.bound)
        return found

    monkeypatch.setattr(master, "strongest_perspective", watched)
    portfolio = Portfolio(variants, seed)
    assert_proven(pyo.SolverFactory("odr_admm").solve(portfolio.model()), portfolio.optimum())
    assert gains[0] > 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(3))
def test_two_assets_that_are_nearly_the_same(seed):
    portfolio = Portfolio("twins", seed)
    assert_proven(pyo.SolverFactory("odr_admm").solve(portfolio.model()), portfolio.optimum())


@pytest.mark.parametrize("named", [False, True])
def test_rows_on_a_summed_error_are_short_cones_however_they_are_written(named, monkeypatch):
    """Whole shares take up the sum of five errors, and each of 20 lines carries a mix of all."""
    rng, units, farms = np.random.default_rng(0), range(4), range(5)
    by_unit, by_farm, root = rng.normal(size=(20, 4)), rng.normal(size=(20, 5)), rng.normal(size=(5, 5))
    mean, cost = rng.normal(size=5), rng.uniform(1, 2, 4)

    def flows(shares):  # the mean and three deviations, for a probability of 0.9
        slopes = by_farm - (by_unit @ shares)[:, None] / 6
        return slopes @ mean + 3 * np.linalg.norm(slopes @ root, axis=1)

    rating = flows(np.array([2, 1, 2, 1])) + 5
    whole = [np.array(each) for each in itertools.product(range(7), repeat=4) if sum(each) == 6]
    best = min(cost @ shares for shares in whole if (flows(shares) <= rating).all())
    assert best > 6 * cost.min()

    m = pyo.ConcreteModel()
    m.share = pyo.Var(units, within=pyo.NonNegativeIntegers)
    m.error = odr.MomentSet(mean=mean, covariance=root @ root.T)
    m.total = pyo.Expression(expr=sum(m.error.xi.values()))

    def within_rating(m, k):
        taken = sum(
            by_unit[k, g] * m.share[g] * (m.total if named else sum(m.error.xi.values())) for g in units
        )
        return sum(by_farm[k, w] * m.error.xi[w] for w in farms) - taken / 6 <= rating[k]

    m.line = odr.ChanceConstraint(range(20), rule=within_rating, probability=0.9)
    m.shared = pyo.Constraint(expr=sum(m.share.values()) == 6)
    m.cost = pyo.Objective(expr=sum(cost[g] * m.share[g] for g in units))
    polyhedron, lengths = master.Polyhedron, []

    def watched(problem, rel_gap):
        lengths.extend(map(len, problem.second_order))
        return polyhedron(problem, rel_gap)

    monkeypatch.setattr(master, "Polyhedron", watched)
    assert_proven(pyo.SolverFactory("odr_admm").solve(m), best)
    assert lengths == [3] * 20


@pytest.mark.parametrize("big", [1e4, 1e6])
def test_tracking_an_index_that_the_relaxation_meets_exactly(big):
    """The nearest limit to that point is a binary's 1/big, which must not set the model's scale."""
    portfolio, index = Portfolio("plain", 0), np.arange(1, 7) / 21
    mean, covariance = portfolio.mean[:6], portfolio.covariance[:6, :6]
    best = min(3 * np.sqrt(active @ covariance @ active) - mean @ active for active in np.eye(6) - index)
    m = pyo.ConcreteModel()
    m.weight, m.held = pyo.Var(range(6), bounds=(0, 1)), pyo.Var(range(6), within=pyo.Binary)
    m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= 1)
    m.link = pyo.Constraint(range(6), rule=lambda m, i: m.weight[i] <= big * m.held[i])
    m.gain = odr.MomentSet(mean=mean, covariance=covariance)
    lag = sum(m.gain.xi[i] * (index[i] - m.weight[i]) for i in m.weight)
    m.risk = odr.WorstCaseCVaR(loss=lag, level=0.9)
    m.limit = odr.ChanceConstraint(range(20), rule=lambda m, k: lag <= best + 1 + k, probability=0.9)
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert_proven(pyo.SolverFactory("odr_admm").solve(m, max_iterations=3), best)


@pytest.mark.parametrize(("products", "room"), [(120, 0.7), (120, 1.2), (10, 0.8)])
def test_whole_orders_of_many_products_under_a_capacity(products, room):
    """By Scarf's formula each profit is concave, so the best units, taken one by one, are optimal."""
    rng = np.random.default_rng(0)
    mean, price = rng.uniform(50, 150, products), rng.uniform(2, 5, products)
    deviation, capacity, orders = mean / 5, room * mean.sum(), np.arange(400)[:, None]
    profits = price * (orders + mean - np.hypot(orders - mean, deviation)) / 2 - orders
    gains = np.sort(np.diff(profits, axis=0), axis=None)[::-1][: int(capacity)]
    m = pyo.ConcreteModel()
    m.order = pyo.Var(range(products), within=pyo.NonNegativeIntegers)
    m.demand = odr.MomentSet(mean=mean, covariance=np.diag(deviation**2))
    m.sales = odr.WorstCaseExpectation(range(products), min_of=lambda m, i: [m.order[i], m.demand.xi[i]])
    m.capacity = pyo.Constraint(expr=sum(m.order.values()) <= capacity)
    profit = sum(price[i] * m.sales[i].expr - m.order[i] for i in m.order)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    results = pyo.SolverFactory("odr_admm").solve(m, max_iterations=3 if products > 100 else 100)
    assert_proven(results, profits[0].sum() + gains[gains > 0].sum())


def with_loose_bound(price):
    """Scarf's newsvendor, who pays 3 to open, and may buy up to 1e11 of something else at this price."""
    m = pyo.ConcreteModel()
    m.open, m.order, m.other = (
        pyo.Var(within=pyo.Binary),
        pyo.Var(bounds=(0, 1e11)),
        pyo.Var(bounds=(0, 1e11)),
    )
    m.demand = odr.MomentSet(mean=[10], covariance=[[4]])
    m.sales = odr.WorstCaseExpectation(min_of=[m.order, m.demand.xi[0]])
    m.if_open = pyo.Constraint(expr=m.order <= 30 * m.open)
    m.more = pyo.Constraint(expr=m.other >= m.order - 20)
    m.cost = pyo.Objective(expr=3 * m.open + m.order - 5 * m.sales.expr + price * m.other)
    return m


def test_a_loose_bound_is_kept_from_the_milp_solver_unless_it_binds(monkeypatch):
    seen, solve = [], highs._solve
    monkeypatch.setattr(highs, "_solve", lambda milp, **more: seen.append(milp.upper) or solve(milp, **more))
    monkeypatch.setattr("pyomo_odr.core.methods.integer.method._share_of_tree", lambda *_: 0)
    assert_proven(pyo.SolverFactory("odr_admm").solve(with_loose_bound(1)), 3 - 36)
    assert seen and all(ends[np.isfinite(ends)].max() < 1e7 for ends in seen)
    found = pyo.SolverFactory("odr_admm").solve(with_loose_bound(-1e-9)).problem
    assert found.lower_bound <= 3 - 36 - 100 + 1e-4 <= found.upper_bound + 2e-4
