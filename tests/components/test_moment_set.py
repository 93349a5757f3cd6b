import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import pyomo_odr as odr
from pyomo_odr import FactorCovariance, MomentSet
from pyomo_odr.bridge.sets import read_set

NAMES = ["oil", "gas", "coal"]
MEAN = np.array([1.0, 2.0, 3.0])
LOADINGS, SPECIFIC = np.array([[0.5, 0.1], [0.2, -1.0], [0.3, 0.4]]), np.array([1.0, 2.0, 0.5])
SIGMA = LOADINGS @ LOADINGS.T + np.diag(SPECIFIC)
SERIES, FRAME = pd.Series(MEAN, NAMES), pd.DataFrame(SIGMA, NAMES, NAMES)
PAIRS = {(a, b): FRAME.loc[a, b] for a in sorted(NAMES) for b in NAMES[::-1]}
FACTORS = pd.DataFrame(LOADINGS, NAMES, ["level", "tilt"])
BY_FACTOR = FACTORS.iloc[::-1].stack().to_dict()


def declare(model=None, **arguments):
    model = pyo.ConcreteModel() if model is None else model
    model.price = MomentSet(**{"over": NAMES, "mean": MEAN, "covariance": SIGMA, **arguments})
    return model.price


def moments(price, rows=(), limits=()):
    return price._moments(sp.csr_array(np.reshape(rows, (len(limits), len(price.over)))), np.array(limits))


def matrix(price):
    covariance = moments(price).covariance
    return covariance.colour(covariance.project(np.eye(covariance.size)))


def with_params(mutable=True):
    m = pyo.ConcreteModel()
    m.I = pyo.Set(initialize=sorted(NAMES))
    m.mu = pyo.Param(m.I, initialize=SERIES.to_dict(), mutable=mutable)
    m.sigma = pyo.Param(m.I, m.I, initialize=PAIRS, mutable=mutable)
    m.loadings = pyo.Param(m.I, ["tilt", "level"], initialize=BY_FACTOR, mutable=mutable)
    m.cap = pyo.Param(m.I, default=10, mutable=mutable)
    m.gamma = pyo.Param(initialize=0.5, mutable=mutable)
    return m


@pytest.mark.parametrize("mutable", [True, False])
@pytest.mark.parametrize(
    "mean",
    [
        [1, 2, 3],
        (1.0, 2, np.float32(3)),
        range(1, 4),
        SERIES.to_dict().values(),
        SERIES[::-1],
        SERIES[::-1].astype("Int64"),
        SERIES[::-1].to_dict(),
        lambda m: m.mu,
        lambda m: [m.mu["oil"], 4 * m.gamma, 3],
    ],
)
def test_every_form_of_vector(mean, mutable):
    np.testing.assert_array_equal(declare(with_params(mutable), mean=mean).mean, MEAN)


@pytest.mark.parametrize(
    "covariance",
    [
        SIGMA.tolist(),
        np.asfortranarray(SIGMA),
        *(sp.coo_array(SIGMA).asformat(form) for form in ("coo", "csc", "bsr", "dia", "dok", "lil")),
        sp.dok_matrix(SIGMA),
        FRAME.iloc[[2, 0, 1], [1, 0, 2]],
        FRAME.iloc[::-1, ::-1].to_dict(),
        FRAME.iloc[::-1].stack(),
        [FRAME.loc[name][::-1] for name in NAMES],
        PAIRS,
        {(a, b): value for (a, b), value in PAIRS.items() if a <= b},
        lambda m: m.sigma,
        FactorCovariance(LOADINGS, SPECIFIC),
        FactorCovariance(sp.dok_array(LOADINGS), SPECIFIC.tolist()),
        FactorCovariance(FACTORS[::-1], pd.Series(SPECIFIC, NAMES).sort_index()),
        FactorCovariance(BY_FACTOR, SPECIFIC),
        FactorCovariance(dict(zip(NAMES[::-1], LOADINGS[::-1], strict=True)), SPECIFIC),
        FactorCovariance(np.linalg.cholesky(SIGMA), 0),
        lambda m: FactorCovariance(m.loadings, SPECIFIC),
    ],
)
def test_every_form_of_matrix(covariance):
    np.testing.assert_allclose(matrix(declare(with_params(), covariance=covariance)), SIGMA, atol=1e-14)


def test_labels_default_to_those_of_the_mean():
    price = declare(over=None, mean=SERIES[::-1], covariance=FRAME)
    assert list(price.over) == list(price.xi) == NAMES[::-1]
    np.testing.assert_array_equal(price.covariance, SIGMA[::-1, ::-1])
    assert list(declare(over=None).over) == [0, 1, 2]


def test_integer_labels_are_not_positions():
    price = declare(over=np.array([2, 0, 1]), mean=pd.Series(MEAN))
    assert price.mean.tolist() == [3, 1, 2]


def test_labels_of_two_dimensions():
    m = pyo.ConcreteModel()
    m.I, m.J = pyo.Set(initialize=["a", "b"]), pyo.RangeSet(2)
    m.sigma = pyo.Param(m.I, m.J, m.I, m.J, initialize={("a", 1, "a", 1): 4, ("b", 2, "b", 2): 9}, default=0)
    mean = pd.Series([4, 3, 2, 1], pd.MultiIndex.from_product([["b", "a"], [2, 1]]))
    price = declare(m, over=m.I * m.J, mean=mean, covariance=m.sigma)
    assert price.mean.tolist() == [1, 2, 3, 4]
    assert price.covariance.diagonal().tolist() == [4, 0, 0, 9]
    assert price.xi["b", 1].name == "price.xi[b,1]"
    price.update(covariance={(a, b): 1 + (a == b) for a in m.I * m.J for b in m.I * m.J})
    np.testing.assert_array_equal(price.covariance, 1 + np.eye(4))


def test_finite_bounds_follow_the_general_rows():
    found = moments(declare(bounds=([0, None, -np.inf], {"coal": 7, "oil": None, "gas": 5})), [1, 1, 0], [4])
    assert found.rows.toarray().tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1], [-1, 0, 0]]
    assert found.limits.tolist() == [4, 5, 7, 0]


def test_a_large_diagonal_stays_sparse():
    price = declare(over=None, mean=np.zeros(30_000), covariance=sp.diags_array(np.arange(30_000.0)))
    assert (moments(price).covariance.factor.nnz, price.covariance.nnz) == (29_999, 29_999)


def test_a_sparse_matrix_too_large_to_factor_is_refused(monkeypatch):
    monkeypatch.setattr("pyomo_odr.components.covariance_input.available_memory", lambda: 100)
    with pytest.raises(odr.ODRError, match="FactorCovariance"):
        declare(covariance=sp.csr_array(SIGMA))


def changed(array, at, value):
    copy = np.array(array)
    copy[at] = value
    return copy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean": [1, np.nan, 3]}, r"mean\['gas'\] is NaN"),
        ({"mean": np.ma.array(MEAN, mask=[0, 1, 0])}, r"mean\['gas'\] is NaN"),
        ({"mean": [1, 2, np.inf]}, r"mean\['coal'\] is infinite"),
        ({"mean": [1, None, 3]}, r"mean\['gas'\] is None"),
        ({"mean": [1, "2", 3]}, r"mean\['gas'\] is the text '2'"),
        ({"mean": SERIES.astype(str)}, r"mean\['oil'\] is the text"),
        ({"mean": MEAN + 1j}, r"mean\['oil'\] is \(1\+1j\)"),
        ({"mean": [1, 2]}, r"mean has shape \(2,\)"),
        ({"mean": 1}, r"mean has shape \(\)"),
        ({"mean": {1.0, 2.0, 3.0}}, "mean has shape"),
        ({"mean": pd.concat([SERIES, SERIES], axis=1)}, "mean is a DataFrame"),
        ({"mean": SERIES[:2]}, "missing the label 'coal'"),
        ({"mean": {**SERIES, "wind": 4}}, "extra label 'wind'"),
        ({"mean": pd.Series(MEAN)}, "missing the label 'oil'.*extra label 0"),
        ({"mean": SERIES.iloc[[0, 1, 2, 1]]}, "duplicate label 'gas'"),
        ({"over": ["oil", "gas", "oil"]}, "duplicate label 'oil'"),
        ({"over": set(NAMES)}, "over= has no order"),
        ({"over": []}, "over is empty"),
        ({"over": 3}, "over is 3"),
        ({"over": pyo.Reals}, "over is infinite"),
        ({"over": None, "mean": SIGMA}, r"mean has shape \(3, 3\)"),
        ({"covariance": SPECIFIC}, r"covariance is a vector.*variance="),
        ({"covariance": [[1, 0, 0], [0, 1], [0, 0, 1]]}, "covariance has shape"),
        ({"covariance": sp.eye_array(2)}, r"covariance has shape \(2, 2\)"),
        ({"covariance": changed(SIGMA, (2, 1), np.nan)}, r"covariance\['coal', 'gas'\] is NaN"),
        ({"covariance": sp.csr_array(changed(SIGMA, (2, 1), np.inf))}, r"\['coal', 'gas'\] is infinite"),
        ({"covariance": FRAME.iloc[:, :2]}, "missing the column 'coal'"),
        ({"covariance": {(name, name): 1 for name in NAMES}}, r"\['oil', 'gas'\] is missing"),
        ({"covariance": {**PAIRS, ("oil", "wind"): 0}}, "extra key.*wind"),
        ({"covariance": np.triu(SIGMA)}, r"\['oil', 'coal'\] is 0.19 but.*symmetric"),
        ({"covariance": np.diag([1, -1, 1])}, r"\['gas', 'gas'\] is -1"),
        (
            {"covariance": [[1, 0, 0], [0, 1, 2], [0, 2, 1]]},
            "indefinite in the entries '(gas|coal)', '(gas|coal)'\\.",
        ),
        ({"covariance": [[1e9, 0, 0], [0, 1e-4, 2e-4], [0, 2e-4, 1e-4]]}, "not positive semidefinite"),
        ({"covariance": [[0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]}, "'oil' has variance 0"),
        ({"covariance": FactorCovariance(LOADINGS.T, 1)}, r"loadings has shape \(2, 3\)"),
        ({"covariance": FactorCovariance(FACTORS.replace(-1, np.nan), 1)}, r"\['gas', 'tilt'\] is NaN"),
        ({"covariance": FactorCovariance(dict(list(BY_FACTOR.items())[1:]), 1)}, r"'level'\] is missing"),
        ({"covariance": FactorCovariance(LOADINGS, [1, -1, 1])}, r"specific\['gas'\] is -1"),
        ({"bounds": (0, 2.5)}, r"mean\['coal'\] is 3, outside the support"),
        ({"bounds": ([0, 5, 0], 4)}, r"bounds\['gas'\] are crossed"),
        ({"bounds": ([0, np.nan, 0], None)}, r"\['gas'\] is NaN"),
        ({"bounds": [(0, 9)] * 3}, "list of pairs"),
        *(
            ({"over": None, "mean": [1, 6], "covariance": np.eye(2), "bounds": pairs}, "list of pairs")
            for pairs in ([(0, 5), (2, 9)], [[0, 5], [2, 9]], np.array([[0, 5], [2, 9]]))
        ),
        ({"gamma1": -0.1}, "gamma1 is -0.1"),
        ({"gamma2": np.inf}, "gamma2 is inf"),
        ({"gamma2": np.nan}, "gamma2 is nan"),
        ({"gamma2": "1"}, "gamma2 is the text"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(arguments, message):
    m = pyo.ConcreteModel()
    with pytest.raises(odr.ODRError, match=f"MomentSet 'price'.*{message}") as caught:
        declare(m, **arguments)
    assert isinstance(caught.value, ValueError)
    assert m.component("price") is None


def test_a_variable_is_not_data():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(NAMES, initialize=1)
    with pytest.raises(odr.ODRError, match="mean is the Var 'x'"):
        declare(m, mean=m.x)
    with pytest.raises(odr.ODRError, match=r"gamma1 depends on the variable 'x\[oil\]'"):
        declare(m, gamma1=2 * m.x["oil"])


@pytest.mark.parametrize("size", [6, 40, 200])
@pytest.mark.parametrize("rounded", [lambda x: x.round(4), np.vectorize(lambda x: float(f"{x:.4g}"))])
def test_a_rounded_singular_matrix_is_repaired_with_a_warning(size, rounded):
    exact = np.cov(0.05 * np.random.default_rng(0).standard_normal((size, size // 2)))
    published = rounded(exact)
    assert np.linalg.eigvalsh(published)[0] < 0
    with pytest.warns(UserWarning, match="'price'.*indefinite"):
        price = declare(over=None, mean=np.zeros(size), covariance=published)
    np.testing.assert_allclose(matrix(price), price.covariance, atol=1e-15)
    np.testing.assert_allclose(price.covariance.diagonal(), published.diagonal())
    assert np.abs(price.covariance - exact).max() < 3e-4


def test_slight_asymmetry_is_averaged_with_a_warning():
    with pytest.warns(UserWarning, match="asymmetric"):
        price = declare(covariance=changed(SIGMA, (0, 2), 0.1901))
    assert price.covariance[0, 2] == price.covariance[2, 0] == pytest.approx(0.19005)


@pytest.mark.filterwarnings("error")
def test_floating_point_asymmetry_passes_quietly():
    np.testing.assert_allclose(
        matrix(declare(covariance=changed(SIGMA, (0, 2), 0.19 + 1e-15))), SIGMA, atol=1e-14
    )


def test_a_large_matrix_does_not_excuse_a_local_fault():
    faulty = np.eye(900)
    faulty[3, 7] = faulty[7, 3] = 1.02
    with pytest.raises(odr.ODRError, match=r"entries [37], [37]\."):
        declare(over=None, mean=np.zeros(900), covariance=faulty)


@pytest.mark.parametrize(
    "edit", [lambda xi: xi.fix(2), lambda xi: xi.setlb(0), lambda xi: setattr(xi, "domain", pyo.Integers)]
)
def test_restricting_an_entry_directly_is_refused(edit):
    price = declare()
    edit(price.xi["gas"])
    with pytest.raises(odr.ODRError, match=r"'price.xi\[gas\]'.*update\("):
        read_set(price)


@pytest.mark.parametrize("covariance", [SIGMA, sp.csr_array(SIGMA), FactorCovariance(LOADINGS, SPECIFIC)])
def test_nothing_is_rebuilt_unless_it_changed(covariance):
    price = declare(covariance=covariance, bounds=(0, 9))
    first = moments(price)
    price.update(mean=MEAN.tolist(), covariance=pickle.loads(pickle.dumps(covariance)))
    assert moments(price) is first
    price.update(gamma2=2)
    assert (moments(price).gamma2, moments(price).covariance) == (2, first.covariance)
    assert moments(price, [1, 0, 0], [5]) is not moments(price, [0, 1, 0], [5])


def test_a_refused_update_changes_nothing():
    price = declare(bounds=(0, 5))
    first = moments(price)
    for bad in ({"mean": MEAN + 3}, {"gamma2": -1}, {"gama2": 1}):
        with pytest.raises(odr.ODRError):
            price.update(gamma1=1, covariance=2 * SIGMA, **bad)
    assert moments(price) is first
    price.update(mean=MEAN + 3, bounds=None)
    assert (len(moments(price).limits), price.mean.tolist()) == (0, [4, 5, 6])


def test_xi_evaluates_to_the_mean():
    price = declare()
    assert pyo.value(price.xi["oil"] + price.xi["coal"]) == 4
    price.update(mean=2 * MEAN)
    assert pyo.value(price.xi["oil"] + price.xi["coal"]) == 8


def test_assignment_is_an_update():
    price = declare()
    price.gamma2 = 3
    assert moments(price).gamma2 == 3
    with pytest.raises(ValueError, match="read-only"):
        price.mean[0] = 5


def test_later_edits_of_the_users_data_do_not_leak_in():
    m = with_params()
    mean, covariance, low = [m.mu["oil"], 2, 3], SIGMA.copy(), np.zeros(3)
    price = declare(m, mean=mean, covariance=covariance, bounds=(low, m.cap))
    mean[1] = covariance[0, 0] = low[0] = 0.5
    assert (price.mean[1], price.covariance[0, 0], price.bounds[0][0]) == (2, SIGMA[0, 0], 0)


@pytest.mark.parametrize("duplicate", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
@pytest.mark.parametrize("mean", [lambda m: m.mu, lambda m: pd.Series({name: m.mu[name] for name in m.I})])
def test_mutable_params_are_followed_in_each_copy(duplicate, mean):
    m = with_params()
    first = moments(declare(m, mean=mean, covariance=m.sigma, gamma1=m.gamma, bounds=(None, m.cap)))
    copy = duplicate(m)
    copy.mu["gas"], copy.sigma["oil", "oil"], copy.cap["coal"], copy.gamma = 4, 9, 6, 0.25
    found = moments(copy.price)
    assert (found.mean[1], found.covariance.variances[0], found.limits[2], found.gamma1) == (4, 9, 6, 0.25)
    assert moments(m.price) is first
    copy.mu["coal"] = 7
    with pytest.raises(odr.ODRError, match="outside the support"):
        moments(copy.price)


def test_a_clone_shares_the_factorisation():
    m = with_params()
    declare(m, covariance=m.sigma)
    assert moments(m.clone().price).covariance is moments(m.price).covariance


def test_a_mutable_param_needs_its_value_only_by_the_solve():
    m = pyo.ConcreteModel()
    m.mu, m.gamma = pyo.Param(NAMES, initialize={"oil": 1, "coal": 3}, mutable=True), pyo.Param(mutable=True)
    price = declare(m, mean=m.mu, gamma1=2 * m.gamma)
    m.pprint(io.StringIO())
    with pytest.raises(odr.ODRError, match=r"Param 'mu\[gas\]', which has no value"):
        moments(price)
    m.mu["gas"] = 2
    with pytest.raises(odr.ODRError, match="Param 'gamma', which has no value"):
        moments(price)
    m.gamma = 1
    assert (moments(price).mean.tolist(), moments(price).gamma1) == ([1, 2, 3], 2)


def test_an_indexed_set_in_an_abstract_model():
    m = pyo.AbstractModel()
    m.I, m.T = pyo.Set(), pyo.RangeSet(2)
    m.mu, m.gamma = pyo.Param(m.I), pyo.Param()
    m.price = MomentSet(m.T, over=m.I, mean=m.mu, covariance=lambda _, t: t * SIGMA, gamma1=m.gamma)
    instance = m.create_instance({None: {"I": {None: NAMES}, "mu": SERIES.to_dict(), "gamma": {None: 0.1}}})
    assert (instance.price[1].mean.tolist(), instance.price[1].gamma1) == ([1, 2, 3], 0.1)
    np.testing.assert_array_equal(instance.price[2].covariance, 2 * SIGMA)


@pytest.mark.parametrize("method", ["pprint", "display"])
def test_printing_stays_short(method):
    m, stream = pyo.ConcreteModel(), io.StringIO()
    price = declare(m, over=None, mean=np.zeros(500), covariance=np.eye(500), gamma2=1.5)
    for entry in range(50):
        price.support.add(sum(price.xi.values()) <= entry)
    getattr(m, method)(ostream=stream)
    assert "Size=500, Rank=500, gamma1=0, gamma2=1.5" in stream.getvalue()
    assert len(stream.getvalue()) < 4000
