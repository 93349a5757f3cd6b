"""Options, results and endings, in both of Pyomo's solver interfaces."""

import io
import json
import math
import pickle
import re

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common import results as contrib
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_odr as odr
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.solvers import pipeline
from tests.support import cases, oracle
from tests.support.portfolio import BOUNDS, EXAMPLE_1, assert_encloses, least_cvar, shares, snapshot, solved

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, ContribFactory], ids=["legacy", "contrib"])


@pytest.fixture
def model():
    return least_cvar(bounds=BOUNDS)


@pytest.fixture
def received(monkeypatch):
    """The options that reach the algorithms, one entry a solve."""
    seen, solve = [], pipeline.solve_declared

    def spy(problem, options, started):
        seen.append(options)
        return solve(problem, options, started)

    monkeypatch.setattr(pipeline, "solve_declared", spy)
    return seen


@FACTORIES
@pytest.mark.parametrize("name", ["odr_admm", "odr_conic"])
def test_the_plugins_are_registered(factory, name):
    with factory(name) as solver:
        assert solver.available() and solver.name == name and solver.version()[0] >= 0


def test_later_options_win_and_keywords_do_not_stay(model, received):
    solver = pyo.SolverFactory("odr_admm", options={"rel_gap": 0.1, "rho": 2})
    solver.options["abs_gap"] = 0.5
    solver.options.rel_gap = 0.01
    solver.solve(model, options={"abs_gap": 0.25, "rho": 3}, rho=4, backend_options={"max_iter": 150})
    solver.solve(model)
    assert [(seen.rel_gap, seen.abs_gap, seen.rho) for seen in received] == [(0.01, 0.25, 4), (0.01, 0.5, 2)]
    assert [seen.backend_options for seen in received] == [{"max_iter": 150}, {}]


def test_the_contrib_solver_reads_its_config(model, received):
    solver = ContribFactory("odr_admm", rel_gap=0.01)
    solver.config.time_limit = 100
    solver.solve(model, solver_options={"abs_gap": 0.25}, max_iterations=99)
    solver.solve(model)
    found = [(seen.rel_gap, seen.time_limit, seen.abs_gap, seen.max_iterations) for seen in received]
    assert found == [(0.01, 100, 0.25, 99), (0.01, 100, None, None)]


@FACTORIES
def test_pyomos_usual_keywords(factory, model, received, capsys):
    usual = {"keepfiles": True, "symbolic_solver_labels": True, "file_determinism": 10, "report_timing": True}
    for timelimit in None, 0, 50:
        factory("odr_admm").solve(model, timelimit=timelimit, options={"rel_gap": 1e-3}, **usual)
    assert [(seen.time_limit, seen.rel_gap) for seen in received] == [(None, 1e-3), (None, 1e-3), (50, 1e-3)]
    assert "seconds required" in capsys.readouterr().out


def test_options_as_text(model, received):
    solver = pyo.SolverFactory("odr_admm")
    solver.set_options("""rel_gap=1e-3 memory_limit=2e9 backend_options="{'max_iter': 150}" """)
    solver.solve(model)
    assert (received[0].rel_gap, received[0].memory_limit) == (1e-3, 2e9)
    assert received[0].backend_options == {"max_iter": 150}


@FACTORIES
@pytest.mark.parametrize(
    "options, message",
    [
        ({"relgap": 1}, "Did you mean 'rel_gap'"),
        ({"options": {"mipgap": 1}}, "no option 'mipgap'"),
        ({"rel_gap": -1}, "rel_gap is -1"),
        ({"abs_gap": math.nan}, "abs_gap is nan"),
        ({"time_limit": "soon"}, "time_limit is 'soon'"),
        ({"time_limit": 5, "timelimit": 6}, "Give one"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"memory_limit": "2GB"}, "bytes"),
        ({"rho": 0}, "positive"),
        ({"method": "newton"}, "'auto', 'subspace' or 'admm'"),
        ({"method": "admm"}, "dro.odr_lower"),
        ({"backend": "gurobi"}, "gurobi.*clarabel"),
        ({"backend_options": 3}, "a dict"),
        ({"backend_options": {"no_such_setting": 3}}, "no_such_setting"),
        ({"mip_solver": 3}, "mip_solver"),
        ({"tee": "yes"}, "tee is 'yes'"),
    ],
)
def test_a_bad_option_is_refused(factory, model, options, message):
    before = snapshot(model)
    with pytest.raises(odr.ODRError, match=message):
        factory("odr_admm").solve(model, **options)
    assert snapshot(model) == before


@FACTORIES
def test_odr_conic_asks_for_a_transformation(factory, model):
    with pytest.raises(odr.ODRError, match=r"'risk' has not been transformed.*odr_admm"):
        factory("odr_conic").solve(model)


def test_the_results(model, tmp_path):
    results = solved(model)
    assert_encloses(results, EXAMPLE_1, 2e-6)
    assert pyo.check_optimal_termination(results) and results.solver.theoretical_gap is None
    history = results.solver.history
    assert type(history) is list and all(type(step) is dict for step in history)
    assert list(history[-1]) == ["seconds", "lower", "upper", "dimension"]
    assert history[-1]["lower"] == pytest.approx(results.problem.lower_bound, rel=1e-4)
    assert pickle.loads(pickle.dumps(results)).solver.history == history
    results.write(filename=str(tmp_path / "results.json"), format="json")
    assert json.loads((tmp_path / "results.json").read_text())["Solver"][0]["History"] == history


@FACTORIES
def test_tee_prints_a_row_an_iteration_and_otherwise_nothing(factory, model, capfd):
    factory("odr_admm").solve(model.clone())
    assert capfd.readouterr() == ("", "")
    results = factory("odr_admm").solve(model.clone(), tee=True)
    history = (results.solver if factory is pyo.SolverFactory else results.extra_info).history
    _, heading, *rows, summary = capfd.readouterr().out.splitlines()
    assert heading.split() == ["iteration", "seconds", "lower", "upper", "gap", "dimension"]
    assert [float(row.split()[3]) for row in rows] == pytest.approx([step["upper"] for step in history])
    assert summary.startswith("Optimal")
    stream = io.StringIO()
    factory("odr_admm").solve(model, tee=stream)
    assert heading in stream.getvalue()


def infeasible_by_risk(model):
    model.chance = odr.ChanceConstraint(expr=model.cost <= 5)


def infeasible_by_bounds(model):
    model.x["oil"].bounds = (2, 1)


def infeasible_as_declared(model):
    model.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)


def unbounded(model):
    model.free = pyo.Var()
    model.objective.expr += model.free


ENDINGS = [
    (infeasible_by_risk, {}, "infeasible", "provenInfeasible"),
    (infeasible_by_bounds, {}, "infeasible", "provenInfeasible"),
    (infeasible_as_declared, {}, "infeasible", "provenInfeasible"),
    (unbounded, {}, "unbounded", "unbounded"),
    (lambda _: None, {"time_limit": 1e-9}, "maxTimeLimit", "maxTimeLimit"),
    (lambda _: None, {"max_iterations": 0}, "maxIterations", "iterationLimit"),
]


@pytest.mark.parametrize("edit, options, legacy, modern", ENDINGS)
def test_an_ending_without_a_point_leaves_the_model(model, edit, options, legacy, modern):
    solved(model)
    edit(model)
    before = snapshot(model)
    results = pyo.SolverFactory("odr_admm").solve(model, **options)
    assert results.solver.termination_condition == legacy and not pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= results.problem.upper_bound
    with pytest.raises(NoOptimalSolutionError):
        ContribFactory("odr_admm").solve(model, **options)
    quietly = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    results = ContribFactory("odr_admm").solve(model, **options, **quietly)
    assert results.termination_condition.name == modern
    assert results.solution_status is contrib.SolutionStatus.noSolution
    assert snapshot(model) == before


@pytest.mark.parametrize("step", ["extract", "solve_declared"])
@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
def test_an_early_interruption_or_a_crash_leaves_the_model(model, monkeypatch, step, fault):
    def fail(*_, **__):
        raise fault

    monkeypatch.setattr(pipeline, step, fail)
    before = snapshot(model)
    if fault is MemoryError:
        with pytest.raises(MemoryError):
            solved(model)
    else:
        results = pyo.SolverFactory("odr_admm").solve(model)
        assert results.solver.termination_condition == "userInterrupt"
        assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert snapshot(model) == before


def test_ctrl_c_during_the_search_loads_the_best_point():
    class Impatient(io.StringIO):
        def write(self, line):
            if re.match(r" +\d+ +\S+ +\S+ +-?\d", line):  # the first row with an upper bound
                raise KeyboardInterrupt

    case = cases.random_case(0, size=12, pieces=4)
    model = cases.as_model(case)
    results = pyo.SolverFactory("odr_admm").solve(model, rel_gap=0, abs_gap=0, tee=Impatient())
    assert results.solver.termination_condition == "userInterrupt"
    exact = case.cost @ shares(model) + oracle.risk_value(case.risks[0], shares(model))
    assert results.problem.lower_bound - 1e-6 <= oracle.full_sdp(case) <= exact + 1e-6
    assert exact <= results.problem.upper_bound + 1e-6 < math.inf


@pytest.mark.parametrize(
    "ending, condition, passes",
    [
        (Ending.SETTLED, "locallyOptimal", True),
        (Ending.STALLED, "feasible", False),
        (Ending.TIME_LIMIT, "maxTimeLimit", False),
        (Ending.INTERRUPTED, "userInterrupt", False),
    ],
)
def test_an_open_gap_keeps_the_point_and_both_bounds(model, monkeypatch, ending, condition, passes):
    solve = pipeline.solve_declared
    monkeypatch.setattr(pipeline, "solve_declared", lambda *given: Outcome(ending, 4, 6, solve(*given).point))
    model.objective.set_value(-model.risk.expr)
    model.objective.sense = pyo.maximize
    results = pyo.SolverFactory("odr_admm").solve(model)
    assert results.solver.termination_condition == condition
    assert pyo.check_optimal_termination(results) is passes
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-6, -4)
    assert pyo.value(model.objective) == pytest.approx(-EXAMPLE_1, rel=1e-4)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_contrib_results(model, sense):
    model.objective.set_value(sense * model.risk.expr)
    model.objective.sense = sense
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = snapshot(model)
    results = ContribFactory("odr_admm").solve(model, load_solutions=False)
    assert isinstance(results, contrib.Results) and pyo.check_optimal_termination(results)
    assert sense * results.objective_bound <= sense * results.incumbent_objective + 1e-9
    assert results.objective_bound == pytest.approx(sense * EXAMPLE_1, rel=1e-4)
    assert results.extra_info.lower_bound <= results.extra_info.upper_bound
    loader = results.solution_loader
    assert loader.get_vars()[model.x["oil"]] == pytest.approx(0.72, abs=0.02)
    assert loader.get_duals()[model.budget] == pytest.approx(sense * EXAMPLE_1, rel=1e-3)
    assert snapshot(model) == before
    loader.load_solution()
    assert pyo.value(model.objective) == results.incumbent_objective
    assert model.dual[model.budget] == loader.get_duals()[model.budget]
    results.display(ostream=io.StringIO())
