"""Second-order cones that are safe for any maximum of pieces on a moment set.

They restrict the exact form's Y to Σⱼ hⱼvⱼvⱼᵀ, for fixed vectors vⱼ with one entry a piece and h ≥ 0:

    term ≤ maxₖ(aₖ + γ₂ Σⱼ hⱼvⱼₖ²) + √γ₁‖q‖ + Σⱼ ‖wⱼ‖²/(4hⱼ)      where  LᵀZ = Σⱼ wⱼvⱼᵀ + q1ᵀ

That is finite if the vectors span, and exact at a point if they hold the factors of the best Y there.
Entry k of each vector is kept times the root of piece k's share, as in `moment_cones`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.moment_cones import add_moment_cones
from pyomo_odr.core.forms.pieces import Pieces, add_pieces, pieces_at
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import Term, Written

_PARALLEL = 1e-9  # unit vectors whose product is this near 1 are the same
_NEGLIGIBLE = 1e-7  # an entry of a unit vector that is a solver's rounding


@dataclass(frozen=True)
class Frame:
    """What this form and the smooth one share: all of the bound but the parts that hold Y."""

    pieces: Pieces
    factor: Any  # L, without the directions that no slope reaches
    s: Indices
    q: Indices
    norm: Indices  # of q; empty if γ₁ = 0
    total: Indices  # the row of: column − s − √γ₁‖q‖ ≥ 0
    covers: Indices  # the K rows of: share·(s − aₖ) ≥ 0
    splits: Indices  # the K × width rows of: √share·(q − Lᵀzₖ) = 0


def add_frame(builder: Builder, term: Term, columns: Indices) -> Frame:
    pieces, factor = add_pieces(builder, term, columns), _reached_factor(term)
    s, q = builder.variables(), builder.variables(factor.shape[1])
    total = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
    builder.put(total, [columns[term.column], s], [1.0, -1.0])
    norm = builder.variables(int(term.moments.gamma1 > 0))
    if len(norm):
        builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(len(q) + 1)), np.concatenate([norm, q]))
        builder.put(total, norm, -(term.moments.gamma1**0.5))
    covers = builder.rows(Cone.NONNEGATIVE, np.zeros(term.pieces))
    builder.put(covers, s, term.shares)
    builder.put(covers, pieces.levels, -1.0)
    splits = pieces.slopes.projected(factor)
    builder.put(splits, q, np.sqrt(term.shares)[:, None])
    return Frame(pieces, factor, s, q, norm, total, covers, splits)


@dataclass(frozen=True)
class SafeCones(Written):
    pieces: Pieces
    exact: bool

    def witness(self, x: Array) -> Array:
        return self.pieces.multipliers(x)

    def adversary(self, x: Array, dual: Array) -> None:
        """The multipliers describe a member of a larger set, which proves nothing."""


def add_safe_cones(builder: Builder, term: Term, columns: Indices, *given: Array) -> SafeCones:
    """The columns of `given` join a vector for each piece alone. By default, the differences do."""
    frame = add_frame(builder, term, columns)
    for vector in _distinct(np.hstack([np.eye(term.pieces), *(given or [differences(term)])])).T:
        # With p ≥ ‖w‖²/(4h), the cone is (h + p, h − p, w), and its entries are the variables.
        cone = builder.variables(len(frame.q) + 2)
        builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(len(cone))), cone)
        builder.put(frame.total, cone[:2], [-0.5, 0.5])
        used = np.flatnonzero(vector)
        builder.put(frame.covers[used, None], cone[:2], -term.moments.gamma2 / 2 * vector[used, None] ** 2)
        builder.put(frame.splits[used], cone[2:], vector[used, None])
    return SafeCones(frame.pieces, exact=term.pieces == 1)  # one vector then gives every Y


@dataclass(frozen=True, eq=False)
class Curvature:
    """The best Y and q at a point and its support multipliers. They guide a form, and prove nothing."""

    point: Array
    multipliers: Array
    root: Array  # Y = root·rootᵀ; the column that matters most comes first
    mix: Array  # q = LᵀZ·mix


def curvature_at(term: Term, point: Array, multipliers: Array, run: Run) -> Curvature:
    levels, slopes = pieces_at(term, point, multipliers)
    roots = np.sqrt(term.shares)
    _, sizes, right = np.linalg.svd(term.moments.covariance.project(slopes) * roots, full_matrices=False)
    kept = sizes > 1e-8 * sizes[0]
    unknown = Curvature(point, multipliers, np.zeros((term.pieces, 0)), np.zeros(term.pieces))
    if not kept.any():
        return unknown
    reduced = (sizes[kept, None] / sizes[0]) * right[kept]
    gaps = np.maximum(term.shares * (levels - levels.max()) / sizes[0], -1e4)

    builder = Builder()
    bound, a = builder.variables(), builder.variables(term.pieces)
    q, u = builder.variables(len(reduced)), builder.variables(term.pieces, len(reduced))
    builder.add_cost(bound, 1.0)
    builder.put(builder.rows(Cone.ZERO, -gaps), a)
    rows = builder.rows(Cone.ZERO, -reduced.T)
    builder.put(rows, q, roots[:, None])
    builder.put(rows, u, -1.0)
    cones = add_moment_cones(builder, term.moments, bound, a, q, u, shares=term.shares)
    x = run.solve(builder.build(), 1e-9).x
    if x is None:
        return unknown
    if cones.coupling is None:  # Y = UᵀQ⁻¹U/4
        values, vectors = np.linalg.eigh(x[cones.quadratic[0]])
        root = x[u] @ vectors / (2 * np.sqrt(np.maximum(values, 1e-12)))
    else:
        values, vectors = np.linalg.eigh(x[cones.coupling])
        root = vectors * np.sqrt(np.maximum(values, 0))
    # The part of the value that a column carries is its squared length in W.
    carried = np.square(np.linalg.lstsq(root, x[u], rcond=1e-9)[0]).sum(axis=1)
    order = np.argsort(-carried)[: np.count_nonzero(carried > _NEGLIGIBLE * carried.max())]
    mix = np.linalg.lstsq(reduced / roots, x[q], rcond=None)[0]
    return Curvature(point, multipliers, root[:, order] * sizes[0] ** 0.5, mix)


def differences(term: Term) -> Array:
    """Each piece less the next: the vectors to take where nothing is known of the point."""
    alone = np.diag(np.sqrt(term.shares))
    return alone[:, :-1] - alone[:, 1:]


def turned(vectors: Array, angle: float) -> Array:
    """Each vector, turned both ways towards each direction outside their span; none, if those are many.

    The exact form can turn a Y of low rank for free, to first order. Without these, refining may stall.
    """
    pieces, rank = vectors.shape
    if not 0 < rank * (pieces - rank) <= pieces:
        return vectors[:, :0]
    outside = angle * np.linalg.svd(vectors)[0][:, rank:]
    units = vectors / np.linalg.norm(vectors, axis=0)
    return (units[:, :, None] + np.hstack([outside, -outside])[:, None]).reshape(pieces, -1)


def _distinct(vectors: Array) -> Array:
    vectors = vectors[:, vectors.any(axis=0)]
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    vectors[abs(vectors) < _NEGLIGIBLE] = 0.0
    return vectors[:, ~(np.triu(abs(vectors.T @ vectors), 1) > 1 - _PARALLEL).any(axis=0)]


def _reached_factor(term: Term) -> Any:
    """A factor of Σ on the entries of ξ that the pieces or the support hold, with few columns."""
    moments, slopes = term.moments, term.slopes
    reached = ((np.diff(slopes.matrix.indptr) > 0) | (slopes.constant != 0)).reshape(-1, moments.size).any(0)
    reached[moments.support.matrix.indices] = True
    entries = np.flatnonzero(reached)
    rows = moments.covariance.factor[entries]
    rows = rows[:, np.flatnonzero(abs(rows).sum(axis=0))]
    if rows.shape[1] > len(entries) and not sp.issparse(rows):
        rows = np.linalg.qr(rows.T)[1].T
    return sp.csr_array(sp.eye_array(moments.size, format="csc")[:, entries] @ sp.csr_array(rows))
