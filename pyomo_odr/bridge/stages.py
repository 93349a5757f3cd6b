"""Which variables and constraints of a model belong to the second stage of which term."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core.base import Block, Constraint, Expression, Objective
from pyomo.core.base.block import BlockData, TraversalStrategy
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.trees import find, parts
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.recourse import Seen, recourse_variables, require_own
from pyomo_odr.components.rewritten import Rewritten
from pyomo_odr.components.robust import RobustConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.errors import InputError


@dataclass
class Stage:
    """A term's second stage."""

    seen: dict[int, Seen] = field(default_factory=dict)  # what each recourse variable may see, by its id
    constraints: list[ConstraintData] = field(default_factory=list)
    robust: list[RobustConstraintData] = field(default_factory=list)


class Stages:
    """Hands each constraint that holds a recourse variable to the term that owns the variable."""

    def __init__(self, terms: Iterable[TermData]) -> None:
        self.of: dict[TermData, Stage] = {}
        self._owners: dict[int, TermData] = {}  # by the id of a variable
        for term in terms:
            if term._recourse:
                self._add(term)

    def _add(self, term: TermData) -> None:
        stage = self.of[term] = Stage()
        declared = list(recourse_variables(term._recourse))
        require_own(term._title, (variable for variable, _ in declared), term.model())
        for variable, seen in declared:
            owner = self._owners.setdefault(id(variable), term)
            if owner is not term:
                raise InputError(
                    f"'{variable.name}' is a recourse variable of both {owner._title} and {term._title}. "
                    "Each term needs a second stage of its own: copy the variables and their constraints, "
                    "or deactivate one term."
                )
            if not _same(stage.seen.setdefault(id(variable), seen), seen):
                raise InputError(
                    f"{term._title}: recourse names '{variable.name}' twice, with different entries of xi "
                    "to see. Name it once."
                )
        for row in term._retired:
            (stage.robust if isinstance(row, TermData) else stage.constraints).append(row)

    def take_constraints(self, constraints: list[ConstraintData]) -> list[ConstraintData]:
        """Keep those of the second stages, and return the rest."""
        if not self._owners:
            return constraints
        rest: list[ConstraintData] = []
        for constraint in constraints:
            stage = self._stage_of([constraint.expr])
            (rest if stage is None else stage.constraints).append(constraint)
        return rest

    def take_robust(self, terms: list[TermData]) -> list[TermData]:
        """Keep the RobustConstraints that hold a recourse variable, and return the other terms."""
        rest = []
        for term in terms:
            if isinstance(term, RobustConstraintData) and (stage := self._stage_of(term._listed.values())):
                stage.robust.append(term)
            else:
                rest.append(term)
        return rest

    def gather_robust(self, terms: list[TermData]) -> list[TermData]:
        """Let the first RobustConstraint on each set carry the rows of the others, and return the rest."""
        rest: list[TermData] = []
        stages: dict[Any, Stage] = {}  # by set
        for term in terms:
            if isinstance(term, RobustConstraintData) and (used := _one_set(term)) is not None:
                if used in stages:
                    stages[used].robust.append(term)
                    continue
                stages[used] = self.of[term] = Stage()
            rest.append(term)
        return rest

    def _stage_of(self, expressions: Iterable[Any]) -> Stage | None:
        for expression in expressions if self._owners else ():
            variable = find(expression, lambda part: id(part) in self._owners)
            if variable is not None:
                return self.of[self._owners[id(variable)]]
        return None

    def require_first_stage(self, variables: Iterable[VarData | None], model: BlockData) -> None:
        """Refuse a recourse variable among those that were read as chosen in advance."""
        for variable in variables if self._owners else ():
            if variable is not None and id(variable) in self._owners:
                owner = self._owners[id(variable)]
                users = (
                    title
                    for title, expression in self._outside(owner, model)
                    if find(expression, lambda part: part is variable) is not None  # noqa: B023
                )
                raise InputError(
                    f"{next(users, 'The first stage')} uses '{variable.name}', a recourse variable of "
                    f"{owner._title}, which has no value until xi is seen. Only that term, and constraints "
                    "with no other term's recourse, may use it: move its cost into the term, or take it out "
                    "of recourse=."
                )

    def _outside(self, owner: TermData, model: BlockData) -> Iterator[tuple[str, Any]]:
        """The titles and expressions of all that may not use the owner's variables."""
        for objective in model.component_data_objects(Objective, active=True):
            yield f"Objective '{objective.name}'", objective.expr
        for term, stage in self.of.items():
            if term is not owner:
                yield from ((f"Constraint '{row.name}'", row.expr) for row in stage.constraints)
        for block in model.block_data_objects(active=True):
            if isinstance(block, DeclaredData) and block not in (owner, *self.of[owner].robust):
                for expression in block.component_data_objects(Expression, descend_into=False):
                    yield block._title, expression


def stages_around(term: TermData) -> Stages:
    """The second stage of one term, whatever else its model holds."""
    if not term._recourse:
        return Stages([])
    terms: list[TermData] = []
    constraints: dict[int, ConstraintData] = {}  # by id: a Reference repeats them
    order = TraversalStrategy.BreadthFirstSearch  # that of a solve, whose decision rule then fits
    for block in term.model().block_data_objects(active=True, descend_into=Block, descent_order=order):
        if isinstance(block, TermData):
            terms.append(block)
        elif not isinstance(block, DeclaredData | Rewritten):
            own = block.component_data_objects(Constraint, active=True, descend_into=False)
            constraints.update((id(row), row) for row in own)
    stages = Stages(terms if term in terms else [term])
    stages.take_constraints(list(constraints.values()))
    stages.take_robust(terms)
    return stages


def owner_of(constraint: RobustConstraintData) -> TermData | None:
    """The term whose recourse variables it holds, if any."""
    blocks = constraint.model().block_data_objects(active=True, descend_into=Block)
    stages = Stages(block for block in blocks if isinstance(block, TermData))
    stages.take_robust([constraint])
    return next((term for term, stage in stages.of.items() if constraint in stage.robust), None)


def retire_second_stage(term: TermData) -> None:
    """Deactivate the term's second-stage constraints, once a rewrite stands for them. They stay its own."""
    stage = stages_around(term).of.get(term, Stage())
    term._retired = (*stage.constraints, *stage.robust)
    for row in term._retired:
        row.deactivate()


def restore_second_stage(term: TermData) -> None:
    """Undo `retire_second_stage`."""
    for row in term._retired:
        row.activate()
    term._retired = ()


def _one_set(term: TermData) -> BlockData | None:
    """The set whose xi the term holds, unless there are none or several."""
    variables = (part for row in term._listed.values() for part in parts(row) if part.is_variable_type())
    components = {id(variable.parent_component()): variable for variable in variables}
    used = [variable.parent_block() for variable in components.values() if Symbols.is_random(variable)]
    return used[0] if len(used) == 1 else None


def _same(one: Seen, other: Seen) -> bool:
    """Compared by identity, since == on entries of xi builds an expression."""
    if one is None or other is None:
        return one is other
    return one is other or set(map(id, one)) == set(map(id, other))
