"""explicit=True: the SDP forms as constraints that a user may edit."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from tests.support.conformance import declared, rewritten
from tests.support.portfolio import BOUNDS, EXAMPLE_1, least_cvar, solved
from tests.support.stages import assert_refused

REDUCED = ["dro.pca_lower", "dro.pca_upper", "dro.odr_lower", "dro.odr_upper", "dro.odr_lower_revisited"]


def optimum(model):
    solved(model, "odr_conic", rel_gap=1e-6)
    return pyo.value(model.objective)


@pytest.mark.parametrize("name", ["dro.full_sdp", "dro.compact_sdp", *REDUCED])
def test_with_every_direction_each_form_is_the_full_sdp(name):
    model, best = declared("three pieces on a box", maximise=True)
    explicit = rewritten(model, name, explicit=True)
    assert explicit.risk0.reformulation.exact
    assert isinstance(explicit.risk0.reformulation.moments, odr.PSDConstraint)
    assert optimum(explicit) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("name", REDUCED)
def test_a_reduced_form_has_the_value_of_its_outline(name):
    model, best = declared("three pieces on a box")
    outline, explicit = (rewritten(model, name, dimension=1, explicit=flag) for flag in (False, True))
    assert explicit.risk0.reformulation.directions == pytest.approx(outline.risk0.reformulation.directions)
    assert optimum(explicit) == pytest.approx(optimum(outline), rel=1e-5)
    assert (pyo.value(explicit.objective) - best) * (1 if "upper" in name else -1) > 1e-3


def test_an_edit_is_solved():
    """Without its multipliers, the form knows no support."""
    model = pickle.loads(pickle.dumps(rewritten(least_cvar(bounds=BOUNDS), "dro.full_sdp", explicit=True)))
    form = model.risk.reformulation
    assert optimum(model) == pytest.approx(EXAMPLE_1, rel=1e-5)
    assert [len(cone.matrix) for cone in form.moments.values()] == [16, 16]
    assert pyo.value(form.s + sum(form.Q[i, i] for i in range(3))) == pytest.approx(EXAMPLE_1, rel=1e-5)
    assert str(form.moments[0].matrix[1, 2].expr) == "risk.reformulation.Q[0,1]"
    form.none = pyo.Constraint(expr=sum(form.multipliers.values()) <= 0)
    free = least_cvar()
    solved(free, rel_gap=1e-6)
    assert optimum(model) == pytest.approx(pyo.value(free.objective), rel=1e-5)
    model.price.update(gamma2=2)
    with pytest.raises(odr.ODRError, match=r"Delete 'risk\.reformulation'"):
        optimum(model)


def test_a_form_that_would_not_fit_is_refused_with_its_size():
    m = pyo.ConcreteModel()
    m.set = odr.MomentSet(
        mean=np.zeros(2000), covariance=odr.FactorCovariance(np.ones((2000, 1)), np.ones(2000))
    )
    m.risk = odr.WorstCaseCVaR(loss=m.set.xi[0])
    apply = pyo.TransformationFactory("dro.full_sdp").apply_to
    assert_refused(m, r"Too large.*2 PSD cones of order up to 2002.*[GT]B", lambda m: apply(m, explicit=True))
    assert_refused(m, "True or False", lambda m: apply(m, explicit="yes"))
