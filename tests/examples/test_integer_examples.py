"""The examples with binary variables, at small sizes, against enumeration."""

import itertools
import re
import sys

import numpy as np
import pyomo.environ as pyo
import pytest

from examples import few_assets, plant_location
from tests.support.cases import Ambiguity
from tests.support.integers import best_pair


def printed(example, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", *arguments.split()])
    example.main()
    return capsys.readouterr().out


def figure(label, text):
    return float(re.search(rf"{label}: ([\d.]+)", text)[1])


def test_few_assets(monkeypatch, capsys):
    text = printed(few_assets, "--assets 8 --most 2", monkeypatch, capsys)
    optimum = best_pair(Ambiguity(*few_assets.market(8, 0), 0.02, 1.5))
    assert figure("at most 2 assets", text) == pytest.approx(optimum, rel=1.3e-4)
    assert figure("no limit", text) < figure("has less than", text)
    assert np.array(re.findall(r"([\d.]+)%", text), float).sum() == pytest.approx(100, abs=0.11)


def test_plant_location(monkeypatch, capsys):
    text = printed(plant_location, "--sites 3 --customers 4 --pieces 2", monkeypatch, capsys)
    model, costs = plant_location.build(3, 4, 2, 0), {}
    for choice in itertools.product((0, 1), repeat=3):
        for site, is_open in zip(model.sites, choice, strict=True):
            model.open[site].fix(is_open)
        costs[choice] = pyo.SolverFactory("odr_admm").solve(model).problem.upper_bound
    best = min(costs, key=costs.get)
    assert figure("Total cost", text) == pytest.approx(costs[best], rel=2e-4)
    assert [line.endswith("closed") for line in text.splitlines()[-3:]] == [not site for site in best]
