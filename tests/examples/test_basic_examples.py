"""The example models, at small sizes, against independent answers."""

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import cvar, dispatch, newsvendor, production_transportation
from tests.support import cases, oracle
from tests.support.examples import ambiguity_of, figure
from tests.support.portfolio import assert_encloses, solved


def test_newsvendor(output):
    demand = ambiguity_of(newsvendor.build(6, 0).demand)
    cost = 0.1 * np.arange(5, 11)
    levels = np.c_[[-0.5 * cost, 0.5 * cost], [0, 0]]
    slopes = [np.zeros((6, 7)), np.c_[np.zeros((6, 6)), -cost]]
    profit = -oracle.full_sdp(cases.Case([cases.Risk(demand, levels, slopes)], np.zeros(6)))
    text = output(newsvendor, "--products 6")
    assert figure("Guaranteed expected profit", text) == pytest.approx(profit, abs=0.007)


def test_cvar(output):
    assert figure("Least worst-case CVaR", output(cvar)) == 5.0214


def test_production_transportation(output):
    """With one plant every shipment is its customer's demand, so only the worst case is left to find."""
    model = production_transportation.build(1, 4, 3, 0)
    demand = np.array([pyo.value(model.received[j].upper) for j in model.customers])
    rate = ambiguity_of(model.rate)
    top = demand.sum() * rate.mean.mean()
    left, right = np.linspace(0, top, 4)[:-1], np.linspace(0, top, 4)[1:]
    slopes = [factor * demand[:, None] for factor in 1 + (left + right) / top]
    freight = oracle.risk_value(cases.Risk(rate, -(left * right / top)[:, None], slopes), [])
    assert_encloses(solved(model), model.unit_cost[1] * demand.sum() + freight)
    text = output(production_transportation, "--plants 2 --customers 4 --pieces 3")
    parts = figure("Production", text) + figure("disutility of freight", text)
    assert figure("Total cost", text) == pytest.approx(parts, abs=2e-5)


def test_dispatch(output):
    """At 80 % the support is out of reach, so the reserve is two standard deviations of all wind."""
    lines = output(dispatch, "--hours 3 --farms 2").splitlines()
    costs, reserves = np.array([line.replace(",", "").split()[1:] for line in lines[1:5]], float).T
    assert reserves[0] == pytest.approx(2 * 22.5 * np.sqrt(2 + 2 * 0.3), rel=0.02)
    assert (np.diff(costs) > 0).all() and (np.diff(reserves) > 0).all()
    load, *supply, _ = np.array([line.split()[1:] for line in lines[-3:]], float).T
    assert sum(supply) == pytest.approx(load, abs=0.2)
