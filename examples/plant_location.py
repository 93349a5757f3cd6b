"""Choose which plants to open and what each makes, and ship it once the freight rates are known.

This is production_transportation.py with a fixed cost and a binary variable for each site. The planner's
disutility of the freight bill is convex, with a few straight pieces and one shipment plan a piece.

    python examples/plant_location.py [--sites 8] [--customers 20] [--pieces 4] [--seed 0]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr


def build(sites: int, customers: int, pieces: int, seed: int) -> pyo.ConcreteModel:
    rng = np.random.default_rng(seed)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((1, customers, 2)), axis=2).ravel()
    # Rates vary on their own, and together with the price of fuel.
    covariance = np.diag((0.25 * distance) ** 2) + np.outer(0.1 * distance, 0.1 * distance)
    demand = rng.uniform(5, 15, customers)
    capacity = rng.uniform(2, 4, sites) * demand.sum() / sites
    fixed_cost, unit_cost = rng.uniform(0.1, 0.3, sites) * capacity, rng.uniform(0.3, 0.6, sites)
    # Chords of a quadratic, over the bills that are likely.
    bills = np.linspace(0, demand.sum() * distance.mean(), pieces + 1)
    disutility = bills + bills**2 / bills[-1]
    slope = np.diff(disutility) / np.diff(bills)

    m = pyo.ConcreteModel()
    m.sites, m.customers, m.plans = pyo.RangeSet(sites), pyo.RangeSet(customers), pyo.RangeSet(pieces)
    m.routes = m.sites * m.customers
    m.capacity = pyo.Param(m.sites, initialize=lambda _, i: capacity[i - 1])
    m.fixed_cost = pyo.Param(m.sites, initialize=lambda _, i: fixed_cost[i - 1])
    m.unit_cost = pyo.Param(m.sites, initialize=lambda _, i: unit_cost[i - 1])
    m.open = pyo.Var(m.sites, within=pyo.Binary)
    m.make = pyo.Var(m.sites, within=pyo.NonNegativeReals)
    m.ship = pyo.Var(m.plans, m.routes, within=pyo.NonNegativeReals)

    @m.Constraint(m.sites)
    def only_if_open(m, i):
        return m.make[i] <= m.capacity[i] * m.open[i]

    @m.Constraint(m.plans, m.sites)
    def sent(m, k, i):
        return sum(m.ship[k, i, j] for j in m.customers) == m.make[i]

    @m.Constraint(m.plans, m.customers)
    def received(m, k, j):
        return sum(m.ship[k, i, j] for i in m.sites) == demand[j - 1]

    m.rate = odr.MomentSet(
        over=m.routes,
        mean=distance,
        covariance=covariance,
        gamma1=1,
        gamma2=2,
        bounds=(0.2 * distance, 1.8 * distance),
    )
    bill = [sum(m.rate.xi[route] * m.ship[k, route] for route in m.routes) for k in m.plans]
    m.freight = odr.WorstCaseExpectation(
        max_of=[disutility[k] + slope[k] * (bill[k] - bills[k]) for k in range(pieces)]
    )
    m.opening = pyo.Expression(expr=pyo.sum_product(m.fixed_cost, m.open))
    m.production = pyo.Expression(expr=pyo.sum_product(m.unit_cost, m.make))
    m.total = pyo.Objective(expr=m.opening + m.production + m.freight.expr)
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("sites", 8), ("customers", 20), ("pieces", 4), ("seed", 0):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    if min(arguments.sites, arguments.customers, arguments.pieces) < 1:
        parser.error("--sites, --customers and --pieces must be at least 1")

    m = build(**vars(arguments))
    results = pyo.SolverFactory("odr_admm").solve(m, tee=True)
    pyo.assert_optimal_termination(results)

    print(f"\nTotal cost: {results.problem.upper_bound:.3f}")
    print(f"No plan costs less than: {results.problem.lower_bound:.3f}")
    print(f"Opening: {pyo.value(m.opening):.3f}")
    print(f"Production: {pyo.value(m.production):.3f}")
    print(f"Worst expected disutility of freight: {pyo.value(m.freight.expr):.3f}\n")
    print("site  fixed cost  unit cost  capacity   makes")
    for i in m.sites:
        makes = f"{m.make[i].value:.1f}" if m.open[i].value else "closed"
        print(f"{i:4}  {m.fixed_cost[i]:10.2f}  {m.unit_cost[i]:9.3f}  {m.capacity[i]:8.1f}  {makes:>6}")


if __name__ == "__main__":
    main()
