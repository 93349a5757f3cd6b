"""Give each patient a slot, when a visit that runs over makes every later patient wait.

The waits are nested maxima, so the model needs no recourse variable. Beyond a few patients the gap stays
open: the schedule is then safe, and the lower bound says how much better any other could be.

    python examples/appointments.py [--patients 5] [--seed 0]
"""

import argparse

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr

OVERTIME = 2  # a minute of it costs as much as two of waiting


def deterministic(minutes: np.ndarray, day: float) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.patients = pyo.RangeSet(len(minutes))
    m.visit = pyo.Param(m.patients, initialize=dict(enumerate(minutes, 1)), mutable=True)
    m.slot = pyo.Var(m.patients, within=pyo.NonNegativeReals)
    m.day = pyo.Constraint(expr=sum(m.slot.values()) <= day)

    @m.Expression(m.patients)
    def delay(m, i):
        """How late the doctor is after patient i."""
        return odr.maximum(0, (m.delay[i - 1] if i > 1 else 0) + m.visit[i] - m.slot[i])

    last = m.patients.last()
    m.cost = pyo.Objective(expr=sum(m.delay[i] for i in m.patients if i < last) + OVERTIME * m.delay[last])
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--patients", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.patients < 1:
        parser.error("--patients must be at least 1")

    rng = np.random.default_rng(arguments.seed)
    minutes = rng.uniform(30, 60, arguments.patients)
    deviation = minutes * rng.uniform(0.1, 0.3, len(minutes))
    m = deterministic(minutes, day=minutes.sum() + 0.5 * np.linalg.norm(deviation))

    m.clinic = odr.MomentSet(mean=m.visit, covariance=np.diag(deviation**2))
    pyo.TransformationFactory("dro.from_nominal").apply_to(m, uncertain=m.visit, moments=m.clinic)
    results = pyo.SolverFactory("odr_admm").solve(m)
    pyo.assert_optimal_termination(results)

    print(f"The worst expected cost is at most {results.problem.upper_bound:.2f} minutes.")
    print(f"No schedule has less than {results.problem.lower_bound:.2f}.")
    normal = m.dro.objective.simulate(rng.normal(minutes, deviation, (2000, len(minutes))))
    print(f"If visits are normal, this one averages {normal.mean():.2f}.\n")
    print("patient  mean visit  deviation   slot")
    for i in m.patients:
        print(f"{i:7} {minutes[i - 1]:11.1f} {deviation[i - 1]:10.1f} {m.slot[i].value:6.1f}")


if __name__ == "__main__":
    main()
