"""Schedule generators for a day so that each hour's load is covered, whatever the wind's distribution.

Each hour has a chance constraint: the schedule, the reserve and the wind must cover the load with a given
probability. The script solves again for several probabilities, to show what reliability costs.

    python examples/dispatch.py [--hours 24] [--farms 3]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

# MW, MW an hour, cost per MWh, cost per MW² and hour, cost per MW of reserve
UNITS = {
    "coal": {"capacity": 400, "ramp": 60, "linear": 20, "quadratic": 0.02, "reserve": 12},
    "gas": {"capacity": 350, "ramp": 150, "linear": 35, "quadratic": 0.04, "reserve": 6},
    "peaker": {"capacity": 300, "ramp": 300, "linear": 80, "quadratic": 0.05, "reserve": 3},
}
WIND_CAPACITY = 450  # MW, shared equally among the farms


def build(hours: int, farms: int) -> pyo.ConcreteModel:
    clock = np.arange(hours)
    load = 650 - 170 * np.cos(2 * np.pi * (clock - 4) / 24)
    size = WIND_CAPACITY / farms
    forecast = size * (0.5 + 0.12 * np.cos(2 * np.pi * clock / 24))
    # Errors persist from hour to hour, and the farms share part of theirs.
    in_time, in_space = 0.8 ** abs(clock[:, None] - clock), 0.3 + 0.7 * np.eye(farms)

    m = pyo.ConcreteModel()
    m.hours, m.farms = pyo.RangeSet(0, hours - 1), pyo.RangeSet(farms)
    m.units = pyo.Set(initialize=list(UNITS))
    m.demand = pyo.Param(m.hours, initialize=lambda _, t: load[t])
    m.reliability = pyo.Param(initialize=0.95, mutable=True)
    m.output = pyo.Var(m.hours, m.units, within=pyo.NonNegativeReals)
    m.reserve = pyo.Var(m.hours, m.units, bounds=lambda _, t, u: (0, UNITS[u]["ramp"]))
    m.wind = odr.MomentSet(
        over=m.hours * m.farms,
        mean=np.repeat(forecast, farms),
        covariance=(0.1 * size) ** 2 * np.kron(in_time, in_space),
        bounds=(0, size),
    )

    @m.Constraint(m.hours)
    def balance(m, t):
        return sum(m.output[t, :]) + farms * forecast[t] == m.demand[t]

    @m.Constraint(m.hours, m.units)
    def capacity(m, t, u):
        return m.output[t, u] + m.reserve[t, u] <= UNITS[u]["capacity"]

    @m.Constraint(m.hours, m.units)
    def ramp(m, t, u):
        if t == 0:
            return pyo.Constraint.Skip
        return -UNITS[u]["ramp"], m.output[t, u] - m.output[t - 1, u], UNITS[u]["ramp"]

    def covered(m, t):
        return sum(m.output[t, :]) + sum(m.reserve[t, :]) + sum(m.wind.xi[t, :]) >= m.demand[t]

    m.covered = odr.ChanceConstraint(m.hours, rule=covered, probability=m.reliability)
    m.cost = pyo.Objective(
        expr=sum(
            unit["linear"] * m.output[t, u]
            + unit["quadratic"] * m.output[t, u] ** 2
            + unit["reserve"] * m.reserve[t, u]
            for t in m.hours
            for u, unit in UNITS.items()
        )
    )
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--farms", type=int, default=3)
    arguments = parser.parse_args()
    if min(arguments.hours, arguments.farms) < 1:
        parser.error("--hours and --farms must be at least 1")

    m, solver = build(arguments.hours, arguments.farms), pyo.SolverFactory("odr_admm")
    print("reliability        cost  mean reserve (MW)")
    for reliability in 0.8, 0.9, 0.95, 0.99:
        m.reliability = reliability
        pyo.assert_optimal_termination(solver.solve(m))
        reserve = pyo.value(sum(m.reserve.values())) / len(m.hours)
        print(f"{reliability:11.0%}  {pyo.value(m.cost):10,.0f}  {reserve:17.1f}")

    print(f"\nThe schedule at {reliability:.0%}, in MW")
    print("hour" + "".join(f"{name:>9}" for name in ["load", "wind", *UNITS, "reserve"]))
    for t in m.hours:
        # The value of xi is its mean.
        row = [m.demand[t], sum(m.wind.xi[t, :]), *m.output[t, :], sum(m.reserve[t, :])]
        print(f"{t:4}" + "".join(f"{pyo.value(entry):9.1f}" for entry in row))


if __name__ == "__main__":
    main()
