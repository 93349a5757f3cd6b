"""Dispatch an AC network so that its lines and generators can take the wind's forecast error.

The power flow equations are not convex, so odr_admm drives Ipopt, which must be on the PATH. The generators
share the error, and it spreads over the lines as in the linear (DC) approximation. Each limit then has a
chance constraint, whose flow at the forecast is the exact, nonlinear one.

    python examples/power_flow.py [--probability 0.95]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

# A made-up network of five buses, per unit on 100 MVA. Bus 0 is the reference.
BUSES = range(5)
LINES = {  # resistance, reactance, rating
    (0, 1): (0.010, 0.06, 1.3),
    (0, 2): (0.020, 0.12, 1.0),
    (1, 2): (0.015, 0.09, 1.0),
    (1, 3): (0.020, 0.10, 1.0),
    (2, 4): (0.010, 0.08, 1.0),
    (3, 4): (0.015, 0.07, 1.2),
}
LOADS = {1: (0.9, 0.3), 2: (1.2, 0.4), 4: (1.1, 0.3)}  # active, reactive
GENERATORS = {0: (2.5, 1800, 200), 3: (1.5, 3000, 400)}  # capacity, linear cost, quadratic cost
FARMS = {2: 0.4, 4: 0.3}  # forecast output
COVARIANCE = np.array([[0.0064, 0.0024], [0.0024, 0.0036]])  # of the forecast errors


def shift_factors() -> dict[tuple[int, int], np.ndarray]:
    """For each line, the flow that a unit injected at each bus and taken at bus 0 adds."""
    incidence = np.array([np.eye(len(BUSES))[i] - np.eye(len(BUSES))[j] for i, j in LINES])[:, 1:]
    weighted = incidence / np.array([[reactance] for _, reactance, _ in LINES.values()])
    factors = weighted @ np.linalg.inv(incidence.T @ weighted)
    return dict(zip(LINES, np.pad(factors, ((0, 0), (1, 0))), strict=True))


def network() -> pyo.ConcreteModel:
    """The power flow at the forecast, with no limit on the lines yet."""
    m = pyo.ConcreteModel()
    m.voltage = pyo.Var(BUSES, bounds=(0.95, 1.05), initialize=1)
    m.angle = pyo.Var(BUSES, initialize=0)
    m.angle[0].fix()
    m.output = pyo.Var(GENERATORS, bounds=lambda _, bus: (0, GENERATORS[bus][0]))
    m.reactive = pyo.Var(GENERATORS, bounds=(-1, 1))
    m.share = pyo.Var(GENERATORS, bounds=(0, 1))
    m.shared = pyo.Constraint(expr=sum(m.share.values()) == 1)
    m.ends = pyo.Set(initialize=[*LINES, *((j, i) for i, j in LINES)])

    def power(m, i, j):
        """The active and the reactive power that leave bus i for bus j."""
        admittance = 1 / complex(*(LINES.get((i, j)) or LINES[j, i])[:2])
        both, angle = m.voltage[i] * m.voltage[j], m.angle[i] - m.angle[j]
        real, imaginary = m.voltage[i] ** 2 - both * pyo.cos(angle), -both * pyo.sin(angle)
        g, b = admittance.real, admittance.imag
        return g * real + b * imaginary, g * imaginary - b * real

    m.flow = pyo.Expression(m.ends, rule=lambda m, i, j: power(m, i, j)[0])

    @m.Constraint(BUSES)
    def active_balance(m, bus):
        supply = (m.output[bus] if bus in GENERATORS else 0) + FARMS.get(bus, 0)
        return supply - LOADS.get(bus, (0, 0))[0] == sum(m.flow[i, j] for i, j in m.ends if i == bus)

    @m.Constraint(BUSES)
    def reactive_balance(m, bus):
        supply = m.reactive[bus] if bus in GENERATORS else 0
        return supply - LOADS.get(bus, (0, 0))[1] == sum(power(m, i, j)[1] for i, j in m.ends if i == bus)

    costs = (a * m.output[bus] + b * m.output[bus] ** 2 for bus, (_, a, b) in GENERATORS.items())
    m.cost = pyo.Objective(expr=sum(costs))
    return m


def build(probability: float) -> pyo.ConcreteModel:
    m, factors = network(), shift_factors()
    m.error = odr.MomentSet(over=list(FARMS), mean=[0, 0], covariance=COVARIANCE)
    total = sum(m.error.xi.values())
    change = {**m.error.xi, **{bus: -m.share[bus] * total for bus in GENERATORS}}  # in each bus's injection

    def within_rating(m, i, j):
        line, sign = ((i, j), 1) if (i, j) in LINES else ((j, i), -1)
        return m.flow[i, j] + sign * sum(factors[line][bus] * change[bus] for bus in change) <= LINES[line][2]

    m.line = odr.ChanceConstraint(m.ends, rule=within_rating, probability=probability)
    m.headroom = odr.ChanceConstraint(
        GENERATORS,
        rule=lambda m, bus: m.output[bus] + change[bus] <= GENERATORS[bus][0],
        probability=probability,
    )
    m.footroom = odr.ChanceConstraint(
        GENERATORS, rule=lambda m, bus: m.output[bus] + change[bus] >= 0, probability=probability
    )
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--probability", type=float, default=0.95)
    m = build(parser.parse_args().probability)
    results = pyo.SolverFactory("odr_admm").solve(m, solver="ipopt")
    print(f"{results.solver.termination_condition}: {results.solver.message}")
    if not pyo.check_optimal_termination(results):
        return
    print(f"Cost an hour: {pyo.value(m.cost):.2f}")
    for bus in GENERATORS:
        output, share = m.output[bus].value, m.share[bus].value
        print(f"Bus {bus} makes {100 * output:.1f} MW, and takes {share:.0%} of the error")
    for line in LINES:
        flow = pyo.value(m.flow[line])
        spare = -max(m.line[end].worst_case().value for end in (line, line[::-1]))
        print(f"Line {line} carries {100 * flow:6.1f} MW, and has {100 * spare:5.1f} to spare in a bad hour")


if __name__ == "__main__":
    main()
