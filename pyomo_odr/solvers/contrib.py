"""The solvers as `pyomo.contrib.solver`'s factory sees them."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoDualsError,
    NoOptimalSolutionError,
    NoReducedCostsError,
    NoSolutionError,
)
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_odr.core.outcome import Ending
from pyomo_odr.solvers import pipeline, suffixes
from pyomo_odr.solvers.options import OPTIONS, checked, layers_of, merge
from pyomo_odr.solvers.report import Loadable, Report
from pyomo_odr.version import VERSION

try:
    from pyomo.contrib.solver.common.solution_loader import SolutionLoader
except ImportError:  # Pyomo 6.9
    from pyomo.contrib.solver.common.solution_loader import SolutionLoaderBase as SolutionLoader

CONDITIONS = {
    Ending.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Ending.SETTLED: TerminationCondition.convergenceCriteriaSatisfied,
    Ending.INFEASIBLE: TerminationCondition.provenInfeasible,
    Ending.UNBOUNDED: TerminationCondition.unbounded,
    Ending.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Ending.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Ending.INTERRUPTED: TerminationCondition.interrupted,
    Ending.STALLED: TerminationCondition.minStepLength,
    Ending.NO_BOUND: TerminationCondition.unknown,
}


def _config() -> SolverConfig:
    config = SolverConfig()
    for name, option in OPTIONS.items():
        if name not in config:
            domain = functools.partial(checked, name)
            config.declare(name, ConfigValue(option.default, domain, description=option.expected))
    return config


class Loader(SolutionLoader):
    """Loading all of the variables loads the terms too."""

    def __init__(self, model: Any, solution: Loadable | None) -> None:
        self._model, self._solution = model, solution

    @property
    def _found(self) -> Loadable:
        if self._solution is None:
            raise NoSolutionError()
        return self._solution

    def get_number_of_solutions(self) -> int:
        return int(self._solution is not None)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        values = ComponentMap(self._found.values())
        if vars_to_load is None:
            return values
        return ComponentMap((variable, values[variable]) for variable in vars_to_load if variable in values)

    get_primals = get_vars  # its name in Pyomo 6.9

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is None:
            self._found.load()
        else:
            super().load_vars(vars_to_load)

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> dict[ConstraintData, float]:
        duals = suffixes.duals(self._model, self._found)
        if duals is None or any(constraint not in duals for constraint in cons_to_load or ()):
            raise NoDualsError()
        return duals if cons_to_load is None else {row: duals[row] for row in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> Mapping[VarData, float]:
        costs = self._found.reduced_costs()
        if costs is None or any(variable not in costs for variable in vars_to_load or ()):
            raise NoReducedCostsError()
        return costs if vars_to_load is None else ComponentMap((each, costs[each]) for each in vars_to_load)

    def load_import_suffixes(self) -> None:
        suffixes.load(self._model, suffixes.tables(self._model, self._found))

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()


class ContribSolver(SolverBase):
    """Options come from `self.config`, then `solver_options`, then keywords of `solve`; the later wins."""

    CONFIG = _config()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **keywords: Any) -> Results:
        started = datetime.datetime.now(datetime.UTC)
        own = (OPTIONS.keys() - {"solver_options"}) | (keywords.keys() - set(self.config))
        ours = {name: keywords.pop(name) for name in list(keywords) if name in own}
        config = self.config(value=keywords, preserve_implicit=True)
        standing, given = {name: config[name] for name in OPTIONS}, config.solver_options.value()
        standing["solver_options"] = {}
        if merge([standing, *layers_of(ours)])["solver"] is not None:  # then they are that solver's
            given = {"solver_options": given}
        settings = merge([standing, given, *layers_of(ours)])
        for name, value in settings.items():
            if name != "solver_options":
                config[name] = value

        report = pipeline.run(self.name, model, settings)
        results = self._results(model, report)
        results.solver_config = config
        results.timing_info.start_timestamp = started
        ended_well = report.outcome.ending in (Ending.OPTIMAL, Ending.SETTLED)
        if config.raise_exception_on_nonoptimal_result and not ended_well:
            raise NoOptimalSolutionError()
        if settings["load_solutions"]:
            results.solution_loader.load_solution()
        return results

    def _results(self, model: Any, report: Report) -> Results:
        outcome, results = report.outcome, Results()
        results.solver_name, results.solver_version = self.name, self.version()
        results.termination_condition = CONDITIONS[outcome.ending]
        results.solution_loader = Loader(model, report.solution)
        if report.solution is not None:
            results.solution_status = _status(report)
            results.incumbent_objective = report.solution.objective
        elif outcome.ending is Ending.STALLED:
            results.termination_condition = TerminationCondition.error
        results.objective_bound = report.sense * outcome.lower
        results.timing_info.wall_time = report.seconds
        results.timing_info.reading_time = report.reading_seconds
        extra = {
            "lower_bound": report.bounds[0],
            "upper_bound": report.bounds[1],
            "history": report.history,
            "theoretical_gap": report.theoretical_gap,
            "message": outcome.message,
        }
        for name, value in extra.items():
            results.extra_info.add(name, ConfigValue()).set_value(value)
        return results


def _status(report: Report) -> SolutionStatus:
    if report.broken:
        return SolutionStatus.infeasible
    return SolutionStatus.optimal if report.outcome.ending is Ending.OPTIMAL else SolutionStatus.feasible


class ContribAdmm(ContribSolver):
    """Chooses the directions, and proves bounds on the declared problem."""


class ContribConic(ContribSolver):
    """Solves a transformed or term-free model once, as it is written."""
