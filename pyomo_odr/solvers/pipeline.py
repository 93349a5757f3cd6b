"""One solve, apart from the interface that asked for it: extract, solve, and say what was found."""

from __future__ import annotations

import functools
import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import metadata
from typing import Any

from pyomo.core.base.suffix import Suffix

from pyomo_odr.bridge.extract import Extraction, extract
from pyomo_odr.bridge.load import Solution
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.solve import solve_as_written, solve_declared
from pyomo_odr.errors import InputError
from pyomo_odr.solvers.log import Log, oriented
from pyomo_odr.solvers.options import core_options

logger = logging.getLogger("pyomo.odr")

MESSAGES = {
    Ending.OPTIMAL: "The gap closed.",
    Ending.SETTLED: "The approximation is solved, but the bounds on the declared problem have not met.",
    Ending.INFEASIBLE: "No point meets every constraint.",
    Ending.UNBOUNDED: "The objective improves without limit.",
    Ending.TIME_LIMIT: "The time ran out.",
    Ending.ITERATION_LIMIT: "The iterations ran out.",
    Ending.INTERRUPTED: "The solve was interrupted.",
    Ending.STALLED: "The gap would not close further.",
    Ending.NO_BOUND: "The approximation has no solution, which says nothing of the declared problem.",
}


@dataclass(frozen=True, eq=False)
class Report:
    """Bounds and history are in the sense of the user's objective."""

    outcome: Outcome
    extraction: Extraction | None  # None if Ctrl-C came while the model was read
    solution: Solution | None
    reading_seconds: float
    seconds: float

    @property
    def sense(self) -> float:
        return 1.0 if self.extraction is None else self.extraction.sense

    @property
    def bounds(self) -> tuple[float, float]:
        return oriented(self.outcome.lower, self.outcome.upper, self.sense)

    @property
    def history(self) -> list[dict[str, float]]:
        history = []
        for step in self.outcome.history:
            lower, upper = oriented(step.lower, step.upper, self.sense)
            history.append(
                {
                    "seconds": float(step.seconds),
                    "lower": lower,
                    "upper": upper,
                    "dimension": int(step.dimension),
                }
            )
        return history

    @property
    def message(self) -> str:
        return self.outcome.message or MESSAGES[self.outcome.ending]

    @property
    def theoretical_gap(self) -> float | None:
        gap = self.outcome.theoretical_gap
        return None if gap is None else float(gap)


def run(solver: str, model: Any, settings: Mapping[str, Any]) -> Report:
    """Solve with the checked options. The model is not changed."""
    started = time.perf_counter()
    options, log = core_options(settings), Log(settings["tee"])
    extraction, read = None, started
    try:
        extraction = extract(model)
        read = time.perf_counter()
        _check_fit(solver, extraction, options)
        if settings["tee"]:
            log.start(solver, options.backend, extraction)
            options = replace(options, on_progress=log.iteration)
        if extraction.contradiction is not None:
            outcome = Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=extraction.contradiction)
        else:
            solve = solve_declared if solver == "odr_admm" else solve_as_written
            outcome = solve(extraction.problem, options, started)
    except KeyboardInterrupt:  # before the algorithms began, since they catch it themselves
        outcome = Outcome(Ending.INTERRUPTED)
    solution = None if extraction is None or outcome.point is None else Solution(extraction, outcome, options)
    seconds = time.perf_counter() - started
    log.finish(outcome, seconds)
    if settings["report_timing"]:
        print(f"{read - started:12.2f} seconds required to read the model")
        print(f"{seconds - (read - started):12.2f} seconds required to solve it")
    return Report(outcome, extraction, solution, read - started, seconds)


def _check_fit(solver: str, extraction: Extraction, options: Options) -> None:
    forms = [term.form for term in extraction.problem.terms]
    if solver == "odr_conic" and None in forms:
        raise InputError(
            f"{extraction.terms[forms.index(None)]._title} has not been transformed, and odr_conic solves a "
            "model as it is written. Use odr_admm, or first apply a transformation such as 'dro.compact_sdp'."
        )
    if options.method == "admm" and (
        solver == "odr_conic" or not any(form and form.optimised for form in forms)
    ):
        raise InputError(
            "method='admm' is for odr_admm on a model transformed by 'dro.odr_lower', 'dro.odr_upper' or "
            "'dro.odr_lower_revisited'. Apply one of them and use odr_admm, or leave method out."
        )


def load_suffixes(solution: Solution) -> dict[Any, float]:
    """Fill in `dual`, and return what it got. Any other imported Suffix described the point before."""
    loaded: dict[Any, float] = {}
    for suffix in solution.extraction.model.component_objects(Suffix, active=True):
        if not suffix.import_enabled():
            continue
        duals = solution.duals() if suffix.local_name == "dual" else None
        if duals is None:
            logger.warning("This solve gives no values for the Suffix '%s'.", suffix.name)
        suffix.clear()
        suffix.update(duals or {})
        loaded.update(duals or {})
    return loaded


@functools.cache
def version() -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in metadata.version("pyomo-odr").split(".") if part.isdigit())
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return (0,)
