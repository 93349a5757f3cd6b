"""Nearly collinear entries, checked in exact rational arithmetic or against a closed form."""

import pickle
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.core.covariance import DenseCovariance, LowRankCovariance
from pyomo_odr.data.estimation import calibrate, factor_samples

exact = np.vectorize(Fraction, otypes=[object])
HEDGE = np.array([1.0, 0, 0, 0, -1])


def twins(decimals, seed=0, rows=50):
    returns = np.random.default_rng(seed).normal(0.002, 0.02, (rows, 4))
    return np.c_[returns, returns[:, 0].round(decimals)]


def unmixed(samples):
    """The same information in well-scaled columns, and the matrix that takes the samples there."""
    difference = samples[:, 4] - samples[:, 0]  # exact, as the two are so close
    change = np.eye(5)
    change[:, 4] = -HEDGE / difference.std()
    return np.c_[samples[:, :4], difference / difference.std()], change


def exact_variance(samples, weights):
    values = exact(samples) @ exact(weights)
    return float(((values - values.sum() / len(values)) ** 2).sum() / (len(values) - 1))


@pytest.mark.parametrize("decimals", [3, 5, 7, 9, 11])
def test_samples_keep_the_variance_of_a_near_perfect_hedge(decimals):
    samples = twins(decimals)
    covariance = factor_samples(samples)
    variance = np.square(covariance.project(HEDGE)).sum()
    assert (covariance.rank, covariance.rounding) == (5, 0)
    digits = min(9, 15 - decimals)  # those that the twins do not share; nine where the matrix is factored
    assert variance == pytest.approx(exact_variance(samples, HEDGE), rel=10.0**-digits, abs=0)
    least = np.linalg.svd((samples - samples.mean(0)) / samples.std(0) / 50**0.5)[1][-1] ** 2
    assert least / 5 < covariance.least_eigenvalue < 2 * least


@pytest.mark.parametrize("offset", [0, 1e3, 1e8])
@pytest.mark.parametrize("rows", [4, 60, 5000])
def test_floating_point_error_in_a_total_is_not_a_direction(offset, rows):
    parts = np.random.default_rng(0).normal(size=(rows, 6)) + offset * np.array([1, -1, 0, 0, 2, 0])
    samples = np.c_[parts, parts[:, :3].sum(axis=1), np.full(rows, 0.1)]
    covariance = factor_samples(samples)
    assert covariance.rank == min(6, rows - 1)
    np.testing.assert_allclose(covariance.factor @ covariance.factor.T, np.cov(samples.T), atol=1e-6)


def test_calibration_sees_a_near_twin_as_the_direction_that_it_is():
    samples = twins(9)
    assert calibrate(samples, 0.9) == pytest.approx(calibrate(unmixed(samples)[0], 0.9), rel=1e-5)


@pytest.mark.parametrize("decimals", [2, 6, 7, 8, 12])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_covers_the_digits_that_a_given_matrix_lacks(decimals, seed):
    samples = twins(decimals, seed)
    covariance = DenseCovariance(np.cov(samples.T))
    error = abs(np.square(covariance.project(HEDGE)).sum() - exact_variance(samples, HEDGE))
    assert error <= covariance.rounding * (HEDGE**2 @ covariance.variances)
    assert covariance.rounding < 1e-12


def test_rounding_covers_a_defect_that_is_mended_in_silence_and_no_larger_one():
    assert 1e-10 <= DenseCovariance([[1, 1 + 1e-10], [1 + 1e-10, 1]]).rounding < 1e-9
    assert DenseCovariance([[1, 1.001], [1.001, 1]]).rounding < 1e-14


def test_the_least_eigenvalue_of_equal_correlations():
    matrix = 9 * (0.99 + 0.01 * np.eye(6))
    assert 0.004 < DenseCovariance(matrix).least_eigenvalue < 0.011
    assert 0.004 < DenseCovariance(matrix[np.ix_(*[[0, 1, 2, 3, 4, 5, 5]] * 2)]).least_eigenvalue < 0.011
    factors = LowRankCovariance(np.full((6, 1), 0.99**0.5), np.full(6, 0.01))
    assert (factors.least_eigenvalue, factors.rounding) == (pytest.approx(0.01), 0)


def updated(m):
    m.gain.update(gamma1=0, bounds=None, mean=m.gain.mean, covariance=m.gain.covariance)
    return m


@pytest.mark.parametrize("route", [updated, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("seed", range(3))
def test_a_portfolio_of_near_twins_has_true_bounds(route, seed):
    samples = twins(7, seed)
    m = pyo.ConcreteModel()
    m.gain, m.w = odr.MomentSet.from_samples(samples), pyo.Var(range(5))
    m.budget = pyo.Constraint(expr=sum(m.w.values()) == 1)
    m.risk = odr.WorstCaseCVaR(loss=-sum(m.gain.xi[i] * m.w[i] for i in m.w))
    m.cost = pyo.Objective(expr=m.risk.expr)
    m = route(m)
    np.testing.assert_allclose(m.gain.covariance, np.cov(samples.T))
    bounds = pyo.SolverFactory("odr_admm").solve(m).problem

    # The least of √19·deviation − mean on the efficient frontier.
    columns, change = unmixed(samples)
    vectors = np.c_[change.sum(axis=0), columns.mean(axis=0)]
    (a, b), (_, c) = vectors.T @ np.linalg.solve(np.cov(columns.T), vectors)
    optimum = (np.sqrt(b * b + a * (19 - c)) - b) / a
    assert bounds.lower_bound <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= bounds.upper_bound <= optimum * (1 + 1e-4)


def given(samples):
    m = pyo.ConcreteModel()
    m.gain = odr.MomentSet(mean=samples.mean(axis=0), covariance=np.cov(samples.T))


@pytest.mark.parametrize("decimals", [8, 9, 11])
def test_a_given_matrix_that_has_lost_a_near_twin_says_so(decimals):
    with pytest.warns(UserWarning, match="too few digits to tell 0, 4 apart.*from_samples"):
        given(twins(decimals))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0, 1, 1e5])
def test_a_matrix_that_is_truly_singular_is_taken_in_silence(offset):
    parts = twins(3)[:, :4] + offset
    for extra in parts[:, 0], parts[:, 0] + 1e-3, parts.sum(axis=1), np.full(50, 0.1):
        given(np.c_[parts, extra])
    given(parts[:4])


@pytest.mark.parametrize("padding", [0, 2000], ids=["dense", "its own factor"])
def test_samples_keep_their_digits_in_an_indexed_set_and_beside_a_given_mean(padding):
    samples, m = np.c_[twins(9), np.zeros((50, padding))], pyo.AbstractModel()
    m.gain = odr.MomentSet.from_samples(lambda *_: samples, [1], mean=np.zeros(5 + padding))
    factored = m.create_instance().gain[1]._current()["covariance"].factored
    variance = np.square(factored.project(np.r_[HEDGE, np.zeros(padding)])).sum()
    assert variance == pytest.approx(exact_variance(samples[:, :5], HEDGE), rel=1e-6, abs=0)
