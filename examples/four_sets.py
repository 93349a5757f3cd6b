"""Buy capacity for three products under four kinds of knowledge, and try each plan on fresh outcomes.

Dedicated capacity is cheap. Flexible capacity costs more, but serves any product once demand is seen. The
products share a market, so one sells well when the others do not. Only two of the sets can know that.

    python examples/four_sets.py [--history 40] [--seed 0] [--plot costs.png]
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

DEDICATED, FLEXIBLE, SHORTAGE = 4, 5, 20  # a unit
PRODUCTS, FRESH_OUTCOMES = 3, 2000


class Plan(NamedTuple):
    dedicated: float
    flexible: float
    promised: float  # the worst expected cost in its set
    costs: np.ndarray  # on fresh outcomes


def draw(rng: np.random.Generator, count: int) -> np.ndarray:
    """A market of about 300, split at random."""
    return rng.normal(300, 20, (count, 1)) * rng.dirichlet([6, 5, 4], count)


def knowledge(history: np.ndarray) -> dict[str, Any]:
    mean, positive = history.mean(axis=0), (0, None)
    return {
        "ranges": odr.UncertaintySet(bounds=(history.min(axis=0), history.max(axis=0))),
        "variances": odr.MomentSet(mean=mean, variance=history.var(axis=0, ddof=1), bounds=positive),
        "covariance": odr.MomentSet.from_samples(history, bounds=positive),
        "samples": odr.WassersteinSet(history, radius=3, bounds=positive),
    }


def model(demand: Any) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.demand = demand
    m.dedicated = pyo.Var(range(PRODUCTS), within=pyo.NonNegativeReals)
    m.flexible = pyo.Var(within=pyo.NonNegativeReals)
    m.assigned = pyo.Var(range(PRODUCTS), within=pyo.NonNegativeReals)
    m.short = pyo.Var(range(PRODUCTS), within=pyo.NonNegativeReals)
    m.share_out = pyo.Constraint(expr=sum(m.assigned.values()) <= m.flexible)

    @m.Constraint(range(PRODUCTS))
    def meet(m, i):
        return m.dedicated[i] + m.assigned[i] + m.short[i] >= m.demand.xi[i]

    capacity = DEDICATED * sum(m.dedicated.values()) + FLEXIBLE * m.flexible
    m.cost = odr.WorstCaseExpectation(
        cost=capacity + SHORTAGE * sum(m.short.values()), recourse=[m.assigned, m.short]
    )
    m.objective = pyo.Objective(expr=m.cost.expr)
    return m


def compare(history: np.ndarray, fresh: np.ndarray) -> dict[str, Plan]:
    plans = {}
    for name, demand in knowledge(history).items():
        m = model(demand)
        results = pyo.SolverFactory("odr_admm").solve(m)
        pyo.assert_optimal_termination(results)
        dedicated = pyo.value(sum(m.dedicated.values()))
        plans[name] = Plan(dedicated, m.flexible.value, results.problem.upper_bound, m.cost.simulate(fresh))
    return plans


def plot(plans: dict[str, Plan], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    names, costs = list(plans), [plan.costs for plan in plans.values()]
    least, most = np.quantile(costs, [0, 0.99], axis=1)
    ax.barh(names, most - least, 0.4, least, color="lightsteelblue", label="cheapest 99 %")
    ax.plot(np.mean(costs, axis=1), names, "o", color="navy", label="mean of fresh outcomes")
    promised = [plan.promised for plan in plans.values()]
    ax.plot(promised, names, "|", color="firebrick", markersize=24, mew=2, label="worst mean in the set")
    ax.set(xlabel="cost", ylabel="what is known", xlim=(0.95 * least.min(), 1.03 * most.max()))
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False, markerscale=0.7, columnspacing=1)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in ("history", 40), ("seed", 0):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--plot", metavar="FILE", help="draw the costs there; needs Matplotlib")
    arguments = parser.parse_args()
    if arguments.history < 2:
        parser.error("--history must be at least 2")

    rng = np.random.default_rng(arguments.seed)
    plans = compare(draw(rng, arguments.history), draw(rng, FRESH_OUTCOMES))
    print("known       dedicated  flexible  worst mean  fresh mean")
    for name, plan in plans.items():
        capacity = f"{plan.dedicated:9.0f} {plan.flexible:9.0f}"
        print(f"{name:11} {capacity} {plan.promised:11.0f} {plan.costs.mean():11.0f}")
    if arguments.plot:
        plot(plans, arguments.plot)


if __name__ == "__main__":
    main()
