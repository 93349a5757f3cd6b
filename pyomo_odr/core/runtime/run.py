"""The state of one solve: its options, its clock, its history and its calls to the back end."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_odr.backends.program import ConicProgram, ConicSolution, ProgramSize, Settings, Status
from pyomo_odr.backends.registry import get_backend
from pyomo_odr.core.outcome import Ending, Progress
from pyomo_odr.core.runtime.memory import require_memory

logger = logging.getLogger("pyomo.odr")
LOOSEST_PROOF = 1e-7  # no bound comes from a solve less accurate than this


@dataclass(frozen=True)
class Options:
    """The solver options, already checked."""

    backend: str = "clarabel"
    backend_options: Mapping[str, Any] = field(default_factory=dict)
    rel_gap: float = 1e-4
    abs_gap: float | None = None
    time_limit: float | None = None
    max_iterations: int | None = None
    memory_limit: float | None = None
    method: str = "auto"  # or "subspace", "admm"
    rho: float | None = None
    threads: int | None = None  # the most that a back end may use
    verbose: bool = False  # whether the back ends print their own logs
    milp: Callable[..., Any] | None = None  # None means HiGHS
    on_progress: Callable[[Progress], None] | None = None
    methods: Sequence[Any] = ()  # those that the loop may use; none stands for the whole table


class Stop(Exception):
    """A limit, or an answer, was reached. Algorithms catch it, and Ctrl-C, to return their best point."""

    def __init__(self, ending: Ending) -> None:
        super().__init__(ending.value)
        self.ending = ending


def ending_of(stop: Stop | KeyboardInterrupt) -> Ending:
    return stop.ending if isinstance(stop, Stop) else Ending.INTERRUPTED


class Run:
    """Algorithms see a scaled problem: `unit` converts its objective to the user's."""

    def __init__(self, options: Options, unit: float = 1.0, started: float | None = None) -> None:
        self.options = options
        self.unit = unit
        self.started = time.perf_counter() if started is None else started
        self.backend = get_backend(options.backend)
        self.history: list[Progress] = []
        self.failure = ""  # why the back end last failed
        self._raised: list[BaseException] = []  # shared with nested runs, so that a solve warns once

    def nested(self, **changes: Any) -> Run:
        """A silent run for a subproblem, with the same deadline and no iteration limit."""
        silent = replace(self.options, max_iterations=None, on_progress=None)
        nested = Run(replace(silent, **changes), self.unit, self.started)
        nested._raised = self._raised
        return nested

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def seconds_left(self) -> float | None:
        limit = self.options.time_limit
        return None if limit is None else limit - self.seconds

    @property
    def is_limited(self) -> bool:
        """Whether a limit may end the run, so that early bounds are worth their cost."""
        return self.options.time_limit is not None or self.options.max_iterations is not None

    def allowed_gap(self, objective: float) -> float:
        absolute = 1e-8 if self.options.abs_gap is None else self.options.abs_gap / self.unit
        return max(self.options.rel_gap * abs(objective), absolute)

    def closed(self, lower: float, upper: float, allowance: float = 1.0) -> bool:
        """Whether the gap is within so many times what is allowed."""
        return math.isfinite(upper) and upper - lower <= allowance * self.allowed_gap(upper)

    def record(self, lower: float, upper: float, dimension: int) -> None:
        """End an iteration with its best proven bounds."""
        progress = Progress(self.seconds, min(lower, upper) * self.unit, upper * self.unit, dimension)
        self.history.append(progress)
        if self.options.on_progress is not None:
            self.options.on_progress(progress)

    def check_time(self) -> None:
        left = self.seconds_left
        if left is not None and left <= 0:
            raise Stop(Ending.TIME_LIMIT)

    def check_limits(self) -> None:
        """Call before each iteration."""
        self.check_time()
        most = self.options.max_iterations
        if most is not None and len(self.history) >= most:
            raise Stop(Ending.ITERATION_LIMIT)

    def require_memory(self, size: ProgramSize, what: str, remedy: str = "") -> None:
        """Raise TooLargeError unless a program of this size fits."""
        lighter = "" if self.options.backend.lower().endswith("scs") else ", or use backend='scs'"
        remedy = remedy or f"Raise memory_limit{lighter}."
        require_memory(self.backend, size, self.options.memory_limit, what, remedy)

    def solve(
        self,
        program: ConicProgram,
        tolerance: float = 1e-8,
        *,
        retry: bool = True,
        warm_start: ConicSolution | None = None,
    ) -> ConicSolution:
        """Solve, and try again with care after a failure. Only the status OPTIMAL proves a bound."""
        self.require_memory(program.size, "a subproblem")
        settings = Settings(
            tolerance,
            verbose=self.options.verbose,
            warm_start=warm_start,
            options=self.options.backend_options,
            threads=self.options.threads,
        )
        attempts = [settings]
        if retry:
            attempts.append(replace(settings, careful=True, warm_start=None))
        if retry and tolerance < LOOSEST_PROOF:
            attempts.append(replace(settings, tolerance=LOOSEST_PROOF, warm_start=None))
        best = ConicSolution(Status.FAILED)
        for attempt in attempts:
            left = self.seconds_left
            if best.x is not None and left is not None and left <= 0:
                break
            self.check_time()
            solution = self.backend.solve(program, replace(attempt, time_limit=self.seconds_left))
            if solution.error is not None and not self._raised:
                self._raised.append(solution.error)
                logger.warning("The %s. The solve goes on without its answer.", solution.message)
            if solution.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
                return solution
            if best.status is not Status.INACCURATE:
                best = solution
        if best.x is None:  # a point that came at the limit is still worth a look
            self.check_time()
        self.failure = best.message or best.status.value
        return best
