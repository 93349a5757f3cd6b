"""What stands between the algorithms and every back end: no claim passes unchecked."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.accuracy import cone_violations, infeasibility_error, measure, ray_error
from pyomo_odr.backends.footprint import estimate_memory
from pyomo_odr.backends.program import (
    Array,
    Backend,
    Cones,
    ConicProgram,
    ConicSolution,
    ProgramSize,
    Settings,
    Status,
)
from pyomo_odr.errors import ODRError, TooLargeError

# Solvers scale their residuals in different ways, so only an answer that is clearly off loses its status.
_LENIENCY = 100.0
_ALWAYS_ALLOWED = 1e-7
_CERTIFICATE_ERROR = 1e-4


@dataclass(frozen=True)
class CheckedBackend:
    """A back end whose failures are statuses, and whose OPTIMAL, INFEASIBLE and UNBOUNDED are checked.

    The adapter inside sees only finite programs with at least one row and one variable.
    """

    name: str
    adapter: Backend

    def memory(self, size: ProgramSize) -> float:
        return estimate_memory(self.adapter, size)

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        if not _is_finite(program):
            return ConicSolution(Status.FAILED, message="the program holds NaN or infinity")
        if not len(program.cost):
            return _solve_constant(program, settings.tolerance)
        if not len(program.constant):
            return self._solve_unconstrained(program, settings)

        started, limit = time.perf_counter(), settings.time_limit

        def remaining() -> Settings:
            left = None if limit is None else limit - (time.perf_counter() - started)
            return replace(settings, time_limit=left, warm_start=None)

        allowed = max(_LENIENCY * settings.tolerance, _ALWAYS_ALLOWED)
        claim = self._ask(program, settings)
        if claim.status is Status.INFEASIBLE and claim.dual is None:
            claim = replace(claim, dual=self._find_ray(_dual_rays(program), remaining()))
        if claim.status is Status.UNBOUNDED and claim.x is None:
            claim = replace(claim, x=self._find_ray(_primal_rays(program), remaining()))
        solution = _judge(program, claim, allowed)
        if claim.status is not Status.OPTIMAL or solution.status is not Status.INACCURATE:
            return solution
        # The solver is content by its own measure, which large entries make lax: ask it for more.
        tighter = replace(remaining(), tolerance=settings.tolerance / 1000, warm_start=solution)
        second = _judge(program, self._ask(program, tighter), allowed)
        return second if second.status is Status.OPTIMAL else solution

    def _find_ray(self, search: ConicProgram, settings: Settings) -> Array | None:
        """For an adapter that gives no certificate. The search's optimum is −1 if there is one, else 0."""
        ray = self._ask(search, replace(settings, tolerance=min(settings.tolerance, 1e-8))).x
        return ray if ray is not None and search.cost @ ray < -0.5 else None

    def _solve_unconstrained(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        """Most solvers need a row, so give them 1 ≥ 0."""
        matrix = sp.csc_array((1, len(program.cost)))
        padded = replace(program, matrix=matrix, constant=np.ones(1), cones=Cones(nonnegative=1))
        solution = self.solve(padded, replace(settings, warm_start=None))
        return solution if solution.dual is None else replace(solution, dual=np.zeros(0))

    def _ask(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        if settings.time_limit is not None and settings.time_limit <= 0:
            return ConicSolution(Status.LIMIT, message="no time was left")
        try:
            claim = self.adapter.solve(program, settings)
        except ODRError:
            raise
        except MemoryError as error:
            raise TooLargeError(
                f"Back end {self.name!r} ran out of memory. Solve the model untransformed with odr_admm, "
                "which needs the least, or use backend='scs'."
            ) from error
        except BaseException as error:
            # A panic in a Rust solver derives from BaseException, and its class cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            message = f"back end {self.name!r} raised {error!r}"
            return ConicSolution(Status.FAILED, message=message, error=error.with_traceback(None))
        return self._well_formed(program, claim)

    def _well_formed(self, program: ConicProgram, claim: object) -> ConicSolution:
        if not isinstance(claim, ConicSolution) or not isinstance(claim.status, Status):
            raise ODRError(
                f"Back end {self.name!r} returned {claim!r:.80}. It must return a ConicSolution whose "
                "status is a Status; both are in pyomo_odr.backends."
            )

        def vector(field: str, length: int) -> Array | None:
            given = getattr(claim, field)
            if given is None and claim.status not in (Status.OPTIMAL, Status.INACCURATE):
                return None
            if np.shape(given) != (length,):
                found = "nothing" if given is None else f"shape {np.shape(given)}"
                raise ODRError(
                    f"Back end {self.name!r} gave {found} for {field!r} with the status "
                    f"{claim.status.name}. It must give a vector of {length} entries."
                )
            return np.asarray(given, dtype=float)

        x, dual = vector("x", len(program.cost)), vector("dual", len(program.constant))
        return ConicSolution(
            claim.status, x, dual, message=claim.message or f"back end {self.name!r} said {claim.status.name}"
        )


def _judge(program: ConicProgram, claim: ConicSolution, allowed: float) -> ConicSolution:
    """The status that the claim's own vectors support, with both objectives worked out from them."""
    status, x, dual, message = claim.status, claim.x, claim.dual, claim.message
    if status is Status.INFEASIBLE:
        if dual is not None and _finite(dual) and infeasibility_error(program, dual) <= _CERTIFICATE_ERROR:
            return ConicSolution(status, dual=dual, message=message)
        return ConicSolution(Status.FAILED, message=f"{message}, but gave no certificate that holds")
    if status is Status.UNBOUNDED:
        if x is not None and _finite(x) and ray_error(program, x) <= _CERTIFICATE_ERROR:
            return ConicSolution(status, x, message=message)
        return ConicSolution(Status.FAILED, message=f"{message}, but gave no ray that holds")
    if status in (Status.LIMIT, Status.FAILED) or x is None or dual is None:
        return ConicSolution(status, message=message, error=claim.error)
    if not (_finite(x) and _finite(dual)):
        return ConicSolution(Status.FAILED, message=f"{message}, but the answer is not finite")
    objective, dual_objective, error = measure(program, x, dual, allowed)
    if status is Status.OPTIMAL and not error <= allowed:
        status, message = Status.INACCURATE, f"{message}, but with a relative error of {error:.1e}"
    return ConicSolution(status, x, dual, objective, dual_objective, message)


def _primal_rays(program: ConicProgram) -> ConicProgram:
    """The search for a feasible direction that the hessian does not see."""
    flat = sp.csc_array((0, len(program.cost))) if program.hessian is None else program.hessian
    rows = sp.vstack([flat, program.matrix], format="csr")
    return _ray_search(program.cost, rows, flat.shape[0] + program.cones.zero, program.cones)


def _dual_rays(program: ConicProgram) -> ConicProgram:
    """The search for multipliers in the dual cone with matrixᵀ·dual = 0."""
    signed = sp.eye_array(len(program.constant), format="csr")[program.cones.zero :]
    rows = sp.vstack([program.matrix.T, signed], format="csr")
    return _ray_search(program.constant, rows, len(program.cost), program.cones)


def _ray_search(cost: Array, rows: sp.csr_array, zero: int, cones: Cones) -> ConicProgram:
    """Minimise cost·x down to −1, where `zero` rows vanish and the rest lie in the other cones."""
    matrix = sp.vstack([rows[:zero], sp.csr_array(cost[None]), rows[zero:]], format="csc")
    constant = np.zeros(matrix.shape[0])
    constant[zero] = 1.0
    return ConicProgram(cost, matrix, constant, replace(cones, zero=zero, nonnegative=cones.nonnegative + 1))


def _solve_constant(program: ConicProgram, tolerance: float) -> ConicSolution:
    """With no variables, the constant lies in the cones or it does not."""
    dual = np.zeros(len(program.constant))
    outside, _ = cone_violations(program.cones, program.constant, dual)
    if outside > tolerance:
        return ConicSolution(Status.INFEASIBLE, message="a constant row is violated")
    return ConicSolution(Status.OPTIMAL, np.zeros(0), dual, program.offset, program.offset)


def _finite(vector: Array) -> bool:
    """Whether the entries are numbers, and small enough that their products are too."""
    return not len(vector) or bool(np.abs(vector).max() < 1e100)


def _is_finite(program: ConicProgram) -> bool:
    parts = [program.cost, program.constant, program.matrix.data]
    if program.hessian is not None:
        parts.append(program.hessian.data)
    return abs(program.offset) < np.inf and all(map(_finite, parts))
