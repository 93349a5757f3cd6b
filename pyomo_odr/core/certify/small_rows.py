"""Rows that are far smaller than the rest of their model, so that its scale says nothing of theirs.

A solver is accurate only beside its largest numbers. Among flows in the millions, it can miss x ≤ 11 by 0.01.
"""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.certify.feasibility import ROUNDING, TOLERANCE, depths_and_sizes
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.scaling import TOKEN_BOUND, term_magnitudes

OWN_TOLERANCE = 1e-6  # the share of its own size by which a point may miss a row that states one
_CLEARLY = 1e-3


def smallest_missed(chain: Chain, point: Array) -> float | None:
    """The least size of a row or cone that the point misses by too much for that size, if there is one."""
    problem, declared, restored = chain.problem, chain.original, np.abs(chain.restored(point))
    point, missed, faintest = _with_cones_met(problem, point)
    for rows, written, scales, both_sides in (
        (problem.equalities, declared.equalities, chain.row_scales[0], True),
        (problem.inequalities, declared.inequalities, chain.row_scales[1], False),
    ):
        excess = np.abs(rows(point)) if both_sides else -rows(point)
        if not (excess > 0).any():
            continue
        rounding = ROUNDING * (abs(written.matrix) @ restored) / scales
        excess -= rounding
        stated, sizes = np.abs(rows.constant), np.abs(rows.constant) + abs(rows.matrix) @ np.abs(point)
        doubtful = np.flatnonzero(excess > OWN_TOLERANCE * sizes)
        if len(doubtful) and len(problem.value_columns):  # a term near 0 may be a difference of large parts
            terms, weights = term_magnitudes(problem), abs(rows.matrix[:, problem.value_columns])
            stated, sizes = stated + weights @ terms.constant, sizes + weights @ terms(np.abs(point))
        # A row without a constant takes its size from those of its variables that are clearly not 0.
        clear = abs(rows.matrix) @ np.where(np.abs(point) > _CLEARLY, np.abs(point), 0.0)
        stated = np.where(excess > _CLEARLY * sizes, stated + clear, stated)
        is_stated = stated > np.maximum(TOKEN_BOUND / scales, 100 * rounding)  # else it stands for 0
        missed = np.append(missed, sizes[is_stated & (excess > OWN_TOLERANCE * sizes)])
        missed = np.append(missed, faintest * sizes[is_stated & (excess > 10 * OWN_TOLERANCE * sizes)])
    missed = missed[missed < TOLERANCE / OWN_TOLERANCE]  # the ledger has been as strict with the others
    return float(missed.min()) if len(missed) else None


def _with_cones_met(problem: Problem, point: Array) -> tuple[Array, Array, float]:
    """A cone whose bound is one variable passes what it lacks on to that one's rows. Others may miss.

    The last result is the least coefficient of such a variable, if below 1: it magnifies what is passed on.
    """
    cones, point = problem.second_order + problem.psd, point.copy()
    if not cones:
        return point, np.zeros(0), 1.0
    depths, sizes = depths_and_sizes(problem, problem.cone_rows(point))
    missed, faintest = [], 1.0
    for index in np.flatnonzero(-depths > OWN_TOLERANCE * np.abs(sizes)):
        head: Affine = cones[index][:1]
        if head.constant[0] > 0:
            missed.append(max(sizes[index], head.constant[0]))
        elif head.matrix.nnz == 1 and index < len(problem.second_order):
            point[head.matrix.indices] -= depths[index] / head.matrix.data
            faintest = min(faintest, abs(head.matrix.data[0]))
    return point, np.array(missed), faintest
