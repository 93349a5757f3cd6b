"""What every suite shares: timing, a row against its target, and the command line.

A suite is one module. It maps each case's name to a function from a seed to a `Row`, and ends in
`if __name__ == "__main__": main(CASES)`.
"""

import argparse
import gc
import math
import multiprocessing
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import pyomo.environ as pyo

import pyomo_odr  # noqa: F401 (registers the solvers)
from benchmarks.cells import figure
from benchmarks.machine import peak_bytes

clock = time.perf_counter
_AGREEMENT = 2e-4  # how far outside our bounds a rival's value may lie, since it proves nothing


@dataclass(frozen=True)
class Timed:
    """One call. Only a solve of ours has bounds."""

    seconds: float
    value: Any = None
    ending: str = "optimal"
    lower: float = -math.inf
    upper: float = math.inf
    first_point: float | None = None  # as a share of the time
    peak_bytes: int | None = None

    @property
    def gap(self) -> float:
        return (self.upper - self.lower) / max(abs(self.upper), abs(self.lower), 1e-300)


@dataclass(frozen=True)
class Row:
    """Met if we took at most `target` times the rival's seconds, and `faults` has nothing to say."""

    ours: Timed
    rival: Timed
    against: str
    target: float | None = None
    note: str = ""
    missed: str = ""  # a further condition of the case that does not hold
    same_optimum: bool = True  # whether the rival's value must lie within our bounds
    endings: tuple[str, ...] = ("optimal",)
    also: str = ""  # the conditions that `missed` speaks of, for the Target column

    @property
    def ratio(self) -> float:
        return self.ours.seconds / self.rival.seconds

    @property
    def faults(self) -> list[str]:
        ours, value = self.ours, self.rival.value
        found = [self.missed, "" if ours.ending in self.endings else f"ended {ours.ending}"]
        if self.same_optimum and value is not None:
            tolerance = _AGREEMENT * abs(value)
            if not ours.lower - tolerance <= value <= ours.upper + tolerance:
                found.append(f"{value:.7g} lies outside [{ours.lower:.7g}, {ours.upper:.7g}]")
        return [fault for fault in found if fault]

    @property
    def met(self) -> bool:
        return not self.faults and (self.target is None or self.ratio <= self.target)


Cases = Mapping[str, Callable[[int], Row]]


def timed(call: Callable[..., Any], prepare: Callable[[], Any] | None = None) -> Timed:
    """Time `call()`, or `call(prepare())` without the preparing. A short call gives the median of several."""

    def once() -> Timed:
        arguments = [] if prepare is None else [prepare()]
        gc.collect()
        started = clock()
        value = call(*arguments)
        return Timed(clock() - started, value)

    runs = [once()]
    if runs[0].seconds < 3:  # it may have paid for imports, so it does not count
        runs = [once()]
        runs += [once() for _ in range(0 if runs[0].seconds > 1 else 2 if runs[0].seconds > 0.1 else 6)]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def solved(
    declare: Callable[[], Any], transform: Callable[[Any], Any] | None = None, **options: Any
) -> Timed:
    """Time `odr_admm`, and the transformation if there is one, on a newly declared model each time."""

    def solve(model: Any) -> Timed:
        started = time.perf_counter()
        if transform is not None:
            transform(model)
        results = pyo.SolverFactory("odr_admm").solve(model, **{"time_limit": 120, **options})
        whole = time.perf_counter() - started
        objective = next(model.component_data_objects(pyo.Objective, active=True))
        safe = "upper" if objective.is_minimizing() else "lower"
        bounds = results.problem.lower_bound, results.problem.upper_bound
        found = [step["seconds"] for step in results.solver.history if math.isfinite(step[safe])]
        ending = str(results.solver.termination_condition)
        return Timed(0.0, bounds[safe == "upper"], ending, *bounds, found[0] / whole if found else None)

    run = timed(solve, declare)
    return replace(run.value, seconds=run.seconds)


def in_new_process(measure: Callable[[], Timed]) -> Timed:
    """The measurement with its process's peak memory. `measure` must pickle, as a partial does."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, measure, clock).result()


def _with_peak(measure: Callable[[], Timed], parents_clock: Callable[[], float]) -> Timed:
    global clock
    clock = parents_clock
    return replace(measure(), peak_bytes=peak_bytes())


def print_rows(cases: Cases, seed: int = 0) -> list[Row]:
    """A Markdown table, each line as soon as it is measured."""
    print("| Case | Seconds | Against | Its seconds | Ratio | Target | Met | Note |\n" + "|---" * 8 + "|")
    rows = []
    for name, case in cases.items():
        rows.append(row := case(seed))
        target = ", ".join(filter(None, ["" if row.target is None else f"≤ {row.target:g}", row.also]))
        met = "**no**" if not row.met else "yes" if target else ""
        note = "; ".join(filter(None, [row.note, *row.faults]))
        times = figure(row.ours.seconds), row.against, figure(row.rival.seconds), figure(row.ratio)
        print("| " + " | ".join([name, *times, target, met, note]) + " |", flush=True)
    return rows


def main(cases: Cases, argv: list[str] | None = None) -> None:
    global clock
    parser = argparse.ArgumentParser(description="Print each case's ratio against its target.")
    parser.add_argument("patterns", nargs="*", help="such as 'grid(200*'; by default, every case")
    parser.add_argument("--seed", nargs="+", type=int, default=[0])
    parser.add_argument("--cpu", action="store_true", help="count processor time, as on a busy machine")
    arguments = parser.parse_args(argv)
    patterns = [pattern.replace(" ", "") for pattern in arguments.patterns] or ["*"]
    chosen = {
        name: case
        for name, case in cases.items()
        if any(fnmatchcase(name.replace(" ", ""), pattern) for pattern in patterns)
    }
    if not chosen:
        parser.error(f"no case matches. The cases: {'; '.join(cases)}.")
    clock = time.process_time if arguments.cpu else time.perf_counter
    for seed in arguments.seed:
        print(f"\nSeed {seed}\n")
        rows = print_rows(chosen, seed)
        print(f"\n{sum(row.met for row in rows)} of {len(rows)} met")
