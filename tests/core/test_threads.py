import pyomo.environ as pyo
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pyomo_odr as odr
from pyomo_odr.backends import get_backend
from pyomo_odr.core.runtime.threads import one_blas_thread
from tests.support import cases


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["prefix"] == "libscipy_openblas"]


@pytest.fixture(autouse=True)
def two_threads():
    if not counts():
        pytest.skip("NumPy and SciPy bring no OpenBLAS of their own here")
    with threadpool_limits(2):
        yield


def test_a_solve_runs_on_one_thread_and_restores_the_count():
    seen = set()

    def watch(program, settings):
        seen.update(counts())
        return get_backend("clarabel").solve(program, settings)

    odr.register_backend("counting threads", watch)
    pyo.SolverFactory("odr_admm").solve(cases.as_model(cases.example1()), backend="counting threads")
    assert seen == {1} and set(counts()) == {2}


def test_the_last_of_two_overlapping_solves_restores_it():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert set(counts()) == {1}
    second.__exit__(None, None, None)
    assert set(counts()) == {2}
