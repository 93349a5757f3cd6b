"""The upper SDP: the second moment is limited only along a basis B. At B of full rank it is exact."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.moment_cones import MomentCones, add_moment_cones
from pyomo_odr.core.forms.pieces import Pieces, add_pieces
from pyomo_odr.core.problem import Term


@dataclass(frozen=True)
class UpperForm:
    pieces: Pieces
    q: Indices
    u: Indices
    cones: MomentCones
    link_rows: Indices  # K × width, each holding √share·(q − Lᵀzₖ − B·uₖ)


def add_upper_form(
    builder: Builder, term: Term, columns: Indices, basis: Array, factor: Any, active: Mask | None = None
) -> UpperForm:
    """Bound the term's column by the upper SDP at B = `basis`, with q − Lᵀzₖ = B·uₖ for L = `factor`."""
    pieces = add_pieces(builder, term, columns, active)
    q, u = builder.variables(factor.shape[1]), builder.variables(term.pieces, basis.shape[1])
    rows = pieces.slopes.projected(factor)
    builder.put(rows, q, pieces.slopes.roots[:, None])
    for piece_rows, piece_u in zip(rows, u, strict=True):
        builder.add(piece_rows, -basis, piece_u)
    cones = add_moment_cones(
        builder, term.moments, columns[term.column], pieces.levels, q, u, shares=term.shares
    )
    return UpperForm(pieces, q, u, cones, rows)
