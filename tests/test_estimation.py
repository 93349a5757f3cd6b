import numpy as np
import pytest
import scipy.linalg as la
from scipy import stats
from sklearn.covariance import EmpiricalCovariance

from pyomo_odr.estimation import calibrate

SAMPLES = np.random.default_rng(0).standard_normal((200, 5))


def test_the_calibrated_set_holds_the_truth_about_as_often_as_asked():
    """For normal data the gammas needed do not depend on μ or Σ, so each pair is scored on many samples."""
    generator, needed = np.random.default_rng(1), []
    for _ in range(3000):
        samples = generator.standard_normal((200, 5))
        mean, covariance = samples.mean(axis=0), np.cov(samples.T)
        second = la.eigh(np.eye(5) + np.outer(mean, mean), covariance, eigvals_only=True)[-1]
        needed.append((mean @ np.linalg.solve(covariance, mean), second))
    gammas = [calibrate(generator.standard_normal((200, 5)), 0.9) for _ in range(12)]
    assert 0.87 < np.mean([(np.array(needed) <= pair).all(axis=1).mean() for pair in gammas]) < 0.93


def test_gamma1_is_near_hotellings_quantile():
    # Two nearly independent events that hold jointly with probability 0.9 hold singly with about 0.95.
    expected = stats.f.ppf(0.95, 5, 195) * 5 * 199 / (195 * 200)
    assert calibrate(SAMPLES, 0.9)[0] == pytest.approx(expected, rel=0.15)


def test_gammas_ignore_units_twins_and_constants():
    disguised = np.column_stack([SAMPLES * [1e-6, 1, 1e6, 3, 4] + 1, SAMPLES[:, 1], np.full(200, 0.1)])
    assert calibrate(disguised, 0.9) == pytest.approx(calibrate(SAMPLES, 0.9), rel=1e-6)


def test_more_confidence_widens_the_set():
    assert np.greater(calibrate(SAMPLES, 0.95), calibrate(SAMPLES, 0.5)).all()


def test_the_estimator_is_refitted_on_each_resample():
    over_n = calibrate(SAMPLES, 0.9, EmpiricalCovariance(store_precision=False))
    assert over_n == pytest.approx(np.multiply(calibrate(SAMPLES, 0.9), 200 / 199))
