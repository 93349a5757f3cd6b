"""How often a set calibrated at confidence 0.9 holds the true distribution: the table in docs/data.md."""

import numpy as np
import pyomo.environ as pyo
import scipy.linalg as la

import pyomo_odr as odr

TABLES = 1000  # simulated for each line of the result


def holds_truth(samples):
    """The truth has mean 0 and covariance I; the calibration does not depend on either."""
    m = pyo.ConcreteModel()
    m.set = odr.MomentSet.from_samples(samples, confidence=0.9)
    mean, covariance = m.set.mean, m.set.covariance
    second = la.eigh(np.eye(len(mean)) + np.outer(mean, mean), covariance, eigvals_only=True)[-1]
    return mean @ np.linalg.solve(covariance, mean) <= m.set.gamma1 and second <= m.set.gamma2


def main():
    rng = np.random.default_rng(0)
    draws = {
        "normal": rng.standard_normal,
        "Student's t, 5 degrees of freedom": lambda shape: rng.standard_t(5, shape) / np.sqrt(5 / 3),
    }
    normal, heavy = draws
    print("| Distribution | Rows | Columns | Held |\n|---|---|---|---|")
    for name, rows, columns in (normal, 200, 5), (heavy, 200, 5), (normal, 30, 5):
        held = np.mean([holds_truth(draws[name]((rows, columns))) for _ in range(TABLES)])
        print(f"| {name} | {rows} | {columns} | {100 * held:.1f} % |", flush=True)


if __name__ == "__main__":
    main()
