"""Choose what each plant makes now, and ship it once the freight rates are known.

The planner is averse to a large freight bill: its disutility is convex, with a few straight pieces. The
shipments are recourse variables, and the rates move their costs.

    python examples/production_transportation.py [--plants 4] [--customers 25] [--pieces 5] [--seed 0]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr


def build(plants: int, customers: int, pieces: int, seed: int) -> pyo.ConcreteModel:
    rng = np.random.default_rng(seed)
    sites, homes = rng.random((plants, 1, 2)), rng.random((1, customers, 2))
    distance = np.linalg.norm(sites - homes, axis=2).ravel()
    # Rates vary on their own, and together with the price of fuel.
    covariance = np.diag((0.25 * distance) ** 2) + np.outer(0.1 * distance, 0.1 * distance)
    unit_cost = distance.mean() * rng.uniform(0.5, 1.5, plants)
    demand = rng.uniform(0.5, 1, customers) * plants / customers
    # Chords of a quadratic, over the bills that are likely.
    bills = np.linspace(0, demand.sum() * distance.mean(), pieces + 1)
    disutility = bills + bills**2 / bills[-1]
    slope = np.diff(disutility) / np.diff(bills)

    m = pyo.ConcreteModel()
    m.plants, m.customers = pyo.RangeSet(plants), pyo.RangeSet(customers)
    m.routes = m.plants * m.customers
    m.unit_cost = pyo.Param(m.plants, initialize=lambda _, i: unit_cost[i - 1])
    m.make = pyo.Var(m.plants, bounds=(0, 1))
    m.ship = pyo.Var(m.routes, within=pyo.NonNegativeReals)

    @m.Constraint(m.plants)
    def sent(m, i):
        return sum(m.ship[i, j] for j in m.customers) == m.make[i]

    @m.Constraint(m.customers)
    def received(m, j):
        return sum(m.ship[i, j] for i in m.plants) == demand[j - 1]

    m.rate = odr.MomentSet(
        over=m.routes,
        mean=distance,
        covariance=covariance,
        gamma1=1,
        gamma2=2,
        bounds=(0.2 * distance, 1.8 * distance),
    )
    bill = sum(m.rate.xi[route] * m.ship[route] for route in m.routes)
    m.freight = odr.WorstCaseExpectation(
        cost=odr.maximum(disutility[k] + slope[k] * (bill - bills[k]) for k in range(pieces)), recourse=m.ship
    )
    m.production = pyo.Expression(expr=pyo.sum_product(m.unit_cost, m.make))
    m.total = pyo.Objective(expr=m.production + m.freight.expr)
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("plants", 4), ("customers", 25), ("pieces", 5), ("seed", 0):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    if min(arguments.plants, arguments.customers, arguments.pieces) < 1:
        parser.error("--plants, --customers and --pieces must be at least 1")

    m = build(**vars(arguments))
    results = pyo.SolverFactory("odr_admm").solve(m, tee=True)
    pyo.assert_optimal_termination(results)

    print(f"\nTotal cost: {results.problem.upper_bound:.5f}")
    print(f"No plan costs less than: {results.problem.lower_bound:.5f}")
    print(f"Production: {pyo.value(m.production):.5f}")
    print(f"Worst expected disutility of freight: {pyo.value(m.freight.expr):.5f}\n")
    print("plant  unit cost  capacity used")
    for i in m.plants:
        print(f"{i:5}  {m.unit_cost[i]:9.3f}  {m.make[i].value:13.1%}")


if __name__ == "__main__":
    main()
