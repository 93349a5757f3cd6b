"""The solvers as `pyomo.environ.SolverFactory` and the `pyomo` command see them."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.enums import ObjectiveSense, SolverAPIVersion
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import Var
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution as ResultsSolution
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_odr.bridge.load import Solution
from pyomo_odr.core.outcome import Ending
from pyomo_odr.solvers import pipeline
from pyomo_odr.solvers.options import merge, parse

ENDINGS = {
    Ending.OPTIMAL: (SolverStatus.ok, TerminationCondition.optimal),
    Ending.SETTLED: (SolverStatus.ok, TerminationCondition.locallyOptimal),
    Ending.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Ending.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Ending.TIME_LIMIT: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Ending.ITERATION_LIMIT: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Ending.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Ending.STALLED: (SolverStatus.warning, TerminationCondition.feasible),
    Ending.NO_BOUND: (SolverStatus.warning, TerminationCondition.other),
}
SOLUTION_STATUS = {Ending.OPTIMAL: SolutionStatus.optimal, Ending.SETTLED: SolutionStatus.locallyOptimal}


class LegacySolver:
    """Options come from `self.options`, then `options=`, then keywords of `solve`; the later wins."""

    name: ClassVar[str]

    def __init__(self, options: Any = None, solver_io: Any = None, **keywords: Any) -> None:
        # They are checked by `solve`, because the factory swallows an error raised here.
        self.options = Bunch()
        self.set_options(options or {})
        self.set_options(keywords)

    def __enter__(self) -> LegacySolver:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to release."""

    def solve(self, model: Any, *, options: Any = None, **keywords: Any) -> SolverResults:
        """Solve the model, and load the best point found unless `load_solutions=False`."""
        settings = merge([parse(self.options), parse(options or {}), keywords])
        report = pipeline.run(self.name, model, settings)
        results = self._results(report)
        if report.solution is not None:
            status = SOLUTION_STATUS.get(report.outcome.ending, SolutionStatus.bestSoFar)
            gap = float(report.outcome.upper - report.outcome.lower)
            if settings["load_solutions"]:
                report.solution.load()
                _record(model, status, gap, pipeline.load_suffixes(report.solution))
            else:
                _attach(results, report.solution, status, gap, bool(keywords.get("symbolic_solver_labels")))
        return results

    def set_options(self, options: Any) -> None:
        """Add options from a mapping, or from text such as "rel_gap=1e-3 backend=scs"."""
        for name, given in parse(options).items():
            if given is not None:
                self.options[name] = given

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        """False, since `solve` takes no `warmstart=`. It always starts from the last directions."""
        return False

    def version(self) -> tuple[int, ...]:
        return pipeline.version()

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def config_block(self, init: bool = False) -> Any:
        from pyomo.scripting.solve_config import default_config_block  # only the command needs it

        return default_config_block(self, init)[0]

    def _results(self, report: pipeline.Report) -> SolverResults:
        outcome, results = report.outcome, SolverResults()
        status, condition = ENDINGS[outcome.ending]
        if outcome.ending is Ending.STALLED and report.solution is None:
            status, condition = SolverStatus.error, TerminationCondition.solverFailure
        solver = results.solver.add()
        solver.name = self.name
        solver.status, solver.termination_condition = status, condition
        solver.message = solver.termination_message = report.message
        solver.wallclock_time = solver.time = report.seconds
        solver.iterations = len(outcome.history)
        solver.history = report.history
        solver.theoretical_gap = report.theoretical_gap

        problem = results.problem.add()
        problem.lower_bound, problem.upper_bound = report.bounds
        if (extraction := report.extraction) is not None:
            problem.name = extraction.model.name
            problem.sense = ObjectiveSense(int(extraction.sense))
            problem.number_of_objectives = int(extraction.objective is not None)
            problem.number_of_constraints = len(extraction.constraints)
            problem.number_of_variables = sum(variable is not None for variable in extraction.variables)
            problem.number_of_integer_variables = int(extraction.problem.integer.sum())
        return results


class LegacyAdmm(LegacySolver):
    name = "odr_admm"


class LegacyConic(LegacySolver):
    name = "odr_conic"


def _record(model: Any, status: SolutionStatus, gap: float, duals: Mapping[Any, float]) -> None:
    """Note the solution in `model.solutions`, from which `store_to` and the `pyomo` command write results."""
    if not hasattr(model, "solutions"):
        return
    model.solutions.clear()
    # `store_to` reads the values from the model, and fails on a variable that has none.
    for variable in model.component_objects(Var):
        if None in map(operator.attrgetter("value"), variable._data.values()):
            return
    solution = ModelSolution()
    solution.status, solution.gap = status, gap
    solution._entry["constraint"] = {id(row): (row, {"Dual": dual}) for row, dual in duals.items()}
    model.solutions.solutions.append(solution)


class _TermLoader:
    """Poses as the last variable of a stored solution, so that `load_from` loads the terms too."""

    fixed = False

    def __init__(self, solution: Solution | None = None) -> None:  # earlier pickles give no solution
        self._solution = solution

    def set_value(self, value: float, skip_validation: bool = True) -> None:
        if self._solution is not None:
            self._solution.load_terms()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model must not carry the solve's arrays along. Loading skips a fixed variable.
        return SimpleNamespace, (), {"fixed": True}


def _attach(
    results: SolverResults, solution: Solution, status: SolutionStatus, gap: float, named: bool
) -> None:
    """Store the solution in the results, for `model.solutions.load_from(results)`."""
    stored, symbols = ResultsSolution(), SymbolMap()
    stored.status, stored.gap = status, gap

    def store(table: Any, member: Any, symbol: str, entry: dict[str, float]) -> None:
        symbols.addSymbol(member, symbol)
        table[symbol] = entry

    extraction = solution.extraction
    if extraction.objective is not None:
        store(
            stored.objective, extraction.objective, extraction.objective.name, {"Value": solution.objective}
        )
    for position, (variable, value) in enumerate(solution.values()):
        store(stored.variable, variable, variable.name if named else f"x {position}", {"Value": value})
    if extraction.terms or extraction.idle_terms:
        store(stored.variable, _TermLoader(solution), "odr terms", {"Value": 0.0})
    if extraction.model.component("dual") is not None:
        for position, (constraint, dual) in enumerate((solution.duals() or {}).items()):
            store(
                stored.constraint, constraint, constraint.name if named else f"c {position}", {"Dual": dual}
            )
    results.solution.insert(stored)
    results._smap, results._smap_id = symbols, None
