"""The paths that keep a large covariance's factor out of the subproblems, forced on small terms."""

import numpy as np
import pyomo.environ as pyo
import pytest

from benchmarks.families import Newsvendor
from tests.support import cases, oracle
from tests.transforms import support
from tests.transforms.support import bounds, decision, ending, rewrite, solve, transformed
from tests.transforms.test_solving import ADMM_FORMS, Spy


@pytest.fixture
def all_large(monkeypatch):
    monkeypatch.setattr("pyomo_odr.core.forms.transformed._LARGE", 0)


@pytest.mark.usefixtures("all_large")
@pytest.mark.parametrize("kind", ["box", "rows", "one-sided"])
def test_a_lower_form_takes_in_the_support_rows_that_bind(kind):
    case = cases.random_case(2, size=8, support=kind)
    directions = support.principal_directions(case.risks[0].ambiguity, 3)
    expected = support.reduced_optimum(case, [directions], upper=False)
    model = transformed(cases.as_model(case), "odr_lower", directions=directions)
    assert bounds(solve(model, "odr_conic")) == pytest.approx((expected, expected), rel=1e-5)
    unsupported = cases.random_case(2, size=8, support=kind)
    ambiguity = unsupported.risks[0].ambiguity
    ambiguity.low, ambiguity.high = ambiguity.mean - 100, ambiguity.mean + 100
    assert support.reduced_optimum(unsupported, [directions], upper=False) > expected + 0.01


@pytest.mark.usefixtures("all_large")
@pytest.mark.parametrize("form", ADMM_FORMS)
@pytest.mark.parametrize("linearised", [False, True])
def test_admm_encloses_the_optimum_with_its_penalty_in_a_span(form, linearised, monkeypatch):
    if linearised:
        monkeypatch.setattr("pyomo_odr.core.methods.admm.penalty._FEW_ENTRIES", 0)
        monkeypatch.setattr("pyomo_odr.core.methods.admm.penalty._COMPONENTS", 2)
    case = cases.random_case(1, size=10, pieces=2)
    exact, model = oracle.full_sdp(case), transformed(cases.as_model(case), form, directions="pca")
    lower, upper = bounds(solve(model, method="admm", rel_gap=1e-3))
    assert lower - 1e-6 <= exact <= upper + 1e-6 and upper - lower < 0.02 * abs(exact)
    assert pyo.value(model.objective) == pytest.approx(exact, rel=0.02)


@pytest.mark.usefixtures("all_large")
def test_an_adopted_iterate_meets_a_limit_on_its_term():
    case = support.limited_case(0)
    exact, model = oracle.full_sdp(case), transformed(cases.as_model(case), "odr_upper", directions="pca")
    lower, upper = bounds(solve(model, method="admm", rel_gap=1e-3))
    assert lower - 1e-6 <= exact <= upper + 1e-6 and upper < np.inf
    x, limited = decision(model), case.risks[1]
    value = support.reduced_value(limited, x, np.eye(3), upper=True)
    assert value <= limited.limit + 1e-5


@pytest.mark.parametrize("form", ADMM_FORMS)
def test_no_subproblem_holds_a_copy_of_a_large_factor(form):
    size, spy = 400, Spy()
    model = rewrite(Newsvendor(size, seed=1).declare(), form, directions="pca")
    results = solve(model, method="admm", rel_gap=1e-3, backend=spy.name)
    lower, upper = bounds(results)
    assert ending(results) in ("optimal", "locallyOptimal") and upper - lower < 0.02 * abs(upper)
    assert max(program.matrix.nnz for program, _ in spy.calls) < size**2 / 4
