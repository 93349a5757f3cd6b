"""Small models with a second stage, and closed forms for them."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support.portfolio import snapshot


def scarf(order, mean=100.0, variance=400.0):
    """The largest E[max(ξ − order, 0)] with that mean and variance."""
    return (np.hypot(np.sqrt(variance), order - mean) - (order - mean)) / 2


def shop(**moments):
    """An order `x`, a late purchase `y` and a demand; no term yet."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.demand = odr.MomentSet(**{"mean": [100], "covariance": [[400]], **moments})
    return m


def buy_later(**moments):
    """Order at 1, and buy what is short at 5. By Scarf's rule the best order is 115, for a cost of 140."""
    m = shop(**moments)
    m.meet = pyo.Constraint(expr=m.x + m.y >= m.demand.xi[0])
    m.cost = odr.WorstCaseExpectation(cost=m.x + 5 * m.y, recourse=m.y)
    m.objective = pyo.Objective(expr=m.cost.expr)
    return m


def assert_refused(model, message, action=None):
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=message):
        (action or pyo.SolverFactory("odr_admm").solve)(model)
    assert snapshot(model) == before
