"""Terms whose pieces share one slope w, up to multiples α, as second-order cones.

A MILP approximates a norm far better by its split into squares than by cuts from whole distributions.
With no support such a term depends on ‖Lᵀw‖ alone, and the cones are exact. With a support they bound it
from below, over the distributions on a line through the mean.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.forms.lower import add_lower_form, add_smallest_lower_form
from pyomo_odr.core.forms.pieces import add_slopes
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.problem import Moments, Problem, Term

_MOST_ENTRIES = 250_000  # of all the factors L in one MILP


def norm_terms(problem: Problem) -> tuple[list[Term], list[Term]]:
    """The terms that become exact cones, and those that get a cone below them."""
    exact = [term for term in problem.terms if term.moments.certain]
    bounded: list[Term] = []
    entries = 0
    for term in problem.terms:
        if term.moments.certain or term.common_slope is None:
            continue
        slope, supported = term.common_slope[0], len(term.moments.support) > 0
        if not slope.matrix.nnz:
            continue  # the decision does not move the norm, so plain cuts do as well
        size = (term.moments.covariance.factor if supported else _factor_for(term.moments, slope)).size
        if entries + size <= _MOST_ENTRIES:
            entries += size
            (bounded if supported else exact).append(term)
    return exact, bounded


def with_norms(
    problem: Problem, exact: list[Term], bounded: list[Term], distributions: Mapping[Term, Distribution]
) -> Problem:
    """A relaxation without terms, in which the column of any other term is left free."""
    builder = Builder()
    columns, used_once = builder.variables(problem.size), _used_once(problem)
    for term in exact + bounded:
        moments, common, weights = term.moments, term.common_slope, _fixed_weights(term, used_once)
        if moments.certain or common is None:
            add_lower_form(builder, term, columns, np.zeros((moments.size, 0)))
        elif weights is not None:  # one norm and one row, on which a MILP solver's own cuts work best
            _add_line_bound(builder, term, columns, weights)
        elif term in exact:
            factor, no_rows = _factor_for(moments, common[0]), np.zeros((term.pieces, 0), bool)
            add_smallest_lower_form(builder, term, columns, factor, no_rows)
        elif term in distributions:
            _add_line_bound(builder, term, columns, distributions[term].weights)
    return with_rows(replace(problem, terms=()), builder)


def _factor_for(moments: Moments, slope: Affine) -> Any:
    """A narrow M with ‖Mᵀw‖ = ‖Lᵀw‖, for a slope that leaves some entries of ξ out."""
    factor = moments.covariance.factor
    used = np.flatnonzero((np.diff(slope.matrix.indptr) > 0) | (slope.constant != 0))
    if sp.issparse(factor):
        return factor[:, np.unique(sp.csr_array(factor[used]).indices)]
    if len(used) >= factor.shape[1]:
        return factor
    triangle = sp.csr_array(np.linalg.qr(factor[used].T).R.T)
    return sp.eye_array(moments.size, format="csr")[:, used] @ triangle


def _used_once(problem: Problem) -> Mask:
    """The free continuous variables that stand in just one block of rows, and not in the objective."""
    blocks = [problem.equalities, problem.inequalities, *problem.second_order, *problem.psd]
    matrices = [rows.matrix for rows in blocks + [r for t in problem.terms for r in (t.levels, t.slopes)]]
    uses = np.zeros(problem.size, int)
    for matrix in matrices + ([] if problem.hessian is None else [problem.hessian]):
        uses[matrix.indices] += 1
    free = (problem.lower == -np.inf) & (problem.upper == np.inf) & ~problem.integer
    return free & (problem.cost == 0) & (uses == 1)


def _fixed_weights(term: Term, used_once: Mask) -> Array | None:
    """The weights that every worst case has, if a threshold as in CVaR sets them.

    That is a free variable which raises one of two pieces, lowers the other, and does nothing else.
    """
    if term.pieces != 2:
        return None
    first, second = term.levels.matrix.toarray()
    thresholds = np.flatnonzero((first * second < 0) & used_once)
    if not len(thresholds):
        return None
    weights = np.abs([second[thresholds[0]], first[thresholds[0]]])
    return weights / weights.sum()


def _add_line_bound(builder: Builder, term: Term, columns: Indices, weights: Array) -> None:
    """Bound the term by its worst case over the atoms μ + hₖ·Lp, for fixed weights and steps h.

    That is the pieces' mean plus gain·max{wᵀLp : ‖p‖ ≤ 1, every atom in the support}. The maximum is
    written as its dual, with multipliers for the two outermost atoms. With no support, and the only
    weights that a worst case can have, the bound is exact.
    """
    assert term.common_slope is not None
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
    factor = _factor_for(moments, shifted)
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
