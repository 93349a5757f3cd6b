"""A second-order cone below a term whose pieces share one slope w, up to multiples α.

A MILP approximates a norm far better by its split into squares than by cuts from whole distributions.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.pieces import add_slopes
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import Term

_MOST_ENTRIES = 250_000  # of the factor L


def add_line_bound(builder: Builder, term: Term, columns: Indices, weights: Array) -> None:
    """Bound the term by its worst case over the atoms μ + hₖ·Lp, for fixed weights and steps h.

    That is the pieces' mean plus gain·max{wᵀLp : ‖p‖ ≤ 1, every atom in the support}. The maximum is
    written as its dual, with multipliers for the two outermost atoms.
    """
    factor = term.moments.covariance.factor
    if term.common_slope is None or not term.common_slope[0].matrix.nnz or factor.size > _MOST_ENTRIES:
        return
    (slope, multiples), moments, support = term.common_slope, term.moments, term.moments.support
    steps = _steps(moments, weights, multiples)
    gain = float(weights @ (steps * multiples))
    ends = np.array([steps[weights > 0].max(), steps[weights > 0].min()])
    end, row = np.nonzero(
        np.outer(np.abs(ends), moments.covariance.deviations(support.matrix)) > support.slack
    )

    multipliers = builder.nonnegative(len(row))
    normals = (sp.diags_array(-np.sign(ends[end])) @ support.matrix[row]).T
    shifted = Affine(sp.hstack([slope.matrix, normals], format="csr"), slope.constant)
    slopes = add_slopes(
        builder, shifted, np.concatenate([columns, multipliers]), term.ambiguity.deviation, np.ones(1)
    )
    cone = builder.variables(factor.shape[1] + 1)
    builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(len(cone))), cone)
    builder.put(slopes.projected(factor)[0], cone[1:])

    total = builder.rows(Cone.NONNEGATIVE, -weights[None] @ term.nominal.constant)
    mean, size = term.nominal.matrix.T @ weights, abs(term.nominal.matrix).T @ weights
    builder.put(total, columns, np.where(np.abs(mean) > 1e-14 * size, -mean, 0.0))  # a threshold cancels
    builder.put(total, np.array([columns[term.column], cone[0]]), [1.0, -gain])
    builder.put(total, multipliers, -gain * support.slack[row] / np.abs(ends[end]))


def _steps(moments: Moments, weights: Array, multiples: Array) -> Array:
    """The h with the largest E[αh], among those with (E h)² ≤ γ₁ and E h² ≤ γ₂."""
    mean = float(weights @ multiples)
    centred = multiples - mean
    spread = float(np.sqrt(weights @ centred**2))
    shift = min(moments.gamma1, moments.gamma2 * mean**2 / (mean**2 + spread**2 or 1.0))
    if spread <= 1e-6 * abs(mean):  # rounding would spoil the centring
        return np.full(len(weights), np.sign(mean) * shift**0.5)
    return np.sign(mean) * shift**0.5 + max(moments.gamma2 - shift, 0) ** 0.5 * centred / spread
