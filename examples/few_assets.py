"""The portfolio with the least worst-case CVaR, among those that hold only a few assets.

A binary variable says whether each asset is held. The returns come from a seeded model with a market
factor and sectors; only their mean and covariance are trusted, and those not fully.

    python examples/few_assets.py [--assets 40] [--most 5] [--seed 0]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

SECTORS = 4


def market(assets: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of monthly returns."""
    rng = np.random.default_rng(seed)
    sector = np.eye(SECTORS)[rng.integers(SECTORS, size=assets)]
    loadings = np.column_stack([rng.normal(0.035, 0.01, assets), 0.02 * sector])
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.06, assets) ** 2)
    return rng.normal(0.008, 0.004, assets), covariance


def build(assets: int, most: int, seed: int) -> pyo.ConcreteModel:
    mean, covariance = market(assets, seed)
    m = pyo.ConcreteModel()
    m.assets = pyo.RangeSet(assets)
    m.most = pyo.Param(initialize=most, mutable=True)
    m.weight = pyo.Var(m.assets, within=pyo.NonNegativeReals)
    m.held = pyo.Var(m.assets, within=pyo.Binary)
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.only_if_held = pyo.Constraint(m.assets, rule=lambda m, i: m.weight[i] <= m.held[i])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= m.most)

    m.returns = odr.MomentSet(over=m.assets, mean=mean, covariance=covariance, gamma1=0.02, gamma2=1.5)
    m.cvar = odr.WorstCaseCVaR(loss=-sum(m.returns.xi[i] * m.weight[i] for i in m.assets), level=0.95)
    m.risk = pyo.Objective(expr=m.cvar.expr)
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("assets", 40), ("most", 5), ("seed", 0):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    if min(arguments.assets, arguments.most) < 1:
        parser.error("--assets and --most must be at least 1")

    m, solver = build(**vars(arguments)), pyo.SolverFactory("odr_admm")
    results = solver.solve(m, tee=True)
    pyo.assert_optimal_termination(results)
    print(f"\nWorst-case CVaR with at most {arguments.most} assets: {results.problem.upper_bound:.5f}")
    print(f"No such portfolio has less than: {results.problem.lower_bound:.5f}\n")
    print("asset  weight")
    for i in m.assets:
        if m.weight[i].value >= 0.0005:
            print(f"{i:5}  {m.weight[i].value:6.1%}")

    m.most = arguments.assets
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    print(f"\nWorst-case CVaR with no limit: {results.problem.upper_bound:.5f}")


if __name__ == "__main__":
    main()
