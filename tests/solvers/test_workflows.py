"""The ways in which Pyomo users build, edit and solve their models."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import pyomo_odr as odr
from pyomo_odr.bridge.extract import extract
from tests.support.portfolio import (
    BOUNDS,
    COVARIANCE,
    EXAMPLE_1,
    FUELS,
    MEAN,
    assert_encloses,
    cvar,
    fuel_mix,
    least_cvar,
    shares,
    snapshot,
    solved,
)

ABSTRACT = """
import pyomo.environ as pyo
import pyomo_odr as odr

model = pyo.AbstractModel()
model.I = pyo.Set()
model.mean, model.low, model.high = (pyo.Param(model.I) for _ in range(3))
model.covariance = pyo.Param(model.I, model.I)
model.level = pyo.Param()
model.x = pyo.Var(model.I, within=pyo.NonNegativeReals)
model.budget = pyo.Constraint(rule=lambda m: sum(m.x.values()) == 1)
model.price = odr.MomentSet(
    over=model.I, mean=model.mean, covariance=model.covariance, bounds=(model.low, model.high)
)
model.risk = odr.WorstCaseCVaR(rule=lambda m: pyo.sum_product(m.price.xi, m.x), level=model.level)
model.cap = odr.ChanceConstraint(model.I, rule=lambda m, i: m.price.xi[i] * m.x[i] <= 20)
model.norm = odr.SOCConstraint(vector=model.x, bound=1)
model.matrix = odr.PSDConstraint(rule=lambda m: [[1, m.x["oil"]], [m.x["oil"], 1]])
model.objective = pyo.Objective(rule=lambda m: m.risk.expr)
"""
DATA = """
set I := oil gas coal;
param level := 0.95;
param: mean low high := coal 3 2 16  oil 1 0 8  gas 2 1 12;
param covariance: oil gas coal := oil 1 .2 .1  gas .2 3 .15  coal .1 .15 2;
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "mix.py").write_text(ABSTRACT)
    (tmp_path / "mix.dat").write_text(DATA)
    return tmp_path


def test_an_abstract_model_gives_independent_instances(files):
    names = {}
    exec(ABSTRACT, names)
    assert "risk" in snapshot(names["model"].create_instance(str(files / "mix.dat")))[0]
    names["model"].pprint()
    first = names["model"].create_instance(str(files / "mix.dat"))
    (files / "mix.dat").write_text(DATA.replace("0.95", "0.5"))
    second = names["model"].create_instance(str(files / "mix.dat"))
    assert_encloses(solved(first), EXAMPLE_1, 2e-6)
    assert solved(second).problem.upper_bound < 3


def test_the_pyomo_command(files):
    command = [Path(sys.executable).with_name("pyomo"), "solve", "mix.py", "mix.dat", "--solver=odr_admm"]
    command += ["--solver-options=rel_gap=1e-6 backend=clarabel", "--solver-suffix=dual", "--stream-solver"]
    done = subprocess.run([*command, "--json", "--summary"], cwd=files, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "iteration" in done.stdout
    results = json.loads((files / "results.json").read_text())
    problem, solution = results["Problem"][0], results["Solution"][1]
    assert problem["Upper bound"] - problem["Lower bound"] <= 1e-6 * problem["Upper bound"]
    assert solution["Objective"]["objective"]["Value"] == pytest.approx(EXAMPLE_1, abs=2e-5)
    assert solution["Variable"]["x[oil]"]["Value"] == pytest.approx(0.7195, abs=2e-3)
    assert solution["Constraint"]["budget"]["Dual"] == pytest.approx(EXAMPLE_1, rel=1e-4)


def region(block, scale):
    block.cash = pyo.Var()
    block.need = odr.MomentSet(mean=[scale], covariance=[[scale**2]])
    block.inner = pyo.Block()
    block.inner.covered = odr.ChanceConstraint(expr=block.need.xi[0] <= block.cash, probability=0.9)
    block.objective = pyo.Objective(expr=block.cash)
    block.objective.deactivate()


def test_nested_blocks_and_deactivated_parts():
    model = pyo.ConcreteModel()
    model.region = pyo.Block([1, 2, 5], rule=region)
    for block in model.region.values():
        block.cash.setlb(0)
    model.objective = pyo.Objective(expr=sum(block.cash for block in model.region.values()))
    assert_encloses(solved(model), 4 * 8)
    model.region[2].deactivate()
    assert_encloses(solved(model), 4 * 6)
    model.region[5].inner.covered.deactivate()
    assert_encloses(solved(model), 4)
    model.region[2].activate()
    model.region[1].inner.del_component("covered")
    assert_encloses(solved(model), 4 * 2)
    model.region[2].objective.activate()
    assert_encloses(solved(model.region[2]), 4 * 2)


def test_members_of_an_indexed_constraint_deactivate_alone():
    model = pyo.ConcreteModel()
    model.cash = pyo.Var()
    model.need = odr.MomentSet([1, 2], mean=lambda _, i: [i], covariance=[[1]])
    model.covered = odr.ChanceConstraint([1, 2], rule=lambda m, i: m.need[i].xi[0] <= m.cash, probability=0.8)
    model.objective = pyo.Objective(expr=model.cash)
    assert_encloses(solved(model), 4)
    model.covered[2].deactivate()
    assert_encloses(solved(model), 3)


def test_fixed_variables():
    model = least_cvar()
    free = solved(model).problem.upper_bound
    model.x.fix()
    assert_encloses(solved(model), cvar(shares(model)))
    model.x["oil"].fix(0.25)
    model.x["gas"].fix(0.25)
    assert pyo.SolverFactory("odr_admm").solve(model).solver.termination_condition == "infeasible"
    model.x["coal"].unfix()
    assert_encloses(solved(model), cvar(np.array([0.25, 0.25, 0.5])))
    model.x.unfix()
    assert solved(model).problem.upper_bound == pytest.approx(free, rel=1e-4)


def test_each_solve_reads_the_params_and_the_updates():
    model = pyo.ConcreteModel()
    model.p = pyo.Param(["level", "gamma2", "scale", "floor"], mutable=True)
    model.cash = pyo.Var(bounds=(model.p["floor"], None))
    model.need = odr.MomentSet(mean=[3], covariance=[[4]], gamma2=model.p["gamma2"])
    row = model.p["scale"] * model.need.xi[0] <= model.cash
    model.covered = odr.ChanceConstraint(expr=row, probability=model.p["level"])
    model.objective = pyo.Objective(expr=model.cash)
    model.p.store_values({"level": 0.9, "gamma2": 1, "scale": 1, "floor": 0})
    assert_encloses(solved(model), 3 + 3 * 2)
    for name, value, expected in ("level", 0.8, 7), ("gamma2", 4, 11), ("scale", 2, 22), ("floor", 25, 25):
        model.p[name] = value
        assert_encloses(solved(model), expected)
    model.need.update(mean=[10], covariance=[[9]])
    assert_encloses(solved(model), 2 * (10 + 2 * 2 * 3))
    model.p["level"] = 80
    with pytest.raises(odr.ODRError, match="'covered': probability is 80"):
        solved(model)


def test_a_second_solve_keeps_the_factor_and_starts_from_the_last_directions():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 60))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(30), bounds=(0, 1))
    model.budget = pyo.Constraint(expr=sum(model.x.values()) == 1)
    model.price = odr.MomentSet(mean=rng.normal(size=30), covariance=root @ root.T)
    model.risk = odr.WorstCaseCVaR(loss=pyo.sum_product(model.price.xi, model.x))
    model.objective = pyo.Objective(expr=model.risk.expr)
    cold = extract(model).problem.terms[0]
    solved(model)
    model.price.update(mean=model.price.mean + 0.1, gamma2=1.2)
    warm = extract(model).problem.terms[0]
    assert cold.basis is None and warm.moments.covariance is cold.moments.covariance
    start, directions = warm.moments.covariance.colour(warm.basis), model.risk.directions
    assert start.shape == directions.shape and start.shape[1] < 30
    assert start @ np.linalg.lstsq(start, directions)[0] == pytest.approx(directions, abs=1e-8)
    upper = solved(model).problem.upper_bound
    exact = cvar(shares(model), 0.95, 0, 1.2, model.price.mean, root @ root.T)
    assert upper == pytest.approx(exact, rel=1e-4)


def test_a_warm_start_survives_a_new_covariance():
    model = least_cvar()
    solved(model)
    for covariance in np.diag([0, 0, 1.0]), np.zeros((3, 3)), 4 * COVARIANCE:
        model.price.update(covariance=covariance)
        expected = solved(least_cvar(covariance=covariance), rel_gap=1e-7).problem.upper_bound
        assert_encloses(solved(model), expected)


def linear_program(sense):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(5))
    model.rows = pyo.ConstraintList()
    for row in (
        x[0] + x[1] == 4,
        x[1] >= 1,
        x[2] <= x[0] + 2,
        pyo.inequality(-1, x[3] + 2 * x[2], 7),
        pyo.inequality(2, 3 * x[4] + 1, 9),
        x[0] <= 100,
    ):
        model.rows.add(row)
    model.objective = pyo.Objective(expr=sense * (x[0] + 3 * x[1] - 4 * x[2] - x[3] + 2 * x[4]), sense=sense)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("solver", ["odr_admm", "odr_conic"])
def test_duals_have_the_signs_of_highs(solver, sense):
    ours, theirs = linear_program(sense), linear_program(sense)
    solved(ours, solver)
    pyo.SolverFactory("highs").solve(theirs)
    expected = [theirs.dual[row] for row in theirs.rows.values()]
    assert np.count_nonzero(expected) == 5
    assert [ours.dual[row] for row in ours.rows.values()] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "write, bound",
    [
        (lambda m, b: m.risk.expr <= b, 5.8),
        (lambda m, b: -m.risk.expr >= b, -5.8),
        (lambda m, b: m.x["coal"] ** 2 + 2 * m.x["oil"] ** 2 <= b, 0.3),
        (lambda m, b: m.x["oil"] - m.x["coal"] ** 2 >= b, 0.1),
        (lambda m, b: m.risk.expr + m.x["coal"] ** 2 <= b, 6),
    ],
)
def test_a_dual_is_the_objectives_rate_of_change(write, bound):
    model = least_cvar()
    model.bound = pyo.Param(initialize=bound, mutable=True)
    model.limit = pyo.Constraint(expr=write(model, model.bound))
    model.objective.set_value(model.x["coal"])
    model.objective.sense = pyo.maximize
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optima = []
    for step in 1e-3, -1e-3, 0:
        model.bound = bound + step
        optima.append(solved(model, rel_gap=1e-6).problem.upper_bound)
    assert model.dual[model.limit] == pytest.approx((optima[0] - optima[1]) / 2e-3, rel=5e-3)


def test_duals_of_an_earlier_solve_do_not_linger():
    model = linear_program(pyo.minimize)
    solved(model)
    model.rows[6].deactivate()
    solved(model)
    assert model.rows[6] not in model.dual and model.rows[5] in model.dual


def test_integers_have_duals_only_once_fixed(caplog):
    model = linear_program(pyo.minimize)
    model.x[1].domain = pyo.Integers
    solved(model)
    assert not model.dual and "no values for the Suffix 'dual'" in caplog.text
    model.x[1].fix()
    solved(model)
    assert model.dual[model.rows[5]] == pytest.approx(2 / 3)


@pytest.mark.parametrize("labels", [False, True])
def test_loading_later(labels):
    model = least_cvar(bounds=BOUNDS)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = snapshot(model)
    results = solved(model, load_solutions=False, symbolic_solver_labels=labels)
    assert snapshot(model) == before and model.risk.directions is None
    model.solutions.load_from(results)
    assert pyo.value(model.objective) == pytest.approx(EXAMPLE_1, rel=1e-4)
    assert model.risk.worst_case().value == pytest.approx(EXAMPLE_1, rel=1e-4)
    assert model.dual[model.budget] == pytest.approx(EXAMPLE_1, rel=1e-3)
    assert model.risk.directions.shape[0] == 3 and not model.x["oil"].stale
    assert snapshot(pickle.loads(pickle.dumps(model))) == snapshot(model.clone()) == snapshot(model)


@pytest.mark.parametrize("solver", ["odr_admm", "odr_conic"])
def test_loading_later_fills_in_a_transformed_copy(solver):
    model = least_cvar(bounds=BOUNDS)
    before = snapshot(model)
    rewritten = pyo.TransformationFactory("dro.compact_sdp").create_using(model)
    rewritten = pickle.loads(pickle.dumps(rewritten))
    unsolved = snapshot(rewritten)
    results = solved(rewritten, solver, load_solutions=False)
    assert snapshot(rewritten) == unsolved
    rewritten.solutions.load_from(results)
    assert pyo.value(rewritten.objective) == pytest.approx(EXAMPLE_1, rel=1e-5)
    rewritten.solutions.store_to(results)  # which needs a value in every variable
    assert any(name.startswith("risk.") for name in results.solution(0).variable)
    assert snapshot(model) == before


def test_a_term_in_a_disjunct_after_bigm():
    model = fuel_mix()
    model.risk = odr.WorstCaseCVaR(loss=model.cost)
    model.insured = pyo.Var(bounds=(0, 1))
    model.either = Disjunction(expr=[[model.risk.expr <= 6], [model.insured == 1]])
    model.premium = pyo.Param(initialize=0.9, mutable=True)
    model.objective = pyo.Objective(expr=model.x["coal"] - model.premium * model.insured, sense=pyo.maximize)
    plain = fuel_mix()
    plain.chance = odr.ChanceConstraint(expr=plain.cost <= 6)
    plain.objective = pyo.Objective(expr=plain.x["coal"], sense=pyo.maximize)

    rewritten = pyo.TransformationFactory("gdp.bigm").create_using(model, bigM=100)
    assert_encloses(solved(rewritten), solved(plain, rel_gap=1e-6).problem.upper_bound, 2e-6)
    assert rewritten.either.disjuncts[0].indicator_var.value is True
    assert rewritten.risk.worst_case().value <= 6 * (1 + 1e-6)
    rewritten.premium = 0.1
    assert_encloses(solved(rewritten), 0.9)


def test_relaxing_integers_with_pyomos_own_transformation():
    model = least_cvar(bounds=BOUNDS)
    model.x.domain = pyo.Binary
    assert solved(model).problem.lower_bound > EXAMPLE_1 + 0.1
    assert sorted(shares(model)) == [0, 0, 1]
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    assert_encloses(solved(model), EXAMPLE_1, 2e-6)


def test_labels_decide_and_not_their_order():
    model = fuel_mix()
    order = FUELS[::-1]
    model.turned = odr.MomentSet(over=order, mean=MEAN[::-1], covariance=COVARIANCE[::-1, ::-1])
    model.risk = odr.WorstCaseCVaR(loss=sum(model.turned.xi[i] * model.x[i] for i in FUELS))
    model.objective = pyo.Objective(expr=model.risk.expr)
    upper = solved(model).problem.upper_bound
    assert upper == pytest.approx(cvar(shares(model)), rel=1e-4)
    worst = model.risk.worst_case()
    assert worst.weights @ worst.atoms == pytest.approx(MEAN[::-1], abs=1e-6)
