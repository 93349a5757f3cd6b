"""The block of a form whose rows are on the model. It raises when read after its data has changed."""

from __future__ import annotations

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Var
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.base.constraint import ScalarConstraint
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import value

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.reading import Reading
from pyomo_odr.bridge.sets import read_set
from pyomo_odr.bridge.snapshot import Note, first_changed, note_of, noted, numbers_of, same_numbers
from pyomo_odr.bridge.stages import Stage, restore_second_stage, retire_second_stage, stages_around
from pyomo_odr.bridge.units import units_of
from pyomo_odr.bridge.uses import Use
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.recourse import recourse_variables
from pyomo_odr.components.rewritten import Rewritten, rewritten
from pyomo_odr.components.term import TermData
from pyomo_odr.errors import InputError, ODRError
from pyomo_odr.transforms.maxima import lift_maxima


class Link(ScalarConstraint):
    """The row that ties a form to its term. Every solver reads it, so this is where changes are noticed."""

    def to_bounded_expression(self, evaluate_bounds: bool = False) -> Any:
        self.parent_block()._require_current()
        return super().to_bounded_expression(evaluate_bounds)

    @property
    def expr(self) -> Any:
        """Persistent solvers read only this of a row that they already hold."""
        self.parent_block()._require_current()
        return self._expr

    def _pprint(self) -> tuple[Any, ...]:
        return [("Active", self.active)], [(None, self._expr)], ("Constraint",), lambda _, row: [row]

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        """Show nothing: a model must print after a change too."""


class Maxima(ScalarBlock):
    """The variables and rows that stand for the maxima and absolute values of a model's own rows."""

    _weights: list[Any]  # each must stay at least 0

    def _require_current(self) -> None:
        for weight in self._weights:
            if value(weight) < 0:
                raise ODRError(
                    f"'{weight}' is negative now, so a maximum that '{self.name}' stands for is no longer "
                    "convex where it is used. Change the weight back, or transform the original model anew."
                )


class StandingForm(Rewritten):
    """The rows of one term, for the data as it was when they were written.

    Attributes:
        unit: The term's `.expr` is this times the Var `value`, and negated for a reward.
    """

    unit = 1.0
    _note: Note
    _set: tuple[Any, list[Any], Any]  # the set, its numbers, and the first form of this block to check them
    _weights: tuple[tuple[Any, str], ...] = ()  # each must stay at least 0; and the name of its row
    _trail: list[Array]  # the last points at which safe cones were written for the term
    _start: float | None = None  # for `value`, which may still belong to the form before

    @property
    def _remedy(self) -> str:
        return f"Apply {self.transformation} again."

    def activate(self) -> None:
        super().activate()
        retire_second_stage(self.parent_block())

    def deactivate(self) -> None:
        super().deactivate()
        restore_second_stage(self.parent_block())

    def _watch(self, reading: Reading, uses: list[Use], watched: dict[Any, Any]) -> None:
        """`watched` is shared by the forms of one transformation, so that a set is checked once a block."""
        term, ambiguity = reading.term, reading.ambiguity
        stage = reading.reader.stages.of.get(term, Stage())
        holders = [holder for block in (term, *stage.robust) for holder in block._holders()]
        recourse = [variable for variable, _ in recourse_variables(term._recourse)]
        self._note = note_of([*holders, *(row.expr for row in stage.constraints)])
        for row in stage.constraints:
            self._note += noted(row, "expr")
        for variable in recourse:
            self._note += noted(variable, "bounds", "fixed")
        key = ambiguity, term.parent_block()
        if key not in watched:
            watched[key] = ambiguity, numbers_of(read_set(ambiguity)), self
        self._set = watched[key]
        self._weights = tuple((use.weight, use.row.name) for use in uses if hasattr(use.weight, "is_fixed"))
        self._idle = not uses
        if (old := rewritten(term)) is not None:  # its uses hold a Var by now, so they were not found again
            self._weights, self._idle = old._weights + self._weights, old._idle and self._idle
            if (fault := self._turned_weight(term)) is not None:
                raise InputError(fault)

    def _link(self, term: DeclaredData, bound: Any, unit: float, shift: Any = 0) -> None:
        """Make `bound`, which is in this unit, the term's value; or keep it at most 0, if it has none."""
        if term.component("expr") is None:
            self.unit, self.link = unit, Link(expr=bound + shift / unit <= 0)
            return
        old = rewritten(term)
        if old is None:
            self.unit, self.value = unit, Var()
            self._stand_in = term._sign * unit * units_of(term.expr) * self.value, self.value
        else:  # other transformations may have copied the old Var into their own rows
            self.unit, self._stand_in = old.unit, old._stand_in
        self.link = Link(expr=self._variable - (unit * bound + shift) / self.unit == 0)
        self._start = None if bound.value is None else unit / self.unit * bound.value

    @property
    def _variable(self) -> VarData:
        return self._stand_in[1]

    def _require_current(self) -> None:
        term = self.parent_block()
        if term is None:  # still being written
            return
        changed = first_changed(self._note)
        if changed is None:
            changed = _new_in_second_stage(term)
        ambiguity, numbers, first = self._set
        if changed is None and (first is self or not _stands(first)):
            changed = None if same_numbers(numbers_of(read_set(ambiguity)), numbers) else ambiguity
        if changed is not None:
            raise ODRError(
                f"'{changed.name}' has changed since {self.transformation} wrote the rows of {term._title}, "
                f"which hold the old numbers. {self._remedy}"
            )
        if (fault := self._turned_weight(term)) is not None:
            raise ODRError(fault)

    def _turned_weight(self, term: DeclaredData) -> str | None:
        for weight, row in self._weights:
            if value(weight) < 0:
                return (
                    f"'{row}' is no longer convex in '{term.name}.expr', whose weight has changed its sign. "
                    "A cost may only be minimised or bounded above, and a reward the opposite."
                )
        return None

    def _substitute(self, holder: Any, successor: Any, expression: Any) -> None:
        """Its entry in the note moves with it, unless that was out of date already."""
        places = [at for at, entry in enumerate(self._note) if entry[0] is holder]
        is_current = first_changed([self._note[at] for at in places]) is None
        successor.set_value(expression)
        for at in places if is_current else ():
            self._note[at] = noted(successor, "expr")[0]


def _new_in_second_stage(term: TermData) -> Any:
    stage = stages_around(term).of.get(term, Stage())
    return next((row for row in (*stage.constraints, *stage.robust) if row.active), None)


def _stands(form: StandingForm) -> bool:
    term = form.parent_block()
    return term is not None and term.parent_block() is not None and term.active and form.active


def attach(owner: DeclaredData, block: Rewritten) -> None:
    """Put the block in its owner's place. This cannot fail."""
    if (old := owner.component("reformulation")) is not None:
        owner.del_component(old)
        if isinstance(block, StandingForm) and block._stand_in and block._variable.parent_block() is old:
            old.del_component(block._variable)
            block.value = block._variable
    owner.reformulation = block
    if isinstance(block, StandingForm) and block._stand_in:
        block._variable.set_value(block._start, skip_validation=True)
    block.activate()


def write_maxima(model: BlockData) -> None:
    block = Maxima(concrete=True)
    block._weights = lift_maxima(model, block)
    if block._weights:
        row = block.above_pieces[1]
        block.link = Link(expr=row.expr)
        row.deactivate()
    if block.component_map():
        model.add_component(unique_component_name(model, "dro_maxima"), block)
