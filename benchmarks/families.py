"""The seeded test problems, each as a user's Pyomo model and as arrays."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import pyomo_odr as odr
from benchmarks.arrays import Arrays, Moments, Piece


class Instance:
    """The data of one problem. A family draws it, and says how to write it."""

    moments: Moments

    def model(self) -> tuple[pyo.ConcreteModel, float]:
        """A new model, and the seconds that declaring its MomentSet took, which hold the Cholesky."""
        m, given = pyo.ConcreteModel(), self.moments
        m.entries = pyo.RangeSet(0, len(given.mean) - 1)
        started = perf_counter()
        m.random = odr.MomentSet(
            over=m.entries,
            mean=given.mean,
            covariance=self.covariance(),
            gamma1=given.gamma1,
            gamma2=given.gamma2,
            bounds=given.box,
        )
        declaring = perf_counter() - started
        if given.total is not None:
            m.random.support.add(sum(m.random.xi[i] for i in m.entries) <= given.total)
        self.write(m, m.random.xi)
        return m, declaring

    def declare(self) -> pyo.ConcreteModel:
        return self.model()[0]

    def covariance(self) -> Any:
        return self.moments.covariance

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        raise NotImplementedError

    def arrays(self) -> Arrays:
        raise NotImplementedError(f"{type(self).__name__} is not a problem with one term in its objective")


class Newsvendor(Instance):
    """The paper's pooled newsvendor, with a dense covariance."""

    def __init__(self, products: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        mean, deviation = rng.uniform(0, 10, products), rng.uniform(1, 2, products)
        self.moments = Moments(mean, correlated(rng, deviation), 1.0, 2.0, _around(mean, 2 * deviation))
        grade = np.arange(5, products + 5)
        self.cost, self.price, self.salvage = 0.1 * grade, 0.15 * grade, 0.05 * grade

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        cost, price, salvage = self.cost, self.price, self.salvage
        m.order = pyo.Var(m.entries, within=pyo.NonNegativeReals)
        sold_out = sum((cost[i] - price[i]) * m.order[i] for i in m.entries)
        left_over = sum(
            (cost[i] - salvage[i]) * m.order[i] - (price[i] - salvage[i]) * xi[i] for i in m.entries
        )
        m.loss = odr.WorstCaseExpectation(max_of=[sold_out, left_over])
        m.objective = pyo.Objective(expr=m.loss.expr)

    def arrays(self) -> Arrays:
        size = len(self.cost)
        zero, none = np.zeros(size), sp.csr_array((size, size))
        pieces = [
            Piece(self.cost - self.price, 0.0, none, zero),
            Piece(self.cost - self.salvage, 0.0, none, self.salvage - self.price),
        ]
        return Arrays(self.moments, pieces, zero, zero, zero + np.inf, none[:0], zero[:0])


class Transport(Instance):
    """The paper's production-transportation problem, with a shipment plan for each piece."""

    def __init__(self, plants: int, customers: int, pieces: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        sites, homes = rng.random((plants, 2)), rng.random((customers, 2))
        distance = np.linalg.norm(sites[:, None] - homes, axis=2).ravel()
        rates = rng.uniform(0.5, 1.5, (10_000, len(distance)))
        rates *= distance
        mean, covariance = rates.mean(axis=0), np.cov(rates, rowvar=False)
        self.moments = Moments(mean, covariance, 1.0, 2.0, _around(mean, 3 * np.sqrt(covariance.diagonal())))
        self.unit_cost = mean.mean() * rng.uniform(0.5, 1.5, plants)
        self.demand = rng.uniform(0.5, 1, customers) * plants / customers
        bills = np.linspace(0, 1, pieces + 1)
        disutility = np.expm1(2 * bills) / 4
        self.slopes = pieces * np.diff(disutility)
        self.intercepts = disutility[:-1] - self.slopes * bills[:-1]

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        plants, customers = range(len(self.unit_cost)), range(len(self.demand))
        plans = range(len(self.slopes))
        m.make = pyo.Var(plants, bounds=(0, 1))
        m.ship = pyo.Var(plans, plants, customers, within=pyo.NonNegativeReals)
        m.received = pyo.Constraint(
            plans, customers, rule=lambda m, k, j: sum(m.ship[k, i, j] for i in plants) == self.demand[j]
        )
        m.sent = pyo.Constraint(
            plans, plants, rule=lambda m, k, i: sum(m.ship[k, i, j] for j in customers) == m.make[i]
        )
        bill = [
            sum(xi[i * len(customers) + j] * m.ship[k, i, j] for i in plants for j in customers)
            for k in plans
        ]
        m.freight = odr.WorstCaseExpectation(
            max_of=[self.intercepts[k] + self.slopes[k] * bill[k] for k in plans]
        )
        m.objective = pyo.Objective(expr=sum(self.unit_cost[i] * m.make[i] for i in plants) + m.freight.expr)

    def arrays(self) -> Arrays:
        plants, customers, plans = len(self.unit_cost), len(self.demand), len(self.slopes)
        routes = plants * customers
        size = plants + plans * routes
        zero = np.zeros(size)
        pieces = [
            Piece(zero, intercept, slope * sp.eye_array(routes, size, k=plants + k * routes), zero[:routes])
            for k, (intercept, slope) in enumerate(zip(self.intercepts, self.slopes, strict=True))
        ]
        plan, plant, customer = np.indices((plans, plants, customers)).reshape(3, -1)
        shipped = sp.eye_array(plans * routes, size, k=plants)
        received = _sums(plan * customers + customer) @ shipped
        made = sp.vstack([sp.eye_array(plants, size)] * plans)
        rows = sp.vstack([received, _sums(plan * plants + plant) @ shipped - made], format="csr")
        rhs = np.r_[np.tile(self.demand, plans), np.zeros(plans * plants)]
        cost, high = np.r_[self.unit_cost, zero[plants:]], np.where(np.arange(size) < plants, 1.0, np.inf)
        return Arrays(self.moments, pieces, cost, zero, high, rows, rhs)


class FactorPortfolio(Instance):
    """The long-only portfolio of least CVaR in a ten-factor market, whose covariance is never dense."""

    level = 0.95

    def __init__(self, assets: int, *, seed: int) -> None:
        mean, self.loadings, self.specific = _market(assets, seed)
        self.moments = Moments(mean, None, 0.1, 1.5)

    def covariance(self) -> Any:
        dense = self.moments.covariance
        return odr.FactorCovariance(self.loadings, self.specific) if dense is None else dense

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        m.risk = odr.WorstCaseCVaR(loss=-_invest(m, xi), level=self.level)
        m.objective = pyo.Objective(expr=m.risk.expr)

    def arrays(self) -> Arrays:
        assets, tail = len(self.specific), 1 - self.level
        zero = np.zeros(assets + 1)
        threshold = np.r_[zero[1:], 1.0]  # the last variable
        pieces = [
            Piece(threshold, 0.0, sp.csr_array((assets, assets + 1)), zero[1:]),
            Piece((1 - 1 / tail) * threshold, 0.0, -sp.eye_array(assets, assets + 1) / tail, zero[1:]),
        ]
        low, budget = np.r_[zero[1:], -np.inf], sp.csr_array(1 - threshold[None])
        return Arrays(self.moments, pieces, zero, low, zero + np.inf, budget, np.ones(1))


class Portfolio(FactorPortfolio):
    """The same with the covariance given densely, and a box support."""

    def __init__(self, assets: int, *, seed: int) -> None:
        super().__init__(assets, seed=seed)
        dense = self.loadings @ self.loadings.T + np.diag(self.specific)
        box = _around(self.moments.mean, 4 * np.sqrt(dense.diagonal()))
        self.moments = replace(self.moments, covariance=dense, box=box)


class Utility(Instance):
    """Tangents to the exponential disutility of a portfolio's return: many pieces that share one slope."""

    def __init__(self, assets: int, pieces: int, *, seed: int) -> None:
        mean, loadings, specific = _market(assets, seed)
        self.moments = Moments(mean, loadings @ loadings.T + np.diag(specific), 0.1, 1.5)
        returns = np.linspace(-0.3, 0.3, pieces)
        disutility = np.exp(-5 * returns)
        self.tangents = list(zip(disutility * (1 + 5 * returns), -5 * disutility, strict=True))

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        m.gain = pyo.Expression(expr=_invest(m, xi))
        m.disutility = odr.WorstCaseExpectation(max_of=[a + b * m.gain for a, b in self.tangents])
        m.objective = pyo.Objective(expr=m.disutility.expr)

    def arrays(self) -> Arrays:
        zero = np.zeros_like(self.moments.mean)
        pieces = [Piece(zero, a, b * sp.eye_array(len(zero)), zero) for a, b in self.tangents]
        return Arrays(self.moments, pieces, zero, zero, zero + np.inf, sp.csr_array([zero + 1]), np.ones(1))


class RandomPieces(Instance):
    """Pieces with nothing in common, on a support so narrow that many of its rows bind."""

    variables = 20

    def __init__(self, entries: int, pieces: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        mean, deviation = rng.normal(size=entries), rng.uniform(0.5, 2, entries)
        box = _around(mean, deviation / 2)
        self.moments = Moments(mean, correlated(rng, deviation), 0.5, 1.5, box, total=mean.sum() + 1)
        levels, constants = rng.normal(size=(pieces, self.variables)), rng.normal(size=pieces)
        couplings = [
            sp.random_array((entries, self.variables), density=0.2, random_state=rng, data_sampler=rng.normal)
            for _ in range(pieces)
        ]
        self.pieces = list(map(Piece, levels, constants, couplings, rng.normal(size=(pieces, entries))))

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        m.x = pyo.Var(range(self.variables), bounds=(-1, 1))
        pieces = [
            piece.constant
            + sum(piece.level[j] * m.x[j] for j in m.x)
            + sum(piece.slope[i] * xi[i] for i in m.entries)
            + sum(value * xi[i] * m.x[j] for i, j, value in zip(*sp.find(piece.coupling), strict=True))
            for piece in self.pieces
        ]
        m.cost = odr.WorstCaseExpectation(max_of=pieces)
        m.objective = pyo.Objective(expr=m.cost.expr)

    def arrays(self) -> Arrays:
        one = np.ones(self.variables)
        return Arrays(self.moments, self.pieces, 0 * one, -one, one, sp.csr_array((0, len(one))), one[:0])


class Capacity(Instance):
    """Build plants of uncertain yield, with a chance constraint on the demand of each period."""

    def __init__(self, plants: int, periods: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        mean, deviation = rng.uniform(0.8, 1.2, plants), rng.uniform(0.05, 0.2, plants)
        weather = rng.uniform(0.1, 0.8, plants)  # each yield's correlation with one common factor
        covariance = correlated(rng, deviation * np.sqrt(1 - weather**2))
        covariance += np.outer(deviation * weather, deviation * weather)
        self.moments = Moments(mean, covariance, 0.0, 1.0)
        self.cost = rng.uniform(1, 2, plants)
        self.availability = rng.uniform(0.2, 1, (periods, plants))  # drawn last, so that periods only add
        self.demand = 0.3 * self.availability @ mean

    def write(self, m: pyo.ConcreteModel, xi: Any) -> None:
        m.size = pyo.Var(m.entries, bounds=(0, 1))

        def served(m: pyo.ConcreteModel, t: int) -> Any:
            return sum(self.availability[t, i] * xi[i] * m.size[i] for i in m.entries) >= self.demand[t]

        m.served = odr.ChanceConstraint(range(len(self.demand)), rule=served, probability=0.95)
        m.objective = pyo.Objective(expr=sum(self.cost[i] * m.size[i] for i in m.entries))


class BoxedCapacity(Capacity):
    """The same on a box support, which binds for the plants that depend most on the weather."""

    def __init__(self, plants: int, periods: int, *, seed: int) -> None:
        super().__init__(plants, periods, seed=seed)
        reach = 2 * np.sqrt(self.covariance().diagonal())
        self.moments = replace(self.moments, box=_around(self.moments.mean, reach))


FAMILIES: dict[str, Any] = {
    "newsvendor": Newsvendor,
    "transport": Transport,
    "portfolio": Portfolio,
    "utility": Utility,
    "random_pieces": RandomPieces,
    "factor_portfolio": FactorPortfolio,
    "chance": Capacity,
    "chance_box": BoxedCapacity,
}


def _around(mean: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return mean - reach, mean + reach


def correlated(rng: np.random.Generator, deviation: np.ndarray) -> np.ndarray:
    root = rng.normal(size=(len(deviation), 2 * len(deviation)))
    root *= (deviation / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


def _market(assets: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean returns, loadings on the market and on nine smaller factors, and specific variances."""
    rng = np.random.default_rng(seed)
    market, sectors = rng.normal(0.04, 0.01, assets), rng.normal(0, 0.012, (assets, 9))
    own_deviation = rng.uniform(0.03, 0.09, assets)
    return rng.normal(0.008, 0.004, assets), np.column_stack([market, sectors]), own_deviation**2


def _invest(m: pyo.ConcreteModel, xi: Any) -> Any:
    """Add long-only weights to the model, and give their return."""
    m.weight = pyo.Var(m.entries, within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    return sum(xi[i] * m.weight[i] for i in m.entries)


def _sums(group: np.ndarray) -> sp.csr_array:
    """The matrix that adds up the entries of each group."""
    return sp.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
