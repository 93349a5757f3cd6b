"""A term's proven upper value at a point and given support multipliers.

The value depends on the whitened slopes LᵀZ only through their triangular factor, so the program has
cones of order at most 2K whatever m is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.batch import has_closed_form, safety_factors
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.moment_cones import Layout, add_moment_cones
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.sets.moments.closed_form import two_atoms
from pyomo_odr.core.sets.moments.data import Majorant, Moments
from pyomo_odr.core.term import Term, Valuation

_QUICK_WORK = 1e6
_GRACE = 0.1  # seconds


@dataclass(frozen=True, eq=False)
class Evaluation(Valuation):
    """`weights` and `shifts` point the way, but ignore the support: they are no worst case."""

    slopes: Array  # Z, m × K
    weights: Array  # t
    shifts: Array  # P, width × K


def evaluate(
    term: Term,
    point: Array,
    multipliers: Array,
    run: Run,
    quick: bool = False,
    majorant: Majorant | None = None,
) -> Evaluation | None:
    """Return None if the point is not finite. Any multipliers ≥ 0 give a true upper value.

    A `quick` caller takes a looser value where the exact one is costly.
    """
    moments = term.moments
    levels, slopes = pieces_at(term, point, multipliers)
    whitened = moments.covariance.project(slopes) * (not moments.certain)
    if not (np.isfinite(levels).all() and np.isfinite(whitened).all()):
        return None
    if has_closed_form(moments, len(term.loss.levels), term.tail is not None):
        return _in_closed_form(term, point, multipliers, levels, slopes, whitened)
    basis, sizes, right = np.linalg.svd(whitened, full_matrices=False)
    rank = int((sizes > max(1e-11 * sizes.max(initial=0), 1e-14)).sum())
    reduced = sizes[:rank, None] * right[:rank]
    neglected = moments.gamma2**0.5 * np.linalg.norm(sizes[rank:])  # the most that those can add

    threshold = 0.0 if term.threshold is None else float(point[term.threshold])

    def roughly() -> Evaluation:
        value, weights, shifts = _rough_value(levels, reduced, moments.gamma2)
        return Evaluation(
            value + float(neglected), threshold, multipliers, slopes, weights, basis[:, :rank] @ shifts
        )

    if quick and Layout.cheapest(term.pieces, rank).work(term.pieces, rank) > _QUICK_WORK:
        return roughly()
    if majorant is not None:  # where it confirms the solver's own value, a second SDP would gain nothing
        value, raised = _value_under(
            majorant.quadratic, majorant.linear, levels, whitened, moments, term.tail
        )
        if value - point[term.column] <= 2e-8:
            return replace(roughly(), value=value, threshold=threshold + raised)

    # Normalised, so that the solver's tolerance is relative to this term at this point.
    shares, rates = np.where(np.arange(term.pieces) > 0, term.tail or 1.0, 1.0), term.threshold_rates
    if term.tail is not None:  # start where the threshold equals the largest loss
        start = term.tail * (levels[1:].max() - levels[0])
        levels, threshold = levels + start * rates, threshold + start
    base = levels.max()
    spread = np.linalg.norm(reduced * np.sqrt(shares), axis=0).max(initial=0)
    scale = max(spread, 1e-3 * min(np.ptp(levels), 1.0)) if rank else 1.0
    # Raising a level keeps the value an upper one, and this far down it moves it by under 1e-9.
    gaps = np.maximum((levels - base) / scale, -1e9 / shares)

    builder = Builder()
    bound, a = builder.variables(), builder.variables(term.pieces)
    q, u = builder.variables(rank), builder.variables(term.pieces, rank)
    builder.add_cost(bound, 1.0)
    damping, roots = 1 / np.maximum(1, -gaps * shares / 100), np.sqrt(shares)
    level_rows = builder.rows(Cone.ZERO, -gaps * shares * damping)
    builder.put(level_rows, a, damping)
    if term.tail is not None:
        move = builder.variables()
        builder.put(level_rows, move, -rates * shares * damping)
    shift_rows = builder.rows(Cone.ZERO, -(reduced * roots).T / scale)
    builder.put(shift_rows, q, roots[:, None])
    builder.put(shift_rows, u, -1.0)
    cones = add_moment_cones(builder, moments, bound, a, q, u, shares=shares)

    if run.options.time_limit is not None:  # a point that came just in time is worth a moment more
        run = run.nested(time_limit=1.02 * run.options.time_limit + _GRACE)
    try:
        solution = run.solve(builder.build(), 1e-9)
    except Stop:  # the time is up, and a loose value still saves the point
        return roughly()
    x = solution.x
    if x is None or solution.dual is None or solution.status not in (Status.OPTIMAL, Status.INACCURATE):
        return roughly()
    if term.tail is not None:
        threshold += float(scale * x[move])
        gaps = gaps + x[move] * rates
    quadratic = x[cones.quadratic[0]] if rank else np.zeros((0, 0))
    value, raised = _value_under(quadratic, x[q], gaps, reduced / scale, moments, term.tail)
    threshold += scale * raised
    return Evaluation(
        float(base + scale * value + neglected),
        threshold,
        multipliers,
        slopes,
        np.maximum(builder.dual(solution.dual, level_rows) * shares * damping, 0),
        basis[:, :rank] @ builder.dual(solution.dual, shift_rows).T * roots,
    )


def _in_closed_form(
    term: Term, point: Array, multipliers: Array, levels: Array, slopes: Array, whitened: Array
) -> Evaluation:
    """As in `batch`. At the best threshold, a CVaR's two atoms have exactly the tail's weights."""
    moments, tail, threshold = term.moments, term.tail, 0.0
    difference = whitened[:, -1] - (whitened[:, 0] if term.pieces == 2 else 0.0)
    spread, tilt = float(np.linalg.norm(difference)), 0.0
    if len(term.loss.levels) == 2:
        gap, radius = (levels[1] - levels[0]) / 2, moments.gamma2**0.5 * spread / 2
        norm = float(np.hypot(gap, radius))
        value, tilt, share = levels.mean() + norm, gap / (norm or 1.0), radius / (norm or 1.0)
    else:
        weight, share = tail or 1.0, 1.0
        kappa, drift = safety_factors(moments.gamma1, moments.gamma2, weight)
        loss = term.standardised[0](point)[0] + weight * multipliers[-1] @ moments.support.slack
        value = loss + (1 - weight) * multipliers[0] @ moments.support.slack + kappa * weight * spread
        if tail is not None:  # halfway between the two atoms' losses
            middle = (kappa + (drift - tail * kappa) / (1 - tail)) / 2
            threshold = loss - tail * multipliers[0] @ moments.support.slack + middle * tail * spread
    atoms = two_atoms(term, tilt, share * difference / (spread or 1.0))
    return Evaluation(float(value), float(threshold), multipliers, slopes, atoms.weights, atoms.shifts)


def _value_under(
    quadratic: Array, linear: Array, levels: Array, slopes: Array, moments: Moments, tail: float | None
) -> tuple[float, float]:
    """The most that s + qᵀζ + ζᵀQζ can be in expectation, with s just high enough to cover every piece.

    Any q and Q ≻ 0 give a true upper value, so a solver's errors cannot spoil it. A little more curvature
    may well pay for itself, by making up for those errors. A CVaR's threshold rises to its best, by the
    second result, so that 1/ε does not magnify them.
    """
    values, vectors = np.linalg.eigh(quadratic)
    curvatures = np.maximum(values, 0) + np.logspace(-15, -4, 23)[:, None]
    needed = levels + (1 / curvatures) @ np.square(vectors.T @ (slopes - linear[:, None])) / 4
    covering, raised = needed.max(axis=1), np.zeros(len(needed))
    if tail is not None:
        raised = tail * (needed[:, 1:].max(axis=1) - needed[:, 0])
        covering = needed[:, 0] + raised
    totals = covering + moments.gamma2 * curvatures.sum(axis=1)
    return float(totals.min() + moments.gamma1**0.5 * np.linalg.norm(linear)), float(raised[totals.argmin()])


def _rough_value(levels: Array, slopes: Array, gamma2: float) -> tuple[float, Array, Array]:
    """An upper value with its t and P, from no solver and without the limit on the mean.

    For any weights t, the best Y follows from the singular values of slopes·diag(√t). Each round then moves
    the weights so that aₖ + γ₂Yₖₖ comes out more nearly equal for all pieces.
    """
    weights, gaps = np.full(len(levels), 1 / len(levels)), levels.max() - levels
    best = np.inf, weights, slopes
    for _ in range(12):
        left, sizes, right = np.linalg.svd(slopes * np.sqrt(gamma2 * weights), full_matrices=False)
        paid = sizes @ right**2 / weights / 2  # γ₂Yₖₖ
        value = float((levels + paid).max() + sizes.sum() / 2)
        if value < best[0]:
            best = value, weights, left @ right * np.sqrt(gamma2 * weights)
        if not sizes.any():
            break
        wanted = np.maximum(weights @ (paid - gaps), weights @ paid / 2) + gaps
        weights = np.maximum(weights * (paid / wanted) ** 2, 1e-9)
        weights = weights / weights.sum()
    return best
