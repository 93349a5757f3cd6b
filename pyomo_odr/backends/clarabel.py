"""Clarabel, an interior-point solver: the default back end."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends import footprint
from pyomo_odr.backends.interrupts import interruptible
from pyomo_odr.backends.program import ConicProgram, ConicSolution, ProgramSize, Settings, Status
from pyomo_odr.backends.refusals import bad_options
from pyomo_odr.errors import InputError

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}

# Where faer's blocked factorisation overtakes qdldl's, measured on one thread.
_FAER_PSD_ORDER = 18
_FAER_BLOCK_WIDTH = 150
_FAER_LONG_CONES = 50
# From these tolerances up, iterative refinement costs more than it gives.
_UNREFINED_CONIC, _UNREFINED_LINEAR = 1e-5, 1e-9


class Clarabel:
    def memory(self, size: ProgramSize) -> float:
        return footprint.interior_point(size)

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        options = clarabel_settings(program, settings)
        try:
            solver = clarabel.DefaultSolver(*_data(program), options)
        except Exception as error:
            if "Bad settings" in str(error):  # Clarabel has no class for this
                raise _refusal(settings, error) from error
            raise
        with interruptible() as interrupted:
            solver.set_termination_callback(interrupted)
            answer = solver.solve()
        message = str(answer.status)
        status = _STATUS.get(message, Status.FAILED)
        return ConicSolution(status, np.array(answer.x), np.array(answer.z), message=message)


def clarabel_settings(program: ConicProgram, settings: Settings) -> Any:
    options = clarabel.DefaultSettings()
    options.verbose = settings.verbose
    options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = settings.tolerance
    options.chordal_decomposition_enable = False  # our cones are dense
    options.direct_solve_method = _factorisation(program)
    # Threads slow all but the largest programs, and their pool hangs a process that is forked later.
    options.max_threads = settings.threads or 1
    if settings.time_limit is not None:
        options.time_limit = settings.time_limit
    if settings.careful:
        options.max_iter = 400
        options.max_step_fraction = 0.9
        options.equilibrate_max_iter = 50
        options.static_regularization_constant = 1e-7
        options.iterative_refinement_max_iter = 40
        options.iterative_refinement_stop_ratio = 1.5
        options.iterative_refinement_reltol = options.iterative_refinement_abstol = 1e-15
    else:
        linear = not (program.cones.second_order or program.cones.psd) and program.hessian is None
        options.iterative_refinement_enable = settings.tolerance < (
            _UNREFINED_LINEAR if linear else _UNREFINED_CONIC
        )
    for name, value in settings.options.items():
        try:
            setattr(options, name, value)
        except (AttributeError, TypeError, OverflowError) as error:
            raise _refusal(settings, f"{name!r}: {error}") from error
    return options


def _refusal(settings: Settings, reason: object) -> InputError:
    remedy = "Use the names and types that print(clarabel.DefaultSettings()) shows."
    return bad_options("clarabel", settings.options, reason, remedy)


def _factorisation(program: ConicProgram) -> str:
    """Many long cones can fill the factor in, which only Clarabel's own ordering can tell."""
    if _has_dense_block(program):
        return "faer"
    long_cones = sum(size > 10 for size in program.cones.second_order)
    return "auto" if long_cones >= _FAER_LONG_CONES and not program.cones.psd else "qdldl"


def _has_dense_block(program: ConicProgram) -> bool:
    if max(program.cones.psd, default=0) >= _FAER_PSD_ORDER:
        return True
    return _is_wide(program.matrix) or (program.hessian is not None and _is_wide(program.hessian))


def _is_wide(matrix: sp.csc_array) -> bool:
    """Whether the mean entry has both a long row and a long column: a few dense rows do not count."""
    if matrix.nnz < _FAER_BLOCK_WIDTH**2:
        return False
    in_column = np.diff(matrix.indptr)
    if in_column.max() < _FAER_BLOCK_WIDTH:
        return False
    in_row = np.bincount(matrix.indices)
    widths = np.minimum(in_row[matrix.indices], np.repeat(in_column, in_column))
    return bool(widths.mean() >= _FAER_BLOCK_WIDTH)


def _data(program: ConicProgram) -> tuple[Any, ...]:
    """Clarabel's P, q, A, b and cones, for Ax + s = b."""
    sizes = program.cones
    cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonnegative)]
    cones += map(clarabel.SecondOrderConeT, sizes.second_order)
    cones += map(clarabel.PSDTriangleConeT, sizes.psd)
    matrix = _canonical(program.matrix)
    negated = _csc(-matrix.data, matrix.indices, matrix.indptr, matrix.shape)
    return _upper_hessian(program), _view(program.cost), negated, _view(program.constant), cones


def _upper_hessian(program: ConicProgram) -> SimpleNamespace:
    width = len(program.cost)
    if program.hessian is None:
        return _csc(np.zeros(0), np.zeros(0, int), np.zeros(width + 1, int), (width, width))
    hessian = _canonical(program.hessian)
    columns = np.repeat(np.arange(width), np.diff(hessian.indptr))
    kept = np.flatnonzero(hessian.indices <= columns)
    starts = np.searchsorted(kept, hessian.indptr)
    return _csc(hessian.data[kept], hessian.indices[kept], starts, hessian.shape)


def _canonical(matrix: sp.csc_array) -> sp.csc_array:
    """Stored by columns, with sorted rows and no duplicates."""
    if matrix.format != "csc" or not matrix.has_canonical_format:
        matrix = sp.csc_array(matrix, copy=True)
        matrix.sum_duplicates()
    return matrix


def _csc(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> SimpleNamespace:
    """The attributes that Clarabel reads of a SciPy matrix, without the cost of making one."""
    return SimpleNamespace(
        data=_view(data), indices=_view(indices), indptr=_view(starts), shape=shape, has_canonical_format=True
    )


def _view(array: Any) -> memoryview:
    """Clarabel reads entry by entry, which is much quicker from a memoryview than from an array."""
    return np.ascontiguousarray(array).data
