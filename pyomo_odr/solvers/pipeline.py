"""One solve, apart from the interface that asked for it: extract, solve, and say what was found."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo_odr.bridge.extract import Extraction, current_values, extract
from pyomo_odr.bridge.load import Solution
from pyomo_odr.bridge.owners import certificate_weights, inequality_owners
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Options, Run
from pyomo_odr.core.solve import solve_as_written, solve_declared
from pyomo_odr.errors import InputError
from pyomo_odr.solvers import suffixes
from pyomo_odr.solvers.external.driver import Driver
from pyomo_odr.solvers.external.interface import OtherSolver
from pyomo_odr.solvers.external.workspace import Workspace
from pyomo_odr.solvers.inexact import as_declared
from pyomo_odr.solvers.log import Log, open_log
from pyomo_odr.solvers.messages import message
from pyomo_odr.solvers.options import core_options
from pyomo_odr.solvers.report import Report, Summary


def run(solver: str, model: Any, settings: Mapping[str, Any]) -> Report:
    """Solve with the checked options. The model is not changed."""
    started = time.perf_counter()
    with open_log(settings) as log:
        solve = _solve if settings["solver"] is None else _drive
        report = solve(solver, model, settings, log, started)
        if solver == "odr_admm":
            report = as_declared(report, model)
        outcome = replace(report.outcome, message=message(report))
        report = replace(report, outcome=outcome, seconds=time.perf_counter() - started)
        log.finish(report)
    if settings["report_timing"]:
        print(f"{report.reading_seconds:12.2f} seconds required to read the model")
        print(f"{report.seconds - report.reading_seconds:12.2f} seconds required to solve it")
    return report


def _solve(solver: str, model: Any, settings: Mapping[str, Any], log: Log, started: float) -> Report:
    options, summary = core_options(settings), None
    if settings["solver_options"]:
        raise InputError(
            "solver_options are for the solver that solver= names. Name one, or give the options of "
            f"{solver} as keywords."
        )
    try:
        extraction = extract(model, batched=solver == "odr_admm" and options.method == "auto")
        summary, reading = Summary.of(extraction), time.perf_counter() - started
        _check_fit(solver, extraction, options)
        if log.streams:
            log.start(solver, options.backend, summary)
            options = replace(options, on_progress=log.iteration)
        if extraction.contradiction is not None:
            outcome = Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=extraction.contradiction)
        else:
            solve = solve_declared if solver == "odr_admm" else solve_as_written
            outcome = solve(_with_start(extraction, settings["warmstart"]), options, started)
    except KeyboardInterrupt:  # before the algorithms began, since they catch it themselves
        return Report(Outcome(Ending.INTERRUPTED), summary)
    solution = None if outcome.point is None else Solution(extraction, outcome, options)
    report = Report(outcome, summary, solution, reading_seconds=reading)
    if outcome.broken:
        owners = dict.fromkeys(inequality_owners(extraction, outcome.broken))
        return replace(report, broken=tuple(owner.name for owner in owners if owner is not None))
    if outcome.ending is Ending.INFEASIBLE and outcome.duals is not None:
        return replace(report, suspects=certificate_weights(extraction, outcome.duals))
    return report


def _drive(solver: str, model: Any, settings: Mapping[str, Any], log: Log, started: float) -> Report:
    if solver != "odr_admm":
        raise InputError(f"solver= is an option of odr_admm, and {solver} takes a backend=. Use odr_admm.")
    if settings["method"] == "admm":
        raise InputError("method='admm' runs the paper's ADMM, and drives no solver. Leave one of them out.")

    def search(seconds: float) -> Report:
        alone: dict[str, Any] = {
            "solver": None,
            "solver_options": {},
            "max_iterations": None,
            "verbose": False,
        }
        limits = {"time_limit": seconds, "rel_gap": settings["rel_gap"] / 4}
        return _solve(solver, model, {**settings, **alone, **limits}, Log(()), time.perf_counter())

    options = core_options(settings)
    other = OtherSolver(settings["solver"], settings["solver_options"])
    imports = suffixes.wanted(model, settings["suffixes"]).keys() & suffixes.NAMES
    try:
        work = Workspace(model, replace(options, verbose=False), imports)
    except KeyboardInterrupt:
        return Report(Outcome(Ending.INTERRUPTED))
    reading = time.perf_counter() - started
    log.start(solver, other.name, work.summary)
    run = Run(replace(options, on_progress=log.iteration), started=started)
    return replace(Driver(other, work, run, search).report(), reading_seconds=reading)


def _with_start(extraction: Extraction, warmstart: bool | None) -> Problem:
    """Unless told otherwise, a solve starts from the last one."""
    problem = extraction.problem
    if warmstart is None:
        return problem
    if warmstart:
        return replace(problem, start=current_values(extraction.variables))
    terms = (term if term.form else replace(term, basis=None, previous=None) for term in problem.terms)
    return replace(problem, terms=tuple(terms), start=None)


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
