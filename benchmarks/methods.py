"""Each method as a call to time, with the model or the arrays that it reads built beforehand."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module

import pyomo.environ as pyo

from benchmarks.families import Instance
from benchmarks.records import FAILED, OPTIMAL, REFUSED, SETTLED, TIME_LIMIT, Job, Result
from pyomo_odr.errors import TooLargeError

# Imported on demand, so that CVXPY adds nothing to the memory of the others.
_ON_ARRAYS = {"peer": "benchmarks.peer", "floor": "benchmarks.floor", "low-rank": "benchmarks.low_rank"}
_ADMMS = {
    "admm-lower": "dro.odr_lower",
    "admm-revisited": "dro.odr_lower_revisited",
    "admm-upper": "dro.odr_upper",
}
_PCAS = {"pca-lower": "dro.pca_lower", "pca-upper": "dro.pca_upper"}
_SEARCHES = {"ours": "auto", "subspace": "subspace"}
_ENDINGS = {"optimal": OPTIMAL, "locallyOptimal": SETTLED, "maxTimeLimit": TIME_LIMIT}


def prepare(job: Job, instance: Instance, memory_cap: int) -> tuple[Callable[[], Result], float | None]:
    """The call, which is good for one use, and the seconds that declaring the MomentSet took."""
    if job.method in _ON_ARRAYS:
        return partial(import_module(_ON_ARRAYS[job.method]).solve, instance.arrays(), job.limit), None
    model, declaring = instance.model()
    return partial(_solve_model, job, model, memory_cap), declaring


def _solve_model(job: Job, model: pyo.ConcreteModel, memory_cap: int) -> Result:
    options = {"time_limit": job.limit, "memory_limit": memory_cap, "rel_gap": job.problem.rel_gap}
    try:
        if job.method in _PCAS:
            pyo.TransformationFactory(_PCAS[job.method]).apply_to(model, dimension=job.directions)
            results = pyo.SolverFactory("odr_conic").solve(model, **options)
        elif job.method in _ADMMS:
            transformation = pyo.TransformationFactory(_ADMMS[job.method])
            transformation.apply_to(model, dimension=job.directions, directions="pca")
            results = pyo.SolverFactory("odr_admm").solve(model, method="admm", **options)
        else:
            results = pyo.SolverFactory("odr_admm").solve(model, method=_SEARCHES[job.method], **options)
    except TooLargeError as error:
        return Result(REFUSED, note=str(error))

    ending = str(results.solver.termination_condition)
    status = _ENDINGS.get(ending, FAILED)
    lower, upper = _finite(results.problem.lower_bound), _finite(results.problem.upper_bound)
    if job.method in _PCAS:  # these bounds are on the approximation, so only one holds for the problem
        lower, upper = (lower, None) if job.method == "pca-lower" else (None, upper)
        status = SETTLED if status == OPTIMAL else status
        value = upper if lower is None else lower
    else:
        value = _finite(pyo.value(model.objective, exception=False)) if job.method in _ADMMS else upper
    note = f"{ending}: {results.solver.message}" if status == FAILED else ""
    return Result(status, lower=lower, upper=upper, value=value, note=note)


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None
