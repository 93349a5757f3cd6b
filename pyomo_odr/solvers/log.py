"""The table that `tee` prints and `logfile` keeps."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TextIO

from pyomo.common.tee import TeeStream, capture_output

from pyomo_odr.core.outcome import Progress
from pyomo_odr.errors import InputError
from pyomo_odr.solvers.report import Report, Summary, oriented, relative_gap


class Log:
    def __init__(self, streams: Sequence[TextIO]) -> None:
        self.streams = streams
        self._sense = 1.0
        self._iterations = 0

    def start(self, solver: str, backend: str, summary: Summary) -> None:
        self._sense = summary.sense
        self._write(
            f"{solver} on {backend}: variables {summary.variables} (integer {summary.integers}), "
            f"constraints {summary.constraints}, terms {summary.terms}"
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

    def finish(self, report: Report) -> None:
        (lower, upper), outcome = report.bounds, report.outcome
        self._write(
            f"{outcome.ending.value.capitalize()} after {report.seconds:.2f} s: "
            f"bounds [{lower:.8g}, {upper:.8g}]. {outcome.message}"
        )

    def _write(self, line: str) -> None:
        for stream in self.streams:
            stream.write(line + "\n")
            stream.flush()


@contextlib.contextmanager
def open_log(settings: Mapping[str, Any]) -> Iterator[Log]:
    with contextlib.ExitStack() as stack:
        streams = list(settings["tee"])
        if (path := settings["logfile"]) is not None:
            try:
                streams.append(stack.enter_context(open(path, "w", encoding="utf-8")))
            except OSError as error:
                raise InputError(f"The logfile '{path}' cannot be written: {error.strerror}.") from None
        if settings["verbose"]:
            # The back ends print from compiled code, straight to the process's own output.
            if streams and streams != [sys.stdout]:
                stack.enter_context(capture_output(TeeStream(*streams), capture_fd=True))
            streams = [sys.stdout]
        yield Log(streams)
