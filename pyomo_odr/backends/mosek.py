"""MOSEK, a commercial interior-point solver, through its Task interface."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends import footprint
from pyomo_odr.backends.interrupts import interruptible
from pyomo_odr.backends.packing import lower_triangle_rows, packed_size
from pyomo_odr.backends.program import Array, ConicProgram, ConicSolution, ProgramSize, Settings, Status
from pyomo_odr.backends.refusals import bad_options, import_solver, no_licence

_STATUS = {
    "solsta.optimal": Status.OPTIMAL,
    "solsta.prim_infeas_cer": Status.INFEASIBLE,
    "solsta.dual_infeas_cer": Status.UNBOUNDED,
}
_STATUS_BY_TERMINATION = {
    "rescode.trm_max_iterations": Status.LIMIT,
    "rescode.trm_max_time": Status.LIMIT,
    "rescode.trm_stall": Status.INACCURATE,
}
_TOLERANCES = [
    f"MSK_DPAR_INTPNT_{optimizer}TOL_{measure}"
    for optimizer in ("", "CO_")
    for measure in ("PFEAS", "DFEAS", "REL_GAP")
]
LICENCE_REMEDY = "Put a licence at ~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE"


class Mosek:
    def __init__(self) -> None:
        import_solver("mosek", "mosek")

    def memory(self, size: ProgramSize) -> float:
        return footprint.schur_complement(size)

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        import mosek

        with mosek.Task() as task:
            _configure(task, settings)
            _write(task, program)
            try:
                with interruptible() as interrupted:
                    task.set_Progress(interrupted)
                    termination = task.optimize()
            except mosek.Error as error:
                if "licen" in str(error.errno) or "flexlm" in str(error.errno):
                    raise no_licence("mosek", error, LICENCE_REMEDY) from error
                if error.errno == mosek.rescode.err_space:
                    raise MemoryError(str(error)) from error
                raise
            return _read(task, program, str(termination))


def _configure(task: Any, settings: Settings) -> None:
    import mosek

    parameters: dict[str, Any] = dict.fromkeys(_TOLERANCES, max(settings.tolerance, 1e-14))
    parameters["MSK_IPAR_OPTIMIZER"] = "MSK_OPTIMIZER_INTPNT"
    parameters["MSK_IPAR_INTPNT_BASIS"] = "MSK_BI_NEVER"
    # By default MOSEK calls a stalled solve optimal within 1000 times the tolerances.
    parameters["MSK_DPAR_INTPNT_CO_TOL_NEAR_REL"] = 1.0
    if settings.time_limit is not None and settings.time_limit < np.inf:
        parameters["MSK_DPAR_OPTIMIZER_MAX_TIME"] = settings.time_limit
    if settings.threads:
        parameters["MSK_IPAR_NUM_THREADS"] = settings.threads
    if settings.careful:
        parameters["MSK_IPAR_PRESOLVE_USE"] = "MSK_PRESOLVE_MODE_OFF"
        parameters["MSK_IPAR_INTPNT_SOLVE_FORM"] = "MSK_SOLVE_DUAL"
    for name, value in parameters.items():
        task.putparam(name, str(value))
    for name, value in settings.options.items():
        try:
            task.putparam(name, str(value))
        except (mosek.Error, TypeError) as error:
            remedy = "Use MOSEK's full parameter names, such as {'MSK_IPAR_NUM_THREADS': 4}."
            raise bad_options("mosek", settings.options, f"{name!r}: {error}", remedy) from error
    if settings.verbose:
        task.set_Stream(mosek.streamtype.log, sys.stdout.write)


def _write(task: Any, program: ConicProgram) -> None:
    """Linear rows become constraints, and each cone an affine conic constraint."""
    import mosek

    cones, width = program.cones, len(program.cost)
    linear = cones.zero + cones.nonnegative
    by_rows = sp.csr_array(program.matrix, copy=True)
    by_rows.sum_duplicates()

    task.appendvars(width)
    task.putvarboundsliceconst(0, width, mosek.boundkey.fr, -np.inf, np.inf)
    task.putobjsense(mosek.objsense.minimize)
    task.putcslice(0, width, np.ascontiguousarray(program.cost, dtype=float))

    entries, low = by_rows[:linear].tocoo(), -program.constant[:linear]
    keys = [mosek.boundkey.fx] * cones.zero + [mosek.boundkey.lo] * cones.nonnegative
    task.appendcons(linear)
    task.putaijlist(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data)
    task.putconboundslice(0, linear, keys, low, low)  # the key `lo` ignores the upper bound

    rows = lower_triangle_rows(cones.rows, cones.psd)[linear:]
    domains = [task.appendquadraticconedomain(size) for size in cones.second_order]
    domains += [task.appendsvecpsdconedomain(packed_size(order)) for order in cones.psd]
    if domains:
        _append_cones(task, domains, by_rows[rows], program.constant[rows])
    if program.hessian is not None:
        _append_quadratic(task, program.hessian)


def _append_quadratic(task: Any, hessian: sp.csc_array) -> None:
    """MOSEK takes no quadratic objective beside cones, so pay a new t with 2·t·1 ≥ ‖root·x‖²."""
    import mosek

    root = _square_root(hessian)
    height, width = root.shape
    task.appendvars(1)
    task.putvarbound(width, mosek.boundkey.fr, -np.inf, np.inf)
    task.putcj(width, 1.0)
    matrix = sp.block_array([[None, sp.eye_array(2, 1)], [root, None]])
    constant = np.concatenate([[0.0, 1.0], np.zeros(height)])
    _append_cones(task, [task.appendrquadraticconedomain(height + 2)], matrix, constant)


def _append_cones(task: Any, domains: list[int], matrix: Any, constant: Array) -> None:
    first, entries = task.getnumafe(), matrix.tocoo()
    task.appendafes(len(constant))
    task.putafefentrylist(first + entries.row.astype(np.int64), entries.col.astype(np.int32), entries.data)
    task.putafegslice(first, first + len(constant), constant)
    task.appendaccsseq(domains, len(constant), first, None)


def _square_root(hessian: sp.csc_array) -> sp.csr_array:
    """A matrix with rootᵀ·root = hessian, dense only within each group of coupled variables."""
    from scipy.sparse.csgraph import connected_components

    _, group = connected_components(hessian, directed=False)
    sizes, diagonal = np.bincount(group), hessian.diagonal()
    pick = sp.eye_array(len(group), format="csr")
    alone = np.flatnonzero((sizes[group] == 1) & (diagonal > 0))
    blocks = [pick[alone].multiply(np.sqrt(diagonal[alone])[:, None])]
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(group == label)
        values, vectors = np.linalg.eigh(hessian[:, members][members].toarray())
        kept = values > len(members) * np.finfo(float).eps * values[-1]
        blocks.append(sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T) @ pick[members])
    return sp.vstack(blocks, format="csr")


def _read(task: Any, program: ConicProgram, termination: str) -> ConicSolution:
    import mosek

    which = mosek.soltype.itr
    status = _STATUS_BY_TERMINATION.get(termination, Status.FAILED)
    if not task.solutiondef(which):
        return ConicSolution(status if status is Status.LIMIT else Status.FAILED, message=termination)
    state = str(task.getsolsta(which))
    rows = lower_triangle_rows(len(program.constant), program.cones.psd)
    dual = np.empty(len(rows))
    dual[rows] = np.concatenate([task.gety(which), task.getaccdotys(which)])[: len(rows)]
    x = np.array(task.getxx(which))[: len(program.cost)]
    return ConicSolution(_STATUS.get(state, status), x, dual, message=f"{state}, {termination}")
