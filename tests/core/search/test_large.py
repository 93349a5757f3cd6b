"""Sizes beyond a full SDP, against closed forms, published optima and the distributions that prove them."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.io
import scipy.sparse as sp

import pyomo_odr as odr
from benchmarks.families import FAMILIES
from pyomo_odr.core.methods.interior.partition import Partition
from tests.support import cases, oracle

DATA = Path(__file__).parents[4] / "shared" / "data"
outside = pytest.mark.skipif(not DATA.exists(), reason="the outside data is absent")


def assert_meets(model, low, high, **options):
    """The optimum lies between two figures, which are rounded outwards."""
    results = pyo.SolverFactory("odr_admm").solve(model, **options)
    pyo.assert_optimal_termination(results)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert lower <= high and low <= upper and 0 <= upper - lower <= 1e-4 * abs(upper)
    return results


@pytest.fixture
def interior_alone(only_methods, monkeypatch):
    only_methods("interior")
    monkeypatch.setattr("pyomo_odr.bridge.extract.suits_batch", lambda problem: False)


# From the full SDP, or from another implementation of the subspace search.
SEEDED = [
    ("newsvendor", (20,), -63.855525, -63.855515),
    ("newsvendor", (400,), -20841.755, -20841.745),
    ("portfolio", (30,), 0.1791565, 0.1791575),
    ("portfolio", (400,), 0.1042345, 0.1042415),
    ("random_pieces", (200, 5), 46.10805, 46.11185),
    ("transport", (3, 8, 5), 1.8978045, 1.8978060),
    ("transport", (8, 25, 5), 6.453435, 6.454025),
    ("utility", (500, 100), 0.9859345, 0.9859355),
]


@pytest.mark.parametrize("method", ["auto", "subspace"])
@pytest.mark.parametrize("family, sizes, low, high", SEEDED, ids=[f"{row[0]}{row[1]}" for row in SEEDED])
def test_the_benchmark_families(family, sizes, low, high, method):
    assert_meets(FAMILIES[family](*sizes, seed=0).model()[0], low, high, method=method)


@pytest.mark.parametrize("sparse", [False, True])
def test_many_pieces_by_either_factorisation(sparse, interior_alone, monkeypatch):
    monkeypatch.setattr(Partition, "sparse", sparse)
    results = assert_meets(FAMILIES["transport"](4, 25, 15, seed=0).model()[0], 2.8172285, 2.8172295)
    assert len(results.solver.history) < 30


def covariances():
    rng = np.random.default_rng(0)
    loadings, specific = rng.normal(size=(150, 4)), rng.uniform(0.1, 1, 150)
    table = rng.normal(size=(160, 40)) @ rng.normal(size=(40, 150)) / 6 + rng.normal(size=(160, 150))
    factor = loadings @ loadings.T + np.diag(specific)
    yield pytest.param(odr.FactorCovariance(loadings, specific), factor, id="factors")
    yield pytest.param(factor, factor, id="hidden factors")
    yield pytest.param(np.cov(table.T), np.cov(table.T), id="nearly singular")
    specific = np.where(np.arange(150) < 3, 0.0, specific)
    yield pytest.param(
        odr.FactorCovariance(loadings, specific), loadings @ loadings.T + np.diag(specific), id="spanned"
    )


@pytest.mark.parametrize("gamma1", [0.0, 0.02, 2.0])
@pytest.mark.parametrize("given, matrix", list(covariances()))
def test_short_sales_meet_the_closed_form(given, matrix, gamma1, interior_alone):
    """With equal means, the best portfolio is the one of least variance."""
    model = pyo.ConcreteModel()
    model.share = pyo.Var(range(150))
    model.budget = pyo.Constraint(expr=sum(model.share.values()) == 1)
    model.loss = odr.MomentSet(mean=np.full(150, 0.01), covariance=given, gamma1=gamma1, gamma2=1.5)
    model.risk = odr.WorstCaseCVaR(loss=sum(model.loss.xi[i] * model.share[i] for i in range(150)))
    model.objective = pyo.Objective(expr=model.risk.expr)
    least = 0.01 + oracle.cvar_factor(0.95, gamma1, 1.5) / np.sqrt(
        np.linalg.solve(matrix, np.ones(150)).sum()
    )
    assert_meets(model, least, least)


@pytest.mark.parametrize("rank", [None, 12, 60, 101])
def test_a_large_worst_case_lies_in_the_set_and_attains_the_bound(rank, interior_alone):
    case = cases.random_case(0, size=100, pieces=6, rank=rank, support="rows")
    model = cases.as_model(case)
    results = pyo.SolverFactory("odr_admm").solve(model)
    pyo.assert_optimal_termination(results)
    x, found = np.array([variable.value for variable in model.x.values()]), model.risk0.worst_case()
    oracle.assert_in_set(case.risks[0].ambiguity, found.weights, found.atoms)
    attained = oracle.expected_cost(case.risks[0], x, found.weights, found.atoms)
    assert attained == pytest.approx(found.value, rel=1e-6)
    assert results.problem.lower_bound <= case.cost @ x + found.value
    assert case.cost @ x + attained <= results.problem.upper_bound


def test_many_chance_constraints_hold_and_some_bind(interior_alone):
    instance = FAMILIES["chance"](120, 25, seed=1)
    model = instance.model()[0]
    pyo.assert_optimal_termination(pyo.SolverFactory("odr_admm").solve(model))
    exposures = instance.availability * [variable.value for variable in model.size.values()]
    deviations = np.sqrt(((exposures @ instance.covariance()) * exposures).sum(axis=1))
    spare = exposures @ instance.moments.mean - 19**0.5 * deviations - instance.demand
    assert -1e-6 <= (spare / instance.demand).min() < 2e-4


@outside
@pytest.mark.parametrize(
    "name, stored",
    [("100-1", -1286.49352), ("100-2", -1273.86875), ("200-1", -5024.99183), ("200-2", -4905.5748)],
)
def test_the_papers_newsvendors_enclose_the_authors_optimum(name, stored):
    given = scipy.io.loadmat(DATA / "newsvendor" / f"{name}.mat")
    mean, cost, price, salvage, limits = (given[key].ravel() for key in ("mu", "c", "v", "g", "b"))
    size = len(mean)
    levels = np.column_stack([[cost - price, cost - salvage], np.zeros(2)])
    slopes = [sp.csr_array((size, size + 1)), np.column_stack([np.zeros((size, size)), salvage - price])]
    ambiguity = cases.Ambiguity(mean, given["ZIGMA"], 1.0, 2.0, rows=given["A"], limits=limits)
    model = cases.as_model(cases.Case([cases.Risk(ambiguity, levels, slopes)], np.zeros(size)))
    assert_meets(model, stored, stored)


@outside
@pytest.mark.parametrize("name, value", [("port1", 0.135074), ("port5", 0.094895)])
def test_the_or_library_portfolios(name, value):
    numbers = np.array((DATA / f"{name}.txt").read_text().split(), float)
    size = int(numbers[0])
    mean, deviation = numbers[1 : 2 * size + 1].reshape(size, 2).T
    first, second, correlations = numbers[2 * size + 1 :].reshape(-1, 3).T
    upper = sp.coo_array((correlations, (first.astype(int) - 1, second.astype(int) - 1))).toarray()
    covariance = (upper + np.triu(upper, 1).T) * np.outer(deviation, deviation)
    model = cases.as_model(cases.cvar_portfolio(cases.Ambiguity(mean, covariance, 0.02, 1.5)))
    assert_meets(model, value - 5e-7, value + 5e-7)


@pytest.mark.parametrize("method", ["auto", "subspace"])
def test_the_first_iteration_gives_a_point_when_many_variables_lie_on_their_bounds(method):
    model = FAMILIES["transport"](20, 40, 5, seed=0).model()[0]
    results = pyo.SolverFactory("odr_admm").solve(model, method=method, max_iterations=1)
    assert results.problem.lower_bound <= 14.9171 and 14.9165 <= results.problem.upper_bound < 20
    for row in *model.received.values(), *model.sent.values():
        assert pyo.value(row.body) == pytest.approx(pyo.value(row.upper), abs=1e-8)
