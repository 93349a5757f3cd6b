"""Limits, Ctrl-C and a back end that misbehaves: whatever is reported stays true."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_odr as odr
from pyomo_odr.backends import ConicSolution, Status, get_backend
from pyomo_odr.core.runtime import run
from tests.support import cases, oracle

CASE = cases.random_case(5, size=24, pieces=4, variables=8)
METHODS = ["auto", "subspace"]
names = (f"scripted{number}" for number in itertools.count())


@pytest.fixture(scope="module")
def optimum():
    return oracle.full_sdp(CASE)


def solved(**options):
    model = cases.as_model(CASE)
    return model, pyo.SolverFactory("odr_admm").solve(model, **options)


def assert_true(model, results, optimum):
    """The bounds hold, and so does the promise about the loaded point."""
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert lower <= upper and lower - 1e-7 <= optimum <= upper + 1e-7
    assert (model.x[0].value is not None) == np.isfinite(upper)
    if np.isfinite(upper):
        x = np.array([variable.value for variable in model.x.values()])
        assert (CASE.inequalities @ [*x, 1]).min() > -1e-7
        assert CASE.cost @ x + model.risk0.worst_case().value <= upper + 1e-6


def scripted(change):
    """The name of a back end that passes Clarabel's nth answer through `change`."""
    calls, name = itertools.count(), next(names)
    odr.register_backend(name, lambda *given: change(next(calls), get_backend("clarabel").solve(*given)))
    return name


@pytest.mark.parametrize("method", METHODS)
def test_each_further_iteration_keeps_a_point_and_narrows_the_gap(method, optimum):
    gaps = []
    for most in 1, 2, 4:
        model, results = solved(method=method, max_iterations=most)
        assert results.solver.termination_condition == "maxIterations"
        assert len(results.solver.history) == most
        assert_true(model, results, optimum)
        gaps.append(results.problem.upper_bound - results.problem.lower_bound)
    assert np.isfinite(gaps[0]) and gaps[2] < gaps[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ticks", [1, 12, 30])
def test_a_time_limit_anywhere(method, ticks, optimum, monkeypatch):
    clock = itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(run.Run, "seconds", property(lambda self: 100.0 * next(clock)))
        model, results = solved(method=method, time_limit=100 * ticks)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert np.isfinite(results.problem.upper_bound) == (ticks > 1)
    assert_true(model, results, optimum)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("checks", [6, 11, 16])
def test_ctrl_c_anywhere(method, checks, optimum, monkeypatch):
    calls = itertools.count()

    def interrupt(self):
        if next(calls) == checks:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(run.Run, "check_time", interrupt)
        model, results = solved(method=method)
    assert results.solver.termination_condition == "userInterrupt"
    assert np.isfinite([results.problem.lower_bound, results.problem.upper_bound]).all()
    assert_true(model, results, optimum)


@pytest.mark.parametrize("method", METHODS)
def test_a_subproblem_that_fails_now_and_then_is_tried_again(method, optimum):
    backend = scripted(lambda call, answer: ConicSolution(Status.FAILED) if call % 3 == 0 else answer)
    model, results = solved(method=method, backend=backend)
    pyo.assert_optimal_termination(results)
    assert_true(model, results, optimum)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda answer: ConicSolution(Status.FAILED, message="out of order"),
        lambda answer: replace(answer, status=Status.INACCURATE),
        lambda answer: (
            answer if answer.x is None else replace(answer, x=0.9 * answer.x, dual=1.1 * answer.dual)
        ),
    ],
    ids=["fails", "inexact", "wrong"],
)
def test_a_faulty_back_end_gives_no_false_bound(spoil, optimum, monkeypatch, only_methods):
    monkeypatch.setattr("pyomo_odr.core.methods.subspace._PATIENCE", 8)
    only_methods("subspace", "diagnosis")
    model, results = solved(method="subspace", backend=scripted(lambda call, answer: spoil(answer)))
    assert results.solver.termination_condition == "optimal" or "failure was" in results.solver.message
    assert_true(model, results, optimum)


@pytest.mark.parametrize("method", METHODS)
def test_no_cone_grows_with_the_entries(method):
    orders, name = [0], next(names)

    def watch(program, settings):
        orders.extend(program.cones.psd)
        return get_backend("clarabel").solve(program, settings)

    odr.register_backend(name, watch)
    model = cases.as_model(cases.random_case(1, size=150, pieces=3))
    pyo.assert_optimal_termination(pyo.SolverFactory("odr_admm").solve(model, method=method, backend=name))
    assert 0 < max(orders) <= 12


def test_a_second_solve_starts_from_the_first(optimum):
    model, cold = solved()
    warm = pyo.SolverFactory("odr_admm").solve(model)
    assert len(warm.solver.history) == 1 < len(cold.solver.history)
    assert_true(model, warm, optimum)
    model.set0.update(gamma2=0.5)
    changed = replace(
        CASE, risks=[replace(CASE.risks[0], ambiguity=replace(CASE.risks[0].ambiguity, gamma2=0.5))]
    )
    again = pyo.SolverFactory("odr_admm").solve(model)
    pyo.assert_optimal_termination(again)
    assert_true(model, again, oracle.full_sdp(changed))


def test_bounds_that_cross_are_withdrawn(monkeypatch):
    monkeypatch.setattr("pyomo_odr.core.certify.ledger.dual_bound", lambda *given: (1e3, given[2]))
    model, results = solved()
    assert results.solver.termination_condition == "solverFailure"
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-np.inf, np.inf)
    assert "contradict" in results.solver.message and model.x[0].value is None


def test_a_term_too_light_to_move_the_objective_still_gets_its_value():
    model = cases.as_model(replace(CASE, risks=[replace(CASE.risks[0], weight=1e-7)]))
    pyo.SolverFactory("odr_admm").solve(model)
    exact = oracle.risk_value(CASE.risks[0], [variable.value for variable in model.x.values()])
    assert pyo.value(model.risk0.expr) == pytest.approx(exact, rel=1e-4)
