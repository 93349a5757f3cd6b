"""Rewrite terms and cones as the Vars and constraints of an ordinary Pyomo model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import ConstraintList, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_odr.bridge.emit import ConeShape, Listing, add_cone, emit, emit_definitions
from pyomo_odr.bridge.reading import Reading, has_value, read_term, value_or_none
from pyomo_odr.bridge.snapshot import noted
from pyomo_odr.bridge.trees import parts, shown
from pyomo_odr.bridge.typical import TYPICAL_ENTRY, Typical, power_of_two
from pyomo_odr.bridge.units import bare
from pyomo_odr.bridge.uses import Use, first_stage, name_every_use
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.guard import disjunct_around
from pyomo_odr.components.psd import PSDConstraintData
from pyomo_odr.components.rewritten import Rewritten, rewritten
from pyomo_odr.components.soc import SOCConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.core.forms.safe_cones import differences
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.plain import (
    cone_program,
    learned_vectors,
    relaxed_program,
    smooth_program,
    started,
    value_range,
)
from pyomo_odr.core.runtime.threads import one_blas_thread
from pyomo_odr.core.sets.moments.ambiguity import needs_psd_cones
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.standing import StandingForm, attach, write_maxima


@dataclass(frozen=True)
class Style:
    name: str
    shape: ConeShape
    free_directions: bool  # whether the solver chooses them, in rows that are not convex
    nonlinear: bool  # whether pieces may be nonlinear in the variables
    driven: bool = False  # whether the caller rescales the objective, and refines the forms in later rounds

    def unit(self, typical: float) -> float:
        """At a cone's apex, a tolerance on its squares admits its root, so such cones get a finer unit.

        But a term's unit is its coefficient in the objective, which a solver must not take for 0.
        """
        if self.shape is not ConeShape.QUADRATIC:
            return typical
        return typical / 8 if self.driven else min(max(typical / 8, SMALL_UNIT), 8 * typical)


SMALL_UNIT = 2.0**-13
SOCP = Style("dro.socp", ConeShape.QUADRATIC, free_directions=False, nonlinear=False)
NLP = Style("dro.nlp", ConeShape.SMOOTH, free_directions=True, nonlinear=True)


@dataclass
class PlainRewrite:
    """One application to a model: all of it happens, or none."""

    model: BlockData
    style: Style
    dimensions: Mapping[TermData, int | None] = field(default_factory=dict)
    shifts: Mapping[TermData, Any] = field(default_factory=dict)  # added to a term's value
    relaxed: Mapping[TermData, list[Distribution]] = field(default_factory=dict)  # these get only cuts
    uses: dict[TermData, list[Use]] = field(default_factory=dict, init=False)
    _guessed: dict[int, tuple[VarData, Any]] = field(default_factory=dict, init=False)  # by id: what it held
    _watched: dict[Any, Any] = field(default_factory=dict, init=False)

    def apply(self, terms: list[TermData], chosen: list[Any] | None = None) -> None:
        """With `chosen`, only the cones among those blocks are rewritten."""
        first = first_stage(self.model)
        declared = first.declared
        early = set(declared)  # a RobustConstraint on recourse variables goes with their term
        chosen = declared if chosen is None else chosen
        for block in chosen:
            if isinstance(block, PSDConstraintData):
                raise InputError(
                    f"{block._title} cannot be rewritten for other solvers, which read no semidefinite "
                    "cone. Solve with odr_admm alone, write a CBF file with odr.write, or deactivate it."
                )
        self.uses, self._typical = first.uses(), Typical(first.rows)
        try:
            with PauseGC(), one_blas_thread():
                blocks: dict[DeclaredData, Rewritten] = {
                    term: self._term_block(term, self.uses.get(term, [])) for term in terms if term in early
                }
                blocks.update(
                    (cone, self._cone_block(cone)) for cone in chosen if isinstance(cone, SOCConstraintData)
                )
        except BaseException:
            self._forget_guesses()
            raise
        if self.style.shape is not ConeShape.SMOOTH:  # only a local solver needs them as its start
            self._forget_guesses()
        for owner, block in blocks.items():
            attach(owner, block)
        name_every_use(self.uses)
        _hide_sets(declared)
        write_maxima(self.model)

    def _forget_guesses(self) -> None:
        for variable, before in self._guessed.values():
            variable.set_value(before, skip_validation=True)

    def _guess(self, variables: list[VarData]) -> None:
        for variable in variables:
            if not has_value(variable):
                self._guessed[id(variable)] = variable, variable.value
                variable.set_value(self._typical.start(variable), skip_validation=True)

    def _term_block(self, term: TermData, uses: list[Use]) -> StandingForm:
        style, old = self.style, rewritten(term)
        block = StandingForm(concrete=True, doc=style.name)
        reading = read_term(term, block)
        arrays, inputs = reading.arrays, reading.inputs
        if reading.lifts and not style.nonlinear:
            raise InputError(
                f"{style.name}: {term._title} is not affine in the variables: it holds "
                f"'{shown(reading.lifts[0][1])}'. Use dro.nlp, or odr_admm with solver='ipopt'."
            )
        self._guess(inputs)
        point = reading.point(self._typical.start)
        unit = style.unit(self._typical.unit(arrays, point, reading.variables))
        block._trail = [] if old is None else [each for each in old._trail[-2:] if len(each) == len(point)]
        if term in self.relaxed:
            plain = relaxed_program(arrays, self.relaxed[term])
        elif style.free_directions and needs_psd_cones(arrays):
            plain = smooth_program(arrays, point, self.dimensions.get(term), unit)
        else:
            vectors = []
            if needs_psd_cones(arrays) and self._guessed.keys().isdisjoint(map(id, inputs)):
                block._trail.append(point)
                vectors = [
                    learned_vectors(arrays, block._trail),
                    *([] if style.driven else [differences(arrays)]),
                ]
            plain = started(cone_program(arrays, *vectors), arrays, point, unit)

        listing = Listing(plain.program, reading.variables, {}, unit, plain.start, plain.products)
        variables = emit(block, listing, style.shape)
        emit_definitions(block, reading)
        block.transformation, block.exact = style.name, plain.exact
        block._watch(reading, uses, self._watched)
        block._link(term, variables[arrays.column], unit, self.shifts.get(term, 0))
        if old is None and any(disjunct_around(use.row) is not None for use in uses):
            _bound_value(block, reading)
        return block

    def _cone_block(self, cone: SOCConstraintData) -> Rewritten:
        """The rows keep the cone's own expressions, so they follow every later change."""
        block = Rewritten(concrete=True, doc=self.style.name)
        block.transformation, block.exact = self.style.name, True
        sides = [cone.bound, *cone.vector.values()]
        self._guess([part for side in sides for part in parts(side) if part.is_variable_type()])
        starts = [value_or_none(side) or 0.0 for side in sides]
        size = abs(starts[0]) if cone.bound.is_fixed() else math.hypot(*starts)
        if size < 1e-9:  # at the apex, or with no room at all
            size = 1.0
        unit = self.style.unit(power_of_two(size / TYPICAL_ENTRY))
        block.entry = Var(range(len(sides)), initialize={at: start / unit for at, start in enumerate(starts)})
        block.entries = ConstraintList()
        bound, *vector = block.entry.values()
        block.entries.add(bound <= bare(cone.bound) / unit)
        for entry, side in zip(vector, cone.vector.values(), strict=True):
            block.entries.add(entry == bare(side) / unit)
        add_cone(block, bound, [(1.0, entry) for entry in vector], self.style.shape)
        return block


def _bound_value(block: StandingForm, reading: Reading) -> None:
    """gdp.hull and gdp.bigm need bounds on each variable of a Disjunct. Ours follow from the model's."""
    lifted = {id(variable): body for variable, body in reading.defined}
    box = np.zeros((len(reading.variables), 2))
    for column, variable in enumerate(reading.variables):
        if variable is not None:
            box[column] = np.array(compute_bounds_on_expr(lifted.get(id(variable), variable)), float)
    cones = cone_program(reading.arrays)
    low, high = value_range(cones, reading.arrays, box[:, 0], box[:, 1], block.unit)
    if math.isfinite(high):
        block._variable.bounds = low / block.unit, high / block.unit
        block._note += [entry for variable in reading.inputs for entry in noted(variable, "bounds")]


def _hide_sets(declared: list[DeclaredData]) -> None:
    """Once no term needs them, their guards and their support rows must not reach a solver."""
    terms = [block for block in declared if isinstance(block, TermData) and block.active]
    forms = [rewritten(term) for term in terms]
    if None in forms:
        return
    sets = {block for block in declared if isinstance(block, AmbiguitySetData)}
    for form in forms:
        assert isinstance(form, StandingForm)
        form._hidden = (form._set[0],)
        sets.add(form._set[0])
    for ambiguity in sets:
        ambiguity.deactivate()
