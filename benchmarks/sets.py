"""Other sets, against the program that an expert would write in CVXPY."""

import functools
import math
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from benchmarks.suite import Row, main, solved, timed

TAIL = 0.05


def _portfolio(assets: int) -> Any:
    model = pyo.ConcreteModel()
    model.w = pyo.Var(range(assets), bounds=(0, None))
    model.invested = pyo.Constraint(expr=sum(model.w.values()) == 1)
    return model


class Wasserstein:
    """The least worst CVaR of a long-only portfolio. Returns have three factors, and lie within ±`box`."""

    def __init__(
        self, seed: int, assets: int, samples: int, box: float | None, norm: float, radius: float
    ) -> None:
        rng = np.random.default_rng(seed)
        common = rng.normal(size=(samples, 3)) @ rng.normal(0.01, 0.01, (3, assets))
        own = rng.normal(size=(samples, assets)) * rng.uniform(0.02, 0.06, assets)
        self.returns = np.clip(rng.uniform(0, 0.02, assets) + common + own, -(box or 1), box or 1)
        self.box, self.norm, self.radius = box, norm, radius

    def model(self) -> Any:
        model = _portfolio(self.returns.shape[1])
        bounds = None if self.box is None else (-self.box, self.box)
        model.returns = odr.WassersteinSet(self.returns, radius=self.radius, norm=self.norm, bounds=bounds)
        loss = -sum(model.returns.xi[i] * weight for i, weight in model.w.items())
        model.risk = odr.WorstCaseCVaR(loss=loss, level=1 - TAIL)
        model.objective = pyo.Objective(expr=model.risk.expr)
        return model

    def by_hand(self) -> float:
        """In the 1-norm, the expert knows that all samples can share the box's multipliers."""
        count, assets = self.returns.shape
        w, threshold = cp.Variable(assets, nonneg=True), cp.Variable()
        dual = {1: "inf", 2: 2, math.inf: 1}[self.norm]
        if self.box is None:
            losses, price = -self.returns @ w, cp.norm(w, dual)
        elif self.norm == 1:
            slope = cp.Variable(assets)
            losses, price = self.returns @ slope + self.box * cp.norm1(w + slope), cp.norm(slope, dual)
        else:
            floor = cp.Variable((count, assets), nonneg=True)  # a long position never meets the ceiling
            losses = -self.returns @ w + cp.sum(cp.multiply(floor, self.returns + self.box), axis=1)
            price = cp.max(cp.norm(cp.outer(np.ones(count), w) - floor, dual, axis=1))
        value = threshold + (cp.sum(cp.pos(losses - threshold)) / count + self.radius * price) / TAIL
        return float(cp.Problem(cp.Minimize(value), [cp.sum(w) == 1]).solve(cp.CLARABEL))


class Budgeted:
    """Bertsimas and Sim's portfolio: the best worst return, if at most `budget` assets do their worst."""

    def __init__(self, seed: int, assets: int, budget: float) -> None:
        ranks = np.arange(1, assets + 1) + np.random.default_rng(seed).uniform(-0.5, 0.5, assets)
        self.centre, self.budget = 1.15 + 0.05 * ranks / assets, budget
        self.reach = 0.05 / (3 * assets) * np.sqrt(2 * ranks * assets * (assets + 1))

    def model(self) -> Any:
        model = _portfolio(len(self.centre))
        model.shocks = odr.UncertaintySet(over=range(len(self.centre)), bounds=(-1, 1))
        z = model.shocks.xi
        model.shocks.support.add(sum(abs(each) for each in z.values()) <= self.budget)
        data = enumerate(zip(self.centre.tolist(), self.reach.tolist(), strict=True))
        model.worst = odr.WorstCaseExpectation(reward=sum((p + d * z[i]) * model.w[i] for i, (p, d) in data))
        model.objective = pyo.Objective(expr=model.worst.expr, sense=pyo.maximize)
        return model

    def by_hand(self) -> float:
        w, price = cp.Variable(len(self.centre), nonneg=True), cp.Variable(nonneg=True)
        worst = self.centre @ w - self.budget * price - cp.sum(cp.pos(cp.multiply(self.reach, w) - price))
        return float(cp.Problem(cp.Maximize(worst), [cp.sum(w) == 1]).solve(cp.CLARABEL))


def against_hand(kind: type, *arguments: Any, seed: int) -> Row:
    case = kind(seed, *arguments)
    return Row(solved(case.model), timed(case.by_hand), "CVXPY", 2)


def growth(box: float | None, seed: int) -> Row:
    """Four times the samples may take six times as long."""
    many, few = (solved(Wasserstein(seed, 100, samples, box, 1, 0.002).model) for samples in (20_000, 5000))
    return Row(many, replace(few, value=None), "5,000 samples", 6)


def _case(*arguments: Any) -> Any:
    return lambda seed: against_hand(*arguments, seed=seed)


CASES = {
    "wasserstein(100, 5000)": _case(Wasserstein, 100, 5000, None, 1, 0.002),
    "wasserstein(100, 5000), box": _case(Wasserstein, 100, 5000, 0.15, 1, 0.002),
    "wasserstein(100, 5000), 2-norm": _case(Wasserstein, 100, 5000, None, 2, 0.002),
    "wasserstein(100, 1000), 2-norm, box": _case(Wasserstein, 100, 1000, 0.15, 2, 0.002),
    "wasserstein(100, 1000), 2-norm, box that binds": _case(Wasserstein, 100, 1000, 0.15, 2, 0.03),
    "wasserstein(100, 20000)": functools.partial(growth, None),
    "wasserstein(100, 20000), box": functools.partial(growth, 0.15),
    "budget(2000)": _case(Budgeted, 2000, 20),
}

if __name__ == "__main__":
    main(CASES)
