"""Models with many small terms, each beside the program that an expert would write in CVXPY."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from benchmarks.families import correlated
from benchmarks.suite import Row, main, solved, timed


class Written(Protocol):
    """A problem written twice. `by_hand` builds and solves the rival, and gives its optimum."""

    def model(self) -> pyo.ConcreteModel: ...

    def by_hand(self) -> float: ...


def cantelli(probability: float) -> float:
    """The standard deviations that a row must keep in reserve, at a known mean and variance."""
    return (probability / (1 - probability)) ** 0.5


class Grid:
    """A dispatch in which 12 plants share the wind's error, with a chance constraint on each line's flow.

    `reach` bounds each farm's error, in standard deviations. The rival ignores it, which is safe.
    """

    plants, probability = 12, 0.95

    def __init__(self, lines: int, farms: int, reach: float | None = None, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.plant_flows = rng.normal(scale=0.2, size=(lines, self.plants))
        self.farm_flows = rng.normal(scale=0.2, size=(lines, farms))
        self.price = rng.uniform(10, 40, self.plants)
        self.rating = 150 + 200 * abs(self.plant_flows.sum(axis=1))
        self.load, deviation = 200 * self.plants, 90 / farms
        self.covariance = np.where(np.eye(farms), 1.0, 0.2) * deviation**2
        self.box = None if reach is None else (-reach * deviation, reach * deviation)

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.plants, m.farms = pyo.RangeSet(0, self.plants - 1), pyo.RangeSet(0, len(self.covariance) - 1)
        m.output = pyo.Var(m.plants, bounds=(0, 500))
        m.participation = pyo.Var(m.plants, bounds=(0, 1))
        m.errors = odr.MomentSet(
            over=m.farms, mean=np.zeros(len(m.farms)), covariance=self.covariance, bounds=self.box
        )
        m.surplus = pyo.Expression(expr=sum(m.errors.xi[w] for w in m.farms))
        m.balance = pyo.Constraint(expr=sum(m.output[g] for g in m.plants) == self.load)
        m.response = pyo.Constraint(expr=sum(m.participation[g] for g in m.plants) == 1)

        def within_rating(m: pyo.ConcreteModel, line: int) -> Any:
            of_plant, of_farm = self.plant_flows[line], self.farm_flows[line]
            flow = sum(of_plant[g] * (m.output[g] - m.participation[g] * m.surplus) for g in m.plants)
            return flow + sum(of_farm[w] * m.errors.xi[w] for w in m.farms) <= self.rating[line]

        lines = range(len(self.rating))
        m.within_rating = odr.ChanceConstraint(lines, rule=within_rating, probability=self.probability)
        m.objective = pyo.Objective(expr=sum(self.price[g] * m.output[g] for g in m.plants))
        return m

    def by_hand(self) -> float:
        root = np.linalg.cholesky(self.covariance)
        output, participation = (
            cp.Variable(self.plants, bounds=[0, 500]),
            cp.Variable(self.plants, nonneg=True),
        )
        slopes = self.farm_flows @ root - cp.outer(self.plant_flows @ participation, root.sum(axis=0))
        flows = self.plant_flows @ output + cantelli(self.probability) * cp.norm(slopes, axis=1)
        rows = [cp.sum(output) == self.load, cp.sum(participation) == 1, flows <= self.rating]
        return cp.Problem(cp.Minimize(self.price @ output), rows).solve(cp.CLARABEL)


class Shelf:
    """The textbook newsvendor: a term for each product, and one capacity. The rival is Scarf's formula."""

    def __init__(self, products: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.mean = rng.uniform(50, 150, products)
        self.price = rng.uniform(2, 5, products)
        self.deviation = self.mean / 5

    def model(self) -> pyo.ConcreteModel:
        covariance = 0.3 * np.outer(self.deviation, self.deviation)
        np.fill_diagonal(covariance, self.deviation**2)
        m = pyo.ConcreteModel()
        m.products = pyo.RangeSet(0, len(self.mean) - 1)
        m.demand = odr.MomentSet(over=m.products, mean=self.mean, covariance=covariance)
        m.stock = pyo.Var(m.products, within=pyo.NonNegativeReals)
        m.sold = odr.WorstCaseExpectation(m.products, min_of=lambda m, p: [m.stock[p], m.demand.xi[p]])
        m.space = pyo.Constraint(expr=sum(m.stock[p] for p in m.products) <= self.mean.sum())
        profit = sum(self.price[p] * m.sold[p].expr - m.stock[p] for p in m.products)
        m.objective = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def by_hand(self) -> float:
        stock = cp.Variable(len(self.mean), nonneg=True)
        distance = cp.norm(cp.vstack([stock - self.mean, self.deviation]), axis=0)
        profit = self.price @ (stock + self.mean - distance) / 2 - cp.sum(stock)
        return cp.Problem(cp.Maximize(profit), [cp.sum(stock) <= self.mean.sum()]).solve(cp.CLARABEL)


class DoubtfulShelf(Shelf):
    """The same with doubt about the mean. The rival puts a parabola below each product's two pieces."""

    gamma1, gamma2 = 0.1, 1.3

    def model(self) -> pyo.ConcreteModel:
        m = super().model()
        m.demand.update(gamma1=self.gamma1, gamma2=self.gamma2)
        return m

    def by_hand(self) -> float:
        stock, height, tilt, curvature = (cp.Variable(len(self.mean)) for _ in range(4))
        rows = [stock >= 0, cp.sum(stock) <= self.mean.sum()]
        for margin, slope in (stock - height, -tilt), (self.mean - height, self.deviation - tilt):
            rows.append(cp.SOC(margin + curvature, cp.vstack([margin - curvature, slope]), axis=0))
        sold = height - self.gamma1**0.5 * cp.abs(tilt) - self.gamma2 * curvature
        return cp.Problem(cp.Maximize(self.price @ sold - cp.sum(stock)), rows).solve(cp.CLARABEL)


class Seasons:
    """Production under a linear decision rule, with chance constraints on both sides of output and stock."""

    capacity, least, most, probability = 567, 500, 2000, 0.9

    def __init__(self, periods: int, *, seed: int) -> None:
        wave = 1 + np.sin(np.arange(periods) * np.pi / 12) / 2
        self.demand, self.price = 1000 * wave, np.array([[1], [1.5], [2]]) * wave
        self.deviation = np.random.default_rng(seed).uniform(0.02, 0.04, periods) * self.demand

    def model(self) -> pyo.ConcreteModel:
        plants, periods = map(range, self.price.shape)
        m = pyo.ConcreteModel()
        m.errors = odr.MomentSet(mean=np.zeros(len(periods)), covariance=np.diag(self.deviation**2))
        m.plan = pyo.Var(plants, periods)
        m.gain = pyo.Var([(p, t, past) for p in plants for t in periods for past in range(t)])
        stock, limits = self.least, []
        for t in periods:
            outputs = [
                m.plan[p, t] + sum(m.gain[p, t, past] * m.errors.xi[past] for past in range(t))
                for p in plants
            ]
            stock = stock + sum(outputs) - self.demand[t] - m.errors.xi[t]
            limits += [output >= 0 for output in outputs] + [output <= self.capacity for output in outputs]
            limits += [stock >= self.least, stock <= self.most]
        m.limits = odr.ChanceConstraint(
            range(len(limits)), rule=lambda m, row: limits[row], probability=self.probability
        )
        m.objective = pyo.Objective(expr=sum(self.price[p, t] * m.plan[p, t] for p, t in m.plan))
        return m

    def by_hand(self) -> float:
        plants, periods = self.price.shape
        plan, so_far = cp.Variable((plants, periods)), np.tril(np.ones((periods, periods)))
        seen = np.tril(so_far, -1) * self.deviation
        gains = [cp.multiply(seen, cp.Variable((periods, periods))) for _ in range(plants)]

        def between(mean: Any, slopes: Any, low: float, high: float) -> Any:
            reserve = cantelli(self.probability) * cp.norm(slopes, axis=1)
            return cp.abs(mean - (low + high) / 2) + reserve <= (high - low) / 2

        stock = self.least + so_far @ (cp.sum(plan, axis=0) - self.demand)
        rows = [between(plan[p], gains[p], 0, self.capacity) for p in range(plants)]
        rows.append(between(stock, so_far @ (sum(gains) - np.diag(self.deviation)), self.least, self.most))
        return cp.Problem(cp.Minimize(cp.vdot(self.price, plan)), rows).solve(cp.CLARABEL)


class EveryShortage:
    """Total sales as one term, with a piece for each set of products that may sell out."""

    price = 4

    def __init__(self, products: int, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.mean = rng.uniform(4, 30, products)
        self.covariance = correlated(rng, self.mean / 2)
        self.sold_out = np.arange(2**products)[:, None] >> np.arange(products)[::-1] & 1

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.products = pyo.RangeSet(0, len(self.mean) - 1)
        m.demand = odr.MomentSet(over=m.products, mean=self.mean, covariance=self.covariance)
        m.stock = pyo.Var(m.products, within=pyo.NonNegativeReals)
        totals = [sum(m.stock[p] if out[p] else m.demand.xi[p] for p in m.products) for out in self.sold_out]
        m.sold = odr.WorstCaseExpectation(min_of=totals)
        profit = self.price * m.sold.expr - sum(m.stock[p] for p in m.products)
        m.objective = pyo.Objective(expr=profit, sense=pyo.maximize)
        return m

    def by_hand(self) -> float:
        """The best quadratic in the whitened demand that lies below every piece."""
        size, root = len(self.mean), np.linalg.cholesky(self.covariance)
        stock, height = cp.Variable(size, nonneg=True), cp.Variable()
        tilt, curvature = cp.Variable((size, 1)), cp.Variable((size, size), symmetric=True)
        cones = []
        for out in self.sold_out:
            margin = cp.reshape(out @ stock + (1 - out) @ self.mean - height, (1, 1), order="F")
            edge = ((root.T @ (1 - out))[:, None] - tilt) / 2
            cones.append(cp.bmat([[margin, edge.T], [edge, curvature]]) >> 0)
        profit = self.price * (height - cp.trace(curvature)) - cp.sum(stock)
        return cp.Problem(cp.Maximize(profit), cones).solve(cp.CLARABEL)


def against_hand(draw: Callable[..., Written], target: float | None, seed: int, **details: Any) -> Row:
    problem = draw(seed=seed)
    return Row(
        solved(problem.model), timed(problem.by_hand), **{"against": "cones", **details}, target=target
    )


def _with_support(seed: int) -> Row:
    row = against_hand(partial(Grid, 200, 20, 3), 4, seed, against="cones, no support", same_optimum=False)
    return replace(
        row, missed="above the rival's safe value" if row.ours.lower > row.rival.value * 1.0001 else ""
    )


def _shelf_growth(seed: int) -> Row:
    large, small = (solved(Shelf(products, seed=seed).model) for products in (2000, 200))
    return Row(large, small, "shelf(200)", 15, same_optimum=False)


CASES = {
    "grid(200, 20)": partial(against_hand, partial(Grid, 200, 20), 4),
    "grid(200, 20, reach=3)": _with_support,
    "grid(1000, 100)": partial(against_hand, partial(Grid, 1000, 100), 1),
    "seasons(48)": partial(against_hand, partial(Seasons, 48), 1.5),
    "shelf(2000)": partial(against_hand, partial(Shelf, 2000), 25),
    "shelf(2000), growth": _shelf_growth,
    "shelf(2000), doubtful mean": partial(against_hand, partial(DoubtfulShelf, 2000), None),
    **{
        f"every_shortage({n})": partial(against_hand, partial(EveryShortage, n), 1.5, against="full SDP")
        for n in range(4, 10)
    },
}

if __name__ == "__main__":
    main(CASES)
