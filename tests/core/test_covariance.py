import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_odr.core.covariance import DenseCovariance, LowRankCovariance


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dense(factor):
    return lambda: (DenseCovariance(factor @ factor.T), factor @ factor.T)


def low_rank(loadings, specific):
    return lambda: (LowRankCovariance(loadings, specific), loadings @ loadings.T + np.diag(specific))


SPREAD = np.random.default_rng(1).uniform(1, 2, 400)
CASES = {  # each with its rank
    "one entry": (dense(np.array([[2.0]])), 1),
    "full": (dense(normal(7, 12)), 7),
    "large": (dense(normal(300, 400)), 300),
    "large identity": (dense(np.eye(300)), 300),
    "thin": (dense(normal(40, 6)), 6),
    "twins": (dense(normal(4, 9)[[0, 1, 2, 3, 1]]), 4),
    "constant entry": (dense(normal(4, 9) * np.c_[[1, 0, 1, 1]]), 3),
    "zero": (dense(np.zeros((3, 1))), 0),
    "factors": (low_rank(normal(400, 3), SPREAD), 400),
    "weak factors": (low_rank(normal(400, 3) / 50, SPREAD), 400),
    "equal specifics": (low_rank(normal(400, 3), np.ones(400)), 400),
    "equal sectors": (low_rank(np.kron(np.eye(4), np.ones((100, 1))), np.ones(400)), 400),
    "zero loadings": (low_rank(np.zeros((400, 2)), SPREAD), 400),
    "some zero specifics": (low_rank(normal(400, 3), SPREAD * (np.arange(400) > 9)), 393),
    "one zero specific": (low_rank(normal(9, 3), np.arange(9.0)), 9),
    "no specifics": (low_rank(normal(30, 2)[:, [0, 1, 1]], np.zeros(30)), 2),
    "more factors than entries": (low_rank(normal(3, 5), np.zeros(3)), 3),
    "diagonal": (low_rank(np.zeros((5, 0)), np.array([1.0, 0, 3, 3, 2])), 4),
    "zero diagonal": (low_rank(np.zeros((2, 0)), np.zeros(2)), 0),
}
every_case = pytest.mark.parametrize(("build", "rank"), CASES.values(), ids=CASES)


@every_case
def test_factor_reproduces_the_matrix(build, rank):
    covariance, matrix = build()
    assert covariance.rank == rank
    np.testing.assert_allclose(covariance.colour(covariance.project(np.eye(len(matrix)))), matrix, atol=1e-10)
    np.testing.assert_allclose(covariance.variances, np.diag(matrix), rtol=1e-12)


@every_case
def test_whitening_is_the_pseudo_inverse(build, rank):
    covariance, matrix = build()
    displacements = matrix @ normal(len(matrix), 2)
    expected = np.linalg.pinv(covariance.colour(np.eye(covariance.width)), rcond=1e-10) @ displacements
    np.testing.assert_allclose(covariance.whiten(displacements), expected, atol=1e-8)


@every_case
def test_principal_components_are_the_leading_eigenvectors(build, rank):
    covariance, matrix = build()
    count = min(rank, 40)
    few, basis = covariance.principal(min(rank, 2)), covariance.principal(count)
    values, moved = np.linalg.eigvalsh(matrix)[::-1][:count], covariance.colour(basis)
    np.testing.assert_allclose(basis.T @ basis, np.eye(count), atol=1e-10)
    np.testing.assert_allclose(matrix @ moved, moved * values, atol=1e-7)
    np.testing.assert_allclose((moved**2).sum(axis=0), values, rtol=1e-9)
    np.testing.assert_array_equal(few, basis[:, :2])
    np.testing.assert_allclose(build()[0].principal(count), basis, atol=1e-9)


@every_case
def test_deviations_of_rows(build, rank):
    covariance, matrix = build()
    size = len(matrix)
    rows = np.vstack([-2 * np.eye(size), normal(3, size), np.zeros(size)])
    expected = np.sqrt(np.diag(rows @ matrix @ rows.T))
    np.testing.assert_allclose(covariance.deviations(sp.csr_array(rows)), expected, rtol=1e-9)


@every_case
def test_copies_share_and_pickles_work(build, rank):
    covariance, _ = build()
    assert copy.deepcopy(covariance) is covariance
    np.testing.assert_allclose(pickle.loads(pickle.dumps(covariance)).variances, covariance.variances)


@pytest.mark.parametrize("rank", [4, 6])
def test_rank_does_not_depend_on_units(rank):
    units = 10.0 ** np.array([-9, -4, 0, 3, 6, 9])
    factor = normal(6, rank) * units[:, None]
    covariance = DenseCovariance(factor @ factor.T)
    assert covariance.rank == rank
    np.testing.assert_allclose(covariance.colour(covariance.whiten(factor)), factor, rtol=1e-8)


def test_a_cholesky_that_passes_by_rounding_is_caught():
    passed = 0
    for seed in range(200):
        factor = normal(8, 7, seed=seed)
        covariance = DenseCovariance(factor @ factor.T)
        assert (covariance.rank, covariance.defect) == (7, 0)
        passed += np.linalg.eigvalsh(covariance.matrix)[0] > 0
    assert passed > 20


def test_a_nearly_perfect_hedge_keeps_its_risk():
    covariance = DenseCovariance([[1, 1 - 1e-10], [1 - 1e-10, 1]])
    assert covariance.deviations(sp.csr_array([[1.0, -1.0]])) == pytest.approx(2e-10**0.5, rel=1e-4)


def test_an_indefinite_matrix_reports_its_defect_and_keeps_its_variances():
    covariance = DenseCovariance([[4, 2.2], [2.2, 1]])
    assert covariance.defect == pytest.approx(0.1)
    np.testing.assert_allclose(covariance.matrix, [[4, 2], [2, 1]])


def test_later_edits_of_the_input_do_not_leak_in():
    matrix = np.eye(2)
    covariance = DenseCovariance(matrix)
    matrix[0, 0] = 9
    assert covariance.matrix[0, 0] == 1


def test_a_factor_covariance_is_never_dense():
    size = 20_000
    loadings, specific = normal(size, 3), np.linspace(1, 2, size)
    tracemalloc.start()
    covariance = LowRankCovariance(loadings, specific)
    basis = covariance.principal(6)
    back = covariance.whiten(covariance.colour(basis))
    covariance.deviations(sp.csr_array(sp.eye_array(size) + sp.eye_array(size, k=1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(back, basis, atol=1e-8)
    assert peak < 8 * size**2 / 50
