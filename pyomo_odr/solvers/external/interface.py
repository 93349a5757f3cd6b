"""Call another solver, through either of Pyomo's interfaces, and return what it claims."""

from __future__ import annotations

import contextlib
import enum
import io
import math
import re
import subprocess
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.opt import SolverStatus

from pyomo_odr.errors import InputError

_REMEDY = "Name an installed solver, such as 'ipopt', 'scip' or 'gurobi', or leave solver out."
_FOR_NONLINEAR = "Name a solver that takes any nonlinear row, such as 'ipopt' or 'scip'"
_TOO_NONLINEAR = re.compile("nonlinear|non-linear|degree|quadratic", re.IGNORECASE)
_COMPLAINT = re.compile(r"error|invalid|not a valid|unknown|unable|cannot|licen[sc]e [ef]", re.IGNORECASE)
_LEAST_ERROR = 5e-9  # of a bound near 0, in an objective whose summands are at least 1
_BOUND_DUALS = ("ipopt_zL_out", "ipopt_zU_out")  # which add up to the reduced costs
_INFINITY = 1e19  # solvers write 1e20 or more for no bound
_PRINTING_ERROR = 1e-7  # some interfaces read the bound from a log, to eight digits


class Said(enum.Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    OTHER_LIMIT = "other limit"
    INTERRUPTED = "interrupted"
    UNSURE = "unsure"  # it stopped for a reason of its own, such as an accuracy that it could not reach
    FAILED = "failed"
    UNREADABLE = "unreadable"  # some row is more nonlinear than it takes


# By the name of a termination condition, in any of Pyomo's interfaces.
_SAID = {
    Said.SOLVED: ("optimal", "globallyOptimal", "locallyOptimal", "convergenceCriteriaSatisfied"),
    Said.INFEASIBLE: ("infeasible", "provenInfeasible", "locallyInfeasible"),
    Said.UNBOUNDED: ("unbounded", "infeasibleOrUnbounded"),
    Said.TIME_LIMIT: ("maxTimeLimit",),
    Said.OTHER_LIMIT: (
        "maxIterations",
        "maxEvaluations",
        "iterationLimit",
        "objectiveLimit",
        "minFunctionValue",
    ),
    Said.INTERRUPTED: ("userInterrupt", "interrupted"),
    Said.FAILED: ("error", "solverFailure", "internalSolverError", "invalidProblem", "licensingProblems"),
}


@dataclass(frozen=True)
class Claim:
    """Nothing here is checked. A point, if there is one, is in the model's variables."""

    said: Said
    words: str
    has_point: bool = False
    bound: float = -math.inf  # on the minimum, from a solver that proves one
    proves: bool = False  # whether we take its bound and its "infeasible" for a proof


@dataclass(frozen=True)
class Family:
    """A kind of solver, with its own names for the time limit, the relative gap and the threads."""

    local: bool = False  # it follows derivatives to a local optimum, and needs smooth rows
    seconds: str | None = None
    gap: str | None = None  # only the solvers whose bounds we trust have one
    threads: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # mostly so that its points pass our check
    on_cones: Mapping[str, Any] = field(default_factory=dict)  # where cones are the only nonlinear rows
    hints: Mapping[str, Any] = field(default_factory=dict)  # for speed; some builds do not know them


FAMILIES = {
    "ipopt": Family(
        True,
        "max_cpu_time",
        settings={"bound_relax_factor": 1e-10, "constr_viol_tol": 1e-7},
        hints={"mumps_permuting_scaling": 0},
    ),
    **dict.fromkeys(("knitro", "conopt", "snopt", "minos", "bonmin", "multistart"), Family(True)),
    "gurobi": Family(
        False, "TimeLimit", "MIPGap", "Threads", {"FeasibilityTol": 1e-7, "BarQCPConvTol": 1e-8}
    ),
    "cplex": Family(False, "timelimit", "mip_tolerances_mipgap", "threads"),
    # SCIP's nonlinear heuristics can spend minutes on a few small cones, which its cuts solve at once.
    "scip": Family(
        False,
        "limits/time",
        "limits/gap",
        settings={"numerics/feastol": 1e-7, "heuristics/undercover/freq": -1},
        on_cones={"heuristics/subnlp/freq": -1, "heuristics/multistart/freq": -1},
    ),
    "highs": Family(False, "time_limit", "mip_rel_gap"),
}


class OtherSolver:
    """`options` are the solver's own. They override those that the solver object holds, and those ours."""

    def __init__(self, given: Any, options: Mapping[str, Any]) -> None:
        self.name, self.solver = _found(given)
        names = " ".join([self.name, *(kind.__name__ for kind in type(self.solver).__mro__)]).lower()
        self.family = next((family for word, family in FAMILIES.items() if word in names), Family())
        self._is_new = isinstance(self.solver, SolverBase) and not isinstance(
            self.solver, LegacySolverWrapper
        )
        held = self.solver.config.solver_options if self._is_new else getattr(self.solver, "options", None)
        self._held = dict(held.items()) if held is not None and hasattr(held, "items") else {}
        self._options, self.hints = options, self.family.hints
        self._is_pyomos = type(self.solver).__module__.startswith("pyomo.")

    @property
    def proves(self) -> bool:
        """Whether it is a global solver, whose bound and whose "infeasible" we take for a proof."""
        return self._is_pyomos and self.family.gap is not None

    def solve(
        self, model: Any, seconds: float | None, gap: float, threads: int | None, tee: bool, conic: bool
    ) -> Claim:
        """Minimise. `conic` says that cones are the only nonlinear rows. A crash is a claim too."""
        family, chosen = self.family, {name.lower() for name in {**self._held, **self._options}}
        wanted = [(family.seconds, seconds), (family.gap, gap), (family.threads, threads)]
        wanted += {**family.settings, **self.hints, **(family.on_cones if conic else {})}.items()
        ours = {
            name: setting
            for name, setting in wanted
            if name and setting is not None and name.lower() not in chosen
        }
        options = {**ours, **self._held, **self._options}
        seconds = None if family.seconds in ours else seconds
        log = io.StringIO()
        try:
            with LoggingIntercept(log, "pyomo"):  # it warns of each early ending, which we report ourselves
                if hasattr(self.solver, "set_instance"):
                    self.solver.set_instance(model)
                call = self._by_new_interface if self._is_new else self._by_legacy_interface
                condition, words, has_point, bounds = call(model, options, seconds, tee)
        except subprocess.TimeoutExpired:
            return Claim(Said.TIME_LIMIT, "it overran the time limit")
        except Exception as error:
            return _failure(error, log.getvalue())
        said = next((said for said, names in _SAID.items() if condition in names), Said.UNSURE)
        if "gap limit" in words:  # SCIP's way to say that it met the gap
            said = Said.SOLVED
        gaps = [setting for name, setting in options.items() if name.lower() == str(family.gap).lower()]
        proves = self.proves and not condition.startswith("locally")  # a global solver may have a local mode
        bound = _proven(said, bounds, float(gaps[-1])) if proves else -math.inf
        words = words.rstrip(".").removeprefix("TerminationCondition.")
        return Claim(said, words or condition, has_point, bound, proves)

    def _by_new_interface(self, model: Any, options: dict[str, Any], seconds: float | None, tee: bool) -> Any:
        limit = {} if seconds is None else {"time_limit": seconds}
        results = self.solver.solve(
            model,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=options,
            **({"tee": True} if tee else {}),
            **limit,
        )
        has_point = results.solution_status.name in ("optimal", "feasible")
        if has_point:
            results.solution_loader.load_vars()
            with contextlib.suppress(Exception):  # each solver has its own error for duals that it lacks
                for suffix, read in ("dual", "get_duals"), ("rc", "get_reduced_costs"):
                    if model.component(suffix) is not None:
                        model.component(suffix).update(getattr(results.solution_loader, read)())
        bounds = results.objective_bound, results.incumbent_objective
        return results.termination_condition.name, "", has_point, bounds

    def _by_legacy_interface(
        self, model: Any, options: dict[str, Any], seconds: float | None, tee: bool
    ) -> Any:
        # Solvers that are not Pyomo's standard ones differ in their keywords, and load the point themselves.
        is_standard = hasattr(self.solver, "license_is_valid") and hasattr(self.solver, "options")
        keywords: dict[str, Any] = {"load_solutions": False} if is_standard else {}
        optional = {"options": options, "tee": tee, "timelimit": seconds and math.ceil(seconds)}
        keywords.update((name, setting) for name, setting in optional.items() if setting)
        wants_costs = self.family is FAMILIES["ipopt"] and model.component("rc") is not None
        for name in _BOUND_DUALS if wants_costs else ():
            model.del_component(name)
            model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        before = _values(model)
        with _settings_kept(self.solver):
            results = self.solver.solve(model, **keywords)
        report = results.solver
        condition, words = report.termination_condition.name, _text(report, "message", "termination_message")
        if len(results.solution) and report.status != SolverStatus.error:
            report.status = SolverStatus.ok  # Pyomo would not load after some limits, but we check the point
            model.solutions.load_from(results)
            has_point = True
        else:
            has_point = _values(model) != before
        if wants_costs and has_point:
            duals = [model.component(name) for name in _BOUND_DUALS]  # which leave out a free variable
            for variable in model.component_data_objects(pyo.Var):
                model.rc[variable] = sum(each.get(variable, 0.0) for each in duals)
        bound = getattr(report, "dual_bound", results.problem.lower_bound)  # SCIP has a place of its own
        return condition, words, has_point, (bound, results.problem.upper_bound)


def _found(given: Any) -> tuple[str, Any]:
    with LoggingIntercept(module="pyomo"):  # which logs a traceback for an unknown name
        solver = pyo.SolverFactory(given) if isinstance(given, str) else given
        if isinstance(given, type) or not (isinstance(given, str) or hasattr(solver, "solve")):
            raise InputError(f"solver is {given!r}, which is neither a solver nor a name. {_REMEDY}")
        name = (
            given if isinstance(given, str) else str(getattr(solver, "name", None) or type(solver).__name__)
        )
        if name.startswith("odr_"):
            raise InputError(f"solver is '{name}', which is this package's own. {_REMEDY}")
        if not _is_available(solver):
            direct = f"{name}_direct"  # pip installs some solvers as a library, without their program
            is_there = direct in pyo.SolverFactory and _is_available(pyo.SolverFactory(direct))
            remedy = f"Its Python package is installed, so name '{direct}'." if is_there else _REMEDY
            raise InputError(
                f"solver is '{name}', which Pyomo cannot find here, or which has no licence. {remedy}"
            )
    return name, solver


def _failure(error: Exception, log: str) -> Claim:
    """Of a program that exits abnormally, Pyomo gives the cause only in its log."""
    words = f"{type(error).__name__}: {error}".rstrip(". \n")
    if "SOS" in words:
        return Claim(Said.FAILED, f"{words}. Name a solver that takes them, such as 'scip'")
    if "convex" in words.lower():  # which is not said of our cones
        return Claim(Said.FAILED, f"{words}. {_FOR_NONLINEAR}")
    if _TOO_NONLINEAR.search(words):
        return Claim(Said.UNREADABLE, f"{words}. {_FOR_NONLINEAR}")
    complaint = next(filter(_COMPLAINT.search, log.partition("Solver log:")[2].splitlines()), "").strip(". ")
    return Claim(Said.FAILED, f'{words}. Its log says "{complaint}"' if complaint else words)


def _is_available(solver: Any) -> bool:
    if not hasattr(type(solver), "available"):
        return True
    try:
        return bool(solver.available())  # the older interface raises by default, and the newer does not
    except Exception:
        return False


def _proven(said: Said, bounds: tuple[Any, Any], gap: float) -> float:
    lower, upper = bounds
    if not isinstance(lower, int | float) or not abs(lower) < _INFINITY:
        return -math.inf
    if lower == upper:  # some interfaces give the point's cost for a bound
        return (
            lower - (gap + _PRINTING_ERROR) * abs(lower) - _LEAST_ERROR if said is Said.SOLVED else -math.inf
        )
    has_bound = said in (Said.SOLVED, Said.TIME_LIMIT, Said.OTHER_LIMIT, Said.INTERRUPTED)
    return lower - _PRINTING_ERROR * abs(lower) - _LEAST_ERROR if has_bound else -math.inf


def _values(model: Any) -> list[float | None]:
    return [variable.value for variable in model.component_data_objects(pyo.Var)]


def _text(report: Any, *fields: str) -> str:
    texts = (getattr(report, name, None) for name in fields)
    return next((text.replace("\\x3a", ":").strip() for text in texts if isinstance(text, str)), "")


@contextlib.contextmanager
def _settings_kept(solver: Any) -> Iterator[None]:
    """A newer solver behind the older interface would keep this call's keywords for the user's later ones."""
    if not isinstance(solver, LegacySolverWrapper):
        yield
        return
    config = solver.config
    before = {name: config[name] for name in ("time_limit", "tee", "load_solutions")}
    options = config.solver_options.value()
    try:
        yield
    finally:
        for name, setting in before.items():
            config[name] = setting
        for name in set(config.solver_options) - set(options):
            del config.solver_options[name]
        config.solver_options.set_value(options)
