"""The solvers as `pyomo.environ.SolverFactory` and the `pyomo` command see them."""

from __future__ import annotations

import operator
from types import SimpleNamespace
from typing import Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.enums import ObjectiveSense, SolverAPIVersion
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.var import Var
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution as ResultsSolution
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_odr.core.outcome import Ending
from pyomo_odr.solvers import pipeline, suffixes
from pyomo_odr.solvers.options import layers_of, merge, parse
from pyomo_odr.solvers.report import Loadable, Report, Summary
from pyomo_odr.version import VERSION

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
    """Options come from `self.options`, `options=`, `options_string=` and keywords; the later wins."""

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

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model, and load the best point found unless `load_solutions=False`."""
        settings = merge([parse(self.options), *layers_of(keywords)])
        report = pipeline.run(self.name, model, settings)
        results = self._results(model, report)
        if report.solution is None or report.summary is None:
            return results
        tables = suffixes.tables(model, report.solution, settings["suffixes"])
        stored = ModelSolution() if settings["load_solutions"] else ResultsSolution()
        stored.status = SOLUTION_STATUS.get(report.outcome.ending, SolutionStatus.bestSoFar)
        stored.gap = float(report.outcome.upper - report.outcome.lower)
        if settings["load_solutions"]:
            report.solution.load()
            suffixes.load(model, tables)
            _record(model, stored, tables)
        else:
            named = bool(keywords.get("symbolic_solver_labels"))
            results._smap, results._smap_id = (
                _fill(stored, report.solution, report.summary, tables, named),
                None,
            )
            results.solution.insert(stored)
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
        return True

    def version(self) -> tuple[int, ...]:
        return VERSION

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def config_block(self, init: bool = False) -> Any:
        from pyomo.scripting.solve_config import default_config_block  # only the command needs it

        return default_config_block(self, init)[0]

    def _results(self, model: Any, report: Report) -> SolverResults:
        outcome, results = report.outcome, SolverResults()
        status, condition = ENDINGS[outcome.ending]
        if outcome.ending is Ending.STALLED and report.solution is None:
            status, condition = SolverStatus.error, TerminationCondition.solverFailure
        solver = results.solver.add()
        solver.name = self.name
        solver.status, solver.termination_condition = status, condition
        solver.message = solver.termination_message = outcome.message
        solver.wallclock_time = solver.time = report.seconds
        solver.iterations = len(outcome.history)
        solver.history = report.history
        solver.theoretical_gap = report.theoretical_gap

        problem = results.problem.add()
        problem.lower_bound, problem.upper_bound = report.bounds
        if (summary := report.summary) is not None:
            problem.name = model.name
            problem.sense = ObjectiveSense(int(summary.sense))
            problem.number_of_objectives = int(summary.objective is not None)
            problem.number_of_constraints = summary.constraints
            problem.number_of_variables = summary.variables
            problem.number_of_integer_variables = summary.integers
        return results


class LegacyAdmm(LegacySolver):
    name = "odr_admm"


class LegacyConic(LegacySolver):
    name = "odr_conic"


def _record(model: Any, stored: ModelSolution, tables: suffixes.Tables) -> None:
    """Note the solution in `model.solutions`, from which `store_to` and the `pyomo` command write results."""
    if not hasattr(model, "solutions"):
        return
    model.solutions.clear()
    # `store_to` reads the values from the model, and fails on a variable that has none.
    for variable in model.component_objects(Var):
        if None in map(operator.attrgetter("value"), variable._data.values()):
            return
    for kind, name in ("constraint", "dual"), ("variable", "rc"):
        pairs = tables.get(name, {}).items()
        stored._entry[kind] = {id(member): (member, {name.title(): value}) for member, value in pairs}
    model.solutions.solutions.append(stored)


class _TermLoader:
    """Poses as the last variable of a stored solution, so that `load_from` loads the terms too."""

    fixed = False

    def __init__(self, solution: Loadable | None = None) -> None:  # earlier pickles give no solution
        self._solution = solution

    def set_value(self, value: float, skip_validation: bool = True) -> None:
        if self._solution is not None:
            self._solution.load_terms()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of the model must not carry the solve's arrays along. Loading skips a fixed variable.
        return SimpleNamespace, (), {"fixed": True}


def _fill(
    stored: ResultsSolution, solution: Loadable, summary: Summary, tables: suffixes.Tables, named: bool
) -> SymbolMap:
    """Store the solution for `model.solutions.load_from(results)`, and return the symbols that it uses."""
    symbols = SymbolMap()

    def store(table: Any, member: Any, symbol: str, entry: dict[str, float]) -> None:
        symbols.addSymbol(member, symbol)
        table[symbol] = entry

    if summary.objective is not None:
        store(stored.objective, summary.objective, summary.objective.name, {"Value": solution.objective})
    costs = tables.get("rc", {})
    for position, (variable, value) in enumerate(solution.values()):
        entry = {"Value": value, "Rc": costs[variable]} if costs and variable in costs else {"Value": value}
        store(stored.variable, variable, variable.name if named else f"x {position}", entry)
    if summary.terms:
        store(stored.variable, _TermLoader(solution), "odr terms", {"Value": 0.0})
    for position, (row, dual) in enumerate(tables.get("dual", {}).items()):
        store(stored.constraint, row, row.name if named else f"c {position}", {"Dual": dual})
    return symbols
