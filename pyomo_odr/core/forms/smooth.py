"""Smooth rows that are safe for any maximum of pieces on a moment set, for a nonlinear solver.

They write the exact form's Y as RRᵀ, where R is K × r, and leave R to the solver:

    term ≤ maxₖ(aₖ + γ₂‖Rₖ‖²) + √γ₁‖q‖ + ‖W‖²/4      where  LᵀZ = WRᵀ + q1ᵀ

Every feasible point is safe, and at r = K the best one is exact. Row k of R is kept times the root of piece
k's share, and R and W times the root of a unit, so that every variable scales with the term's value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.program import Array, ConicProgram
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.forms.safe_cones import Curvature, Frame, add_frame
from pyomo_odr.core.term import Term

_LEAST_COLUMN = 0.03  # of R at the start, beside the largest: a column of zeros is a saddle point


@dataclass(frozen=True, eq=False)
class Products:
    """Entry e adds value[e]·x[first[e]]·x[second[e]] to row[e] of a program."""

    row: Indices
    first: Indices
    second: Indices
    value: Array


@dataclass(frozen=True, eq=False)
class SmoothForm:
    program: ConicProgram  # all that is linear or a cone
    products: Products
    start: Array
    exact: bool


def smooth_form(term: Term, curvature: Curvature, dimension: int | None, unit: float) -> SmoothForm:
    """The form alone, on the term's own columns and then its new ones. It starts at the curvature's point."""
    builder = Builder()
    frame = add_frame(builder, term, builder.variables(len(curvature.point)))
    enough = min(term.pieces - (term.moments.gamma1 == 0), len(frame.q))
    count = enough if dimension is None else min(dimension, enough)
    root, spread = builder.variables(term.pieces, count), builder.variables(len(frame.q), count)
    program = builder.build()
    parts = [
        np.broadcast_arrays(frame.splits[:, :, None], root[:, None], spread[None], 1 / unit),
        np.broadcast_arrays(frame.covers[:, None], root, root, -term.moments.gamma2 / unit),
        np.broadcast_arrays(frame.total, spread, spread, -0.25 / unit),
    ]
    rows, *rest = (np.concatenate([array.ravel() for array in alike]) for alike in zip(*parts, strict=True))
    products = Products(builder.dual(np.arange(builder.height, dtype=float), rows).astype(np.intp), *rest)
    start = np.zeros(builder.width)
    _fill_start(start, term, frame, root, spread, curvature, unit)
    return SmoothForm(program, products, start, count == enough)


def _fill_start(
    x: Array, term: Term, frame: Frame, root: Indices, spread: Indices, curvature: Curvature, unit: float
) -> None:
    """A point that meets every row, if R has columns enough."""
    pieces, shares, moments = frame.pieces, term.shares, term.moments
    levels, slopes = pieces_at(term, curvature.point, curvature.multipliers)
    x[: len(curvature.point)] = curvature.point
    x[pieces.multiplier_columns] = (shares[:, None] * curvature.multipliers)[pieces.active]
    x[pieces.levels] = shares * levels
    x[pieces.slopes.columns] = pieces.slopes.units * slopes.T[pieces.slopes.moving]
    whitened = frame.factor.T @ slopes
    x[frame.q] = q = whitened @ curvature.mix
    x[frame.norm] = np.linalg.norm(q)

    known = curvature.root[:, : root.shape[1]]
    least = _LEAST_COLUMN * max(np.linalg.norm(known, axis=0).max(initial=0), unit**0.5)
    known = known[:, np.linalg.norm(known, axis=0) > least / 10]
    others = np.linalg.svd(known)[0][:, known.shape[1] : root.shape[1]]
    factor = np.hstack([known, least * others])
    along = np.linalg.lstsq(factor, ((q[:, None] - whitened) * -np.sqrt(shares)).T, rcond=None)[0].T
    x[root], x[spread] = factor * unit**0.5, along * unit**0.5
    x[frame.s] = (levels + moments.gamma2 * np.square(factor).sum(axis=1) / shares).max()
    x[term.column] = x[frame.s] + moments.gamma1**0.5 * np.linalg.norm(q) + np.square(along).sum() / 4
