"""Any solver that CVXPY can call, as the back end "cvxpy:NAME"."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_odr.backends import footprint, mosek, scs
from pyomo_odr.backends.packing import packed_size, square_layout
from pyomo_odr.backends.program import Array, ConicProgram, ConicSolution, ProgramSize, Settings, Status
from pyomo_odr.backends.refusals import bad_options, import_solver, no_licence
from pyomo_odr.errors import InputError, ODRError

_STATUS = {
    "optimal": Status.OPTIMAL,
    "optimal_inaccurate": Status.INACCURATE,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "user_limit": Status.LIMIT,
}

# CVXPY has no common names for these. Other solvers run at their own defaults.
_TOLERANCES = {
    "CLARABEL": ("tol_feas", "tol_gap_abs", "tol_gap_rel"),
    "CVXOPT": ("feastol", "abstol", "reltol"),
    "ECOS": ("feastol", "abstol", "reltol"),
    "MOSEK": ("eps",),
    "OSQP": ("eps_abs", "eps_rel"),
    "SCS": ("eps_abs", "eps_rel"),
}
_MOSEK_EPS = 1e-9, 1e-3  # `eps` also sets the simplex and integer tolerances, which have this range
_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "SCS": "time_limit_secs",
}
_THREADS = {"CLARABEL": "max_threads", "GUROBI": "Threads"}
_FOOTPRINTS = {"SCS": footprint.first_order, "MOSEK": footprint.schur_complement}


class Cvxpy:
    def __init__(self, solver: str) -> None:
        self.solver = solver.upper()
        self.name = f"cvxpy:{self.solver}"
        installed = import_solver("cvxpy", self.name).installed_solvers()
        if self.solver not in installed:
            raise InputError(
                f"Back end {self.name!r}: CVXPY has no installed solver named {self.solver!r}. "
                f"Install it, or name one of {', '.join(sorted(installed))}."
            )

    def memory(self, size: ProgramSize) -> float:
        compiling = footprint.first_order(size)  # CVXPY's own copies are of the same order
        return compiling + _FOOTPRINTS.get(self.solver, footprint.interior_point)(size)

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        import cvxpy as cp

        x = cp.Variable(len(program.cost))
        objective = program.cost @ x
        if program.hessian is not None and program.hessian.count_nonzero():
            objective += cp.quad_form(x, program.hessian, assume_PSD=True) / 2
        constraints = _constraints(program, x)
        problem = cp.Problem(cp.Minimize(objective), constraints)
        solution = self._run(problem, settings)
        status = _STATUS.get(solution.status, Status.FAILED)
        if status not in (Status.OPTIMAL, Status.INACCURATE, Status.INFEASIBLE):
            return ConicSolution(status, message=solution.status)  # CVXPY keeps no ray
        problem.unpack(solution)
        if any(variable.value is None for row in constraints for variable in row.dual_variables):
            if status is Status.INFEASIBLE:  # only some of CVXPY's solvers pass on a certificate
                return ConicSolution(status, message=solution.status)
            raise ODRError(
                f"Back end {self.name!r} gave no multipliers, and bounds are proven with them. "
                "Use a solver that does, such as backend='clarabel'."
            )
        dual = np.concatenate([_dual(constraint) for constraint in constraints])
        return ConicSolution(status, x.value, dual, message=solution.status)

    def _run(self, problem: Any, settings: Settings) -> Any:
        """The steps of Problem.solve, apart: it gives one error for a refusal and for a failure."""
        import cvxpy as cp

        options = self._options(settings)
        try:
            data, chain, inverse = problem.get_problem_data(self.solver, solver_opts=options)
        except cp.SolverError as error:
            raise ODRError(
                f"Back end {self.name!r} cannot take this model's cones ({error}). Use a solver for "
                "semidefinite programs, such as backend='clarabel' or 'cvxpy:SCS'."
            ) from error
        try:
            answer = chain.solve_via_data(problem, data, verbose=settings.verbose, solver_opts=options)
        except Exception as error:
            if "licen" in str(error).lower():
                remedy = mosek.LICENCE_REMEDY if self.solver == "MOSEK" else "Install a licence"
                raise no_licence(self.name, error, remedy) from error
            if settings.options and not isinstance(error, cp.SolverError | MemoryError):
                remedy = f"Use the keywords that CVXPY's Problem.solve takes for {self.solver}."
                raise bad_options(self.name, settings.options, error, remedy) from error
            raise
        if self.solver == "SCS" and answer["info"]["status_val"] == scs.INTERRUPTED:
            raise KeyboardInterrupt
        return chain.invert(answer, inverse)

    def _options(self, settings: Settings) -> dict[str, Any]:
        least, most = _MOSEK_EPS if self.solver == "MOSEK" else (0.0, np.inf)
        tolerance = min(max(settings.tolerance, least), most)
        options: dict[str, Any] = dict.fromkeys(_TOLERANCES.get(self.solver, ()), tolerance)
        if settings.time_limit is not None and settings.time_limit < np.inf and self.solver in _TIME_LIMITS:
            options[_TIME_LIMITS[self.solver]] = settings.time_limit
        if settings.threads and self.solver in _THREADS:
            options[_THREADS[self.solver]] = settings.threads
        if settings.threads and self.solver == "MOSEK":
            options["mosek_params"] = {"MSK_IPAR_NUM_THREADS": settings.threads}
        return options | dict(settings.options)


def _constraints(program: ConicProgram, x: Any) -> list[Any]:
    """One constraint a cone, in the order of the rows."""
    import cvxpy as cp

    cones, matrix, start = program.cones, program.matrix.tocsr(), 0

    def take(count: int) -> Any:
        nonlocal start
        start += count
        return matrix[start - count : start] @ x + program.constant[start - count : start]

    constraints: list[Any] = []
    if cones.zero:
        constraints.append(cp.Zero(-take(cones.zero)))  # negated, so that its multiplier has our sign
    if cones.nonnegative:
        constraints.append(cp.NonNeg(take(cones.nonnegative)))
    for size in cones.second_order:
        bound = take(1)
        constraints.append(cp.SOC(bound, take(size - 1)) if size > 1 else cp.NonNeg(bound))
    for order in cones.psd:
        position, weight = square_layout(order)
        entries = cp.multiply(take(packed_size(order))[position.ravel()], weight.ravel())
        constraints.append(cp.PSD(cp.reshape(entries, (order, order), order="C")))
    return constraints


def _dual(constraint: Any) -> Array:
    import cvxpy as cp

    dual = np.concatenate([np.ravel(variable.value) for variable in constraint.dual_variables])
    if not isinstance(constraint, cp.PSD):
        return dual
    position, weight = square_layout(constraint.shape[0])
    return np.bincount(position.ravel(), dual * weight.ravel()).astype(float)
