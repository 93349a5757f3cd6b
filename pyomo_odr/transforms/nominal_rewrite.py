"""What dro.from_nominal makes of each constraint, bound and objective, and how that is undone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.core.base import Any as AnyIndex
from pyomo.core.base import Block, Constraint, Expression, Objective, SOSConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_fixed, polynomial_degree, value
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.gdp import Disjunct

from pyomo_odr.bridge.reading import read_term
from pyomo_odr.bridge.snapshot import note_of, noted
from pyomo_odr.bridge.survey import REMEDIES, is_active
from pyomo_odr.bridge.trees import find, holds, parts, summands, weighted_sum
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.chance import ChanceConstraint
from pyomo_odr.components.cvar import WorstCaseCVaR
from pyomo_odr.components.expectation import WorstCaseExpectation
from pyomo_odr.components.guard import SolveWith_odr_admm
from pyomo_odr.components.recourse import declared_recourse, recourse_variables, require_own
from pyomo_odr.components.relations import is_equality
from pyomo_odr.components.rewritten import rewritten
from pyomo_odr.components.robust import RobustConstraint
from pyomo_odr.components.term import is_numeric
from pyomo_odr.data.labels import listed
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.nominal_params import NAME, Substitution, logger


class Rewrite:
    """Builds `model.dro`. If anything is refused, the model is put back as it was."""

    def __init__(
        self, model: BlockData, pairs: list[tuple[Any, Any]], recourse: Any, probability: Any, level: Any
    ) -> None:
        self.model, self.pairs, self.recourse = model, pairs, recourse
        self.probability, self.level = probability, level
        self.params = {id(param) for param, _ in pairs}
        self.entries = set(map(id, pairs[0][1].parent_component().values()))  # of the set's xi
        variables = [variable for variable, _ in recourse_variables(declared_recourse(NAME, recourse))]
        require_own(NAME, variables, model.model())
        self.late = set(map(id, variables))
        self.second_stage: dict[str, Any] = {}  # each of these by the name of its original
        self.first_stage: dict[str, Any] = {}
        self.certain: dict[str, Any] = {}

    def apply(self) -> None:
        model = self.model
        self._refuse_what_cannot_be_rewritten()
        constraints, objective = _own(model, Constraint), self._objective()
        variables = self._variables(constraints, objective)
        model.dro = self.block = block = Block(concrete=True)
        block.became = {}
        block._deactivated, block._bounds, block._originals = [], [], []
        try:
            block.expressions = Expression(AnyIndex)
            self.substitute = Substitution(self.pairs, block.expressions)
            for constraint in constraints:
                self._rewrite_constraint(constraint)
            for variable in variables:
                self._rewrite_bounds(variable)
            self._declare_rows()
            self._rewrite_objective(objective)
            self._require_use()
            self._note_the_rest()
            if self.late:
                read_term(block.objective)  # which refuses a second stage that no solver could take
        except BaseException:
            undo(model)
            raise

    def _is_random(self, part: Any) -> bool:
        return id(part) in self.params or id(part) in self.entries

    def _is_late(self, part: Any) -> bool:
        return id(part) in self.late or self._is_random(part)

    def _objective(self) -> Any:
        objectives = _own(self.model, Objective)
        if len(objectives) > 1:
            first, second = (objective.name for objective in objectives[:2])
            raise InputError(f"{NAME}: objectives '{first}' and '{second}' are both active. Deactivate one.")
        return objectives[0] if objectives else None

    def _variables(self, constraints: list[Any], objective: Any) -> list[Any]:
        """Those with an uncertain bound. One in a deactivated block counts only if it is used."""
        found = {
            id(variable): variable
            for variable in self.model.component_data_objects(Var, descend_into=(Block, Disjunct))
            if holds(variable._lb, self._is_random) or holds(variable._ub, self._is_random)
        }
        idle = {key for key, variable in found.items() if not is_active(variable.parent_block(), self.model)}
        for row in [*constraints, objective]:
            if idle and row is not None:
                idle -= set(map(id, parts(row.expr)))
        return [variable for key, variable in found.items() if key not in idle]

    def _refuse_what_cannot_be_rewritten(self) -> None:
        """Left as it is, each of these would take the nominal value in silence."""
        for component in self.model.component_objects(active=True):
            kind = component.ctype.__name__
            if kind in ("Arc", "Complementarity", "LogicalConstraint") and any(
                member.active for member in component.values()
            ):
                raise InputError(f"{NAME} cannot rewrite the {kind} '{component.name}'. {REMEDIES[kind]}.")
        for title, expression, wanted, remedy in self._other_uses():
            if (part := find(expression, wanted)) is not None:
                raise InputError(f"{NAME}: {title} uses '{part.name}', and cannot be rewritten. {remedy}.")

    def _other_uses(self) -> Iterator[tuple[str, Any, Callable[[Any], bool], str]]:
        for block in self.model.block_data_objects(active=True, descend_into=Block):
            if isinstance(block, DeclaredData):
                remedy = "Write it with the set's xi, or with a copy of the Param for the nominal value"
                for held in block.component_data_objects(Expression, descend_into=False):
                    yield block._title, held, lambda part: id(part) in self.params, remedy
        for disjunct in self.model.component_data_objects(Disjunct, active=True):
            remedy = "Apply 'gdp.bigm' first, with an M that serves every outcome"
            for row in disjunct.component_data_objects(Constraint, True, descend_into=(Block, Disjunct)):
                yield f"Constraint '{row.name}', in a Disjunct,", row.expr, self._is_late, remedy
        for special in self.model.component_data_objects(SOSConstraint, active=True):
            for variable in special.get_variables():
                remedy = "A second stage must be a linear program: take the variable out of recourse="
                yield f"SOSConstraint '{special.name}'", variable, self._is_late, remedy

    def _rewrite_constraint(self, constraint: Any) -> None:
        original = constraint.expr
        row = self.substitute(original)
        late = bool(self.late) and holds(original, lambda part: id(part) in self.late)
        if row is original and (late or not holds(original, self._is_random)):
            self.block.became[constraint.name] = (
                f"part of the {'second' if late else 'first'} stage, unchanged"
            )
            return
        self._place(constraint.name, row, late)
        self._deactivate(constraint)

    def _rewrite_bounds(self, variable: Any) -> None:
        lower, upper = variable._lb, variable._ub
        if holds(lower, self._is_random):
            self.block._bounds.append((variable, "lower", lower))
            variable.setlb(None)
            row = InequalityExpression((self.substitute(lower), variable), False)
            self._place(f"{variable.name}.lb", row, id(variable) in self.late)
        if holds(upper, self._is_random):
            self.block._bounds.append((variable, "upper", upper))
            variable.setub(None)
            row = InequalityExpression((variable, self.substitute(upper)), False)
            self._place(f"{variable.name}.ub", row, id(variable) in self.late)

    def _place(self, name: str, row: Any, late: bool) -> None:
        """Pyomo takes no variable for the end of a range, so a range is split."""
        sides = {name: row}
        if isinstance(row, RangedExpression) and is_equality(row):
            sides = {name: EqualityExpression(row.args[:2])}
        elif isinstance(row, RangedExpression):
            low, body, high = row.args
            pairs = {f"{name}.lower": (low, body), f"{name}.upper": (body, high)}
            sides = {
                key: InequalityExpression(pair, False)
                for key, pair in pairs.items()
                if not any(end is None or (type(end) is float and abs(end) == float("inf")) for end in pair)
            }
        random = {key: side for key, side in sides.items() if late or holds(side, self._is_random)}
        self.certain.update((key, side) for key, side in sides.items() if key not in random)
        if late:
            self.second_stage.update(random)
            self.block.became[name] = "part of the second stage, in dro.second_stage"
        else:
            self.first_stage[name] = list(random.values())

    def _declare_rows(self) -> None:
        block, rows, probability = self.block, self.first_stage, self.probability
        for name, given in ("second_stage", self.second_stage), ("certain", self.certain):
            if given:
                block.add_component(name, Constraint(list(given), rule=given))
        if not rows:
            return
        always = (
            is_numeric(probability) and is_fixed(probability) and value(probability, exception=False) == 1
        )
        equalities = [name for name, sides in rows.items() if any(map(is_equality, sides))]
        if probability is None:
            raise InputError(
                f"{NAME}: these hold an uncertain Param and no recourse variable: {listed(rows, 20)}. Name "
                "the variables that follow the outcome in recourse=, or give probability=1 to hold them for "
                f"every outcome{'' if equalities else ', or a lower one, such as probability=0.95'}."
            )
        if equalities and not always:
            raise InputError(
                f"{NAME}: the equality {listed(equalities)} holds an uncertain Param, and no variable that "
                "can follow it. Name such a variable in recourse=, make the row an inequality, or give "
                "probability=1 to hold it for every outcome."
            )
        if always:
            block._originals += note_of([probability])
            block.robust = component = RobustConstraint(list(rows), rule=lambda _, name: rows[name])
        else:
            block.chance = component = ChanceConstraint(
                list(rows), rule=lambda _, name: rows[name], probability=probability
            )
        component._arguments = None  # no further member can be asked for, and a pickle takes no lambda
        block.became.update((name, f"the {component[name]._title}") for name in rows)

    def _rewrite_objective(self, objective: Any) -> None:
        block = self.block
        original = 0.0 if objective is None else objective.expr
        if not self.late and not holds(original, self._is_random):
            if self.level is not None:
                logger.warning("%s: the objective holds nothing random, so cvar_level has no effect.", NAME)
            return
        minimised = objective is None or objective.is_minimizing()
        inside, outside = self._split(self.substitute(original), minimised)
        if self.level is None:
            side = "cost" if minimised else "reward"
            block.objective = WorstCaseExpectation(**{side: inside}, recourse=self.recourse)
            total = block.objective.expr
        else:
            sign = 1 if minimised else -1
            block.objective = WorstCaseCVaR(loss=sign * inside, level=self.level, recourse=self.recourse)
            total = sign * block.objective.expr
        if objective is not None:
            block.total = Objective(expr=total + outside, sense=objective.sense)
            block.became[objective.name] = f"the {block.objective._title}, in the Objective 'dro.total'"
            block._originals += noted(objective, "sense")
            self._deactivate(objective)

    def _split(self, expression: Any, minimised: bool) -> tuple[Any, Any]:
        """What goes into the term, and what stays beside it: the values of other terms."""
        plain, curved, terms = [], [], []
        for weight, part in summands(expression):
            if holds(part, lambda each: isinstance(each, SolveWith_odr_admm)):
                terms.append((weight, part))
            elif holds(part, self._is_late) or polynomial_degree(part) in (0, 1):
                plain.append((weight, part))
            else:
                curved.append((weight, part))
        if not curved and not terms:
            return expression, 0
        if curved:  # as the maximum of one piece, a convex first-stage cost is read into a column of its own
            plain.append((1, (MaxExpression if minimised else MinExpression)([weighted_sum(curved)])))
        inside, outside = weighted_sum(plain), weighted_sum(terms)
        kept = {id(part) for each in (inside, outside) for part in parts(each)}
        self._note_expressions(part for part in parts(expression) if id(part) not in kept)
        return inside, outside

    def _note_the_rest(self) -> None:
        """What `require_current` needs to notice a later edit."""
        block = self.block
        self._note_expressions(self.substitute.copied)
        rows = block.component_data_objects((Constraint, Objective))
        block._copies = [item for row in rows for item in noted(row, "expr")]
        block._uncertain_params = [param for param, _ in self.pairs]

    def _note_expressions(self, replaced: Iterable[Any]) -> None:
        """A later edit of these would not reach the copies. A term's `.expr` is not the user's to edit."""
        for part in replaced:
            if part.is_named_expression_type() and not isinstance(_block_of(part), DeclaredData):
                self.block._originals += noted(part, "expr")

    def _require_use(self) -> None:
        used = {param.parent_component().name for param, _ in self.pairs if id(param) in self.substitute.used}
        names = dict.fromkeys(param.parent_component().name for param, _ in self.pairs)
        unused = [name for name in names if name not in used]
        complaint = (
            f"{NAME}: no active objective, constraint or bound holds {listed(unused)}. Write them with the "
            "Param itself: value() of it, or another Param initialised from it, is a plain number."
        )
        if not used:
            raise InputError(complaint)
        if unused:
            logger.warning(complaint)

    def _deactivate(self, original: Any) -> None:
        self.block._deactivated.append((original.name, original))
        self.block._originals += noted(original, "expr")
        original.deactivate()


def undo(model: BlockData) -> None:
    """Restore the model to what it was before dro.from_nominal."""
    block = model.dro
    for inner in list(block.block_data_objects(descend_into=Block)):
        if (form := rewritten(inner)) is not None:
            form.deactivate()  # which gives back what it stood for: the set, and the second stage
    for _, original in block._deactivated:
        if original.parent_component() is not None:  # unless it was deleted since
            original.activate()
    for variable, side, bound in block._bounds:
        setattr(variable, side, bound)
    model.del_component(block)


def _block_of(named: Any) -> BlockData | None:
    return named.parent_block() if named.is_component_type() else None


def _own(model: BlockData, ctype: type) -> list[Any]:
    """The user's active constraints or objectives, each once: not the guards, nor the rows of a support."""
    found = {
        id(member): member
        for block in model.block_data_objects(active=True, descend_into=Block)
        if not isinstance(block, DeclaredData)
        for member in block.component_data_objects(ctype, active=True, descend_into=False)
    }
    return list(found.values())
