"""Bring a solver's nearly feasible point onto the linear rows."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.problem import Problem

_HARMLESS = 1e-8
_MENDABLE = 1e-4


def repaired(problem: Problem, point: Array) -> Array:
    """The point within its bounds. Clipping many variables to them can break a row by more than is allowed.

    Each variable then moves in proportion to its room. Rows that hold a term are left to the caller.
    """
    point = np.clip(point, problem.lower, problem.upper)
    plain = problem.term_weights == 0
    for _ in range(2):
        slacks = problem.inequalities(point)
        tight = np.flatnonzero(plain & (slacks < _MENDABLE))
        errors = np.concatenate([problem.equalities(point), np.minimum(slacks[tight], 0)])
        if not _HARMLESS < np.abs(errors).max(initial=0) < _MENDABLE:
            break
        room = np.sqrt(np.minimum(np.minimum(point - problem.lower, problem.upper - point), 1.0))
        rows = sp.vstack([problem.equalities.matrix, problem.inequalities.matrix[tight]], format="csr")
        step = lsmr(rescaled(rows, 1.0, room), -errors, atol=1e-6, btol=1e-3, maxiter=500)[0]
        point = np.clip(point + room * step, problem.lower, problem.upper)
    return point
