"""The names, arguments and options of commit 2e97c02. Programs use them, so they may only be added to."""

import inspect
from operator import attrgetter

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory

import pyomo_odr as odr
from tests.pickles import models

EXPORTS = (
    "ChanceConstraint FactorCovariance MomentSet ODRError PSDConstraint SOCConstraint WorstCase "
    "WorstCaseCVaR WorstCaseExpectation plot_bounds plot_convergence register_backend"
)
# The leading parameters, in order. A question mark stands for a default.
PARAMETERS = {
    "FactorCovariance": "loadings specific",
    "WorstCase": "value weights atoms labels mean deviation",
    "WorstCase.plot": "self ax?",
    "WorstCase.to_frame": "self",
    "plot_bounds": "model dimensions ax?",
    "plot_convergence": "results ax?",
    "register_backend": "name backend",
    "backends.get_backend": "name",
    "backends.register_backend": "name backend",
    "backends.Backend.solve": "self program settings",
    "backends.Cones": "zero? nonnegative? second_order? psd?",
    "backends.ConicProgram": "cost matrix constant cones hessian? offset?",
    "backends.ConicSolution": "status x? dual? objective? dual_objective? message?",
    "backends.ProgramSize": "variables nonzeros cones",
    "backends.Settings": "tolerance? time_limit? verbose? careful? warm_start? options?",
}
ATTRIBUTES = {
    "loss": "over xi support mean covariance gamma1 gamma2 bounds update display",
    "risk": "expr losses level directions worst_case display",
    "reward": "expr pieces directions worst_case display",
    "safe": "violations probability directions worst_case display",
    "norm": "vector bound display",
    "matrix": "matrix display",
}
FORMS = {
    "full_sdp": {},
    "compact_sdp": {},
    "pca_lower": {"dimension": 1},
    "pca_upper": {"dimension": 3},
    "odr_lower": {"dimension": 1, "directions": "pca"},
    "odr_upper": {"dimension": 1, "directions": "slopes"},
    "odr_lower_revisited": {"dimension": 1, "directions": "slopes"},
}
OPTIONS = {
    "backend": "clarabel",
    "backend_options": {"max_iter": 100},
    "rel_gap": 1e-4,
    "abs_gap": 1e-9,
    "time_limit": 100,
    "max_iterations": 500,
    "memory_limit": 1e9,
    "rho": 1.0,
    "mip_solver": "highs",
    "tee": False,
    "load_solutions": True,
    "report_timing": False,
    "timelimit": 100,
    "keepfiles": False,
    "symbolic_solver_labels": True,
    "file_determinism": 0,
}


def test_exports():
    assert set(EXPORTS.split()) <= set(odr.__all__) <= set(dir(odr))
    statuses = {"OPTIMAL", "INACCURATE", "INFEASIBLE", "UNBOUNDED", "LIMIT", "FAILED"}
    assert statuses <= set(odr.backends.Status.__members__)


@pytest.mark.parametrize("name", PARAMETERS)
def test_parameters(name):
    parameters = inspect.signature(attrgetter(name)(odr)).parameters.values()
    found = [each for each in parameters if each.kind is not each.VAR_KEYWORD]
    released = PARAMETERS[name].split()
    for parameter, expected in zip(found[: len(released)], released, strict=True):
        assert (parameter.name, parameter.kind) == (expected.rstrip("?"), parameter.POSITIONAL_OR_KEYWORD)
        assert parameter.default is not parameter.empty or not expected.endswith("?")
    assert all(added.default is not added.empty for added in found[len(released) :])


def test_the_components_keep_their_attributes_and_defaults():
    model = models.with_every_component()
    for component, names in ATTRIBUTES.items():
        assert set(names.split()) <= set(dir(model.component(component))), component
    xi = model.loss.xi["oil"]
    model.tail, model.likely = odr.WorstCaseCVaR(loss=xi), odr.ChanceConstraint(expr=xi <= 9)
    model.cost = odr.WorstCaseExpectation(max_of=[xi, 0], doc="A cost")
    assert pyo.value(model.tail.level) == pyo.value(model.likely.probability) == 0.95
    assert (model.loss.gamma1, model.loss.gamma2) == (0, 1)
    model.loss.update(mean=models.MEAN, covariance=models.SINGULAR, gamma1=0.5, gamma2=2, bounds=(-9, 9))
    assert (model.loss.gamma1, model.loss.gamma2) == (0.5, 2)


def test_the_keywords_of_from_samples():
    parameters = inspect.signature(odr.MomentSet.from_samples).parameters
    assert {"data", "confidence", "estimator", "missing", "seed"} <= parameters.keys()


@pytest.mark.parametrize("form", FORMS)
def test_a_transformation_takes_its_options(form):
    model = models.portfolio()
    pyo.TransformationFactory(f"dro.{form}").apply_to(model, targets=[model.risk], **FORMS[form])
    assert model.risk.reformulation.form.value == f"dro.{form}"
    assert pyo.check_optimal_termination(pyo.SolverFactory("odr_conic").solve(model))


@pytest.mark.parametrize("method", ["auto", "subspace", "admm"])
def test_the_solver_takes_its_options(method):
    model = models.transformed("odr_upper") if method == "admm" else models.portfolio()
    results = pyo.SolverFactory("odr_admm").solve(model, method=method, **OPTIONS)
    assert pyo.check_optimal_termination(results)


@pytest.mark.parametrize("name", ["odr_admm", "odr_conic"])
def test_a_solver_is_in_both_factories(name):
    solver = pyo.SolverFactory(name)
    assert solver.available() and solver.license_is_valid() and ContribFactory(name).available()
    assert {"options", "set_options", "version", "warm_start_capable"} <= set(dir(solver))
