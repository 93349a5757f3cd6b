"""The AC power flow, against Cantelli's margins written by hand."""

import re
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import power_flow
from examples.power_flow import COVARIANCE, FARMS, GENERATORS, LINES
from tests.support.real_solvers import needs


def cost_by_hand(probability):
    m, safety = power_flow.network(), np.sqrt(probability / (1 - probability))
    m.rows = pyo.ConstraintList()
    for (i, j), factors in power_flow.shift_factors().items():
        slopes = [factors[farm] - sum(factors[bus] * m.share[bus] for bus in GENERATORS) for farm in FARMS]
        variance = sum(COVARIANCE[a, b] * slopes[a] * slopes[b] for a in (0, 1) for b in (0, 1))
        for end in (i, j), (j, i):
            m.rows.add(m.flow[end] + safety * pyo.sqrt(variance) <= LINES[i, j][2])
    for bus, (capacity, _, _) in GENERATORS.items():
        reserve = safety * np.sqrt(COVARIANCE.sum()) * m.share[bus]
        m.rows.add(m.output[bus] + reserve <= capacity)
        m.rows.add(m.output[bus] >= reserve)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    return pyo.value(m.cost)


@needs("ipopt")
def test_power_flow(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", "--probability", "0.97"])
    power_flow.main()
    text = capsys.readouterr().out
    assert text.startswith("locallyOptimal")
    cost = float(re.search(r"Cost an hour: ([\d.]+)", text)[1])
    assert cost == pytest.approx(cost_by_hand(0.97), abs=0.02) and cost > cost_by_hand(0.5) + 10
