"""The lower SDP: the worst case over ξ = μ + M·ζ, for M = LB. At M = L it is exact."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.moment_cones import Layout, MomentCones, add_moment_cones
from pyomo_odr.core.forms.pieces import Pieces, add_alike_pieces, add_pieces
from pyomo_odr.core.sets.moments.data import Adversary, Majorant
from pyomo_odr.core.term import Term, Written


@dataclass(frozen=True)
class LowerForm:
    pieces: Pieces
    q: Indices
    u: Indices
    cones: MomentCones
    shift_rows: Indices

    def shifts(self, dual: Array) -> Array:
        """P (r × K): atom k of the worst case is μ + M·pₖ/tₖ."""
        return self.pieces.builder.dual(dual, self.shift_rows).T * self.pieces.slopes.roots

    def add_proximal(self, metric: Array, centre: Array) -> None:
        """Draw the slopes Z towards a centre; both arguments are m × K."""
        self.pieces.slopes.add_proximal(metric.T, centre.T)


def add_lower_form(
    builder: Builder,
    term: Term,
    columns: Indices,
    factor: Any,
    active: Mask | None = None,
    layout: Layout | None = None,
) -> LowerForm:
    """Bound the term's column by the lower SDP at M = `factor`, with uₖ = q − Mᵀzₖ."""
    pieces = add_pieces(builder, term, columns, active)
    q, u = builder.variables(factor.shape[1]), builder.variables(term.pieces, factor.shape[1])
    rows = pieces.slopes.projected(factor)
    builder.put(rows, q, pieces.slopes.roots[:, None])
    builder.put(rows, u, -1.0)
    cones = add_moment_cones(
        builder, term.moments, columns[term.column], pieces.levels, q, u, layout, term.shares
    )
    return LowerForm(pieces, q, u, cones, rows)


@dataclass(frozen=True)
class CommonSlopeForm:
    """The same bound when zₖ = αₖ·w: only ‖Mᵀw‖ matters, so one second-order cone carries all of M."""

    pieces: Pieces
    multiples: Array
    direction_rows: Indices
    shift_rows: Indices

    def shifts(self, dual: Array) -> Array:
        direction = self.pieces.builder.dual(dual, self.direction_rows)
        lengths = self.pieces.builder.dual(dual, self.shift_rows) * np.sqrt(self.pieces.shares)
        norm = max(float(self.multiples @ lengths), float(np.linalg.norm(direction)), 1e-300)
        return np.outer(direction, lengths) / norm

    def add_proximal(self, metric: Array, centre: Array) -> None:
        weight = metric @ self.multiples**2
        self.pieces.slopes.add_proximal(
            weight[None], ((metric * centre) @ self.multiples / np.maximum(weight, 1e-300))[None]
        )


def add_smallest_lower_form(
    builder: Builder, term: Term, columns: Indices, factor: Any, active: Mask
) -> LowerForm | CommonSlopeForm:
    """The lower SDP in whichever shape solves fastest."""
    if active.any() or term.common_slope is None or (factor.shape[1] == 0 and term.pieces <= 2):
        return add_lower_form(builder, term, columns, factor, active)
    multiples = term.common_slope[1]
    pieces = add_alike_pieces(builder, term, columns)
    norm_and_vector = builder.variables(factor.shape[1] + 1)
    builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(len(norm_and_vector))), norm_and_vector)
    direction_rows = pieces.slopes.projected(factor)[0]
    builder.put(direction_rows, norm_and_vector[1:])
    q, u = builder.variables(1), builder.variables(term.pieces, 1)
    rows = builder.rows(Cone.ZERO, np.zeros(term.pieces))
    builder.put(rows, q, np.sqrt(term.shares))
    builder.put(rows, u[:, 0], -1.0)
    builder.put(rows, norm_and_vector[0], -multiples * np.sqrt(term.shares))
    add_moment_cones(
        builder, term.moments, columns[term.column], pieces.levels, q, u, Layout.PER_PIECE, term.shares
    )
    return CommonSlopeForm(pieces, multiples, direction_rows, rows)


def factor_along(term: Term, basis: Array | None) -> Any:
    """M = LB, where a basis of None stands for the whole space."""
    covariance = term.moments.covariance
    if term.moments.certain:
        return np.zeros((covariance.size, 0))
    return covariance.factor if basis is None else covariance.colour(basis)


@dataclass(frozen=True)
class ExactForm(Written):
    form: LowerForm | CommonSlopeForm
    width: int

    def witness(self, x: Array) -> Array | Majorant:
        form, multipliers = self.form, self.form.pieces.multipliers(x)
        if isinstance(form, LowerForm) and form.cones.coupling is None and form.cones.quadratic:
            return Majorant(multipliers, x[form.q], x[form.cones.quadratic[0]])
        return multipliers

    def adversary(self, x: Array, dual: Array) -> Adversary:
        shifts = self.form.shifts(dual)
        return Adversary(
            self.form.pieces.weights(dual), np.pad(shifts, ((0, self.width - len(shifts)), (0, 0)))
        )


def add_exact_form(builder: Builder, term: Term, columns: Indices) -> ExactForm:
    every_row = np.ones((term.pieces, len(term.moments.support)), bool)
    form = add_smallest_lower_form(builder, term, columns, factor_along(term, None), every_row)
    return ExactForm(form, term.moments.covariance.width)


def is_norm(term: Term) -> bool:
    """Whether its slopes matter through one norm alone."""
    return not len(term.moments.support) and term.common_slope is not None
