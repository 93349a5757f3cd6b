"""Integer variables through Pyomo, with each kind of `mip_solver`."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.opt import TerminationCondition

import pyomo_odr as odr
from pyomo_odr.core.methods.integer import method as integer_method
from pyomo_odr.core.methods.integer.tree import Tree
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.solve import solve_declared
from pyomo_odr.solvers.milp import milp_solver
from tests.support import oracle
from tests.support.cases import as_model, random_case
from tests.support.integers import assert_proven, best_pair, example2, few_assets, market, random_curved
from tests.support.real_solvers import needs

WEIGHTS = market(8, seed=1)
VALUES = np.array([9.0, 7, 8, 4, 6, 5, 3, 8])


@pytest.fixture(params=["highs", "appsi_highs", "an object", "cbc", "glpk"])
def mip_solver(request):
    if request.param == "an object":
        return pyo.SolverFactory("highs")
    if not pyo.SolverFactory(request.param).available(exception_flag=False):
        pytest.skip(f"needs {request.param}")
    return request.param


@pytest.fixture
def cuts_alone(monkeypatch):
    """So that the MILP solver has to give the proof."""
    monkeypatch.setattr(integer_method, "_share_of_tree", lambda *_: 0)
    monkeypatch.setattr(Tree, "dive", lambda _: None)


def solve(model, solver="odr_admm", **options):
    return pyo.SolverFactory(solver).solve(model, **options)


def assert_solved_at(results, optimum):
    pyo.assert_optimal_termination(results)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert lower - 1e-6 <= optimum <= upper + 1e-6 and upper - lower <= 1.001e-4 * abs(optimum)


def knapsack():
    model = pyo.ConcreteModel()
    model.take = pyo.Var(range(8), within=pyo.Binary)
    model.weight = odr.MomentSet(mean=WEIGHTS.mean, covariance=WEIGHTS.covariance)
    load = sum(model.weight.xi[i] * model.take[i] for i in range(8))
    model.fits = odr.ChanceConstraint(expr=load <= 0.6, probability=0.9)
    model.worth = pyo.Objective(expr=sum(VALUES[i] * model.take[i] for i in range(8)), sense=pyo.maximize)
    return model


def safe_loads():
    loads = np.array(list(itertools.product((0, 1), repeat=8)))
    deviations = np.sqrt((loads @ WEIGHTS.covariance * loads).sum(axis=1))
    return loads[loads @ WEIGHTS.mean + oracle.cvar_factor(0.9, 0, 1) * deviations <= 0.6]


def test_a_knapsack_with_a_chance_constraint(mip_solver, cuts_alone):
    model = knapsack()
    assert_solved_at(solve(model, mip_solver=mip_solver, time_limit=600.5), (safe_loads() @ VALUES).max())
    assert [take.value for take in model.take.values()] in safe_loads().tolist()
    assert model.fits.worst_case().value <= 0


def test_a_portfolio(mip_solver, cuts_alone):
    returns = market(6)
    assert_solved_at(solve(as_model(few_assets(returns, 2)), mip_solver=mip_solver), best_pair(returns))


def test_infeasible_and_unbounded(mip_solver):
    model = pyo.ConcreteModel()
    model.x, model.unused = pyo.Var(range(2), within=pyo.Integers), pyo.Var(within=pyo.Binary)
    model.cost = pyo.Objective(expr=model.x[0])
    assert solve(model, mip_solver=mip_solver).solver.termination_condition == TerminationCondition.unbounded
    model.between = pyo.Constraint(expr=(1, 3 * model.x[1], 2))
    assert solve(model, mip_solver=mip_solver).solver.termination_condition == TerminationCondition.infeasible
    assert model.x[0].value is None


@pytest.mark.parametrize(("seed", "support"), [(1, "box"), (101, "none")])
def test_cbc_on_the_free_variables_that_it_mishandles(seed, support, cuts_alone):
    if not pyo.SolverFactory("cbc").available(exception_flag=False):
        pytest.skip("needs cbc")
    curved = random_curved(seed, "objective shared", support)
    outcome = solve_declared(curved.problem(), Options(milp=milp_solver("cbc")))
    assert_proven(outcome, oracle.enumerated(curved.case))


def test_a_solver_object_is_used_and_keeps_its_settings(monkeypatch, cuts_alone):
    solver, sizes = pyo.SolverFactory("highs"), []
    run = solver.solve
    monkeypatch.setattr(solver, "solve", lambda m, **given: sizes.append(len(m.v)) or run(m, **given))
    pyo.assert_optimal_termination(solve(knapsack(), mip_solver=solver, time_limit=600))
    assert max(sizes) > 8 and solver.config.time_limit is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("no_such_solver", "'no_such_solver', which Pyomo cannot find"),
        ("odr_conic", "needs a MILP solver itself"),
        ("scipy.root", "'scipy.root' failed"),
        pytest.param("ipopt", "'ipopt', which is no MILP solver", marks=needs("ipopt")),
        (NewFactory("highs"), "Give its name"),
        (3, "neither a solver nor a name"),
    ],
)
def test_a_wrong_mip_solver_is_refused(given, message, caplog):
    model = knapsack()
    with pytest.raises(odr.ODRError, match=message):
        solve(model, mip_solver=given)
    assert model.take[0].value is None and not caplog.records


def test_a_limit_loads_the_incumbent_and_reports_progress(cuts_alone, capsys):
    returns = market(12)
    model = as_model(few_assets(returns, 2))
    results = solve(model, max_iterations=1, tee=True)
    assert results.solver.termination_condition == TerminationCondition.maxIterations
    assert 0 < results.problem.lower_bound < best_pair(returns) <= results.problem.upper_bound + 1e-7
    assert pyo.value(model.objective) == pytest.approx(results.problem.upper_bound)
    assert {model.x[j].value for j in range(13, 25)} == {0, 1}
    assert f"{results.problem.lower_bound:.8g}" in capsys.readouterr().out


@pytest.mark.parametrize("solver", ["odr_admm", "odr_conic"])
@pytest.mark.parametrize("name", ["dro.full_sdp", "dro.compact_sdp"])
def test_example_2_of_the_paper_transformed(name, solver):
    model = pyo.TransformationFactory(name).create_using(as_model(example2()))
    assert_solved_at(solve(model, solver), 5.988169)
    assert model.x[4].value == 1


@pytest.mark.parametrize("name", ["dro.pca_lower", "dro.pca_upper", "dro.odr_lower", "dro.odr_upper"])
def test_an_approximation_is_solved_over_its_integers(name):
    case = random_case(3, size=4)
    case.integer, directions = [0, 1], {"directions": "pca"} if "odr" in name else {}
    model = pyo.TransformationFactory(name).create_using(as_model(case), dimension=2, **directions)
    values = []
    for first, second in itertools.product((-1, 0, 1), repeat=2):
        fixed = model.clone()
        fixed.x[0].fix(first)
        fixed.x[1].fix(second)
        values.append(solve(fixed, "odr_conic").problem.upper_bound)
    assert_solved_at(solve(model, "odr_conic"), min(values))


@pytest.mark.parametrize("offset", [0, 1e5, 1e7])
@pytest.mark.parametrize("uncertain", [False, True])
def test_an_offset_does_not_loosen_a_row(offset, uncertain):
    """x + y could reach 2·offset + 8 only by missing its limit by a thousandth."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), within=pyo.Integers, bounds=(offset, offset + 5))
    total, limit = model.x[0] + model.x[1], 2 * offset + 7.999
    if uncertain:
        model.noise = odr.MomentSet(mean=[0.0], covariance=[[1.0]])
        model.cap = odr.ChanceConstraint(expr=total + model.noise.xi[0] <= limit + 3, probability=0.9)
    else:
        model.cap = pyo.Constraint(expr=total <= limit)
    model.gain = pyo.Objective(expr=2 * (model.x[0] - offset) + (model.x[1] - offset), sense=pyo.maximize)
    assert_solved_at(solve(model), 12)
    assert [x.value - offset for x in model.x.values()] == [5, 2]


def test_a_bound_that_rounding_moved_still_admits_its_whole_number():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(within=pyo.Integers, bounds=(0.1 * 3 / 0.1, 9))
    model.cost = pyo.Objective(expr=model.x)
    assert model.x.lb > 3
    assert_solved_at(solve(model), 3)
