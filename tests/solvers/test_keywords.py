"""Pyomo's usual keywords and results, in both interfaces."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoReducedCostsError

import pyomo_odr as odr
from pyomo_odr.backends.clarabel import Clarabel
from pyomo_odr.solvers import pipeline
from tests.support.portfolio import BOUNDS, cvar, fuel_mix, least_cvar, shares, snapshot, solved

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, ContribFactory], ids=["legacy", "contrib"])
SENSES = pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])


def with_suffixes(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def supply(sense=pyo.minimize, row=lambda m: m.demand.xi[0] <= m.cheap + 2 * m.dear):
    """Cheap supply is at its limit, so a further unit of demand costs 3/2, and of that limit saves 1/2."""
    model = pyo.ConcreteModel()
    model.cheap, model.dear = pyo.Var(bounds=(0, 50)), pyo.Var(bounds=(0, None))
    model.demand = odr.MomentSet(mean=[100], covariance=[[400]])
    model.service = odr.ChanceConstraint(expr=row(model))
    model.cost = pyo.Objective(expr=sense * (model.cheap + 3 * model.dear), sense=sense)
    return with_suffixes(model)


@FACTORIES
@SENSES
def test_reduced_costs_and_the_dual_of_a_chance_constraint(factory, sense):
    model = supply(sense)
    factory("odr_admm").solve(model, rel_gap=1e-7)
    assert [model.rc[model.cheap], model.rc[model.dear]] == pytest.approx([-0.5 * sense, 0], abs=1e-5)
    assert model.dual[model.service] == pytest.approx(-1.5 * sense, rel=1e-5)
    duals = [model.dual[row] for row in model.component_data_objects(pyo.Constraint, active=True)]
    assert duals == [0, model.dual[model.service]]


def test_a_chance_constraints_lower_bound_has_the_sign_of_a_constraints():
    model = supply(row=lambda m: m.cheap + 2 * m.dear - m.demand.xi[0] >= 5)
    solved(model, rel_gap=1e-7)
    assert model.dual[model.service] == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "interior", "subspace"])
def test_a_reduced_cost_is_the_rate_of_change_by_every_method(method, only_methods):
    only_methods(method)
    model = with_suffixes(least_cvar(bounds=BOUNDS))
    optima = []
    for limit in 0.501, 0.499, 0.5:
        model.x["oil"].setub(limit)
        optima.append(solved(model, rel_gap=1e-6).problem.upper_bound)
    assert model.rc[model.x["oil"]] == pytest.approx((optima[0] - optima[1]) / 0.002, rel=1e-2)


@SENSES
def test_reduced_costs_have_the_signs_of_highs(sense):
    ours = with_suffixes(pyo.ConcreteModel())
    ours.x = pyo.Var(range(3), bounds=(0, 2))
    ours.total = pyo.Constraint(expr=sum(ours.x.values()) == 3)
    ours.cost = pyo.Objective(expr=ours.x[0] + 3 * ours.x[1] + 7 * ours.x[2], sense=sense)
    theirs = ours.clone()
    solved(ours)
    pyo.SolverFactory("highs").solve(theirs)
    assert [ours.rc[ours.x[i]] for i in range(3)] == pytest.approx(
        [theirs.rc[theirs.x[i]] for i in range(3)], abs=1e-6
    )


def test_suffixes_are_loaded_later_too():
    model = supply()
    results = solved(model, load_solutions=False)
    loader = ContribFactory("odr_admm").solve(model, load_solutions=False).solution_loader
    assert not model.rc and loader.get_reduced_costs([model.cheap])[model.cheap] == pytest.approx(
        -0.5, rel=1e-3
    )
    model.solutions.load_from(results)
    assert (model.rc[model.cheap], model.dual[model.service]) == pytest.approx((-0.5, -1.5), rel=1e-3)
    model.dear.domain = pyo.Integers
    with pytest.raises(NoReducedCostsError):
        ContribFactory("odr_admm").solve(model, load_solutions=False).solution_loader.get_reduced_costs()


def test_the_keyword_suffixes_fills_the_results(caplog):
    model = supply()
    del model.dual, model.rc
    stored = solved(
        model, suffixes=["dual", "r.*", "iis"], load_solutions=False, symbolic_solver_labels=True
    ).solution(0)
    assert stored.variable["cheap"]["Rc"] == pytest.approx(-0.5, rel=1e-3)
    assert stored.constraint["service"]["Dual"] == pytest.approx(-1.5, rel=1e-3)
    assert "no values for the Suffix 'iis'" in caplog.text


def test_duals_come_back_from_a_scaled_model():
    model = supply()
    model.demand.support.add(model.demand.xi[0] <= 1e4)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update([(model.cheap, 0.1), (model.cost, 0.01), (model.service.guard, 4)])
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(model)
    solved(scaled, rel_gap=1e-7)
    scaling.propagate_solution(scaled, model)
    assert (model.rc[model.cheap], model.dual[model.service.guard]) == pytest.approx((-0.5, -1.5), rel=1e-4)
    assert math.isnan(model.dual[model.demand.support[1]])


@FACTORIES
def test_threads_and_an_options_string_reach_the_back_end(factory, monkeypatch):
    seen, solve = set(), Clarabel.solve

    def spy(backend, program, settings):
        seen.add((settings.threads, settings.options["max_iter"]))
        return solve(backend, program, type(settings)())

    monkeypatch.setattr(Clarabel, "solve", spy)
    text = """backend_options="{'max_iter': 77}" threads=5"""
    factory("odr_admm").solve(supply(), options={"backend_options": {}}, options_string=text, threads=2)
    assert seen == {(2, 77)}


@FACTORIES
@pytest.mark.parametrize("verbose", [False, True])
def test_a_logfile_keeps_what_tee_would_print(factory, verbose, tmp_path, capfd):
    factory("odr_admm").solve(supply(), logfile=tmp_path / "solve.log", verbose=verbose)
    text = (tmp_path / "solve.log").read_text()
    assert text.startswith("odr_admm on clarabel") and text.splitlines()[-1].startswith("Optimal")
    assert ("Clarabel.rs" in text) is verbose
    assert capfd.readouterr() == ("", "")


@FACTORIES
def test_verbose_prints_the_back_ends_own_log(factory, capfd):
    factory("odr_admm").solve(supply(), verbose=True)
    assert "Clarabel.rs" in capfd.readouterr().out


@FACTORIES
@pytest.mark.parametrize(
    "name, given", [("logfile", "no/such/folder/log"), ("logfile", 3), ("suffixes", [3])]
)
def test_a_bad_keyword_is_refused_before_the_solve(factory, name, given):
    model = supply()
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=name):
        factory("odr_admm").solve(model, **{name: given})
    assert snapshot(model) == before


@FACTORIES
def test_warmstart_says_where_a_solve_starts(factory, monkeypatch):
    seen, solve = [], pipeline.solve_declared
    monkeypatch.setattr(pipeline, "solve_declared", lambda *given: seen.append(given[0]) or solve(*given))
    model = least_cvar(bounds=BOUNDS)
    model.x.set_values(dict.fromkeys(model.x, 1 / 3))
    for warmstart in True, None, False:
        factory("odr_admm").solve(model, warmstart=warmstart)
    given, last, cold = seen
    assert np.count_nonzero(given.start == 1 / 3) == 3 and last.terms[0].previous is not None
    assert cold.start is None and cold.terms[0].previous is None and cold.terms[0].basis is None


@pytest.mark.parametrize("name", ["odr_admm", "odr_conic"])
@pytest.mark.parametrize("kind", ["limit", "chance"])
def test_a_point_that_breaks_a_declared_constraint_is_not_called_feasible(name, kind, caplog):
    model = fuel_mix()
    if kind == "chance":
        model.chance = odr.ChanceConstraint(expr=model.cost <= 6)
    else:
        model.risk = odr.WorstCaseCVaR(loss=model.cost)
        model.limit = pyo.Constraint(expr=model.risk.expr <= 6)
    model.objective = pyo.Objective(expr=model.x["coal"], sense=pyo.maximize)
    safe = pyo.TransformationFactory("dro.pca_upper").create_using(model, dimension=3)
    assert (
        ContribFactory(name).solve(safe).solution_status is not SolutionStatus.infeasible and not caplog.text
    )

    pyo.TransformationFactory("dro.pca_lower").apply_to(model, dimension=1)
    pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(model))
    assert cvar(shares(model)) > 6.1 and f"breaks '{kind}' as declared" in caplog.text
    assert ContribFactory(name).solve(model).solution_status is SolutionStatus.infeasible
