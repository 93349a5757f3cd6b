"""Units, nonconvex maxima and odr_admm's bounds, on a model whose rows were rewritten."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.base.units_container import UnitsError
from pyomo.util.check_units import assert_units_consistent

import pyomo_odr as odr
from tests.support.conformance import declared, drive, rewritten
from tests.support.real_solvers import each, needs

U = pyo.units


def priced():
    """Two prices with unit variances. At x = (½, ½) the CVaR is 1 + 2·√½, which is the least."""
    pytest.importorskip("pint")
    m = pyo.ConcreteModel()
    m.mean = pyo.Param([0, 1], initialize=1, units=U.J / U.kg)
    m.x = pyo.Var([0, 1], bounds=(0, 1), units=U.kg)
    m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] == 1 * U.kg)
    m.price = odr.MomentSet(mean=m.mean, covariance=np.eye(2))
    bill = m.price.xi[0] * m.x[0] + m.price.xi[1] * m.x[1]
    m.risk = odr.WorstCaseCVaR(loss=bill, level=0.8)
    m.excess = odr.WorstCaseExpectation(cost=odr.maximum(0, bill + abs(m.x[0]) * U.J / U.kg))
    m.cap = pyo.Constraint(expr=m.excess.expr <= 30 * U.J)
    m.chance = odr.ChanceConstraint(expr=bill <= 20 * U.J)
    m.ball = odr.SOCConstraint(vector=m.x, bound=1 * U.kg)
    m.even = pyo.Constraint(expr=odr.maximum(abs(m.x[0] - m.x[1]), 0.1 * U.kg) <= 1 * U.kg)
    m.objective = pyo.Objective(expr=m.risk.expr)
    return m


@pytest.mark.parametrize(
    ("name", "options"), [("dro.socp", {}), ("dro.nlp", {}), ("dro.compact_sdp", {"explicit": True})]
)
def test_a_rewritten_model_keeps_its_units(name, options):
    model = priced()
    assert_units_consistent(model)
    plain = rewritten(model, name, **options)
    assert_units_consistent(plain)
    assert str(U.get_units(plain.risk.expr)) == "J"
    if name != "dro.nlp":
        pyo.SolverFactory("odr_conic").solve(plain)
        assert pyo.value(plain.objective) == pytest.approx(1 + 2 * 0.5**0.5, rel=1e-5)
    plain.wrong = pyo.Constraint(expr=plain.risk.expr <= 9 * U.kg)
    with pytest.raises(UnitsError):
        assert_units_consistent(plain)


def test_a_nonlinear_piece_keeps_its_units():
    model = priced()
    model.curved = odr.ChanceConstraint(expr=model.price.xi[0] * model.x[0] ** 2 <= 50 * U.J * U.kg)
    assert_units_consistent(rewritten(model, "dro.nlp"))


@pytest.mark.parametrize("solver", ["highs", *each("ipopt", "gurobi_direct", "cplex_direct", "appsi_gurobi")])
def test_a_model_with_units_is_driven(solver):
    model = priced()
    assert drive(model, solver).solver.termination_condition == "optimal"
    assert pyo.value(model.objective) == pytest.approx(1 + 2 * 0.5**0.5, rel=1e-4)


@needs("scip")
@pytest.mark.parametrize(
    ("row", "best"),
    [
        (lambda x: odr.maximum(x[0], x[1], x[2]) >= 2, 2),
        (lambda x: odr.minimum(x[0] + 1, 2 * x[1], 5) == 2, 3),
        (lambda x: x[2] * odr.maximum(x[0], odr.minimum(x[1], 1)) >= 3, 6),
    ],
)
def test_a_maximum_that_is_not_convex_goes_to_the_solver_that_is_advised(row, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 4))
    m.row = pyo.Constraint(expr=row(m.x))
    m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 3 * m.x[2])
    with pytest.raises(odr.ODRError, match="solver='scip'"):
        pyo.SolverFactory("odr_admm").solve(m)
    results = drive(m, "scip")
    assert results.solver.termination_condition == "optimal"
    assert pyo.value(m.objective) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize(
    ("name", "options", "solver"),
    [
        ("dro.socp", {}, None),
        pytest.param("dro.socp", {}, "gurobi_direct", marks=needs("gurobi_direct")),
        ("dro.pca_upper", {"explicit": True, "dimension": 1}, None),
        ("dro.pca_lower", {"explicit": True, "dimension": 1}, None),
    ],
)
def test_the_bounds_of_odr_admm_stay_on_the_declared_problem(name, options, solver, maximise):
    model, optimum = declared("three pieces on a box", maximise=maximise)
    plain = rewritten(model, name, **options)
    results = drive(plain, solver)
    assert abs(pyo.value(plain.objective) - optimum) > 1e-3
    assert results.solver.termination_condition == "locallyOptimal"
    bounds = results.problem.lower_bound, results.problem.upper_bound
    assert bounds[0] <= optimum <= bounds[1] and sum(map(math.isfinite, bounds)) == 1
    assert all(step["lower"] <= optimum <= step["upper"] for step in results.solver.history)


def test_a_safe_form_with_no_point_is_not_called_infeasible():
    model, optimum = declared("three pieces on a box")
    model.cap = pyo.Constraint(expr=model.objective.expr <= optimum + 1e-4)
    plain = rewritten(model)
    assert pyo.SolverFactory("odr_conic").solve(plain).solver.termination_condition == "infeasible"
    results = pyo.SolverFactory("odr_admm").solve(plain)
    assert results.solver.termination_condition == "other" and results.problem.lower_bound == -math.inf


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        pytest.param("dro.socp", "gurobi_direct", marks=needs("gurobi_direct")),
        pytest.param("dro.nlp", "ipopt", marks=needs("ipopt")),
    ],
)
def test_a_cone_that_was_rewritten_before_is_driven_as_it_stands(name, solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=0.5)
    m.ball = odr.SOCConstraint(vector=m.x, bound=2)
    m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1] - 2 * m.x[2])
    plain = rewritten(m, name)
    pyo.assert_optimal_termination(drive(plain, solver))
    assert pyo.value(plain.objective) == pytest.approx(-6, rel=1e-4)
