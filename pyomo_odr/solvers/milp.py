"""`mip_solver=`: any MILP solver that Pyomo has, behind the core's array interface."""

from __future__ import annotations

import math
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.core.expr import LinearExpression
from pyomo.opt import OptSolver, TerminationCondition
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.methods.integer.milp import Milp, MilpSolution, MilpSolver
from pyomo_odr.errors import InputError, ODRError

_STATUS = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
    TerminationCondition.maxTimeLimit: Status.LIMIT,
    TerminationCondition.userInterrupt: Status.LIMIT,
}
# Pyomo's older interfaces to these do not pass `timelimit` on.
_TIME_OPTIONS = {
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "xpress": "maxtime",
    "mosek": "dparam.optimizer_max_time",
}
_PRINTING_ERROR = 1e-7  # some interfaces read the bound from a log, to eight digits
_REMEDY = "Leave mip_solver out to use HiGHS, or name an installed MILP solver such as 'cbc' or 'gurobi'."


def milp_solver(given: Any) -> MilpSolver | None:
    """The solver that a name or a `SolverFactory` object stands for. None is the built-in HiGHS."""
    if isinstance(given, str):
        if given == "highs":
            return None
        with LoggingIntercept(module="pyomo.opt"):  # which logs a traceback for an unknown name
            solver = PyomoMilp(given, pyo.SolverFactory(given))
    elif isinstance(given, SolverBase) and not isinstance(given, LegacySolverWrapper):
        raise InputError(
            f"mip_solver is the '{given.name}' of pyomo.contrib.solver's factory. Give its name, or the "
            "object that pyomo.environ.SolverFactory makes."
        )
    elif hasattr(given, "solve") and hasattr(given, "available") and not isinstance(given, type):
        solver = PyomoMilp(str(getattr(given, "name", type(given).__name__)), given)
    else:
        raise InputError(f"mip_solver is {given!r}, which is neither a solver nor a name. {_REMEDY}")
    solver.check()
    return solver


@dataclass(frozen=True)
class PyomoMilp:
    """The cutoff goes in as a row, so the proof does not depend on the solver's own gap."""

    name: str
    solver: Any

    def check(self) -> None:
        """Try a knapsack, since Pyomo's record of what a solver can do is not reliable."""
        if self.name.startswith("odr_"):
            raise InputError(f"mip_solver is '{self.name}', which needs a MILP solver itself. {_REMEDY}")
        with LoggingIntercept(module="pyomo"):
            if not self.solver.available(exception_flag=False):
                raise InputError(f"mip_solver is '{self.name}', which Pyomo cannot find here. {_REMEDY}")
        capacity = Affine(sp.csr_array([[-6.0, -5.0, -5.0]]), np.array([10.5]))
        values, binary = np.array([7.0, 5.0, 5.0]), np.ones(3, bool)
        found = self(Milp(-values, np.zeros(3), np.ones(3), binary, Affine.empty(3), capacity))
        if found.interrupted:
            raise KeyboardInterrupt
        if not (found.points and np.allclose(found.points[0], [0, 1, 1], atol=1e-4)):
            raise InputError(
                f"mip_solver is '{self.name}', which is no MILP solver: it did not find the optimum of a "
                f"test model with three binary variables. {_REMEDY}"
            )

    def __call__(self, milp: Milp) -> MilpSolution:
        if "cbc" not in self.name:
            return self._answer(milp)
        # CBC 2.10 calls points optimal that are not, on models with free continuous variables.
        free = np.flatnonzero(np.isinf(milp.lower) & np.isinf(milp.upper) & ~milp.integer)
        identity = sp.eye_array(len(milp.cost), format="csc")
        difference = sp.hstack([identity, -identity[:, free]], format="csr")
        lower = np.pad(milp.lower, (0, len(free)))
        lower[free] = 0.0
        split = replace(
            milp,
            cost=milp.cost @ difference,
            lower=lower,
            upper=np.pad(milp.upper, (0, len(free)), constant_values=np.inf),
            integer=np.pad(milp.integer, (0, len(free))),
            equalities=Affine(milp.equalities.matrix @ difference, milp.equalities.constant),
            inequalities=Affine(milp.inequalities.matrix @ difference, milp.inequalities.constant),
        )
        found = self._answer(split)
        return replace(found, points=tuple(difference @ point for point in found.points))

    def _answer(self, milp: Milp) -> MilpSolution:
        model = _model_of(milp)
        try:
            with LoggingIntercept(module="pyomo.core"):  # which warns of each solve that ends early
                results = self._solve(model, milp.time_limit, milp.verbose)
        except subprocess.TimeoutExpired:
            return MilpSolution(Status.LIMIT, message=f"{self.name} overran the time limit")
        except Exception as error:
            raise ODRError(f"The mip_solver '{self.name}' failed with {error!r}. {_REMEDY}") from error
        ending = results.solver.termination_condition
        status = _STATUS.get(ending, Status.FAILED)
        solved = status not in (Status.INFEASIBLE, Status.UNBOUNDED) and _has_point(results)
        return MilpSolution(
            status,
            _bound_of(results, status),
            (_point_of(model, milp),) if solved else (),
            ending == TerminationCondition.userInterrupt,
            f"{self.name}: {ending}",
        )

    def _solve(self, model: Any, seconds: float | None, verbose: bool) -> Any:
        keywords: dict[str, Any] = {"load_solutions": False} | ({"tee": True} if verbose else {})
        if seconds is not None:
            keywords["timelimit"] = max(math.ceil(seconds), 1)  # GLPK takes no fraction
            option = _TIME_OPTIONS.get(self.name.partition("_")[0])
            if option and isinstance(self.solver, OptSolver):
                keywords["options"] = {option: keywords["timelimit"]}
        if isinstance(self.solver, PersistentSolver):
            self.solver.set_instance(model)
        with _own_time_limit_kept(self.solver):
            results = self.solver.solve(model, **keywords)
        if _has_point(results):
            model.solutions.load_from(results)
        return results


@contextmanager
def _own_time_limit_kept(solver: Any) -> Iterator[None]:
    """Pyomo's newer interfaces would keep `timelimit` for the user's later solves."""
    config = solver.config if isinstance(solver, LegacySolverWrapper) else None
    before = None if config is None else config.time_limit
    try:
        yield
    finally:
        if config is not None:
            config.time_limit = before


def _has_point(results: Any) -> bool:
    return len(results.solution) > 0 and results.solver.status != pyo.SolverStatus.error


def _bound_of(results: Any, status: Status) -> float:
    """A solver that stopped early has a dual bound only if it differs from its point's cost."""
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    if not isinstance(lower, int | float) or not math.isfinite(lower):
        return -math.inf
    if status is Status.OPTIMAL or (status is Status.LIMIT and isinstance(upper, float) and lower < upper):
        return lower - _PRINTING_ERROR * abs(lower)
    return -math.inf


def _model_of(milp: Milp) -> Any:
    model = pyo.ConcreteModel()
    lower, upper = milp.lower.tolist(), milp.upper.tolist()
    model.v = pyo.Var(
        range(len(lower)),
        domain=lambda _, j: pyo.Integers if milp.integer[j] else pyo.Reals,
        bounds=lambda _, j: (lower[j], upper[j]),
    )
    model.one = pyo.Var(bounds=(1, 1))  # writers refuse a row or an objective without variables
    variables = list(model.v.values())

    def bodies(rows: Affine) -> Iterator[tuple[Any, float]]:
        """Each row as (its linear part, the value at which the row is 0)."""
        matrix = rows.matrix
        for start, end, constant in zip(
            matrix.indptr, matrix.indptr[1:], rows.constant.tolist(), strict=False
        ):
            entries = zip(matrix.indices[start:end].tolist(), matrix.data[start:end].tolist(), strict=True)
            products = [value * variables[j] for j, value in entries if value]
            yield (LinearExpression(products), -constant) if products else (model.one, 1 - constant)

    model.rows = pyo.ConstraintList()
    cost, zero = next(bodies(Affine(sp.csr_array(milp.cost[None]), np.zeros(1))))
    model.objective = pyo.Objective(expr=cost - zero)
    if milp.cutoff < math.inf:
        model.rows.add(cost - zero <= float(milp.cutoff))
    for body, limit in bodies(milp.equalities):
        model.rows.add(body == limit)
    for body, limit in bodies(milp.inequalities):
        model.rows.add(body >= limit)
    return model


def _point_of(model: Any, milp: Milp) -> Array:
    """Solvers leave out the variables that nothing uses, and some those that are 0."""
    values = np.array([variable.value or 0.0 for variable in model.v.values()], float)
    return np.clip(values, milp.lower, milp.upper)
