"""What a Wasserstein set calibrated at confidence 0.9 covers: the table in docs/sets.md."""

import argparse
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import pyomo_odr as odr
from pyomo_odr.backends.program import Array

DRAWS = 4000  # that stand for the true distribution


def distance(samples: Array, truth: Array) -> float:
    """In the 1-norm: exact on a line, and otherwise the best value that L-BFGS finds of the dual."""
    count = len(samples)
    if samples.shape[1] == 1:
        return float(np.abs(np.sort(truth[:, 0]).reshape(count, -1) - np.sort(samples, axis=0)).mean())
    costs = cdist(truth, samples, "cityblock")

    def negated_dual(prices: Array) -> tuple[float, Array]:
        nearest = (costs - prices).argmin(axis=1)
        value = prices.mean() + (costs[np.arange(len(truth)), nearest] - prices[nearest]).mean()
        return -value, np.bincount(nearest, minlength=count) / len(truth) - 1 / count

    return -minimize(negated_dual, np.zeros(count), jac=True, method="L-BFGS-B", options={"ftol": 1e-5}).fun


def trial(draw: Callable[..., Array], rows: int, columns: int) -> tuple[float, float, float]:
    """The radius, the truth's distance, and the least radius that covers the mean of max(Σξ, 0)."""
    samples, truth = draw((rows, columns)), draw((DRAWS if columns > 1 else 20 * DRAWS, columns))
    m = pyo.ConcreteModel()
    m.set = odr.WassersteinSet.from_samples(samples, confidence=0.9)
    seen, true = (np.maximum(each.sum(axis=1), 0).mean() for each in (samples, truth))
    return m.set.radius, distance(samples, truth), true - seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=100, help="simulated for each line")
    tables, rng = parser.parse_args().tables, np.random.default_rng(0)
    draws = {
        "normal": rng.standard_normal,
        "Student's t, 5 degrees of freedom": lambda shape: rng.standard_t(5, shape) / np.sqrt(5 / 3),
    }
    normal, heavy = draws
    print("| Distribution | Rows | Columns | Held | Median radius | One cost needs |\n" + "|---" * 6 + "|")
    for name, rows, columns in (
        (normal, 100, 1),
        (heavy, 100, 1),
        (normal, 100, 3),
        (heavy, 40, 3),
        (normal, 100, 10),
    ):
        radii, distances, needed = np.array([trial(draws[name], rows, columns) for _ in range(tables)]).T
        held, enough = 100 * np.mean(distances <= radii), np.quantile(needed, 0.9)
        print(f"| {name} | {rows} | {columns} | {held:.0f} % | {np.median(radii):.2f} | {enough:.2f} |")


if __name__ == "__main__":
    main()
