"""Pickles of the first format keep loading, and new ones hold plain data."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.core.base.component import ComponentBase
from scipy.optimize import minimize

import pyomo_odr as odr
from pyomo_odr.components import pickling
from pyomo_odr.components.guard import OpaqueNode
from tests.pickles import models
from tests.pickles.models import COVARIANCE, LABELS, LEVEL, MEAN, MODELS, SAMPLES

OF_SAMPLES = SAMPLES.mean(axis=0), np.cov(SAMPLES.T)
MOMENTS = {
    "params": (MEAN, (models.ASYMMETRIC + models.ASYMMETRIC.T) / 2),
    "samples": OF_SAMPLES,
    "indexed": OF_SAMPLES,
    "singular": (MEAN, models.SINGULAR),
    "diagonal": (MEAN, np.diag(COVARIANCE.diagonal())),
}


def least_cvar(mean, covariance):
    """With no support, the worst CVaR is the mean plus √(level / (1 − level)) standard deviations."""
    return minimize(
        lambda x: mean @ x + np.sqrt(LEVEL / (1 - LEVEL) * x @ covariance @ x),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-12,
    ).fun


def first_format(name):
    return (Path(models.__file__).parent / f"{name}.pickle").read_bytes()


def second_format(name):
    with warnings.catch_warnings(action="ignore"):
        model = MODELS[name]()
    return pickle.dumps((model, models.record(model)))


def internal_names(data):
    """What a pickle names of this package, other than its exports and the parts of a Pyomo model."""
    found = []

    class Scanner(pickle.Unpickler):
        def find_class(self, module, name):
            named = super().find_class(module, name)
            part = isinstance(named, type) and issubclass(named, ComponentBase | OpaqueNode)
            if module.startswith("pyomo_odr") and not part and name not in odr.__all__:
                found.append(f"{module}.{name}")
            return named

    Scanner(io.BytesIO(data)).load()
    return found


def as_matrix(covariance):
    if isinstance(covariance, odr.FactorCovariance):
        return covariance.loadings @ covariance.loadings.T + np.diag(covariance.specific)
    return covariance.toarray() if sp.issparse(covariance) else covariance


@pytest.mark.filterwarnings("error")  # a repair is not reported again
@pytest.mark.parametrize("source", [first_format, second_format])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_loads_whole_and_solves(name, source):
    model, recorded = pickle.loads(source(name))
    np.testing.assert_equal(models.record(model), recorded)
    assert internal_names(pickle.dumps(model)) == []
    model.pprint(io.StringIO())
    mean, covariance = MOMENTS.get(name, (MEAN, COVARIANCE))
    for each in model.loss.values():
        assert tuple(each.over) == LABELS
        np.testing.assert_allclose(each.mean, mean)
        np.testing.assert_allclose(as_matrix(each.covariance), covariance, atol=1e-14)

    pyo.SolverFactory("odr_admm").solve(model)
    assert pyo.value(model.objective) == pytest.approx(least_cvar(mean, covariance), rel=2e-4)
    assert internal_names(pickle.dumps(model)) == []


def test_the_scan_finds_the_classes_of_the_first_format():
    assert "pyomo_odr.core.covariance.DenseCovariance" in internal_names(first_format("solved"))


@pytest.mark.parametrize("source", [first_format, second_format])
def test_a_loaded_set_follows_its_own_params(source):
    model, _ = pickle.loads(source("params"))
    model.mean["oil"] = -3
    expected = least_cvar(np.array([-3, *MEAN[1:]]), MOMENTS["params"][1])
    assert pyo.value(models.solved(model).objective) == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("data", [first_format("abstract"), pickle.dumps(models.abstract())], ids=["1", "2"])
def test_an_abstract_model_keeps_its_samples(data):
    model = pickle.loads(data)
    assert internal_names(pickle.dumps(model)) == []
    instance = models.solved(model.create_instance())
    assert pyo.value(instance.objective) == pytest.approx(least_cvar(*OF_SAMPLES), rel=2e-4)


def test_a_worst_case():
    found = pickle.loads(first_format("worst_case"))
    assert found.value == pytest.approx(least_cvar(MEAN, COVARIANCE), rel=2e-4)
    assert found.weights == pytest.approx([LEVEL, 1 - LEVEL], abs=1e-4)
    assert found.weights @ found.to_frame()[list(LABELS)].to_numpy() == pytest.approx(MEAN, abs=1e-5)
    assert internal_names(pickle.dumps(found)) == []


def test_a_clone_shares_the_factor_and_pickling_leaves_it():
    model = models.portfolio()
    covariance = model.loss._numbers.values["covariance"]
    pickle.dumps(model)
    assert model.clone().loss._numbers.values["covariance"] is covariance


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT", pickling.FORMAT + 1)
        data = pickle.dumps(models.portfolio())
    with pytest.raises(odr.ODRError, match="newer pyomo-odr"):
        pickle.loads(data)
