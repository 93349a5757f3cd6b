"""Histories of unequal length, estimators, and a mean held as a table."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.covariance import EmpiricalCovariance, GraphicalLasso, LedoitWolf, MinCovDet

import pyomo_odr as odr
from tests.data.tables import RETURNS, built, estimated

pytestmark = pytest.mark.filterwarnings("error")
LINKED = RETURNS.add(RETURNS.oil, axis=0)


def starting_at(**starts):
    return LINKED.assign(**{name: LINKED[name][start:] for name, start in starts.items()})


def test_dropping_says_how_many_rows_went_and_why():
    with pytest.warns(UserWarning, match=r"45 of 48 rows.*\(45 in 'coal', 2 in 'gas'\).*leaves 3.*estimate"):
        estimated(starting_at(gas=2, coal=45), missing="drop")


def test_dropping_is_not_advised_where_it_would_lose_most_rows():
    with pytest.raises(odr.ODRError, match='missing="estimate"') as refusal:
        estimated(starting_at(coal=45))
    assert '"drop"' not in str(refusal.value)


def likeliest(samples):
    """The normal likelihood of what was observed, maximised by a general method."""
    seen, lower = ~np.isnan(samples), np.tril_indices(3)

    def moments(parameters):
        root = np.zeros((3, 3))
        root[lower] = parameters[3:]
        np.fill_diagonal(root, np.exp(root.diagonal()))
        return parameters[:3], root @ root.T

    def cost(parameters):
        (mean, covariance), total = moments(parameters), 0
        for kept in np.unique(seen[seen.any(axis=1)], axis=0):
            rows = samples[(seen == kept).all(axis=1)][:, kept]
            total -= multivariate_normal.logpdf(rows, mean[kept], covariance[np.ix_(kept, kept)]).sum()
        return total

    return moments(minimize(cost, np.zeros(9), method="BFGS", tol=1e-4).x)


@pytest.mark.parametrize(
    "table",
    [starting_at(oil=25, coal=10), LINKED.mask(np.arange(144).reshape(48, 3) % 7 == 0)],
    ids=["nested", "scattered"],
)
def test_the_estimate_from_gaps_is_the_likeliest(table):
    mean, covariance = likeliest(10 * table.to_numpy())
    found = estimated(10 * table, missing="estimate")
    np.testing.assert_allclose(found.mean, mean, atol=1e-5)
    np.testing.assert_allclose(found.covariance, covariance * 48 / 47, atol=1e-5)


def test_a_very_short_history_is_named_and_costs_the_others_nothing():
    with pytest.warns(UserWarning, match="history of 'coal' is too short.*3 values"):
        found = estimated(starting_at(coal=45), missing="estimate")
    np.testing.assert_allclose(found.covariance[:2, :2], LINKED[["oil", "gas"]].cov())
    assert np.linalg.eigvalsh(found.covariance)[0] > 1e-4


def test_constant_and_twin_columns_beside_a_gap():
    found = estimated(starting_at(coal=10).assign(twin=LINKED.oil, tax=0.1), missing="estimate")
    assert (found.mean[4], found.covariance[4].any()) == (0.1, False)
    np.testing.assert_allclose(found.covariance[3], found.covariance[0], rtol=1e-6)


def test_a_shorter_history_calibrates_to_larger_gammas():
    whole, short = (estimated(t, missing="estimate", confidence=0.9) for t in (LINKED, starting_at(coal=24)))
    assert short.gamma1 > 1.1 * whole.gamma1
    assert short.gamma2 > whole.gamma2


def test_an_estimator_needs_complete_rows():
    with pytest.raises(odr.ODRError, match="estimator needs complete rows"):
        estimated(LINKED, missing="estimate", estimator=LedoitWolf())


def test_a_robust_estimator_gives_the_mean_too():
    spoiled = LINKED.to_numpy() + 5 * (np.arange(48) % 12 == 0)[:, None]
    found, own = (
        estimated(spoiled, estimator=MinCovDet(random_state=0)),
        MinCovDet(random_state=0).fit(spoiled),
    )
    np.testing.assert_allclose(found.mean, own.location_)
    np.testing.assert_allclose(found.covariance, own.covariance_)
    assert np.abs(found.mean).max() < 0.05 < spoiled.mean(axis=0).min()


@pytest.mark.parametrize("estimator", [EmpiricalCovariance(assume_centered=True), GraphicalLasso(1e-4)])
def test_other_estimators_leave_the_sample_mean(estimator):
    np.testing.assert_allclose(estimated(LINKED, estimator=estimator).mean, LINKED.mean())


def test_no_precision_matrix_is_computed(monkeypatch):
    monkeypatch.setattr("scipy.linalg.pinvh", lambda *_, **__: pytest.fail("the matrix was inverted"))
    estimator = LedoitWolf()
    estimated(LINKED, estimator=estimator)
    assert estimator.store_precision


MEAN = pd.Series({"gas": 2.0, "oil": 1.0})


@pytest.mark.parametrize("mean", [MEAN.to_frame(), MEAN.to_frame("mean").T, [[1, 2]], np.array([[1], [2]])])
def test_a_mean_of_one_row_or_one_column(mean):
    assert built(odr.MomentSet(over=["oil", "gas"], mean=mean, covariance=np.eye(2))).mean.tolist() == [1, 2]
    labels = ["gas", "oil"] if isinstance(mean, pd.DataFrame) else [0, 1]
    assert list(built(odr.MomentSet(mean=mean, covariance=np.eye(2))).over) == labels


@pytest.mark.parametrize("turn", [pd.DataFrame.transpose, pd.DataFrame.copy])
@pytest.mark.parametrize("labels", [["oil"], ["oil", "gas"]])
def test_a_frame_of_params_stays_live(turn, labels):
    m = pyo.ConcreteModel()
    m.level = pyo.Param(labels, initialize=1, mutable=True)
    mean = turn(pd.Series({label: m.level[label] for label in labels}).to_frame())
    m.s = odr.MomentSet(mean=mean, covariance=np.eye(len(labels)))
    m.level["oil"] = 7
    assert (list(m.s.over), m.s.mean[0]) == (labels, 7)
