"""A solver that reads only linear rows gets each cone as a polyhedron."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_odr as odr
from pyomo_odr.bridge.polyhedra import add_polyhedron
from tests.support.conformance import declared, drive
from tests.support.portfolio import BOUNDS, EXAMPLE_1, assert_encloses, least_cvar
from tests.support.real_solvers import needs


@pytest.mark.parametrize("size", [1, 2, 3, 7])
def test_a_polyhedron_holds_its_cone_and_little_more(size):
    vector = np.random.default_rng(size).normal(size=size) * 1e3
    m = pyo.ConcreteModel()
    m.bound, m.rows, m.more = pyo.Var(), pyo.ConstraintList(), pyo.VarList()
    add_polyhedron(m.rows, m.more, m.bound, vector.tolist())
    m.objective = pyo.Objective(expr=m.bound)
    pyo.SolverFactory("highs").solve(m)
    assert 1 - 3e-7 <= m.bound.value / np.linalg.norm(vector) <= 1 + 1e-12


@pytest.mark.parametrize(
    ("name", "unit", "maximise"),
    [
        ("three pieces on a box", 1e6, True),
        ("a term in a constraint", 1e-4, False),
        ("integers, two pieces", 1, False),
    ],
)
def test_highs_reaches_the_full_sdp(name, unit, maximise):
    model, optimum = declared(name, unit, maximise)
    results = drive(model, "highs")
    assert results.solver.termination_condition == "optimal"
    slack = 1e-7 * abs(optimum)
    assert results.problem.lower_bound - slack <= optimum <= results.problem.upper_bound + slack
    assert pyo.value(model.objective) == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("name", ["highs", pytest.param("gurobi_direct", marks=needs("gurobi_direct"))])
def test_the_linear_solvers_of_the_new_interface(name):
    assert_encloses(drive(least_cvar(bounds=BOUNDS), NewFactory(name)), EXAMPLE_1)


def test_the_models_own_cone_is_met():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.ball = odr.SOCConstraint(vector=m.x, bound=2)
    m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1] - 2 * m.x[2])
    assert_encloses(drive(m, "highs"), -6)
    assert np.linalg.norm([each.value for each in m.x.values()]) <= 2 * (1 + 1e-6)


def test_a_nonlinear_row_is_told_of_a_solver_that_takes_it():
    model = least_cvar()
    model.curved = pyo.Constraint(expr=pyo.log(1 + model.x["oil"]) >= 0.1)
    results = drive(model, "highs")
    assert results.solver.termination_condition == "solverFailure" and "'ipopt'" in results.solver.message
