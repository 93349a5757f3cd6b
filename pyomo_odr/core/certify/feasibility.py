"""Whether a point meets a problem's rows and cones, and how to bring a nearly feasible one onto them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.packing import unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask, rescaled
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain

TOLERANCE = 3e-8  # the share of its own scale by which a point may miss a row
ROUNDING = 1e-15  # the share of its terms' sizes that is lost in adding them up
_REPAIRABLE = 1e-4


def is_feasible(chain: Chain, point: Array) -> bool:
    """Whether a point of the reduced problem meets each row as the user wrote it, and each cone."""
    declared, (equalities, inequalities) = chain.original, chain.row_scales
    restored = chain.restored(point)
    return not (
        missed(declared.equalities, restored, equalities, both_sides=True).any()
        or missed(declared.inequalities, restored, inequalities).any()
        or not _cone_violation(chain.problem, point) <= TOLERANCE
    )


def missed(rows: Affine, point: Array, scales: Array | float, both_sides: bool = False) -> Mask:
    if not len(rows):
        return np.zeros(0, bool)
    values = rows(point)
    allowed = TOLERANCE * scales + ROUNDING * (abs(rows.matrix) @ np.abs(point))
    return ~((np.abs(values) if both_sides else -values) <= allowed)


def backed_off(problem: Problem, slacks: Array) -> Problem:
    """The problem with a margin in each row that a point with these slacks nearly meets, if it misses any."""
    if not (slacks < -TOLERANCE).any():
        return problem
    rows = problem.inequalities
    margins = np.where(slacks < 10 * TOLERANCE, TOLERANCE + 2 * np.maximum(-slacks, 0), 0.0)
    return replace(
        problem, inequalities=Affine(rows.matrix, rows.constant - margins * (problem.term_weights > 0))
    )


def _cone_violation(problem: Problem, point: Array) -> float:
    """The worst one, relative to the cone's own size where that exceeds 1."""
    worst = [0.0]
    for cone in problem.second_order:
        values = cone(point)
        worst.append((np.linalg.norm(values[1:]) - values[0]) / max(1, abs(values[0])))
    for cone in problem.psd:
        eigenvalues = np.linalg.eigvalsh(unpack(cone(point)))
        worst.append(-eigenvalues[0] / max(1, eigenvalues[-1]))
    return float(np.max(worst))


def repaired(problem: Problem, point: Array) -> Array:
    """The point within its bounds, with whole integers, and moved back onto the rows that this breaks.

    Each variable moves in proportion to its distance from its bounds. Rows that hold a term are left alone.
    """
    point = np.clip(np.where(problem.integer, np.round(point) + 0.0, point), problem.lower, problem.upper)
    plain = problem.term_weights == 0
    for _ in range(3):
        slacks = problem.inequalities(point)
        tight = np.flatnonzero(plain & (slacks < _REPAIRABLE))
        errors = np.concatenate([problem.equalities(point), np.minimum(slacks[tight], 0)])
        if not TOLERANCE / 3 < np.abs(errors).max(initial=0) < _REPAIRABLE:
            break
        freedom = np.sqrt(np.minimum(np.minimum(point - problem.lower, problem.upper - point), 1.0))
        freedom[problem.integer] = 0.0
        rows = sp.vstack([problem.equalities.matrix, problem.inequalities.matrix[tight]], format="csr")
        step = lsmr(rescaled(rows, 1.0, freedom), -errors, atol=1e-6, btol=1e-3, maxiter=500)[0]
        point = np.clip(point + freedom * step, problem.lower, problem.upper)
    return point
