"""The largest cases, each in a process of its own and beside the same model at a tenth of the size."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.everyday import Grid
from benchmarks.families import FactorPortfolio
from benchmarks.suite import Row, Timed, in_new_process, main, solved


def _grid(lines: int, seed: int) -> Timed:
    return solved(Grid(lines, 100, seed=seed).model, time_limit=600)


def _portfolio(assets: int, seed: int) -> Timed:
    return solved(FactorPortfolio(assets, seed=seed).declare, rel_gap=1e-3, time_limit=600)


def _growth(measure: Callable[..., Any], size: int, target: float, most_gb: float, seed: int) -> Row:
    small, large = (in_new_process(partial(measure, each, seed)) for each in (size // 10, size))
    peak = (large.peak_bytes or 0) / 1e9
    note = f"{peak:.2f} GB" if peak else "memory is measured on Linux only"
    missed = f"over {most_gb} GB" if peak > most_gb else ""
    return Row(
        large, small, "a tenth of the size", target, note, missed, same_optimum=False, also=f"{most_gb} GB"
    )


CASES = {
    "grid(10000, 100)": partial(_growth, _grid, 10_000, 12, 2),
    "factor_portfolio(1000000)": partial(_growth, _portfolio, 1_000_000, 15, 8),
}

if __name__ == "__main__":
    main(CASES)
