import itertools

import cvxpy as cp
import numpy as np
import pytest

from examples import four_sets
from tests.support.sets import Case, least

SUBSETS = np.array(list(itertools.product([0, 1], repeat=3)))[1:]


def optimum(kind, history):
    """The shortage is the most by which some products exceed all the capacity that can serve them."""
    case, mean = Case(0, kind, "none", units=False, entries=3), history.mean(axis=0) / 100
    case.samples, case.radius, case.norm, case.gamma1, case.gamma2 = history / 100 - mean, 0.03, 1, 0, 1
    covariance = np.cov(case.samples.T)
    case.variance, case.root = np.diag(covariance), np.linalg.cholesky(covariance)
    case.low, case.high = -mean, np.full(3, np.inf)
    if kind == "range":
        case.low, case.high = case.samples.min(axis=0), case.samples.max(axis=0)
    own, shared = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    pieces = [(0.0, np.zeros(3))] + [(each @ (mean - own) - shared, each) for each in SUBSETS]
    shortage, rows = case.worst(pieces)
    return 100 * least(cp.Problem(cp.Minimize(4 * cp.sum(own) + 5 * shared + 20 * shortage), rows))


def test_each_plan_is_optimal_for_its_set():
    rng = np.random.default_rng(1)
    history, fresh = four_sets.draw(rng, 6), four_sets.draw(rng, 50)
    plans = four_sets.compare(history, fresh)
    for kind, plan in zip(["range", "variance", "covariance", "wasserstein"], plans.values(), strict=True):
        assert plan.promised == pytest.approx(optimum(kind, history), rel=1e-4)
    highest = history.max(axis=0)  # on ranges, every product's highest demand is covered
    costs = 4 * highest.sum() + 20 * np.maximum(fresh - highest, 0).sum(axis=1)
    assert plans["ranges"].costs == pytest.approx(costs, rel=1e-3)


def test_it_prints_and_draws(output, tmp_path):
    text = output(four_sets, f"--history 8 --plot {tmp_path / 'costs.png'}")
    assert [line.split()[0] for line in text.splitlines()[1:]] == [
        "ranges",
        "variances",
        "covariance",
        "samples",
    ]
    assert (tmp_path / "costs.png").stat().st_size > 5000
