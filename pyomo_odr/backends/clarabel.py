"""Clarabel, an interior-point solver: the default back end."""

from __future__ import annotations

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import ConicProgram, ConicSolution, Settings, Status

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}


class Clarabel:
    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution:
        options = clarabel.DefaultSettings()
        options.verbose = settings.verbose
        options.tol_feas = options.tol_gap_abs = options.tol_gap_rel = settings.tolerance
        options.chordal_decomposition_enable = False
        options.direct_solve_method = "faer" if max(program.cones.psd, default=0) > 15 else "qdldl"
        if settings.time_limit is not None:
            options.time_limit = settings.time_limit
        if settings.careful:
            options.max_step_fraction = 0.9
        for name, value in settings.options.items():
            setattr(options, name, value)
        n, sizes = len(program.cost), program.cones
        cones = [clarabel.ZeroConeT(sizes.zero), clarabel.NonnegativeConeT(sizes.nonnegative)]
        cones += map(clarabel.SecondOrderConeT, sizes.second_order)
        cones += map(clarabel.PSDTriangleConeT, sizes.psd)
        hessian = sp.csc_array((n, n)) if program.hessian is None else sp.triu(program.hessian, format="csc")
        answer = clarabel.DefaultSolver(
            hessian, program.cost, -program.matrix, program.constant, cones, options
        ).solve()
        message = str(answer.status)
        return ConicSolution(
            _STATUS.get(message, Status.FAILED),
            np.array(answer.x),
            np.array(answer.z),
            answer.obj_val + program.offset,
            answer.obj_val_dual + program.offset,
            message,
        )
