"""The figures that Jiang, Cheng, Pan and Shen published."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.io

from tests.support import cases
from tests.transforms import support
from tests.transforms.support import bounds, ending, optimum, solve, transformed

INSTANCES = Path(__file__).parents[3] / "shared" / "data" / "newsvendor"
AUTHORS_ADMM = {  # their lower and upper bounds at dimension 2
    "100-1": (-1286.55129, -1272.90662),
    "100-2": (-1273.94637, -1247.32132),
    "200-1": (-5025.01218, -4942.43963),
    "200-2": (-4905.68709, -4826.52654),
    "400-1": (-21073.11173, -20609.54010),
}
needs_instances = pytest.mark.skipif(not INSTANCES.is_dir(), reason="the authors' instances are absent")


def authors_newsvendor(name):
    stored = scipy.io.loadmat(INSTANCES / f"{name}.mat")
    mean, cost, price, salvage, limits = (stored[key].ravel() for key in ("mu", "c", "v", "g", "b"))
    ambiguity = cases.Ambiguity(mean, stored["ZIGMA"], 1.0, 2.0, rows=stored["A"], limits=limits)
    slopes = np.zeros((2, len(mean), len(mean) + 1))
    slopes[1, :, -1] = salvage - price
    levels = np.c_[[cost - price, cost - salvage], np.zeros(2)]
    return cases.as_model(cases.Case([cases.Risk(ambiguity, levels, list(slopes))], np.zeros(len(mean))))


@pytest.mark.parametrize("form", ["full_sdp", "compact_sdp"])
def test_example_1(form):
    model = transformed(cases.as_model(cases.example1()), form)
    results = solve(model, "odr_conic")
    assert ending(results) == "optimal"
    assert bounds(results) == pytest.approx((5.02144, 5.02144), abs=1e-5)
    assert support.decision(model)[:3] == pytest.approx([0.7195, 0.1354, 0.1452], abs=2e-4)


@pytest.mark.parametrize(("position", "expected"), [(0, 1.78773), (1, 1.29993), (2, 1.91536)])
def test_example_1_on_a_single_eigenvector(position, expected):
    case = cases.example1()
    vector = support.principal_directions(case.risks[0].ambiguity, 3)[:, [position]]
    value = optimum(cases.as_model(case), "odr_lower", "odr_conic", directions=vector)
    assert value == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("form", ["odr_lower", "odr_upper"])
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_one_optimised_direction_solves_example_1(form, method):
    model = transformed(cases.as_model(cases.example1()), form, dimension=1, directions="pca")
    assert ending(solve(model, method=method)) == "optimal"
    assert pyo.value(model.objective) == pytest.approx(5.02144, rel=1e-4)


def test_example_2_loses_its_optimum_at_the_papers_directions():
    model = cases.as_model(support.example2())
    v = [[0.7071, -0.5774, -0.1543], [0, 0.5774, -0.3086], [0, 0, 0.9258], [0.7071, 0.5774, 0.1543]]
    lower = transformed(model, "odr_lower", directions=v)
    assert bounds(solve(lower, "odr_conic")) == pytest.approx((5.1139, 5.1139), abs=6e-4)
    assert pyo.value(lower.objective) == pytest.approx(5.1139, abs=1e-4)
    assert lower.x[1].value == pytest.approx(-7)
    for form, solver in ("full_sdp", "odr_conic"), ("compact_sdp", "odr_admm"), ("odr_upper", "odr_admm"):
        assert optimum(model, form, solver) == pytest.approx(5.9882, abs=1e-4)


@needs_instances
@pytest.mark.parametrize(("form", "expected"), [("pca_lower", -1340.38570), ("pca_upper", -543.04292)])
def test_the_authors_pca_bounds(form, expected):
    assert optimum(authors_newsvendor("100-1"), form, dimension=2) == pytest.approx(expected, rel=1e-6)


@needs_instances
@pytest.mark.parametrize("name", AUTHORS_ADMM)
def test_admm_alone_gives_an_interval_no_wider_than_the_authors(name):
    model, (their_lower, their_upper) = authors_newsvendor(name), AUTHORS_ADMM[name]
    values = {}
    for form in "odr_lower", "odr_lower_revisited", "odr_upper":
        small = transformed(model, form, dimension=2, directions="pca")
        lower, upper = bounds(solve(small, method="admm"))
        assert their_lower <= upper and lower <= their_upper and upper - lower <= their_upper - their_lower
        values[form] = pyo.value(small.objective)
    for form in "odr_lower", "odr_lower_revisited":
        assert -1e-6 <= (values["odr_upper"] - values[form]) / abs(their_lower) <= 2e-4
