"""solver=: each interface, each ending, and the advice that leads here."""

import math
import re
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

import pyomo_odr as odr
from pyomo_odr.solvers.external.interface import FAMILIES
from tests.support.conformance import declared, drive, unreadable
from tests.support.portfolio import (
    BOUNDS,
    EXAMPLE_1,
    assert_encloses,
    cvar,
    fuel_mix,
    least_cvar,
    shares,
    snapshot,
)
from tests.support.real_solvers import each, needs
from tests.support.stages import assert_refused, buy_later, scarf, shop


def assert_ends(model, ending, message, solver, **options):
    """…with no point, and with the model as it was."""
    before = snapshot(model)
    results = drive(model, solver, **options)
    assert results.solver.termination_condition == ending
    assert re.search(message, results.solver.message)
    assert snapshot(model) == before
    return results


class Altering:
    """A real solver whose answer is then changed."""

    def __init__(self, name, alter):
        self.real, self.alter = pyo.SolverFactory(name), alter

    def solve(self, model, **keywords):
        results = self.real.solve(model, **keywords)
        self.alter(model, results)
        return results


def stock():
    """A linear program for HiGHS. The order is 80."""
    m = shop(bounds=(40, 160))
    m.cover = odr.RobustConstraint(expr=2 * m.x + m.y >= m.demand.xi[0])
    m.cap = pyo.Constraint(expr=m.x + m.y <= 500)
    m.x.domain = pyo.NonNegativeIntegers
    m.objective = pyo.Objective(expr=m.x + m.y)
    return m


NAMES = (
    "ipopt_v2",
    "appsi_ipopt",
    "gurobi",
    "gurobi_persistent",
    "gurobi_direct_v2",
    "appsi_gurobi",
    "cplex_persistent",
)


@pytest.mark.parametrize("name", each(*NAMES))
def test_each_of_pyomos_wrappers(name):
    model = least_cvar(bounds=BOUNDS)
    assert_encloses(drive(model, name), EXAMPLE_1)
    assert pyo.value(model.risk.expr) == pytest.approx(EXAMPLE_1, rel=1e-4)


@pytest.mark.parametrize("name", each("ipopt", "gurobi_persistent"))
def test_the_new_interface_on_both_sides(name):
    model, other = least_cvar(bounds=BOUNDS), NewFactory(name)
    results = NewFactory("odr_admm").solve(model, solver=other, load_solutions=False)
    assert results.incumbent_objective == pytest.approx(EXAMPLE_1, rel=1e-4) and model.x["oil"].value is None
    results.solution_loader.load_vars()
    assert pyo.value(model.risk.expr) == pytest.approx(EXAMPLE_1, rel=1e-4)
    limit = {"max_iter": 1} if name == "ipopt" else {"BarIterLimit": 1}
    results = NewFactory("odr_admm").solve(
        model,
        solver=other,
        solver_options=limit,
        raise_exception_on_nonoptimal_result=False,
        load_solutions=False,
    )
    assert results.termination_condition.name == "iterationLimit"


def test_a_solver_object_keeps_its_settings():
    solver, model = pyo.SolverFactory("highs"), stock()
    solver.options["presolve"] = "off"
    results = drive(model, solver, time_limit=60, solver_options={"random_seed": 3}, load_solutions=False)
    assert dict(solver.options) == {"presolve": "off"} and solver.config.time_limit is None
    model.solutions.load_from(results)
    assert model.x.value == 80


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "no_such_solver"}, "'no_such_solver', which Pyomo cannot find"),
        ({"solver": 3}, "neither a solver nor a name"),
        ({"solver": "odr_conic"}, "this package's own"),
        ({"solver_options": {"tol": 1}}, "Name one"),
        ({"solver": "highs", "method": "admm"}, "drives no solver"),
    ],
)
def test_a_wrong_solver_is_refused(options, message, caplog):
    assert_refused(stock(), message, lambda m: pyo.SolverFactory("odr_admm").solve(m, **options))
    assert not caplog.records


def test_a_crash_is_an_ending():
    def crash(model, results):
        raise MemoryError("no room")

    results = assert_ends(stock(), "solverFailure", "MemoryError: no room", Altering("highs", crash))
    assert results.problem.lower_bound <= 80 and results.problem.upper_bound == math.inf


@needs("ipopt")
def test_ipopts_own_failures_and_limits():
    model = unreadable(least_cvar(bounds=BOUNDS))
    assert_ends(
        model, "solverFailure", "gave no point.*no_such_option", "ipopt", solver_options={"no_such_option": 1}
    )
    assert_ends(
        model, "maxIterations", "Maximum Number of Iterations", "ipopt", solver_options={"max_iter": 2}
    )
    assert_ends(model, "maxTimeLimit", "time", "ipopt", time_limit=0)
    assert_ends(declared("integers, two pieces")[0], "solverFailure", "integer variable 'x.*'scip'", "ipopt")


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (79, 1.9, "RobustConstraint 'cover'"),
        (600, 0, "breaks Constraint 'cap' by 100"),
        (90, -1, "'y' at -1, outside its bounds"),
        (80.5, 0, "integer variable 'x'"),
        (80, math.nan, "'y' the value nan"),
    ],
)
def test_a_wrong_point_is_not_loaded(x, y, message):
    def alter(model, results):
        model.x.set_value(x, skip_validation=True)
        model.y.set_value(y, skip_validation=True)

    assert_ends(stock(), "solverFailure", message, Altering("highs", alter))


@needs("ipopt")
def test_a_point_is_judged_by_our_own_value_of_each_term():
    def alter(model, results):
        model.x.value -= 1  # the form's own variables still claim that all is well

    m = shop()
    m.served = odr.ChanceConstraint(expr=m.demand.xi[0] <= m.x, probability=0.8)
    m.objective = pyo.Objective(expr=m.x)
    assert_ends(m, "solverFailure", "breaks ChanceConstraint 'served' by 1", Altering("ipopt", alter))
    m.served.deactivate()
    m.short = odr.WorstCaseExpectation(max_of=[0, 5 * (m.demand.xi[0] - m.x)])
    m.objective.expr += m.short.expr
    results = drive(m, Altering("ipopt", alter))
    assert results.solver.termination_condition == "locallyOptimal" and "better" in results.solver.message
    assert results.problem.upper_bound == pytest.approx(114 + 5 * scarf(114), rel=1e-6)


@needs("ipopt")
def test_a_near_miss_is_solved_again_with_a_margin():
    def alter(model, results):
        model.x.value -= 1e-4

    m = shop()
    m.served = odr.ChanceConstraint(expr=m.demand.xi[0] <= m.x, probability=0.8)
    m.objective = pyo.Objective(expr=m.x)
    assert_encloses(drive(m, Altering("ipopt", alter)), 140)
    assert m.x.value >= 140


def test_a_false_bound_is_not_believed(monkeypatch):
    def alter(model, results):
        model.x.value = results.problem.lower_bound = results.problem.upper_bound = 90

    results = drive(stock(), Altering("highs", alter))
    assert results.solver.termination_condition == "locallyOptimal"
    assert results.problem.lower_bound <= 80 and results.problem.upper_bound == pytest.approx(90)


@pytest.mark.parametrize("solver", each("ipopt", "gurobi_direct"))
def test_infeasible_is_said_only_where_it_is_proven(solver):
    model = least_cvar()
    model.cap = pyo.Constraint(expr=model.risk.expr <= 4)
    assert_ends(model, "infeasible", "cap", solver)
    ending, message = ("other", "proves nothing") if solver == "ipopt" else ("infeasible", "proved")
    assert_ends(unreadable(model), ending, message, solver)


@needs("gurobi_direct")
def test_a_conflict_apart_from_the_terms_is_proven_despite_a_safe_form():
    model, optimum = declared("three pieces on a box")
    unreadable(model).cap = pyo.Constraint(expr=model.objective.expr <= optimum - 0.1)
    assert_ends(model, "other", "safe form", "gurobi_direct")
    model.conflict = pyo.Constraint(expr=model.other[0] * model.other[1] >= 1.5)
    assert_ends(model, "infeasible", "proved", "gurobi_direct")


@pytest.mark.parametrize(
    ("solver", "part", "message"),
    [
        ("highs", lambda m: pyo.SOSConstraint(var=m.x, sos=1), "SOS.*'scip'"),
        pytest.param(
            "ipopt", lambda m: pyo.SOSConstraint(var=m.x, sos=1), "SOS.*'scip'", marks=needs("ipopt")
        ),
        pytest.param(
            "cplex_direct",
            lambda m: pyo.Constraint(expr=m.x["oil"] * m.x["gas"] == 0.1),
            "not convex.*'ipopt'",
            marks=needs("cplex_direct"),
        ),
    ],
)
def test_a_solver_that_cannot_take_the_model_is_told_of_one_that_can(solver, part, message):
    model = least_cvar()
    model.part = part(model)
    assert_ends(model, "solverFailure", message, solver)


@needs("ipopt")
def test_a_build_that_does_not_know_our_hints_still_solves(monkeypatch):
    monkeypatch.setitem(FAMILIES, "ipopt", replace(FAMILIES["ipopt"], hints={"no_such_option": 0}))
    assert_encloses(drive(least_cvar(bounds=BOUNDS), "ipopt"), EXAMPLE_1)


@needs("ipopt")
def test_a_local_solver_proves_no_bound():
    """It stays in the worse of two valleys."""
    m = shop()
    m.z = pyo.Var(initialize=1)
    m.short = odr.WorstCaseExpectation(max_of=[0, m.demand.xi[0] - m.x])
    m.objective = pyo.Objective(expr=m.x + 5 * m.short.expr + (m.z**2 - 1) ** 2 + m.z)
    results = drive(m, "ipopt")
    assert m.z.value > 0 and results.problem.lower_bound == -math.inf
    assert results.solver.termination_condition == "locallyOptimal"


@pytest.mark.parametrize("solver", each("ipopt", "gurobi_direct"))
def test_duals_are_in_the_users_units(solver):
    m = shop()
    m.short = odr.WorstCaseExpectation(max_of=[0, 1e-3 * (m.demand.xi[0] - m.x)])
    m.limit = pyo.Constraint(expr=m.short.expr <= 5e-3)  # x ≥ 100 + 100/s − s, for s thousandths
    m.z = pyo.Var()
    m.served = odr.ChanceConstraint(expr=m.demand.xi[0] - m.z <= 0, probability=0.8)
    m.objective = pyo.Objective(expr=-1e4 * (m.x + 2 * m.y + 3 * m.z), sense=pyo.maximize)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    drive(m, solver)
    assert (m.dual[m.limit], m.dual[m.served], m.rc[m.y]) == pytest.approx((5e7, 3e4, -2e4), rel=1e-3)
    assert m.rc[m.z] == pytest.approx(0, abs=1e-2)


@pytest.mark.parametrize("solver", each("ipopt", "scip"))
def test_recourse_answers_the_mean(solver):
    m = buy_later()
    m.x.setub(70)
    assert_encloses(drive(m, solver), 70 + 5 * scarf(70))
    assert m.y.value == pytest.approx(30, abs=0.01) and m.meet.active


def test_the_local_mode_of_a_global_solver_proves_nothing(monkeypatch):
    solver = pyo.SolverFactory("highs")
    solve = solver.solve

    def locally(model, **keywords):
        results = solve(model, **keywords)
        results.solver.termination_condition = pyo.TerminationCondition.locallyOptimal
        return results

    def unread(*arguments, **keywords):
        raise odr.ODRError("as for a nonconvex model")

    monkeypatch.setattr("pyomo_odr.solvers.pipeline.extract", unread)
    assert_encloses(drive(stock(), solver), 80)
    monkeypatch.setattr(solver, "solve", locally)
    results = drive(stock(), solver)
    assert results.solver.termination_condition == "locallyOptimal"
    assert results.problem.lower_bound == -math.inf


@pytest.mark.parametrize(
    ("piece", "message"),
    [
        (lambda m, xi: xi**2 * m.x, "affine in xi"),
        (lambda m, xi: xi * (xi * m.x), "affine in xi"),
        (lambda m, xi: (xi * m.x + 1) * (xi + 2), "affine in xi"),
        (lambda m, xi: (xi + 2) * (xi * m.x + m.y + 1), "affine in xi"),
        (lambda m, xi: xi * m.x * m.y, "solver='ipopt'"),
    ],
)
def test_no_solver_is_advised_for_a_piece_that_none_could_take(piece, message):
    m = shop()
    m.served = odr.ChanceConstraint(expr=piece(m, m.demand.xi[0]) <= 9)
    assert_refused(m, message, lambda m: pyo.SolverFactory("odr_admm").solve(m))


@pytest.mark.parametrize("use", [lambda m: pyo.exp(m.short.expr), lambda m: m.x * m.short.expr])
def test_a_function_of_a_term_is_told_to_bound_it(use):
    m = shop()
    m.short = odr.WorstCaseExpectation(max_of=[0, m.demand.xi[0] - m.x])
    m.objective = pyo.Objective(expr=use(m))
    assert_refused(m, "Bound the term by a variable", lambda m: pyo.SolverFactory("odr_admm").solve(m))


def mix(share):
    return cvar(np.array([share, 1 - share, 0]))


@pytest.mark.parametrize(
    ("part", "best"),
    [
        (lambda m: pyo.Constraint(expr=pyo.log(m.x["oil"] + 1) >= math.log(1.9)), mix(0.9)),
        (lambda m: pyo.Constraint(expr=m.x["oil"] ** 2 == 0.81), mix(0.9)),
        (lambda m: pyo.Constraint(expr=m.x["oil"] ** 2 + m.x["oil"] >= 1.71), mix(0.9)),
        (lambda m: pyo.Constraint(expr=m.x["oil"] * m.x["oil"] * m.x["oil"] >= 0.729), mix(0.9)),
        (
            lambda m: odr.ChanceConstraint(
                expr=m.price.xi["oil"] * (0.81 - m.x["oil"] ** 2) <= 0, probability=0.2
            ),
            mix(0.9),
        ),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), mix(1)),
    ],
)
@needs("ipopt", "scip")
def test_the_advice_of_a_refusal_works(part, best):
    model = least_cvar()
    model.x["coal"].setub(0)
    model.part = part(model)
    with pytest.raises(odr.ODRError) as caught:
        pyo.SolverFactory("odr_admm").solve(model)
    assert "SOCConstraint" not in str(caught.value)
    pyo.assert_optimal_termination(drive(model, re.search(r"solver='(\w+)'", str(caught.value))[1]))
    assert cvar(shares(model)) == pytest.approx(best, rel=1e-5)


@needs("ipopt")
def test_one_block_of_a_model():
    m = fuel_mix()
    m.budget.deactivate()
    m.part = pyo.Block()
    m.part.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.price.update(bounds=BOUNDS)
    m.part.risk = odr.WorstCaseCVaR(loss=m.cost)
    m.part.objective = pyo.Objective(expr=m.part.risk.expr)
    assert_encloses(drive(m.part, "ipopt"), EXAMPLE_1)
    assert shares(m).sum() == pytest.approx(1) and m.price.active
