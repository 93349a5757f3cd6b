"""Stock some stores, then move goods between them once demand is seen. What is left short costs dearly.

From a short history of demand, three decisions are made: for the mean, for the history itself (the sample
average), and for the worst distribution with the history's moments. Each is then tried on fresh outcomes.

    python examples/lot_sizing.py [--stores 4] [--history 12] [--seed 0] [--plot costs.png]
"""

import argparse
import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

STOCKING, SHIPPING, SHORTAGE, CAPACITY = 10, 1.5, 60, 80
FRESH_OUTCOMES = 2000


def deterministic(places: np.ndarray, demand: np.ndarray) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.stores = pyo.RangeSet(0, len(places) - 1)
    m.arcs = pyo.Set(initialize=list(itertools.permutations(m.stores, 2)), dimen=2)
    m.demand = pyo.Param(m.stores, initialize=dict(enumerate(demand)), mutable=True)
    m.stock = pyo.Var(m.stores, bounds=(0, CAPACITY))
    m.ship = pyo.Var(m.arcs, within=pyo.NonNegativeReals)
    m.short = pyo.Var(m.stores, within=pyo.NonNegativeReals)
    m.left = pyo.Var(m.stores, within=pyo.NonNegativeReals)

    @m.Constraint(m.stores)
    def balance(m, i):
        received = sum(m.ship[j, i] - m.ship[i, j] for j in m.stores if j != i)
        return m.stock[i] + received + m.short[i] == m.demand[i] + m.left[i]

    m.cost = pyo.Objective(
        expr=STOCKING * sum(m.stock.values())
        + SHIPPING * sum(np.linalg.norm(places[i] - places[j]) * m.ship[i, j] for i, j in m.arcs)
        + SHORTAGE * sum(m.short.values())
    )
    return m


def decide(places: np.ndarray, history: np.ndarray) -> tuple[pyo.ConcreteModel, dict[str, list[float]]]:
    """The robust model, and the stock that each approach chooses."""
    solver, stocks = pyo.SolverFactory("odr_admm"), {}
    outlooks = {
        "nominal": None,
        "sample average": odr.WassersteinSet(history, radius=0),
        "robust": odr.MomentSet.from_samples(history, gamma1=0.1, gamma2=1.5, bounds=(0, None)),
    }
    for name, outlook in outlooks.items():
        m = deterministic(places, history.mean(axis=0))
        if outlook is not None:
            m.outlook = outlook
            pyo.TransformationFactory("dro.from_nominal").apply_to(
                m, uncertain=m.demand, moments=m.outlook, recourse=[m.ship, m.short, m.left]
            )
        pyo.assert_optimal_termination(solver.solve(m))
        stocks[name] = [stock.value for stock in m.stock.values()]
    return m, stocks


def compare(stores: int, history: int, seed: int) -> dict[str, np.ndarray]:
    """Each decision's cost on outcomes that none of them has seen."""
    rng = np.random.default_rng(seed)
    places, typical = rng.uniform(0, 10, (stores, 2)), rng.uniform(10, 30, stores)

    def draw(count: int) -> np.ndarray:
        """Skewed demand, which rises in all stores together."""
        return typical * np.exp(rng.normal(0, 0.3, (count, 1)) + rng.normal(0, 0.25, (count, stores)))

    m, stocks = decide(places, draw(history))
    fresh, costs = draw(FRESH_OUTCOMES), {}
    for name, stock in stocks.items():
        m.stock.set_values(dict(enumerate(stock)))
        costs[name] = m.dro.objective.simulate(fresh)
    return costs


def plot(costs: dict[str, np.ndarray], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for name, cost in costs.items():
        ax.ecdf(cost, complementary=True, label=f"{name} (mean {cost.mean():,.0f})")
    ax.set(xlabel="cost", ylabel="share of fresh outcomes that cost more", yscale="log", ylim=(0.005, 1.1))
    ax.set_xlim(right=max(np.quantile(cost, 0.995) for cost in costs.values()))
    ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("stores", 4), ("history", 12), ("seed", 0):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--plot", metavar="FILE", help="draw the costs there; needs Matplotlib")
    arguments = parser.parse_args()
    if arguments.stores < 1 or arguments.history < 2:
        parser.error("--stores must be at least 1, and --history at least 2")

    costs = compare(arguments.stores, arguments.history, arguments.seed)
    print("decision         mean cost  worst 5 %")
    for name, cost in costs.items():
        print(f"{name:15} {cost.mean():10.1f} {cost[cost >= np.quantile(cost, 0.95)].mean():10.1f}")
    if arguments.plot:
        plot(costs, arguments.plot)


if __name__ == "__main__":
    main()
