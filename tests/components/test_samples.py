import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from sklearn.covariance import OAS, LedoitWolf

import pyomo_odr as odr
from pyomo_odr import MomentSet

NAMES = ["oil", "gas", "coal"]
SAMPLES = np.random.default_rng(0).standard_normal((40, 3)) * [1, 2, 3] + [4, 5, 6]
TABLE = pd.DataFrame(SAMPLES, columns=NAMES)
GAPS = TABLE.assign(gas=TABLE.gas.mask(TABLE.index == 7))


def estimate(data, *indexes, **arguments):
    m = pyo.ConcreteModel()
    m.price = MomentSet.from_samples(data, *indexes, **arguments)
    return m.price


@pytest.mark.parametrize(
    "data",
    [
        SAMPLES,
        SAMPLES.tolist(),
        sp.coo_array(SAMPLES),
        sp.dok_array(SAMPLES),
        TABLE[NAMES[::-1]],
        TABLE[NAMES[::-1]].astype("Float64"),
        TABLE[NAMES[::-1]].astype(object),
        TABLE[NAMES[::-1]].to_dict("list"),
        TABLE[NAMES[::-1]].to_dict("series"),
        TABLE[NAMES[::-1]].to_dict("records"),
        TABLE[NAMES[::-1]].to_records(index=False),
        lambda block: TABLE,
    ],
)
def test_every_form_of_table(data):
    price = estimate(data, over=NAMES)
    np.testing.assert_allclose(price.mean, SAMPLES.mean(axis=0))
    np.testing.assert_allclose(price.covariance, np.cov(SAMPLES.T))
    assert (price.gamma1, price.gamma2) == (0, 1)


def test_the_constructors_arguments_pass_through():
    price = estimate(TABLE, gamma2=2, bounds=(0, {"coal": 9, "gas": 8, "oil": 7}), mean=[1, 2, 3], doc="fuel")
    assert (list(price.over), price.gamma2, price.doc) == (NAMES, 2, "fuel")
    assert (price.bounds[1].tolist(), price.mean.tolist()) == ([7, 8, 9], [1, 2, 3])


def first_rows(block, count):
    return TABLE[:count]


def test_indexed_abstract_and_pickled():
    m = pyo.AbstractModel()
    m.T = pyo.Set(initialize=[10, 20])
    m.first, m.second = MomentSet.from_samples(first_rows, m.T), MomentSet.from_samples(m.T, data=first_rows)
    instance = pickle.loads(pickle.dumps(m.create_instance()))
    np.testing.assert_allclose(instance.first[10].mean, SAMPLES[:10].mean(axis=0))
    np.testing.assert_allclose(instance.second[20].mean, SAMPLES[:20].mean(axis=0))


def test_an_unordered_set_takes_labelled_data_only():
    price = estimate(TABLE, over=set(NAMES))
    np.testing.assert_allclose(price.mean, TABLE.mean()[list(price.over)])
    with pytest.raises(odr.ODRError, match="no order"):
        estimate(TABLE, over=set(NAMES), bounds=([0, 1, 2], None))


@pytest.mark.filterwarnings("error")
def test_constant_and_twin_columns():
    price = estimate(TABLE.assign(tax=0.1, twin=TABLE.oil))
    assert price.mean[3] == 0.1
    assert not price.covariance[3].any()


def test_a_very_wide_table_is_its_own_factor():
    samples = np.random.default_rng(0).standard_normal((5, 2500))
    loadings = estimate(samples).covariance.loadings
    np.testing.assert_allclose(loadings[:9] @ loadings[:9].T, np.cov(samples[:, :9].T))


@pytest.mark.parametrize("data", [GAPS, GAPS.astype("Float64"), GAPS.to_numpy()])
def test_dropping_rows_with_empty_cells(data):
    with pytest.warns(UserWarning, match="loses 1 of 40 rows"):
        np.testing.assert_allclose(estimate(data, missing="drop").covariance, TABLE.drop(7).cov())


@pytest.mark.parametrize("kind", [LedoitWolf, OAS])
def test_an_estimator_gives_the_covariance_and_stays_unfitted(kind):
    estimator = kind()
    price = estimate(TABLE, estimator=estimator)
    np.testing.assert_allclose(price.covariance, kind().fit(SAMPLES).covariance_)
    assert not hasattr(estimator, "covariance_")


def test_a_quantity_is_not_taken_for_row_numbers():
    assert estimate(TABLE.assign(index=TABLE.oil)).mean[-1] == pytest.approx(TABLE.oil.mean())
    assert estimate({"demand": [1, 2, 3, 4]}).mean == pytest.approx([2.5])


def test_confidence_is_seeded():
    first, again, other = (estimate(TABLE, confidence=0.9, seed=seed) for seed in (0, 0, 1))
    assert (first.gamma1, first.gamma2) == (again.gamma1, again.gamma2) != (other.gamma1, other.gamma2)
    assert 0 < first.gamma1 < 1 < first.gamma2


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (GAPS, {}, "'gas' is empty.*row 7.*missing=\"drop\""),
        (TABLE.assign(gas=np.nan), {"missing": "drop"}, "'gas' is empty"),
        (GAPS.fillna(np.inf), {"missing": "drop"}, "'gas' is infinite in row 7"),
        (TABLE.assign(day=pd.date_range("2020", periods=40)), {}, "'day' holds dates"),
        (TABLE.assign(day=pd.date_range("2020", periods=40, tz="UTC")), {}, "'day' holds dates"),
        (TABLE.assign(day=pd.period_range("2020", periods=40, freq="M")), {}, "'day' holds dates"),
        (TABLE[:9].assign(period=range(202001, 202010)), {}, "'period' holds dates"),
        (TABLE.assign(YYYYMM=np.arange(40) / 100), {}, "'YYYYMM' holds dates"),
        (TABLE.reset_index(), {}, "'index' holds row numbers"),
        (
            TABLE.sample(9, random_state=0).reset_index(names="Unnamed: 0"),
            {},
            "'Unnamed: 0' holds row numbers",
        ),
        (TABLE.assign(trial=range(1, 41)), {}, "'trial' holds row numbers"),
        (TABLE.assign(site="north"), {}, "'site' holds the text 'north'"),
        ([[1, 2], [3, "four"]], {}, "column 1 holds the text 'four'"),
        (TABLE.iloc[:, [0, 1, 1]], {}, "duplicate label 'gas'"),
        (TABLE, {"over": NAMES[:2]}, "extra column 'coal'"),
        (TABLE, {"over": [*NAMES, "wind"]}, "missing the column 'wind'"),
        (SAMPLES.T, {"over": NAMES}, r"shape \(3, 40\)"),
        ([[1, 2], [3]], {}, "rows of one length"),
        ({"oil": TABLE.oil, "gas": TABLE.gas[::-1]}, {}, "'gas' does not line up"),
        ("prices.csv", {}, "Give a DataFrame"),
        (TABLE[:1], {}, "too few complete rows"),
        (TABLE[:0], {}, "too few complete rows"),
        (TABLE, {"missing": "fill"}, "missing is 'fill'"),
        (TABLE, {"confidence": 95}, "confidence is 95.*0.95"),
        (TABLE, {"confidence": 0.9, "gamma1": 0}, "confidence.*gamma1"),
        (TABLE, {"confidence": 0.9, "seed": -1}, "seed is -1"),
        (TABLE[:6], {"confidence": 0.9}, "6 rows are too few"),
        (TABLE.assign(rare=TABLE.index == 3), {"confidence": 0.9}, "too few.*resamples"),
        (TABLE, {"estimator": LedoitWolf}, r"LedoitWolf\(\)"),
    ],
)
def test_bad_input_is_named(data, arguments, message):
    with pytest.raises(odr.ODRError, match=f"MomentSet 'price'.*{message}"):
        estimate(data, **arguments)
