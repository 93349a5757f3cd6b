"""The table that `tee` prints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TextIO

from pyomo_odr.bridge.extract import Extraction
from pyomo_odr.core.outcome import Outcome, Progress


def oriented(lower: float, upper: float, sense: float) -> tuple[float, float]:
    """Bounds on a minimum as bounds on the user's objective."""
    low, high = (lower, upper) if sense > 0 else (-upper, -lower)
    return float(low) + 0.0, float(high) + 0.0


def relative_gap(lower: float, upper: float) -> float:
    if lower == upper:
        return 0.0
    return (upper - lower) / abs(upper) if upper and math.isfinite(upper) else math.inf


class Log:
    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams
        self._sense = 1.0
        self._iterations = 0

    def start(self, solver: str, backend: str, extraction: Extraction) -> None:
        problem, self._sense = extraction.problem, extraction.sense
        variables = len(extraction.variables) - sum(variable is None for variable in extraction.variables)
        self._write(
            f"{solver} on {backend}: variables {variables} (integer {problem.integer.sum()}), "
            f"constraints {len(extraction.constraints)}, terms {len(problem.terms)}"
        )
        self._write(
            f"{'iteration':>9} {'seconds':>9} {'lower':>15} {'upper':>15} {'gap':>9} {'dimension':>9}"
        )

    def iteration(self, progress: Progress) -> None:
        self._iterations += 1
        lower, upper = oriented(progress.lower, progress.upper, self._sense)
        self._write(
            f"{self._iterations:9d} {progress.seconds:9.2f} {lower:15.8g} {upper:15.8g} "
            f"{relative_gap(progress.lower, progress.upper):9.1e} {progress.dimension:9d}"
        )

    def finish(self, outcome: Outcome, seconds: float) -> None:
        lower, upper = oriented(outcome.lower, outcome.upper, self._sense)
        summary = (
            f"{outcome.ending.value.capitalize()} after {seconds:.2f} s: bounds [{lower:.8g}, {upper:.8g}]."
        )
        self._write(f"{summary} {outcome.message}".rstrip())

    def _write(self, line: str) -> None:
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()
