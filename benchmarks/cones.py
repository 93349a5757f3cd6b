"""The families of one large term, or a few, that have an exact second-order cone form, beside that form.

They have one slope and no support. The paper's newsvendor and transportation problems have no such form.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.everyday import cantelli
from benchmarks.families import Capacity, FactorPortfolio, Instance, Portfolio, Utility
from benchmarks.suite import Row, main, solved, timed


class DensePortfolio(Portfolio):
    """CVaR with a dense covariance and no support."""

    def __init__(self, assets: int, *, seed: int) -> None:
        super().__init__(assets, seed=seed)
        self.moments = replace(self.moments, box=None)


def _root(instance: Instance) -> np.ndarray:
    return np.linalg.cholesky(instance.covariance())


def _cvar(portfolio: FactorPortfolio) -> float:
    moments, tail = portfolio.moments, 1 - portfolio.level
    shift = min(moments.gamma1, tail * moments.gamma2)  # the squared shift of the worst mean
    multiple = shift**0.5 + ((moments.gamma2 - shift) * (1 - tail) / tail) ** 0.5
    weight = cp.Variable(len(moments.mean), nonneg=True)
    if moments.covariance is None:
        slope = cp.hstack([portfolio.loadings.T @ weight, cp.multiply(portfolio.specific**0.5, weight)])
    else:
        slope = _root(portfolio).T @ weight
    risk = multiple * cp.norm(slope) - moments.mean @ weight
    return cp.Problem(cp.Minimize(risk), [cp.sum(weight) == 1]).solve(cp.CLARABEL)


def _utility(utility: Utility) -> float:
    """The cheapest parabola in the standardised return that lies above every tangent."""
    moments, (intercepts, slopes) = utility.moments, np.array(utility.tangents).T
    weight = cp.Variable(len(moments.mean), nonneg=True)
    mean, deviation, height, tilt, curvature = (cp.Variable() for _ in range(5))
    margin = height - intercepts - slopes * mean
    rows = [
        cp.sum(weight) == 1,
        mean == moments.mean @ weight,
        cp.norm(_root(utility).T @ weight) <= deviation,
        cp.SOC(margin + curvature, cp.vstack([margin - curvature, tilt - slopes * deviation])),
    ]
    risk = height + moments.gamma2 * curvature + moments.gamma1**0.5 * cp.abs(tilt)
    return cp.Problem(cp.Minimize(risk), rows).solve(cp.CLARABEL)


def _chance(capacity: Capacity) -> float:
    size, root = cp.Variable(len(capacity.cost), bounds=[0, 1]), _root(capacity)
    rows = [
        (capacity.moments.mean * usable) @ size - cantelli(0.95) * cp.norm((root.T * usable) @ size) >= demand
        for usable, demand in zip(capacity.availability, capacity.demand, strict=True)
    ]
    return cp.Problem(cp.Minimize(capacity.cost @ size), rows).solve(cp.CLARABEL)


def _against_cones(draw: Callable[..., Instance], by_hand: Callable[[Any], float], seed: int) -> Row:
    instance = draw(seed=seed)
    return Row(solved(instance.declare), timed(partial(by_hand, instance)), "cones")


CASES = {
    "dense_portfolio(200)": partial(_against_cones, partial(DensePortfolio, 200), _cvar),
    "dense_portfolio(2000)": partial(_against_cones, partial(DensePortfolio, 2000), _cvar),
    "factor_portfolio(5000)": partial(_against_cones, partial(FactorPortfolio, 5000), _cvar),
    "factor_portfolio(50000)": partial(_against_cones, partial(FactorPortfolio, 50_000), _cvar),
    "utility(500, 10)": partial(_against_cones, partial(Utility, 500, 10), _utility),
    "utility(500, 100)": partial(_against_cones, partial(Utility, 500, 100), _utility),
    "chance(200, 5)": partial(_against_cones, partial(Capacity, 200, 5), _chance),
    "chance(200, 50)": partial(_against_cones, partial(Capacity, 200, 50), _chance),
}

if __name__ == "__main__":
    main(CASES)
