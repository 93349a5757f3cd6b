"""A term's proven upper value at a point and given support multipliers.

The value depends on the whitened slopes LᵀZ only through their triangular factor, so the program has
cones of order at most 2K whatever m is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.moment_cones import Layout, add_moment_cones
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.problem import Moments, Term
from pyomo_odr.core.runtime.run import Run

_HURRIED_WORK = 1e6


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`weights` and `shifts` point the way, but ignore the support: they are no worst case."""

    value: float
    threshold: float  # the best value of CVaR's own variable
    multipliers: Array
    slopes: Array  # Z, m × K
    weights: Array  # t
    shifts: Array  # P, width × K


def evaluate(
    term: Term, point: Array, multipliers: Array, run: Run, hurried: bool = False
) -> Evaluation | None:
    """Return None if the point is not finite. Any multipliers ≥ 0 give a true upper value.

    A `hurried` caller takes a looser value where the exact one is costly.
    """
    moments = term.moments
    levels, slopes = pieces_at(term, point, multipliers)
    whitened = moments.covariance.project(slopes) * (not moments.certain)
    if not (np.isfinite(levels).all() and np.isfinite(whitened).all()):
        return None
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

    if hurried and Layout.cheapest(term.pieces, rank).work(term.pieces, rank) > _HURRIED_WORK:
        return roughly()

    # Normalised, so that the solver's tolerance is relative to this term at this point.
    base = levels.max()
    scale = max(sizes.max(initial=0), 1e-3 * min(np.ptp(levels), 1.0)) if rank else 1.0
    if term.threshold is not None:
        scale = max(scale, np.ptp(levels) / 100)
    # Raising a level keeps the value an upper one, and this far down it moves it by under 1e-9.
    lowest = -1e9 if term.threshold is None else -np.inf
    gaps = np.maximum((levels - base) / scale, lowest)

    builder = Builder()
    bound, a = builder.variables(), builder.variables(term.pieces)
    q, u = builder.variables(rank), builder.variables(term.pieces, rank)
    builder.add_cost(bound, 1.0)
    damping = 1 / np.maximum(1, -gaps / 100)
    level_rows = builder.rows(Cone.ZERO, -gaps * damping)
    builder.put(level_rows, a, damping)
    if term.threshold is not None:
        move = builder.variables()
        rates = term.levels.matrix[:, [term.threshold]].toarray().ravel()
        builder.put(level_rows, move, -rates * damping)
    shift_rows = builder.rows(Cone.ZERO, -reduced.T / scale)
    builder.put(shift_rows, q)
    builder.put(shift_rows, u, -1.0)
    cones = add_moment_cones(builder, moments, bound, a, q, u)

    solution = run.solve(builder.build(), 1e-9)
    x = solution.x
    if x is None or solution.dual is None or solution.status not in (Status.OPTIMAL, Status.INACCURATE):
        return roughly()
    if term.threshold is not None:
        threshold += float(scale * x[move])
        gaps = gaps + x[move] * rates
    quadratic = x[cones.quadratic[0]] if rank else np.zeros((0, 0))
    value = _value_under(quadratic, x[q], gaps, reduced / scale, moments)
    return Evaluation(
        float(base + scale * value + neglected),
        threshold,
        multipliers,
        slopes,
        np.maximum(builder.dual(solution.dual, level_rows) * damping, 0),
        basis[:, :rank] @ builder.dual(solution.dual, shift_rows).T,
    )


def _value_under(quadratic: Array, linear: Array, levels: Array, slopes: Array, moments: Moments) -> float:
    """The most that s + qᵀζ + ζᵀQζ can be in expectation, with s just high enough to cover every piece.

    Any q and Q ≻ 0 give a true upper value, so a solver's errors cannot spoil it. A little more curvature
    may well pay for itself, by making up for those errors.
    """
    values, vectors = np.linalg.eigh(quadratic)
    curvatures = np.maximum(values, 0) + np.logspace(-15, -4, 23)[:, None]
    covering = (levels + (1 / curvatures) @ np.square(vectors.T @ (slopes - linear[:, None])) / 4).max(axis=1)
    return float(
        (covering + moments.gamma2 * curvatures.sum(axis=1)).min()
        + moments.gamma1**0.5 * np.linalg.norm(linear)
    )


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
