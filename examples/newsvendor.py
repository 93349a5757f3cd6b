"""Order many products when only the mean, the covariance and the range of their demand are known.

This is the newsvendor of Jiang, Cheng, Pan and Shen. It pools the products: sales are the smaller of the
value of all stock and the value of all demand, not a sum of each product's own shortfall.

    python examples/newsvendor.py [--products 2000] [--seed 0]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr


def build(products: int, seed: int) -> pyo.ConcreteModel:
    rng = np.random.default_rng(seed)
    mean, deviation = rng.uniform(0, 10, products), rng.uniform(1, 2, products)
    root = rng.normal(size=(products, 2 * products))
    root *= (deviation / np.linalg.norm(root, axis=1))[:, None]
    cost = 0.1 * np.arange(5, products + 5)
    price, salvage = 1.5 * cost, 0.5 * cost

    m = pyo.ConcreteModel()
    m.products = pyo.RangeSet(0, products - 1)
    m.order = pyo.Var(m.products, within=pyo.NonNegativeReals)
    m.demand = odr.MomentSet(
        over=m.products,
        mean=mean,
        covariance=root @ root.T,
        gamma1=1,
        gamma2=2,
        bounds=(mean - 2 * deviation, mean + 2 * deviation),
    )
    # What a sale earns beyond the salvage value, if everything sells and if demand runs out first.
    sold_out = sum((price[i] - salvage[i]) * m.order[i] for i in m.products)
    left_over = sum((price[i] - salvage[i]) * m.demand.xi[i] for i in m.products)
    m.sales = odr.WorstCaseExpectation(min_of=[sold_out, left_over])
    outlay = sum((cost[i] - salvage[i]) * m.order[i] for i in m.products)
    m.profit = pyo.Objective(expr=m.sales.expr - outlay, sense=pyo.maximize)
    m.stock_value = pyo.Expression(expr=sum(cost[i] * m.order[i] for i in m.products))
    m.demand_value = pyo.Param(initialize=cost @ mean)
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--products", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.products < 1:
        parser.error("--products must be at least 1")

    m = build(arguments.products, arguments.seed)
    results = pyo.SolverFactory("odr_admm").solve(m, tee=True)
    pyo.assert_optimal_termination(results)

    print(f"\n{arguments.products:,} products, solved in {results.solver.wallclock_time:.2f} s")
    print(f"Guaranteed expected profit: {results.problem.lower_bound:,.2f}")
    print(f"No order guarantees more than: {results.problem.upper_bound:,.2f}")
    stock, demand = pyo.value(m.stock_value), pyo.value(m.demand_value)
    print(f"Stock at cost: {stock:,.2f}, against a mean demand of {demand:,.2f}")
    print(f"Chance of leftover stock in the worst case: {m.sales.worst_case().weights[1]:.1%}")


if __name__ == "__main__":
    main()
