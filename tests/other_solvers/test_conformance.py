"""The same models through each real solver, against the full SDP."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support import oracle
from tests.support.conformance import CASES, case_and_optimum, declared, drive, rewritten, unreadable
from tests.support.real_solvers import each, needs

GLOBAL = ("scip", "gurobi_direct", "cplex_direct")
SETTINGS = {"scip": {f"heuristics/{name}/freq": -1 for name in ("subnlp", "multistart", "undercover")}}
# Each case comes at one size of costs and in one sense, so that together they cover all.
VARIANTS = dict(
    zip(
        CASES,
        [(1e-4, False), (1e6, True), (1e6, False), (1, True), (1e-4, True), (1e6, False), (1e-4, True)],
        strict=True,
    )
)


def pairs(*solvers):
    return [
        pytest.param(solver, name, marks=needs(solver))
        for solver in solvers
        for name in CASES
        if solver in GLOBAL or "integers" not in name
    ]


def alone(solver, model):
    return pyo.SolverFactory(solver).solve(model, options=SETTINGS.get(solver, {}))


def assert_solved(model, results, name, unit, optimum):
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    slack = 1e-7 * abs(optimum)
    assert lower - slack <= optimum <= upper + slack
    assert (upper if model.objective.is_minimizing() else lower) == pytest.approx(optimum, rel=1e-4)
    assert pyo.value(model.objective) == pytest.approx(optimum, rel=1e-4)
    case, x = case_and_optimum(name)[0], np.array([variable.value for variable in model.x.values()])
    assert (x[case.integer] == x[case.integer].round()).all()
    for index, risk in enumerate(case.risks):
        if risk.limit is not None:
            true = oracle.risk_value(risk, x)
            assert true <= risk.limit + 1e-6
            assert pyo.value(model.component(f"risk{index}").expr) == pytest.approx(unit * true, rel=1e-5)


@pytest.mark.parametrize(("solver", "name"), pairs("ipopt", *GLOBAL))
def test_a_driven_solver_closes_the_gap(solver, name):
    model, optimum = declared(name, *VARIANTS[name])
    results = drive(model, solver)
    assert results.solver.termination_condition == "optimal"
    assert_solved(model, results, name, VARIANTS[name][0], optimum)


@pytest.mark.parametrize(("solver", "name"), pairs("ipopt", "gurobi_direct"))
def test_it_reaches_the_optimum_without_our_own_search(solver, name):
    model, optimum = declared(name, *VARIANTS[name])
    results = drive(unreadable(model), solver)
    assert_solved(model, results, name, VARIANTS[name][0], optimum)
    proven = np.isfinite([results.problem.lower_bound, results.problem.upper_bound]).all()
    assert proven == (solver != "ipopt")
    if solver == "ipopt" or CASES[name][1] or "integers" in name:
        assert results.solver.termination_condition == ("optimal" if proven else "locallyOptimal")


@pytest.mark.parametrize(
    ("solver", "name"), [p for p in pairs("ipopt", *GLOBAL) if "constraint" not in p.values[1]]
)
def test_the_ordinary_model_is_exact_or_safe(solver, name):
    model, optimum = declared(name)
    plain = rewritten(model, "dro.nlp" if solver == "ipopt" else "dro.socp")
    pyo.assert_optimal_termination(alone(solver, plain))
    assert plain.risk0.reformulation.exact == (solver == "ipopt" or CASES[name][1])
    if plain.risk0.reformulation.exact:
        assert pyo.value(plain.objective) == pytest.approx(optimum, rel=1e-4)
    assert pyo.value(plain.objective) >= optimum - 1e-5
    assert pyo.value(plain.risk0.expr) >= plain.risk0.worst_case().value - 1e-5


@pytest.mark.parametrize("solver", each(*GLOBAL))
def test_the_cones_are_exact_at_an_earlier_solution(solver):
    model, optimum = declared("three pieces on a box")
    blind = rewritten(model)
    alone(solver, blind)
    assert pyo.value(blind.objective) > optimum + 1e-3
    pyo.SolverFactory("odr_admm").solve(model, rel_gap=1e-6)
    plain = rewritten(model)
    alone(solver, plain)
    assert pyo.value(plain.objective) == pytest.approx(optimum, rel=1e-4)


@needs("gurobi_direct")
def test_gurobi_knows_the_cones_to_be_convex():
    model, optimum = declared("one slope")
    plain = rewritten(model)
    pyo.SolverFactory("gurobi_direct").solve(plain, options={"NonConvex": 0})
    assert pyo.value(plain.objective) == pytest.approx(optimum, rel=1e-4)
