"""Runs jobs one at a time, shows progress, and appends each result to the file as it comes."""

import math
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

from benchmarks import machine, records
from benchmarks.isolation import run_isolated
from benchmarks.plan import is_essential
from benchmarks.records import MEMORY_CAP, REFUSED, SKIPPED, TIME_LIMIT, Job, Record, Result


def run(jobs: list[Job], path: Path, memory_cap: int, minutes: float = math.inf, again: bool = False) -> None:
    """Run the jobs that the file does not hold yet, or with `again` all of them."""
    known = {} if again else records.read(path)
    waiting = [job for job in jobs if job not in known or _is_worth_repeating(job, known[job])]
    print(f"{len(waiting)} to run, and {len(jobs) - len(waiting)} already in {path}")
    started, here = monotonic(), machine.describe()
    for number, job in enumerate(waiting, 1):
        spent = (monotonic() - started) / 60
        progress = f"[{number:3}/{len(waiting)} {spent:4.1f} min]"
        print(f"{progress} {job.problem!s:24} seed {job.seed} {job.label:19}", end="", flush=True)
        known.pop(job, None)
        reason = _reason_to_skip(job, known.values(), out_of_time=spent > minutes)
        result = Result(SKIPPED, note=reason) if reason else run_isolated(job, memory_cap)
        known[job] = Record(job, result, here)
        records.append(path, known[job])
        print(_summary(result), flush=True)


def _is_worth_repeating(job: Job, record: Record) -> bool:
    status = record.result.status
    return status == SKIPPED or (status == TIME_LIMIT and job.limit > record.job.limit)


def _reason_to_skip(job: Job, known: Iterable[Record], out_of_time: bool) -> str:
    if is_essential(job):
        return ""
    for record in known:
        status = record.result.status
        too_slow = status == TIME_LIMIT and job.limit <= record.job.limit
        if (too_slow or status in (MEMORY_CAP, REFUSED)) and _is_no_easier(job, record.job):
            return f"{status} on {record.job.problem} {record.job.dimension}".strip()
    return "the setting's minutes were used up" if out_of_time else ""


def _is_no_easier(job: Job, other: Job) -> bool:
    both_shares = job.dimension.endswith("%") and other.dimension.endswith("%")
    return (
        (job.problem.family, job.method, job.seed) == (other.problem.family, other.method, other.seed)
        and job.problem.entries >= other.problem.entries
        and job.problem.pieces >= other.problem.pieces
        and (job.directions >= other.directions if both_shares else job.dimension == other.dimension)
    )


def _summary(result: Result) -> str:
    parts = [
        "" if result.seconds is None else f"{result.seconds:8.3f} s",
        "" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:5.0f} MB",
        result.status,
        "" if result.value is None else f"{result.value:.7g}",
        "" if result.gap is None else f"gap {result.gap:.1e}",
        "" if result.finished else result.note,
    ]
    return "  ".join(filter(None, parts))
