"""The cones that bound a worst-case expectation, given the pieces' levels a and whitened slopes.

    bound ≥ s + √γ₁‖q‖ + γ₂·tr Q,    [[s − aₖ, uₖᵀ/2], [uₖ/2, Q]] ⪰ 0 for each piece k

or, with the same optimum, [[Y, U_Jᵀ/2], [U_J/2, Q_J]] ⪰ 0 for each block J of the rows of U = [u₁ … u_K],
where Y is K × K with Yₖₖ = s − aₖ, and tr Q is the sum of the tr Q_J.

Row and column k are multiplied by the root of piece k's share, so that a small tail leaves them well scaled.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_odr.backends.packing import packed_entries, packed_position, packed_size
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.sets.moments.data import Moments

ROOT_HALF = 0.5**0.5


class Layout(enum.Enum):
    PER_PIECE = "K cones of order r + 1, as in the paper"
    STACKED = "one cone of order K + |J| for each block J"

    @classmethod
    def cheapest(cls, pieces: int, dimension: int) -> Layout:
        return min(cls, key=lambda layout: layout.work(pieces, dimension))

    def work(self, pieces: int, dimension: int) -> float:
        """An interior-point solver's arithmetic for one factorisation, which is cubic in a cone's rows."""
        rows = [float(packed_size(order)) for order in self.orders(pieces, dimension)]
        # A minimum-degree ordering starts with Q if few cones share it, and that merges them.
        if self is Layout.PER_PIECE and pieces < rows[0]:
            return sum(rows) ** 3
        return sum(count**3 for count in rows)

    def orders(self, pieces: int, dimension: int) -> list[int]:
        if self is Layout.PER_PIECE:
            return [dimension + 1] * pieces
        count = _block_count(pieces, dimension)
        height, taller = divmod(dimension, count)
        return [pieces + height + 1] * taller + [pieces + height] * (count - taller)


def row_blocks(pieces: int, dimension: int) -> list[Indices]:
    return np.array_split(np.arange(dimension), _block_count(pieces, dimension))


def _block_count(pieces: int, dimension: int) -> int:
    """Blocks about as tall as Y: shorter ones make a sparse factorisation merge the cones."""
    return max(1, dimension // max(pieces, 4))


@dataclass(frozen=True)
class MomentCones:
    """Columns of the variables; each matrix is a symmetric array of columns."""

    s: Indices
    quadratic: tuple[Indices, ...]  # Q, or each Q_J
    coupling: Indices | None = None  # Y, when stacked


def add_moment_cones(
    builder: Builder,
    moments: Moments,
    bound: Indices,
    levels: Indices,
    q: Indices,
    u: Indices,
    layout: Layout | None = None,
    shares: Array | float = 1.0,
) -> MomentCones:
    """`levels` holds K of share·a, and `u` K × r of √share·u. The caller ties u to q and the slopes."""
    pieces, dimension = u.shape
    s = builder.variables()
    total = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
    builder.put(total, bound)
    builder.put(total, s, -1.0)
    if moments.gamma1 > 0 and q.size:
        norm = builder.variables(1)
        builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(q.size + 1)), np.concatenate([norm, q]))
        builder.put(total, norm, -(moments.gamma1**0.5))

    if dimension == 0 or moments.gamma2 == 0:
        rows = builder.rows(Cone.NONNEGATIVE, np.zeros(pieces))
        builder.put(rows, s, shares)
        builder.put(rows, levels, -1.0)
        return MomentCones(s, ())
    if (layout or Layout.cheapest(pieces, dimension)) is Layout.PER_PIECE:
        cones = _per_piece(builder, s, levels, u, shares)
    else:
        cones = _stacked(builder, s, levels, u, shares)
    builder.put(total, np.concatenate([block.diagonal() for block in cones.quadratic]), -moments.gamma2)
    return cones


def _per_piece(builder: Builder, s: Indices, levels: Indices, u: Indices, shares: Any) -> MomentCones:
    pieces, dimension = u.shape
    quadratic = _symmetric(builder, 1, dimension)
    if dimension == 1:  # a 2 × 2 cone is a second-order cone, which solvers handle far faster
        rows = builder.rows(Cone.SECOND_ORDER, np.zeros((pieces, 3)))
        builder.put(rows[:, :2].T, s, shares)
        builder.put(rows[:, :2], levels[:, None], -1.0)
        builder.put(rows[:, :2], quadratic.ravel(), [1.0, -1.0])
        builder.put(rows[:, 2], u[:, 0])
    else:
        rows = builder.rows(Cone.PSD, np.zeros((pieces, packed_size(dimension + 1))))
        builder.put(rows[:, 0], s, shares)
        builder.put(rows[:, 0], levels, -1.0)
        builder.put(rows[:, packed_position(0, np.arange(1, dimension + 1))], u, ROOT_HALF)
        _put_symmetric(builder, rows, quadratic, 1)
    return MomentCones(s, (quadratic[0],))


def _stacked(builder: Builder, s: Indices, levels: Indices, u: Indices, shares: Any) -> MomentCones:
    pieces, dimension = u.shape
    coupling = _symmetric(builder, 1, pieces)
    diagonal = builder.rows(Cone.ZERO, np.zeros(pieces))
    builder.put(diagonal, coupling[0].diagonal())
    builder.put(diagonal, levels)
    builder.put(diagonal, s, -shares)
    blocks = row_blocks(pieces, dimension)
    quadratics: list[Indices] = []
    for height in sorted({len(block) for block in blocks}, reverse=True):
        alike = np.array([block for block in blocks if len(block) == height])
        rows = builder.rows(Cone.PSD, np.zeros((len(alike), packed_size(pieces + height))))
        quadratic = _symmetric(builder, len(alike), height)
        _put_symmetric(builder, rows, coupling, 0)
        _put_symmetric(builder, rows, quadratic, pieces)
        corner = packed_position(np.arange(pieces), pieces + np.arange(height)[:, None])
        builder.put(rows[:, corner], u.T[alike], ROOT_HALF)
        quadratics.extend(quadratic)
    return MomentCones(s, tuple(quadratics), coupling[0])


def _symmetric(builder: Builder, count: int, order: int) -> Indices:
    """`count` symmetric matrices of variables."""
    position = packed_position(*np.ogrid[:order, :order])
    return builder.variables(count, packed_size(order))[:, position]


def _put_symmetric(builder: Builder, cones: Indices, matrices: Indices, start: int) -> None:
    """Place one matrix in every cone, or one in each, with its corner at (start, start)."""
    row, column, weight = packed_entries(matrices.shape[1])
    builder.put(cones[:, packed_position(row + start, column + start)], matrices[:, row, column], weight)
