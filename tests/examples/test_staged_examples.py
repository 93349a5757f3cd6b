"""The examples with a second stage, against published figures and independent programs."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from examples import appointments, farmer, lot_sizing
from tests.support import cases, oracle
from tests.support.examples import ambiguity_of, figure
from tests.support.portfolio import assert_encloses, solved


def test_farmer(output):
    """Each crop's revenue is the lesser of two lines in its harvest, so the whole has eight pieces."""
    m = farmer.deterministic()
    farmer.make_robust(m)
    lines = [[(price, -200 * price) for price in (238, 170)], [(price, -240 * price) for price in (210, 150)]]
    chosen = np.array(list(itertools.product(*lines, [(36, 0), (10, 26 * 6000)]))) / 1000
    levels = np.c_[np.zeros((8, 3)), -chosen[:, :, 1].sum(axis=1)]
    slopes = [np.c_[-np.diag(prices), np.zeros(3)] for prices in chosen[:, :, 0]]
    risk = cases.Risk(ambiguity_of(m.weather), levels, slopes)
    case = cases.Case([risk], np.zeros(3), cost=[0.15, 0.23, 0.26], inequalities=[[-1, -1, -1, 500]])
    assert_encloses(solved(m), -1000 * oracle.full_sdp(case))
    text = output(farmer)
    assert figure("Profit at the mean yields", text) == 118_600  # as Birge and Louveaux give it
    assert figure("profit of that plan", text) < figure("profit of the robust plan", text)


def test_appointments(output):
    """For two patients, the delays a = ξ₁ − x₁ and b = ξ₂ − x₂ cost the largest of 0, a, 2b and 3a + 2b."""
    rng = np.random.default_rng(0)
    minutes = rng.uniform(30, 60, 2)
    deviation = minutes * rng.uniform(0.1, 0.3, 2)
    rates = np.array([[0, 0], [1, 0], [0, 2], [3, 2]])
    ambiguity = cases.Ambiguity(minutes, np.diag(deviation**2))
    risk = cases.Risk(
        ambiguity, np.c_[-rates, np.zeros(4)], [np.c_[np.zeros((2, 2)), rate] for rate in rates]
    )
    day = minutes.sum() + 0.5 * np.linalg.norm(deviation)
    optimum = oracle.full_sdp(cases.Case([risk], np.zeros(2), inequalities=[[-1, -1, day]]))
    assert f"at most {optimum:.2f} minutes" in output(appointments, "--patients 2")


def test_lot_sizing(output, tmp_path):
    """With two stores, one linear program finds the sample average's stock."""
    history = np.array([[10, 30], [25, 12], [18, 22], [40, 35], [15, 9], [22, 28], [12, 14]], float)
    m, stocks = lot_sizing.decide(np.array([[0, 0], [0, 4.0]]), history)
    count = len(history)
    later = np.kron(np.eye(count), [[1, -1, 1, 0], [-1, 1, 0, 1]])
    costs = np.r_[10, 10, np.tile([6, 6, 60, 60], count) / count]
    best = linprog(costs, -np.c_[np.tile(np.eye(2), (count, 1)), later], -history.ravel())
    m.stock.set_values(dict(enumerate(stocks["sample average"])))
    assert m.dro.objective.simulate(history).mean() == pytest.approx(best.fun, rel=1e-4)
    assert stocks["nominal"] == pytest.approx(history.mean(axis=0), abs=1e-3)

    text = output(lot_sizing, f"--stores 2 --plot {tmp_path / 'costs.png'}")
    assert (tmp_path / "costs.png").stat().st_size > 5000
    assert [line[:15].strip() for line in text.splitlines()[1:]] == list(stocks)
