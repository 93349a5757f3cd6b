"""This checkout beside another, on the rows of the full setting. The two take turns on each row.

python -m benchmarks.versus CHECKOUT ['newsvendor(*) ours' ...] [--seed 0 1]
"""

import math
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.isolation import HERE, run_isolated
from benchmarks.plan import full
from benchmarks.records import TIME_LIMIT, Job, Result
from benchmarks.suite import Cases, Row, Timed, main

_MOST = 1.2
_TURNS = 3  # at most: noise only slows a run, so a row that misses is measured again
_MEMORY = 8 * 10**9
_NOT_OURS = ("floor", "peer", "low-rank")


def _seconds(result: Result, job: Job) -> float:
    return result.seconds if result.finished and result.seconds else job.limit


def _beside(checkout: Path, job: Job, seed: int) -> Row:
    job, ours, theirs = replace(job, seed=seed), math.inf, math.inf
    for _ in range(_TURNS):
        mine, other = (run_isolated(job, _MEMORY, checkout=each) for each in (HERE, checkout))
        ours, theirs = min(ours, _seconds(mine, job)), min(theirs, _seconds(other, job))
        if ours <= _MOST * theirs:
            break
    note = "" if mine.finished and other.finished else f"here {mine.status}, there {other.status}"
    missed = "not compared" if not (other.finished or other.status == TIME_LIMIT) else ""
    return Row(Timed(ours), Timed(theirs), checkout.name, _MOST, note, missed)


def cases(checkout: Path) -> Cases:
    jobs = (job for job in full().jobs if job.method not in _NOT_OURS)
    return {f"{job.problem} {job.label}": partial(_beside, checkout, job) for job in jobs}


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1], "benchmarks", "timing.py").is_file():
        sys.exit("Give the folder of another checkout first. `git worktree add FOLDER COMMIT` makes one.")
    main(cases(Path(sys.argv[1]).resolve()), sys.argv[2:])
