"""A term's pieces once the support is dualised with multipliers λₖ ≥ 0.

aₖ = pieceₖ(v, μ) + λₖ·slack        zₖ = slopeₖ(v) − supportᵀλₖ

A CVaR's pieces grow with 1/ε. So the variables for aₖ, zₖ and λₖ hold them times the piece's share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.problem import Term


def pieces_at(term: Term, point: Array, multipliers: Array) -> tuple[Array, Array]:
    """The levels a (K) and slopes Z (m × K) at a point and K × rows multipliers."""
    support = term.moments.support
    levels = term.nominal(point) + multipliers @ support.slack
    return levels, term.slopes_at(point) - support.matrix.T @ multipliers.T


def activate_violated(term: Term, active: Mask, weights: Array, displacements: Array) -> bool:
    """Mark the support rows that a worst case breaks, given its t and LP. Return whether any is new."""
    support, tolerance = term.moments.support, 1e-9 * term.shares[:, None]
    allowance = np.outer(weights, support.slack)
    excess = (support.matrix @ displacements).T - allowance
    violated = ((excess > tolerance) & ~active).any(1, keepdims=True)
    # Rows that are nearly tight join too: each round costs a solve.
    active |= (excess > tolerance - 0.3 * allowance) & violated
    return bool(violated.any())


def dualised(term: Term, active: Mask) -> tuple[Affine, Affine]:
    """The maps to a and to the stacked zₖ from (v, the multipliers that `active` marks)."""
    support, size = term.moments.support, term.moments.size
    piece, row = np.nonzero(active)
    if not len(row):
        return term.nominal, term.slopes
    multiplier, entry, value = entries_of(support.matrix[row])
    return (
        _with_columns(term.nominal, len(row), piece, np.arange(len(row)), support.slack[row]),
        _with_columns(term.slopes, len(row), piece[multiplier] * size + entry, multiplier, -value),
    )


def _with_columns(rows: Affine, count: int, row: Indices, column: Indices, value: Array) -> Affine:
    """The rows over so many more columns, which hold these entries."""
    width, (old_row, old_column, old_value) = rows.matrix.shape[1], entries_of(rows.matrix)
    row = np.concatenate([old_row, row])
    order = np.argsort(row, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(row, minlength=len(rows))))
    layout = np.append(old_value, value)[order], np.append(old_column, width + column)[order], starts
    return Affine(sp.csr_array(layout, (len(rows), width + count)), rows.constant)


@dataclass(frozen=True)
class Slopes:
    """Stacked slope vectors. An entry that can move has a variable, in standard deviations of ξ."""

    builder: Builder
    constant: Array  # vectors × m, and 0 where the entry moves
    moving: Mask  # vectors × m
    columns: Indices
    units: Array  # each variable is its entry times this
    roots: Array  # the square root of each vector's share

    def projected(self, factor: Any) -> Indices:
        """Equality rows (vectors × r) that hold −root·factorᵀz; the caller adds what that equals."""
        rows = self.builder.rows(Cone.ZERO, -(factor.T @ self.constant.T * self.roots).T)
        vector, entry = np.nonzero(self.moving)
        if len(entry):
            at, direction, value = entries_of(factor[entry])
            weights = self.roots[vector] / self.units
            self.builder.put(rows[vector[at], direction], self.columns[at], -value * weights[at])
        return rows

    def add_proximal(self, metric: Array, centre: Array) -> None:
        """Add ½ Σ metric·(z − centre)², less a constant, to the objective; both are vectors × m."""
        weight = metric[self.moving] / self.units**2
        self.builder.add_hessian(sp.diags_array(weight), self.columns)
        self.builder.add_cost(self.columns, -weight * self.units * centre[self.moving])


def add_slopes(builder: Builder, slopes: Affine, columns: Indices, deviation: Array, shares: Array) -> Slopes:
    moving = (np.diff(slopes.matrix.indptr) > 0).reshape(-1, len(deviation)) & (deviation > 0)
    entries = np.flatnonzero(moving)
    variables = builder.variables(len(entries))
    units = np.outer(shares, deviation)[moving]
    builder.put(builder.constrain(Cone.ZERO, slopes[entries].scaled(units), columns), variables, -1.0)
    constant = np.where(moving, 0.0, slopes.constant.reshape(moving.shape))
    return Slopes(builder, constant, moving, variables, units, np.sqrt(shares))


@dataclass(frozen=True)
class Pieces:
    builder: Builder
    levels: Indices  # the columns of a
    slopes: Slopes
    active: Mask
    multiplier_columns: Indices
    level_rows: Indices
    shares: Array

    def multipliers(self, x: Array) -> Array:
        """λ, K × rows."""
        multipliers = np.zeros(self.active.shape)
        multipliers[self.active] = np.maximum(x[self.multiplier_columns], 0)
        return multipliers / self.shares[:, None]

    def weights(self, dual: Array) -> Array:
        """The pieces' probabilities t, times the term's own multiplier."""
        return np.maximum(self.builder.dual(dual, self.level_rows), 0) * self.shares


def add_pieces(builder: Builder, term: Term, columns: Indices, active: Mask | None = None) -> Pieces:
    """Add λ for the support rows that are `active` (default: all), a and z."""
    if active is None:
        active = np.ones((term.pieces, len(term.moments.support)), bool)
    multipliers = builder.nonnegative(int(active.sum()))
    inputs = np.concatenate([columns, multipliers])
    shares = term.shares
    units = np.concatenate([np.ones(len(columns)), 1 / shares[np.nonzero(active)[0]]])
    level_map, slope_map = (rows.scaled(1.0, units) for rows in dualised(term, active))
    levels, level_rows = _add_levels(builder, level_map.scaled(shares), inputs)
    slopes = add_slopes(builder, slope_map, inputs, term.ambiguity.deviation, shares)
    return Pieces(builder, levels, slopes, active, multipliers, level_rows, shares)


def add_alike_pieces(builder: Builder, term: Term, columns: Indices) -> Pieces:
    """The same without λ, for slopes αₖ·w: `slopes` is w alone, and all levels share the variable μᵀw."""
    assert term.common_slope is not None
    (common, multiples), moments = term.common_slope, term.moments
    at_mean = Affine(
        sp.csr_array((common.matrix.T @ moments.mean)[None]), common.constant[None] @ moments.mean
    )
    levels, level_rows = _add_levels(builder, term.levels.scaled(term.shares), columns)
    builder.put(level_rows, _add_levels(builder, at_mean, columns)[0], -multiples * term.shares)
    slopes = add_slopes(builder, common, columns, term.ambiguity.deviation, np.ones(1))
    inactive = np.zeros((term.pieces, len(moments.support)), bool)
    return Pieces(builder, levels, slopes, inactive, builder.variables(0), level_rows, term.shares)


def _add_levels(builder: Builder, values: Affine, columns: Indices) -> tuple[Indices, Indices]:
    """Variables that equal the values, and the rows that say so."""
    variables = builder.variables(len(values))
    rows = builder.constrain(Cone.ZERO, values.scaled(-1.0), columns)
    builder.put(rows, variables)
    return variables, rows
