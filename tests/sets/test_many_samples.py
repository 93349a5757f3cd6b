"""Wasserstein sets with many samples: pooling them, sharing their multipliers, and choosing a radius."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import pyomo_odr as odr
from benchmarks.sets import Wasserstein
from pyomo_odr.core.methods import transport
from pyomo_odr.core.methods.direct import Direct
from tests.sets.test_generated_sets import check
from tests.support.portfolio import assert_encloses, solved
from tests.support.sets import Case, cvar


@pytest.fixture
def eagerly(monkeypatch):
    """Pool even a few samples, and leave no other method to make up for it."""
    for name in "_FEWEST_SLOPES", "_FEWEST_POOLED_SLOPES", "_FEWEST_POOLED", "_FEWEST_ALONE":
        monkeypatch.setattr(transport, name, 1)
    monkeypatch.setattr(Direct, "steps", lambda self, ledger: iter(()))


@pytest.mark.parametrize("box, norm", [(None, 1), (0.06, 1), (0.06, 2), (0.06, math.inf)])
def test_a_portfolio_against_cvxpy(eagerly, box, norm):
    case = Wasserstein(0, 6, 200, box, norm, 0.001)
    assert_encloses(solved(case.model()), case.by_hand(), slack=1e-7)


def test_many_pieces_in_other_units(eagerly):
    case = Case(3, "wasserstein", "box", samples=40, entries=2)
    case.integer, case.radius = False, 0.05
    check(case)


def test_a_limit_on_many_samples_meets_the_closed_form():
    samples = np.random.default_rng(0).normal(1, 1, (6000, 10))
    m = pyo.ConcreteModel()
    m.set, m.x = odr.WassersteinSet(samples, radius=0.01, norm=2), pyo.Var()
    m.limit = odr.ChanceConstraint(expr=m.x * sum(m.set.xi.values()) <= 1, probability=0.9)
    m.total = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert_encloses(solved(m), 1 / (cvar(samples.sum(axis=1), 0.1) + 0.01 * math.sqrt(10) / 0.1))


def test_the_radius_reaches_the_truth_but_not_far_beyond():
    """The truth is 1,000 further rows, and its distance that of a matching."""
    rng = np.random.default_rng(0)
    for columns in 1, 10:
        samples, truth = rng.normal(size=(50, columns)), rng.normal(size=(1000, columns))
        m = pyo.ConcreteModel()
        m.set = odr.WassersteinSet.from_samples(samples, confidence=0.95)
        m.same = odr.WassersteinSet.from_samples(1000 * samples + 7, confidence=0.95)
        m.less = odr.WassersteinSet.from_samples(samples, confidence=0.5)
        costs = np.repeat(cdist(samples, truth, "cityblock"), 20, axis=0)
        distance = costs[linear_sum_assignment(costs)].mean()
        assert distance < m.set.radius < (4 if columns == 1 else 1.2) * distance
        assert m.same.radius == pytest.approx(1000 * m.set.radius) and m.less.radius < m.set.radius
