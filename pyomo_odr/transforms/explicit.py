"""`explicit=True`: an SDP form as real Vars, constraints and cones."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.emit import ConeShape, Listing, emit, emit_definitions, indexed
from pyomo_odr.bridge.reading import read_term
from pyomo_odr.bridge.uses import Use
from pyomo_odr.components.term import TermData
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.directions import completed
from pyomo_odr.core.forms.transformed import WrittenForm, add_form, is_exact, program_size
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.reductions.fixing import alone_at
from pyomo_odr.core.runtime.memory import require_room
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.term import Term
from pyomo_odr.transforms.reformulation import Reformulation
from pyomo_odr.transforms.standing import StandingForm

_BYTES_A_COEFFICIENT = 1000  # its Pyomo objects, and its share of the Vars and of reading them again


class ExplicitForm(StandingForm):
    """An SDP form that a user may edit.

    Attributes:
        directions: The displacements of xi (m × r) that a reduced form keeps; None for an exact one.
    """

    directions: Array | None = None

    @property
    def _remedy(self) -> str:
        return f"Delete '{self.name}' with del_component, and apply {self.transformation} again."


def explicit_form(
    term: TermData, outline: Reformulation, uses: list[Use], watched: dict[Any, Any]
) -> ExplicitForm:
    """Write out the form that `outline` describes, at its present directions."""
    block = ExplicitForm(concrete=True, doc=outline.doc)
    reading = read_term(term, block)
    arrays = outline._formed(term, reading.arrays)
    _require_fit(term, arrays)
    arrays, builder = completed(arrays), Builder()
    written = add_form(builder, arrays, builder.variables(len(reading.variables)))
    listing = Listing(builder.build(), reading.variables, _names(arrays, written))
    variables = emit(block, listing, ConeShape.COMPONENT)
    emit_definitions(block, reading)
    block.transformation, block.exact = outline.transformation, is_exact(arrays)
    block._safe = not outline.form.understates
    if arrays.basis is not None:
        block.directions = np.asarray(arrays.moments.covariance.colour(arrays.basis))
    block._watch(reading, uses, watched)
    block._link(term, variables[arrays.column], 1.0)
    return block


def _require_fit(term: TermData, arrays: Term) -> None:
    assert arrays.form is not None
    size = program_size(alone_at(arrays, np.zeros(arrays.levels.matrix.shape[1])), [arrays])
    what = (
        f"{arrays.form.value} of {term._title} with explicit=True, which has {size.nonzeros:,} coefficients "
        f"and {len(size.cones.psd)} PSD cones of order up to {max(size.cones.psd, default=0)},"
    )
    remedy = "Use dro.compact_sdp or a smaller dimension, leave explicit out, or solve with odr_admm alone."
    new_run(Options()).require_memory(size, what, remedy)
    require_room(size.nonzeros * _BYTES_A_COEFFICIENT, what, remedy)


def _names(arrays: Term, written: WrittenForm) -> dict[str, dict[Any, int]]:
    """A symmetric matrix is listed by its upper triangle."""

    def triangle(columns: Any, *before: int) -> dict[Any, int]:
        return {(*before, i, j): column for (i, j), column in indexed(columns).items() if i <= j}

    cones, pieces = written.cones, written.pieces
    names = {
        "bound": {None: arrays.column},
        "threshold": {} if arrays.threshold is None else {None: arrays.threshold},
        "s": indexed(cones.s),
        "q": indexed(written.q),
        "u": indexed(written.u),
        "multipliers": indexed(pieces.multiplier_columns.reshape(pieces.active.shape)),
        "level": indexed(pieces.levels),
        "slope": dict(
            zip(
                map(tuple, np.argwhere(pieces.slopes.moving).tolist()),
                pieces.slopes.columns.tolist(),
                strict=True,
            )
        ),
    }
    if cones.coupling is not None:
        blocks = (triangle(block, at) for at, block in enumerate(cones.quadratic))
        names.update(Y=triangle(cones.coupling), T={key: at for block in blocks for key, at in block.items()})
    elif cones.quadratic:
        names["Q"] = triangle(cones.quadratic[0])
    return names
