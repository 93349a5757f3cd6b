"""What is particular to one solver."""

import multiprocessing
import os
import signal
import sys
import threading
from dataclasses import replace

import mosek
import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_odr.backends import Cones, ConicProgram, ConicSolution, Settings, Status, get_backend
from pyomo_odr.backends.clarabel import clarabel_settings
from pyomo_odr.backends.interrupts import interruptible
from pyomo_odr.backends.scs import Scs
from pyomo_odr.errors import InputError, ODRError
from tests.backends.programs import largest_eigenvalue, linear, planted, program
from tests.backends.unlicensed_mosek import ITR, StandInTask, has_licence

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and fork")


def in_one_cone(matrix):
    height, width = matrix.shape
    return ConicProgram(np.ones(width), sp.csc_array(matrix), np.ones(height), Cones(second_order=(height,)))


@pytest.mark.parametrize(
    ("built", "method"),
    [
        (linear(), "qdldl"),
        (largest_eigenvalue(np.eye(8)), "qdldl"),
        (largest_eigenvalue(np.eye(30)), "faer"),
        (in_one_cone(np.ones((10, 20_000))), "qdldl"),
        (in_one_cone(np.ones((20_000, 10))), "qdldl"),
        (replace(in_one_cone(np.ones((1200, 5))), cones=Cones(second_order=(20,) * 60)), "auto"),
        (in_one_cone(np.triu(np.ones((500, 500)))), "faer"),
        (program(np.ones(300), [], [], hessian=np.ones((300, 300))), "faer"),
    ],
)
def test_clarabel_factors_by_the_shape(built, method):
    assert clarabel_settings(built, Settings()).direct_solve_method == method


def test_clarabel_refines_unless_the_tolerance_is_loose():
    def refines(built, **settings):
        return clarabel_settings(built, Settings(**settings)).iterative_refinement_enable

    conic = largest_eigenvalue(np.eye(2))
    assert refines(conic, tolerance=1e-7) and refines(conic, tolerance=1e-4, careful=True)
    assert not refines(conic, tolerance=1e-4)
    assert refines(linear(), tolerance=1e-11) and not refines(linear(), tolerance=1e-8)


def test_clarabel_refuses_a_bad_value():
    with pytest.raises(InputError, match="direct_solve_method"):
        get_backend("clarabel").solve(linear(), Settings(options={"direct_solve_method": "guess"}))


def solve_by_faer():
    solution = get_backend("clarabel").solve(largest_eigenvalue(np.ones((45, 45))), Settings())
    assert solution.objective == pytest.approx(45)


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_clarabel_works_in_a_process_forked_after_a_solve():
    solve_by_faer()
    child = multiprocessing.get_context("fork").Process(target=solve_by_faer)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_scs_starts_from_the_last_answer():
    built, value = planted(0)
    cold = get_backend("scs").solve(built, Settings(1e-9))
    brief = {"max_iters": 30}
    assert get_backend("scs").solve(built, Settings(1e-6, options=brief)).status is Status.INACCURATE
    warm = get_backend("scs").solve(built, Settings(1e-6, options=brief, warm_start=cold))
    assert warm.status is Status.OPTIMAL
    assert warm.objective == pytest.approx(value, rel=1e-6)


NEVER_DONE = {
    "clarabel": {"max_iter": 10**9, "max_step_fraction": 1e-9, "min_terminate_step_length": 0.0},
    "scs": {"max_iters": 10**9, "eps": 0.0},
    "cvxpy:SCS": {"max_iters": 10**9, "eps_abs": 0.0, "eps_rel": 0.0},
}


@posix_only
@pytest.mark.parametrize("name", NEVER_DONE)
def test_ctrl_c_stops_a_solve_that_would_not_end(name, capfd):
    backend, built = get_backend(name), planted(0)[0]
    backend.solve(built, Settings())  # so that the signal meets the solver, and not an import
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            backend.solve(built, Settings(options=NEVER_DONE[name]))
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert "Traceback" not in capfd.readouterr().err


def test_the_callback_lets_an_undisturbed_solve_go_on():
    with interruptible() as interrupted:
        assert [interrupted(step) for step in range(3)] == [False] * 3


@pytest.mark.parametrize("tolerance", [1e-16, 1e-11, 1e-8, 1e-1])
@pytest.mark.parametrize("name", ["mosek", "cvxpy:MOSEK"])
def test_mosek_takes_any_tolerance_and_without_a_licence_gives_the_remedy(name, tolerance):
    if has_licence():
        pytest.skip("MOSEK has a licence")
    with pytest.raises(ODRError, match=r"no usable licence.*MOSEKLM_LICENSE_FILE.*backend='clarabel'"):
        get_backend(name).solve(planted(0, True)[0], Settings(tolerance))


@pytest.mark.parametrize("quadratic", [False, True])
def test_mosek_itself_finds_the_solution_feasible_and_optimal(quadratic, monkeypatch):
    """MOSEK's own arithmetic confirms the packing of cones and the signs of multipliers."""
    found = {}

    class Inspected(StandInTask):
        def optimize(self):
            termination = super().optimize()
            found["cones"] = max(self.getpviolacc(ITR, list(range(self.getnumacc()))))
            found["rows"] = max(self.getpviolcon(ITR, list(range(self.getnumcon()))))
            found["objectives"] = [self.getprimalobj(ITR), self.getdualobj(ITR)]
            return termination

    monkeypatch.setattr(mosek, "Task", Inspected)
    built, value = planted(0, quadratic)
    assert get_backend("mosek").solve(built, Settings()).status is Status.OPTIMAL
    assert max(found["cones"], found["rows"]) < 1e-6
    assert found["objectives"] == pytest.approx([value - built.offset] * 2, rel=1e-6)


def test_threads_reach_the_solvers(monkeypatch):
    import mosek

    seen, settings = [], Settings(threads=3)
    assert clarabel_settings(linear(), settings).max_threads == 3

    def record(task, *arguments):
        seen.append(task.getintparam(mosek.iparam.num_threads))
        raise RuntimeError

    monkeypatch.setattr(mosek.Task, "optimize", record)
    for name in "mosek", "cvxpy:MOSEK":
        get_backend(name).solve(linear(), settings)
    assert seen == [3, 3]


@pytest.mark.parametrize(
    ("errors", "status", "returned"),
    [
        ([1e-3, 5e-8], Status.OPTIMAL, 1),
        ([1e-3, 1e-5, 1e-4, 1e-4], Status.INACCURATE, 1),
        ([1e-2, 1e-2, 1e-2, 1e-4, 1e-6, 1e-8], Status.OPTIMAL, 5),
    ],
    ids=["attainable", "stalled", "gaining"],
)
def test_scs_goes_on_only_while_it_gains(errors, status, returned, monkeypatch):
    iterates = [np.array([0.25, 0.75]) + error * np.array([-1, 1]) for error in errors]
    left = iter(iterates)
    dual = np.array([2.0, 1, 0])
    monkeypatch.setattr(Scs, "_run", lambda *_: ConicSolution(Status.INACCURATE, next(left), dual))
    solution = Scs().solve(linear(), Settings(1e-9))
    assert solution.status is status and solution.x is iterates[returned] and not list(left)


def test_scs_returns_its_iterate_at_the_time_limit():
    solution = get_backend("scs").solve(planted(0)[0], Settings(time_limit=1e-9))
    assert solution.status is Status.INACCURATE and "time_limit" in solution.message
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize("name", ["cvxpy:CLARABEL", "cvxpy:SCS"])
def test_cvxpy_passes_on_the_certificate_of_infeasibility(name):
    pytest.importorskip("cvxpy", "1.9")  # 1.7 keeps it to itself
    crossed = program([1], [1, -1], [-2, 1], zero=1, nonnegative=1)
    first, second = get_backend(name).adapter.solve(crossed, Settings()).dual
    assert first > 0 and second == pytest.approx(first)


@pytest.mark.parametrize("name", ["cvxpy:NOSUCH", "cvxpy:"])
def test_cvxpy_lists_the_solvers_it_has(name):
    with pytest.raises(InputError, match=r"no installed solver.*CLARABEL"):
        get_backend(name)


@pytest.mark.parametrize("name", ["cvxpy:highs", "cvxpy:OSQP"])
def test_cvxpy_solvers_without_cones_take_only_what_they_can(name):
    solution = get_backend(name).solve(linear(), Settings(time_limit=60.0))
    assert solution.status is Status.OPTIMAL
    assert solution.dual == pytest.approx([2, 1, 0], abs=1e-6)
    for built, status in (
        (program([1], [1, -1], [-2, 1], nonnegative=2), Status.INFEASIBLE),
        (program([-1], [1], [0], nonnegative=1), Status.UNBOUNDED),
    ):
        assert get_backend(name).solve(built, Settings()).status is status
    with pytest.raises(ODRError, match=r"cannot take this model's cones.*backend='clarabel'"):
        get_backend(name).solve(planted(0)[0], Settings())
