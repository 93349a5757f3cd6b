"""The child process, which times the job that it finds in the folder named on its command line."""

import gc
import pickle
import sys
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.families import FAMILIES, Instance
from benchmarks.machine import peak_bytes
from benchmarks.methods import prepare
from benchmarks.records import FAILED, MEMORY_CAP, TIME_LIMIT, Job, Problem, Result

_WARM_UP_SIZES = {
    "newsvendor": (8,),
    "transport": (2, 4, 3),
    "portfolio": (8,),
    "utility": (8, 3),
    "random_pieces": (8, 3),
    "factor_portfolio": (30,),
    "chance": (8, 2),
    "chance_box": (8, 2),
}


def measure(job: Job, memory_cap: int, starting: Callable[[], None]) -> Result:
    """Time the job, calling `starting` just before each timed call. Short ones give a median."""
    family = FAMILIES[job.problem.family]
    tiny = Problem(job.problem.family, _WARM_UP_SIZES[job.problem.family])
    warm_up = Job(tiny, job.method, "K", limit=0.3)  # pays for imports and first calls
    _time_once(warm_up, family(*tiny.sizes, seed=0), memory_cap, lambda: None)

    instance = family(*job.problem.sizes, seed=job.seed)
    runs = [_time_once(job, instance, memory_cap, starting)]
    first = runs[0].seconds or 0.0
    repeats = 1 if first >= 1 or not runs[0].finished else 3 if first >= 0.1 else 7
    runs += [_time_once(job, instance, memory_cap, starting) for _ in range(repeats - 1)]
    typical = sorted(runs, key=lambda run: run.seconds or 0.0)[repeats // 2]
    declaring = [run.declare_seconds for run in runs if run.declare_seconds is not None]
    return replace(typical, repeats=repeats, declare_seconds=median(declaring) if declaring else None)


def _time_once(job: Job, instance: Instance, memory_cap: int, starting: Callable[[], None]) -> Result:
    # A second solve of one model is warm-started, so each call gets a new one.
    call, declaring = prepare(job, instance, memory_cap)
    gc.collect()
    starting()
    started = perf_counter()
    result = call()
    seconds = perf_counter() - started
    status = TIME_LIMIT if result.finished and seconds > job.limit else result.status
    return replace(result, status=status, seconds=seconds, declare_seconds=declaring)


def main(folder: Path) -> None:
    job, memory_cap = pickle.loads((folder / "job").read_bytes())
    try:
        result = measure(job, memory_cap, (folder / "started").touch)
    except MemoryError:
        result = Result(MEMORY_CAP)
    except Exception as error:
        traceback.print_exc()
        result = Result(FAILED, note=f"{type(error).__name__}: {error}")
    (folder / "result").write_bytes(pickle.dumps(replace(result, peak_bytes=peak_bytes())))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
