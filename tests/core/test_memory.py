import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_odr.backends import Cones, ProgramSize, get_backend
from pyomo_odr.core.runtime import memory
from pyomo_odr.core.runtime.memory import available_memory, fits, require_memory
from pyomo_odr.errors import TooLargeError

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def full_sdp(m):
    rows = (m + 1) * (m + 2) // 2
    return ProgramSize(rows, 2 * rows, Cones(psd=(m + 1, m + 1)))


def run_python(code):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_refusal_names_the_program_both_amounts_and_the_remedy():
    with pytest.raises(TooLargeError, match=r"the SDP would need about .* TB .* is 2\.0 GB\. Shrink it\."):
        require_memory(get_backend("clarabel"), full_sdp(1000), 2e9, "the SDP", "Shrink it.")


@pytest.mark.parametrize("name", ["clarabel", "mosek", "cvxpy:CLARABEL"])
def test_interior_point_solvers_cannot_take_a_cone_of_order_1000(name):
    assert fits(get_backend(name), full_sdp(10), None)
    assert not fits(get_backend(name), full_sdp(1000), 1e12)


@pytest.mark.parametrize("name", ["scs", "cvxpy:SCS"])
def test_first_order_solvers_can(name):
    assert fits(get_backend(name), full_sdp(1000), 4e9)


def test_many_small_cones_are_cheap():
    assert fits(get_backend("clarabel"), ProgramSize(50_000, 200_000, Cones(psd=(4,) * 10_000)), 3e8)


def test_an_explicit_limit_holds_however_small():
    assert not fits(get_backend("clarabel"), full_sdp(3), 1000)


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Write files of a made-up /proc and /sys/fs/cgroup, on a machine with 8,192,000 bytes available."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, text in {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:  8000 kB\n", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@linux_only
def test_without_a_cgroup_the_machine_sets_the_limit(system):
    system({})
    assert available_memory() == 8_192_000


@linux_only
def test_cgroup_v2_counts_parents_and_not_the_page_cache(system):
    system(
        {
            "proc/self/cgroup": "0::/jobs/mine\n",
            "cgroup/jobs/mine/memory.max": "max\n",
            "cgroup/jobs/mine/memory.current": "100\n",
            "cgroup/jobs/memory.max": "5000\n",
            "cgroup/jobs/memory.current": "3000\n",
            "cgroup/jobs/memory.stat": "anon 2500\ninactive_file 500\n",
        }
    )
    assert available_memory() == 2500


@linux_only
def test_cgroup_v1_in_a_container_that_sees_its_group_as_the_root(system):
    system(
        {
            "proc/self/cgroup": "3:cpu:/\n2:memory:/docker/abc\n",
            "cgroup/memory/memory.limit_in_bytes": "7000\n",
            "cgroup/memory/memory.usage_in_bytes": "1000\n",
        }
    )
    assert available_memory() == 6000


@linux_only
def test_under_a_memory_cap_what_fits_is_solved_and_the_rest_refused():
    printed = run_python("""
import resource
import numpy as np
import scipy.linalg
from pyomo_odr.core.runtime.run import Options, Run
from pyomo_odr.errors import TooLargeError
from tests.backends.programs import largest_eigenvalue

def solve(order, backend="clarabel"):
    return Run(Options(backend)).solve(largest_eigenvalue(np.ones((order, order)))).objective

solve(3), solve(3, "scs")
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 400_000_000, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(round(solve(45), 4))
try:
    solve(80)
except TooLargeError as error:
    print(error)
print(round(solve(80, "scs"), 4))
""")
    small, refusal, by_scs = printed.splitlines()
    assert (small, by_scs) == ("45.0", "80.0")
    assert "this process may use only" in refusal


@linux_only
@pytest.mark.parametrize(
    ("name", "order", "count", "brief"),
    [("clarabel", 55, 1, "max_iter"), ("clarabel", 30, 6, "max_iter"), ("scs", 250, 2, "max_iters")],
)
def test_the_estimate_is_near_the_measured_peak(name, order, count, brief):
    printed = run_python(f"""
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from pyomo_odr.backends import Cones, ConicProgram, Settings, get_backend

def status(name):
    return next(int(line.split()[1]) * 1024 for line in open("/proc/self/status") if line.startswith(name))

width, rng, backend = {order * (order + 1) // 2}, np.random.default_rng(0), get_backend("{name}")
matrix = sp.vstack([sp.eye_array(width)] * {count}, format="csc")
cones = Cones(psd=({order},) * {count})
program = ConicProgram(rng.normal(size=width), matrix, rng.normal(size=cones.rows), cones)
before = status("VmRSS")
backend.solve(program, Settings(options={{"{brief}": 1 if "{name}" == "clarabel" else 25}}))
print(backend.memory(program.size) / (status("VmHWM") - before))
""")
    assert 0.9 < float(printed) < 2
