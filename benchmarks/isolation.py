"""Runs one job in a child process, and ends it at the time limit or the memory cap."""

import pickle
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.records import FAILED, MEMORY_CAP, TIME_LIMIT, Job, Result

HERE = Path(__file__).parents[1]
_POLL = 0.05  # seconds between looks at the child
_SETUP = 180.0  # seconds for the imports, the warm-up and the first model
_GRACE = 5.0  # seconds past the limit, for a method to hand back what it has


def run_isolated(job: Job, memory_cap: int, grace: float = _GRACE, checkout: Path = HERE) -> Result:
    """The cap is on resident bytes. A ulimit would count address space that BLAS never touches.

    The child runs the package and the benchmarks of `checkout`.
    """
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps((job, memory_cap)))
        command = [sys.executable, "-m", "benchmarks.timing", name]
        with subprocess.Popen(command, cwd=checkout, stdout=subprocess.DEVNULL) as child:
            try:
                return _watch(child, folder, job.limit + grace, memory_cap)
            finally:
                child.kill()


def _watch(child: subprocess.Popen, folder: Path, allowed: float, memory_cap: int) -> Result:
    process, peak, deadline = psutil.Process(child.pid), 0, time.time() + _SETUP
    while child.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        with suppress(FileNotFoundError):
            deadline = (folder / "started").stat().st_mtime + allowed
        if peak > memory_cap:
            return Result(MEMORY_CAP, peak_bytes=peak)
        if time.time() > deadline:
            return Result(TIME_LIMIT, peak_bytes=peak, note="ended from outside")
        time.sleep(_POLL)
    if not (folder / "result").exists():
        return Result(FAILED, peak_bytes=peak, note=f"the process ended with code {child.returncode}")
    result = pickle.loads((folder / "result").read_bytes())
    return replace(result, peak_bytes=max(peak, result.peak_bytes or 0))
