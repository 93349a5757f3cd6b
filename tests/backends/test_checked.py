"""A back end's claims are believed only as far as its vectors bear them out."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_odr.backends import ConicSolution, Settings, Status, get_backend
from pyomo_odr.backends.checked import CheckedBackend
from pyomo_odr.errors import ODRError, TooLargeError
from tests.backends.programs import largest_eigenvalue, linear, pack, program

X, DUAL = [0.25, 0.75], [2.0, 1.0, 0.0]  # the answer of linear()


def checked(solve):
    return CheckedBackend("mine", SimpleNamespace(solve=solve))


def judge(built, *claim, tolerance=1e-8):
    return checked(lambda *_: ConicSolution(*claim)).solve(built, Settings(tolerance))


def test_objectives_come_from_the_vectors():
    solution = judge(linear(), Status.OPTIMAL, X, DUAL, 100.0, 100.0)
    assert (solution.status, solution.objective, solution.dual_objective) == (Status.OPTIMAL, 6.75, 6.75)


def test_a_wrong_claim_without_a_message_names_its_back_end():
    solution = judge(linear(), Status.OPTIMAL, [0.0, 0.0], DUAL)
    assert solution.message.startswith("back end 'mine' said OPTIMAL, but")


FLAT = [0.0]  # no cost, so that each case has one fault only
INDEFINITE = np.array([[0.0, 0, 1], [0, 0, 0], [1, 0, 0]])
FAULTS = {
    "equality": (program(FLAT, [1], [0], zero=1), [1e-3], [0]),
    "inequality": (program(FLAT, [1], [0], nonnegative=1), [-1e-3], [0]),
    "beside a huge bound": (program(FLAT, [1, -1], [0, 1e12], nonnegative=2), [-1e-3], [0, 0]),
    "second-order cone": (program(FLAT, [0] * 5 + [1], [1, 0, 0] * 2, second_order=(3, 3)), [1.001], [0] * 6),
    "psd cone": (program(FLAT, pack(INDEFINITE), pack(np.eye(3)), psd=(3,)), [1.001], [0] * 6),
    "sign of a multiplier": (program([-1], [1], [0], nonnegative=1), [0], [-1]),
    "dual psd cone": (largest_eigenvalue(np.zeros((3, 3))), [0], pack(np.eye(3) / 3 + INDEFINITE)),
    "stationarity": (program([1], [1], [0], nonnegative=1), [0], [0.999]),
    "gap": (linear(), [0.249, 0.751], DUAL),
    "quadratic": (program([-1], [1], [0], hessian=[[1]], nonnegative=1), [1.1], [0]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_false_optimum_is_inaccurate(fault):
    built, x, dual = FAULTS[fault]
    solution = judge(built, Status.OPTIMAL, x, dual)
    assert solution.status is Status.INACCURATE
    assert solution.x.tolist() == x


def test_a_small_residual_at_a_far_point_proves_no_bound():
    # min -1e-7·x + y over x ≤ 1e6, y ≥ 0 is -0.1. The claim has no gap and a residual of 1e-7, and says 0.
    built = program([-1e-7, 1], [[-1, 0], [0, 1]], [1e6, 0], nonnegative=2)
    assert judge(built, Status.OPTIMAL, [1e6, 0.1], [0, 1]).status is Status.INACCURATE


def test_the_check_follows_the_tolerance():
    claim = Status.OPTIMAL, [0.2499, 0.7501], DUAL
    assert judge(linear(), *claim, tolerance=1e-5).status is Status.OPTIMAL
    assert judge(linear(), *claim, tolerance=1e-8).status is Status.INACCURATE


def test_a_quadratic_needs_its_value_accurate_but_not_its_point():
    bowl = program([-1], [1], [0], hessian=[[1]], nonnegative=1)
    solution = judge(bowl, Status.OPTIMAL, [1.0001], [0])
    assert solution.status is Status.OPTIMAL
    assert solution.dual_objective == pytest.approx(-0.5, abs=1e-12)


def test_a_lax_solver_is_asked_for_more():
    def lax(program, settings):
        miss = 1000 * settings.tolerance
        return ConicSolution(Status.OPTIMAL, [0.25 - miss, 0.75 + miss], DUAL)

    solution = checked(lax).solve(linear(), Settings(1e-8))
    assert solution.status is Status.OPTIMAL
    assert solution.objective == pytest.approx(6.75, abs=1e-7)


def test_inaccurate_is_never_promoted():
    assert judge(linear(), Status.INACCURATE, X, DUAL).status is Status.INACCURATE


@pytest.mark.parametrize("status", [Status.OPTIMAL, Status.INACCURATE])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_an_answer_that_is_not_finite_fails(status, bad):
    assert judge(linear(), status, [bad, 0], DUAL).status is Status.FAILED
    assert judge(linear(), status, X, [bad, 0, 0]).status is Status.FAILED


def test_large_constants_and_small_rows_do_not_pass_for_certificates():
    far = program([1], [1], [-1e9], nonnegative=1)  # x ≥ 1e9
    assert judge(far, Status.INFEASIBLE, None, [1e-9]).status is Status.FAILED
    faint = program([-1], [-1e-9], [1], nonnegative=1)  # x ≤ 1e9
    assert judge(faint, Status.UNBOUNDED, [1]).status is Status.FAILED


def test_certificates_are_checked():
    crossed = program([1], [1, -1], [-2, 1], nonnegative=2)
    assert judge(crossed, Status.INFEASIBLE, None, [1, 1]).status is Status.INFEASIBLE
    assert judge(crossed, Status.INFEASIBLE, None, [1, 0]).status is Status.FAILED
    assert judge(crossed, Status.INFEASIBLE, None, [0, 0]).status is Status.FAILED
    slope = program([-1, -1], [[0, -1]], [1], nonnegative=1)
    assert judge(slope, Status.UNBOUNDED, [1, 0]).status is Status.UNBOUNDED
    assert judge(slope, Status.UNBOUNDED, [0, 1]).status is Status.FAILED
    curved = replace(slope, hessian=program([0, 0], [], [], hessian=np.eye(2)).hessian)
    assert judge(curved, Status.UNBOUNDED, [1, 0]).status is Status.FAILED


CLAIMS = {
    "crossed": (program([1], [1, -1], [-2, 1], zero=1, nonnegative=1), Status.INFEASIBLE),
    "outside a disc": (
        program([0], [1, 0, 1], [-2, 1, 0], nonnegative=1, second_order=(2,)),
        Status.INFEASIBLE,
    ),
    "wedge": (program([-1, 0.5], np.eye(2), [0, 0], second_order=(2,)), Status.UNBOUNDED),
    "trough": (program([-1, -1], [1, 0], [0], hessian=np.diag([0, 1]), nonnegative=1), Status.UNBOUNDED),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_a_missing_certificate_is_found_with_the_same_solver(name):
    def terse(program, settings):
        solution = get_backend("clarabel").solve(program, settings)
        return solution if solution.status is Status.OPTIMAL else ConicSolution(solution.status)

    built, status = CLAIMS[name]
    solution = checked(terse).solve(built, Settings())
    assert solution.status is status
    if status is Status.INFEASIBLE:
        assert built.constant @ solution.dual < -1e6 * np.abs(built.matrix.T @ solution.dual).max()
    else:
        assert built.cost @ solution.x < 0


@pytest.mark.parametrize("status", [Status.INFEASIBLE, Status.UNBOUNDED])
def test_a_bare_claim_is_not_believed(status):
    built = program([-1], [1], [0], hessian=[[1]], nonnegative=1)

    def wrong_once(program, settings):
        return ConicSolution(status) if program is built else get_backend("clarabel").solve(program, settings)

    for solution in judge(built, status), checked(wrong_once).solve(built, Settings()):
        assert solution.status is Status.FAILED
        assert "but gave no" in solution.message


def raising(error):
    def solve(program, settings):
        raise error

    return checked(solve).solve(linear(), Settings())


@pytest.mark.parametrize("kind", [RuntimeError, type("PanicException", (BaseException,), {})])
def test_a_solver_that_raises_has_failed(kind):
    solution = raising(kind("no pivot"))
    assert solution.status is Status.FAILED
    assert "no pivot" in solution.message and isinstance(solution.error, kind)


@pytest.mark.parametrize(
    ("error", "seen"),
    [(KeyboardInterrupt, KeyboardInterrupt), (ODRError, ODRError), (MemoryError, TooLargeError)],
)
def test_refusals_and_interrupts_pass_through(error, seen):
    with pytest.raises(seen):
        raising(error())


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "must return a ConicSolution"),
        (ConicSolution("optimal", X, DUAL), "must return a ConicSolution"),
        (ConicSolution(Status.OPTIMAL, X), "nothing for 'dual'.*3 entries"),
        (ConicSolution(Status.OPTIMAL, [X], DUAL), r"shape \(1, 2\) for 'x'"),
    ],
)
def test_a_malformed_answer_is_explained(answer, words):
    with pytest.raises(ODRError, match=f"'mine'.*{words}"):
        checked(lambda *_: answer).solve(linear(), Settings())
