"""One suite for every back end."""

from dataclasses import replace

import mosek
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pyomo_odr.backends import Settings, Status, get_backend
from pyomo_odr.errors import InputError
from tests.backends.programs import largest_eigenvalue, least_margin, linear, pack, planted, program
from tests.backends.unlicensed_mosek import StandInTask, has_licence

ITERATION_LIMIT = {
    "clarabel": "max_iter",
    "scs": "max_iters",
    "mosek": "MSK_IPAR_INTPNT_MAX_ITERATIONS",
    "cvxpy:CLARABEL": "max_iter",
    "cvxpy:SCS": "max_iters",
}
LOOSE = {
    "clarabel": dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-2),
    "scs": {"eps": 1e-1},
    "mosek": dict.fromkeys(
        [f"MSK_DPAR_INTPNT_CO_TOL_{name}" for name in ("PFEAS", "DFEAS", "REL_GAP")], 1e-2
    ),
    "cvxpy:CLARABEL": dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-2),
    "cvxpy:SCS": {"eps": 1e-1},
}


@pytest.fixture(params=[*ITERATION_LIMIT, "mosek without optimize"])
def name(request, monkeypatch):
    if request.param == "mosek" and not has_licence():
        pytest.skip("no MOSEK licence")
    if request.param == "mosek without optimize":
        monkeypatch.setattr(mosek, "Task", StandInTask)
    return request.param.split()[0]


@pytest.fixture
def solve(name):
    return lambda program, **settings: get_backend(name).solve(program, Settings(**settings))


def assert_optimal(program, solution, value):
    assert solution.status is Status.OPTIMAL, solution.message
    assert solution.objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert solution.dual_objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    slack = program.matrix @ solution.x + program.constant
    assert_allclose(slack[: program.cones.zero], 0, atol=1e-6)
    assert least_margin(slack, program.cones) > -1e-6
    assert least_margin(solution.dual, program.cones) > -1e-6
    assert slack @ solution.dual == pytest.approx(0, abs=1e-5)
    if program.hessian is None:
        assert_allclose(program.matrix.T @ solution.dual, program.cost, atol=1e-6)
    else:  # a quadratic written as a cone fixes x only to the root of the tolerance
        assert_allclose(
            program.matrix.T @ solution.dual, program.cost + program.hessian @ solution.x, atol=1e-3
        )


def test_linear_values_and_duals(solve):
    solution = solve(linear())
    assert_optimal(linear(), solution, 6.75)
    assert_allclose(solution.x, [0.25, 0.75], atol=1e-6)
    assert_allclose(solution.dual, [2, 1, 0], atol=1e-6)


def test_second_order_cone(solve):
    disc = program([3, 4], [[0, 0], [1, 0], [0, 1]], [1, 0, 0], second_order=(3,))
    solution = solve(disc)
    assert_optimal(disc, solution, -5)
    assert_allclose(solution.dual, [5, 3, 4], atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 6, 20])
def test_psd_cone_finds_the_leading_eigenpair(solve, order):
    square = np.random.default_rng(order).normal(size=(order, order))
    values, vectors = np.linalg.eigh(square + square.T)
    built = largest_eigenvalue(square + square.T)
    solution = solve(built)
    assert_optimal(built, solution, values[-1])
    assert_allclose(solution.dual, pack(np.outer(vectors[:, -1], vectors[:, -1])), atol=1e-4)


@pytest.mark.parametrize("careful", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_several_cones_of_each_kind(solve, seed, quadratic, careful):
    built, value = planted(seed, quadratic)
    assert_optimal(built, solve(built, careful=careful), value)


def test_cones_of_one_and_two_rows(solve):
    built = program([1, 1], [[1, 0], [0, 1], [0, 0]], [-2, 0, -3], second_order=(1, 2))
    assert_optimal(built, solve(built), 5)


def test_unsorted_and_repeated_entries_add_up(solve):
    matrix = sp.csc_array(([-1.0, 0.5, 0.5, 1.0, 1.0], [1, 0, 0, 2, 0], [0, 3, 5]), shape=(3, 2))
    assert_optimal(linear(), solve(replace(linear(), matrix=matrix)), 6.75)


def test_a_hessian_of_zeros(solve):
    assert_optimal(linear(), solve(replace(linear(), hessian=sp.csc_array((2, 2)))), 6.75)


def test_no_rows(solve):
    bowl = program([-3, -3], [], [], hessian=[[2, 1], [1, 2]])
    assert_optimal(bowl, solve(bowl), -3)
    assert solve(program([1], [], [])).status is Status.UNBOUNDED
    flat = program([0], [], [], offset=2.0)
    assert_optimal(flat, solve(flat), 2)


def test_no_variables(solve):
    inside = program([], [], [0, 1, 5, 3, 4], offset=7.0, zero=1, nonnegative=1, second_order=(3,))
    assert_optimal(inside, solve(inside), 7)
    assert solve(program([], [], [])).objective == 0
    assert solve(program([], [], pack(np.array([[1, 2], [2, 1]])), psd=(2,))).status is Status.INFEASIBLE


def test_infeasible(solve):
    assert solve(program([1], [1, -1], [-2, 1], nonnegative=2)).status is Status.INFEASIBLE
    # t ≤ 1, but t·I ⪰ a matrix whose largest eigenvalue is 3
    conic = program([1], [-1, *pack(np.eye(3))], [1, *-pack(np.ones((3, 3)))], nonnegative=1, psd=(3,))
    proof = solve(conic)
    assert proof.status is Status.INFEASIBLE
    assert conic.constant @ proof.dual < -1e5 * abs(conic.matrix.T @ proof.dual).max()


def test_unbounded(solve):
    wedge = program([-1, 0.5], np.eye(2), [0, 0], second_order=(2,))
    solution = solve(wedge)
    assert solution.status is Status.UNBOUNDED
    assert wedge.cost @ solution.x < 0


def test_an_iteration_limit_proves_nothing(solve, name):
    solution = solve(planted(0)[0], options={ITERATION_LIMIT[name]: 2})
    assert solution.status is (Status.INACCURATE if "scs" in name.lower() else Status.LIMIT)


@pytest.mark.parametrize("seconds", [-1.0, 0.0, 1e-9])
def test_a_time_limit_proves_nothing(solve, seconds):
    assert solve(planted(0)[0], time_limit=seconds).status in (Status.LIMIT, Status.INACCURATE)


def test_an_infinite_time_limit_is_none(solve):
    assert_optimal(linear(), solve(linear(), time_limit=np.inf), 6.75)


def test_loosened_tolerances_prove_nothing(solve, name):
    solution = solve(planted(0)[0], options=LOOSE[name])
    assert solution.status is Status.INACCURATE
    assert "relative error" in solution.message


def test_a_loose_tolerance_that_was_asked_for_is_met(solve):
    built, value = planted(0)
    solution = solve(built, tolerance=1e-4)
    assert solution.status is Status.OPTIMAL
    assert solution.objective == pytest.approx(value, rel=1e-2)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("part", ["cost", "matrix", "constant", "hessian", "offset"])
def test_data_that_is_not_finite_fails(solve, part, bad):
    parts = {"cost": [1], "matrix": [1], "constant": [1], "hessian": [[1]], "offset": 1.0}
    parts[part] = np.multiply(parts[part], bad)
    assert solve(program(**parts, nonnegative=1)).status is Status.FAILED


def test_a_warm_start_of_another_shape_is_ignored(solve):
    built, value = planted(1)
    assert_optimal(built, solve(built, warm_start=solve(linear())), value)


def test_bad_options_are_named(solve, name):
    with pytest.raises(InputError, match=r"backend_options.*no_such_option.*Use "):
        solve(linear(), options={"no_such_option": 1})
    with pytest.raises(InputError, match=f"backend_options.*{ITERATION_LIMIT[name]}"):
        solve(linear(), options={ITERATION_LIMIT[name]: "many"})


def test_it_is_silent_and_leaves_the_program_alone(solve, capfd):
    (built, _), (twin, _) = planted(0, True), planted(0, True)
    solve(built)
    assert capfd.readouterr() == ("", "")
    assert (built.matrix != twin.matrix).nnz == (built.hessian != twin.hessian).nnz == 0
    assert np.array_equal(built.cost, twin.cost) and np.array_equal(built.constant, twin.constant)
