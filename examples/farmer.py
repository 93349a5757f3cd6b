"""Plant wheat, corn and beets before the yields are known, then buy and sell what the harvest calls for.

The data is that of the farmer in Birge and Louveaux's "Introduction to Stochastic Programming". The model
is the deterministic one, and two statements make it robust.

    python examples/farmer.py
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

YIELD = {"wheat": 2.5, "corn": 3.0, "beets": 20.0}  # tons an acre
PLANTING = {"wheat": 150, "corn": 230, "beets": 260}
FEED = {"wheat": 200, "corn": 240, "beets": 0}
BUYING = {"wheat": 238, "corn": 210}
SELLING = {"wheat": 170, "corn": 150, "beets": 36}
ACRES, BEET_QUOTA, PRICE_BEYOND_QUOTA = 500, 6000, 10


def deterministic() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.crops = pyo.Set(initialize=list(YIELD))
    m.crop_yield = pyo.Param(m.crops, initialize=YIELD, mutable=True)
    m.acres = pyo.Var(m.crops, within=pyo.NonNegativeReals)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= ACRES)

    m.buy = pyo.Var(list(BUYING), within=pyo.NonNegativeReals)
    m.sell = pyo.Var(m.crops, within=pyo.NonNegativeReals)
    m.sell["beets"].setub(BEET_QUOTA)
    m.dump = pyo.Var(within=pyo.NonNegativeReals)

    @m.Constraint(m.crops)
    def feed(m, crop):
        traded = m.buy[crop] - m.sell[crop] if crop in BUYING else -m.sell[crop] - m.dump
        return m.crop_yield[crop] * m.acres[crop] + traded >= FEED[crop]

    m.profit = pyo.Objective(
        expr=sum(SELLING[crop] * m.sell[crop] - PLANTING[crop] * m.acres[crop] for crop in m.crops)
        + PRICE_BEYOND_QUOTA * m.dump
        - sum(BUYING[crop] * m.buy[crop] for crop in BUYING),
        sense=pyo.maximize,
    )
    return m


def make_robust(m: pyo.ConcreteModel) -> None:
    """Yields vary by 16 %, mostly together, and stay within half of their mean."""
    mean = np.array(list(YIELD.values()))
    covariance = (0.6 + 0.4 * np.eye(3)) * np.outer(0.16 * mean, 0.16 * mean)
    m.weather = odr.MomentSet(mean=m.crop_yield, covariance=covariance, bounds=(0.5 * mean, 1.5 * mean))
    pyo.TransformationFactory("dro.from_nominal").apply_to(
        m, uncertain=m.crop_yield, moments=m.weather, recourse=[m.buy, m.sell, m.dump]
    )


def main() -> None:
    m, solver = deterministic(), pyo.SolverFactory("odr_admm")
    pyo.assert_optimal_termination(solver.solve(m))
    nominal = {crop: m.acres[crop].value for crop in m.crops}
    print(f"Profit at the mean yields: {pyo.value(m.profit):,.0f}")

    make_robust(m)
    promised = m.dro.objective.worst_case().value
    print(f"The worst expected profit of that plan: {promised:,.0f}")
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    print(f"The worst expected profit of the robust plan: {results.problem.lower_bound:,.0f}\n")

    print("crop   nominal acres  robust acres")
    for crop in m.crops:
        print(f"{crop:6} {nominal[crop]:13.1f} {m.acres[crop].value:13.1f}")

    profit = m.dro.objective.respond({crop: 0.7 * mean for crop, mean in YIELD.items()})
    print(
        f"\nIf every yield falls by 30 %, buy {m.buy['corn'].value:.0f} tons of corn and make {profit:,.0f}."
    )


if __name__ == "__main__":
    main()
