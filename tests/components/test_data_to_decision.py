"""Data in each form, and of each awkward kind, reaches the right portfolio through the solver."""

import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from sklearn.covariance import LedoitWolf

import pyomo_odr as odr
from pyomo_odr.backends.checked import CheckedBackend
from tests.support import cases, oracle

ROOT = Path(__file__).parents[2]
INDUSTRIES = ROOT.parent / "shared" / "data" / "industry49.csv"
GAMMAS = {"gamma1": 0.02, "gamma2": 1.5}
KAPPA = oracle.cvar_factor(0.95, **GAMMAS)

NAMES, SHUFFLED = ["oil", "gas", "coal", "wind"], ["coal", "oil", "wind", "gas"]
MEAN, SPECIFIC = np.array([0.1, 0.5, -0.2, 0.3]), np.array([1.0, 2.0, 0.5, 3.0])
LOADINGS = np.array([[0.5, 0.1], [0.2, -1.0], [0.3, 0.4], [-0.6, 0.0]])
SIGMA = LOADINGS @ LOADINGS.T + np.diag(SPECIFIC)
LOW = np.array([-1.0, -4.0, -2.0, -3.0])
FRAME = pd.DataFrame(SIGMA, NAMES, NAMES).loc[SHUFFLED, SHUFFLED[::-1]]


def labelled(vector):
    return pd.Series(vector, NAMES)[SHUFFLED]


def as_param(m, vector):
    m.given = pyo.Param(SHUFFLED, initialize=labelled(vector).to_dict())
    return m.given


def as_matrix_param(m):
    m.sigma = pyo.Param(SHUFFLED, SHUFFLED, initialize=FRAME.stack().to_dict(), mutable=True)
    return m.sigma


VECTORS = {
    "list": lambda m, vector: vector.tolist(),
    "array": lambda m, vector: vector,
    "dict": lambda m, vector: labelled(vector).to_dict(),
    "Series": lambda m, vector: labelled(vector),
    "Param": as_param,
}
MATRICES = {
    "lists": lambda m: SIGMA.tolist(),
    "array": lambda m: SIGMA,
    "sparse": lambda m: sp.csr_matrix(SIGMA),
    "pairs": lambda m: FRAME.stack().to_dict(),
    "DataFrame": lambda m: FRAME,
    "Param": as_matrix_param,
    "factors": lambda m: odr.FactorCovariance(LOADINGS, SPECIFIC),
    "labelled factors": lambda m: odr.FactorCovariance(
        pd.DataFrame(LOADINGS, NAMES).loc[SHUFFLED[::-1]], labelled(SPECIFIC)
    ),
}


def portfolio(returns, m=None):
    m = pyo.ConcreteModel() if m is None else m
    m.returns = returns
    m.weight = pyo.Var(m.returns.over, within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.risk = odr.WorstCaseCVaR(loss=-sum(m.returns.xi[i] * m.weight[i] for i in m.weight))
    m.objective = pyo.Objective(expr=m.risk.expr)
    return m


def assert_solves_to(m, optimum, **options):
    """Returns the weights, once the bounds are seen to enclose the optimum."""
    results = pyo.SolverFactory("odr_admm").solve(m, **options)
    pyo.assert_optimal_termination(results)
    assert results.problem.lower_bound - 1e-7 <= optimum <= results.problem.upper_bound + 1e-7
    assert m.risk.worst_case().value == pytest.approx(optimum, rel=1.1e-4, abs=1e-7)
    return np.array([weight.value for weight in m.weight.values()])


def closed_form(mean, covariance):
    """The least −μᵀw + κ·√(wᵀΣw) over long-only weights, and those weights."""
    values, vectors = np.linalg.eigh(covariance)
    root, weights = vectors * np.sqrt(np.maximum(values, 0)), cp.Variable(len(mean), nonneg=True)
    risk = KAPPA * cp.norm(root[:, values > 1e-12 * values[-1]].T @ weights) - mean @ weights
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1]).solve(solver="CLARABEL"), weights.value


@pytest.mark.parametrize("form", VECTORS)
def test_every_form_of_mean(form):
    m, (optimum, weights) = pyo.ConcreteModel(), closed_form(MEAN, SIGMA)
    portfolio(odr.MomentSet(over=NAMES, mean=VECTORS[form](m, MEAN), covariance=SIGMA, **GAMMAS), m)
    np.testing.assert_allclose(assert_solves_to(m, optimum), weights, atol=0.01)


@pytest.mark.parametrize("form", VECTORS)
def test_every_form_of_bound(form):
    m, low = pyo.ConcreteModel(), LOW - 1.5
    optimum = oracle.full_sdp(cases.cvar_portfolio(cases.Ambiguity(MEAN, SIGMA, **GAMMAS, low=low)))
    assert optimum < 0.9 * closed_form(MEAN, SIGMA)[0]
    bounds = VECTORS[form](m, low), None
    portfolio(odr.MomentSet(over=NAMES, mean=MEAN, covariance=SIGMA, bounds=bounds, **GAMMAS), m)
    assert assert_solves_to(m, optimum).argmax() == NAMES.index("oil")


@pytest.mark.parametrize("form", MATRICES)
def test_every_form_of_covariance(form):
    m, (optimum, weights) = pyo.ConcreteModel(), closed_form(MEAN, SIGMA)
    portfolio(odr.MomentSet(over=NAMES, mean=MEAN, covariance=MATRICES[form](m), **GAMMAS), m)
    np.testing.assert_allclose(assert_solves_to(m, optimum), weights, atol=0.01)


def market_table(rows, columns):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(0.01, 0.03, (rows, 1)) + rng.normal(0, 0.04, (rows, columns)))


TABLE = market_table(40, 5)
AWKWARD_TABLES = {
    "a constant column": TABLE.assign(cash=0.001),
    "a constant column not worth holding": TABLE.assign(fee=-0.5),
    "twin columns": TABLE.assign(twin=TABLE[2]),
    "a column that is the mean of others": TABLE.assign(index=TABLE.mean(axis=1)),
    "a perfect hedge": TABLE.assign(short=-TABLE[0]),
    "fewer rows than columns": market_table(8, 14),
    "two rows": market_table(2, 6),
    "one column": TABLE[[0]],
}


@pytest.mark.filterwarnings("error:MomentSet")
@pytest.mark.parametrize("kind", AWKWARD_TABLES)
@pytest.mark.parametrize("spread", [None, 1.5])
def test_awkward_tables(kind, spread):
    table = AWKWARD_TABLES[kind]
    given = cases.Ambiguity(table.mean(), table.cov().round(18), **GAMMAS)
    if spread:
        given.low = given.mean - spread * table.std().to_numpy().round(15)
    m = portfolio(odr.MomentSet.from_samples(table, bounds=(given.low, None), **GAMMAS))
    exact = (
        oracle.full_sdp(cases.cvar_portfolio(given))
        if spread
        else closed_form(given.mean, given.covariance)[0]
    )
    assert_solves_to(m, exact)
    worst = m.risk.worst_case()
    oracle.assert_in_set(given, worst.weights, worst.atoms)


def test_a_table_of_constants_is_a_certain_problem():
    m = portfolio(odr.MomentSet.from_samples([[0.1, 0.3]] * 12, confidence=0.9))
    np.testing.assert_allclose(assert_solves_to(m, -0.3), [0, 1], atol=1e-3)


def test_rounding_does_not_put_the_mean_outside_a_support_row():
    excess = (TABLE - TABLE.mean()).assign(rest=lambda table: -table.sum(axis=1))
    m = portfolio(odr.MomentSet.from_samples(excess, **GAMMAS))
    assert m.returns.mean.sum() != 0
    m.returns.support.add(sum(m.returns.xi.values()) == 0)
    np.testing.assert_allclose(assert_solves_to(m, 0), 1 / 6, atol=1e-4)


def test_an_estimator_with_fewer_rows_than_columns():
    table = market_table(8, 14)
    optimum = closed_form(table.mean().to_numpy(), LedoitWolf().fit(table).covariance_)[0]
    assert_solves_to(portfolio(odr.MomentSet.from_samples(table, estimator=LedoitWolf(), **GAMMAS)), optimum)


@pytest.mark.parametrize(
    "covariance",
    [
        sp.diags_array(np.linspace(1, 3, 30)),
        sp.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(30, 30)),
        sp.block_diag([np.ones((3, 3)) * size for size in range(1, 11)]),
    ],
    ids=["diagonal", "banded", "singular blocks"],
)
def test_sparse_covariances(covariance):
    mean = np.linspace(0, 0.3, 30)
    m = portfolio(odr.MomentSet(mean=mean, covariance=covariance, **GAMMAS))
    assert_solves_to(m, closed_form(mean, covariance.toarray())[0])


def test_a_matrix_published_to_four_digits():
    table = 5 * market_table(12, 20)
    mean, published = table.mean().to_numpy(), table.cov().round(4)
    published.iloc[3, 7] += 1e-4
    with pytest.warns(UserWarning, match="'returns'.*asymmetric.*indefinite"):
        m = portfolio(odr.MomentSet(mean=mean, covariance=published, **GAMMAS))
    optimum = closed_form(mean, m.returns.covariance)[0]
    assert_solves_to(m, optimum)
    assert optimum == pytest.approx(closed_form(mean, table.cov())[0], rel=2e-3)


def market(size):
    rng = np.random.default_rng(0)
    loadings = np.c_[rng.normal(0.04, 0.01, size), rng.normal(0, 0.01, (size, 2))]
    return rng.normal(0.008, 0.004, size), loadings, rng.uniform(0.03, 0.09, size) ** 2


@pytest.mark.parametrize("without_specific", [0, 2, 20, 40])
def test_factors_agree_with_the_dense_closed_form(without_specific):
    mean, loadings, specific = market(40)
    specific[:without_specific] = 0
    m = portfolio(odr.MomentSet(mean=mean, covariance=odr.FactorCovariance(loadings, specific), **GAMMAS))
    assert_solves_to(m, closed_form(mean, loadings @ loadings.T + np.diag(specific))[0])


def test_factors_with_a_support_agree_with_the_full_sdp():
    mean, loadings, specific = market(10)
    given = cases.Ambiguity(mean, loadings @ loadings.T + np.diag(specific), **GAMMAS)
    given.low = mean - 3 * np.sqrt(given.covariance.diagonal())
    factors = odr.FactorCovariance(loadings, specific)
    m = portfolio(odr.MomentSet(mean=mean, covariance=factors, bounds=(given.low, None), **GAMMAS))
    assert_solves_to(m, oracle.full_sdp(cases.cvar_portfolio(given)))


def test_factors_stay_factors_through_a_solve():
    size = 3000
    mean, loadings, specific = market(size)
    m = portfolio(odr.MomentSet(mean=mean, covariance=odr.FactorCovariance(loadings, specific), **GAMMAS))
    tracemalloc.start()
    try:
        results = pyo.SolverFactory("odr_admm").solve(m, rel_gap=1e-3)
        worst, peak = m.risk.worst_case(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    pyo.assert_optimal_termination(results)
    assert peak < 8 * size**2 / 2
    weights = np.array([weight.value for weight in m.weight.values()])
    deviation = np.sqrt(np.sum((weights @ loadings) ** 2) + specific @ weights**2)
    assert worst.value == pytest.approx(KAPPA * deviation - mean @ weights, rel=1e-5)


@pytest.mark.skipif(not INDUSTRIES.exists(), reason="needs Kenneth French's 49 industry returns")
@pytest.mark.parametrize("shuffled", [False, True])
def test_49_industries_in_ten_lines(shuffled):
    table = pd.read_csv(INDUSTRIES, index_col=0) / 100
    data = table.sample(frac=1, axis=1, random_state=0) if shuffled else table
    m = pyo.ConcreteModel()
    m.returns = odr.MomentSet.from_samples(data, gamma1=0.02, gamma2=1.5)
    m.weight = pyo.Var(table.columns, within=pyo.NonNegativeReals)
    m.budget = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.risk = odr.WorstCaseCVaR(loss=-sum(m.returns.xi[i] * m.weight[i] for i in m.weight), level=0.95)
    m.objective = pyo.Objective(expr=m.risk.expr)
    pyo.SolverFactory("odr_admm").solve(m, rel_gap=1e-6)
    assert pyo.value(m.objective) == pytest.approx(0.125923, abs=1e-6)


@pytest.mark.skipif(not INDUSTRIES.exists(), reason="needs Kenneth French's 49 industry returns")
def test_the_industries_month_column_is_not_an_asset():
    with pytest.raises(odr.ODRError, match="'YYYYMM' holds dates"):
        portfolio(odr.MomentSet.from_samples(pd.read_csv(INDUSTRIES) / 100))


def add_level_of_95(m):
    m.other = odr.WorstCaseCVaR(loss=m.returns.xi["oil"], level=95)


def add_no_pieces(m):
    m.other = odr.WorstCaseExpectation(max_of=[])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.mean["gas"].set_value(np.nan), r"'returns': mean\['gas'\] is NaN"),
        (lambda m: m.mean["gas"].set_value(-9), r"'returns': mean\['gas'\].*outside the support"),
        (lambda m: m.sigma["oil", "gas"].set_value(np.inf), r"covariance\['oil', 'gas'\] is infinite"),
        (lambda m: m.sigma["oil", "gas"].set_value(1), r"covariance\['oil', 'gas'\].*symmetric"),
        (lambda m: m.sigma["wind", "wind"].set_value(0.01), "'returns'.*not positive semidefinite.*'wind'"),
        (lambda m: m.high.set_value(-3), r"'returns': bounds\['oil'\] are crossed"),
        (lambda m: m.gamma.set_value(-1), "'returns': gamma1 is -1"),
        (lambda m: m.returns.support.add(m.returns.xi["gas"] <= 0), "'returns'.*support.*mean"),
        (add_level_of_95, "'other': level is 95.*0.95"),
        (add_no_pieces, "'other': max_of is empty"),
    ],
)
def test_data_that_goes_bad_later_is_refused_before_any_back_end_runs(spoil, message, monkeypatch):
    monkeypatch.setattr(CheckedBackend, "solve", lambda *_: pytest.fail("a back end ran"))
    m = pyo.ConcreteModel()
    m.mean = pyo.Param(NAMES, initialize=labelled(MEAN).to_dict(), mutable=True)
    m.gamma, m.high = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=9, mutable=True)
    covariance = as_matrix_param(m)
    portfolio(odr.MomentSet(mean=m.mean, covariance=covariance, gamma1=m.gamma, bounds=(LOW, m.high)), m)
    with pytest.raises(odr.ODRError, match=message):
        spoil(m)
        pyo.SolverFactory("odr_admm").solve(m)
    assert all(weight.value is None for weight in m.weight.values())


FULL_SDP_UNDER_A_CAP = """
import resource
import numpy as np, pyomo.environ as pyo, pyomo_odr as odr

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(1, 2))
m.moments = odr.MomentSet(mean=np.zeros(1000), covariance=np.eye(1000) + 0.1, gamma1=0.1)
m.risk = odr.WorstCaseCVaR(loss=m.x * sum(m.moments.xi.values()))
m.objective = pyo.Objective(expr=m.risk.expr)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2 * 10**9, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    pyo.SolverFactory("odr_conic").solve(pyo.TransformationFactory("dro.full_sdp").create_using(m))
except odr.ODRError as error:
    print(error)
print(pyo.SolverFactory("odr_admm").solve(m).problem.upper_bound)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_the_full_sdp_of_a_thousand_entries_is_refused_with_the_form_that_fits():
    command = [sys.executable, "-c", FULL_SDP_UNDER_A_CAP]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    *refusal, optimum = done.stdout.splitlines()
    assert re.search("memory.*odr_admm", " ".join(refusal))
    assert float(optimum) == pytest.approx(oracle.cvar_factor(0.95, 0.1, 1) * 101_000**0.5, rel=1e-4)
