"""Where the terms stand in a model whose other parts may be of any kind.

A rewritten term is a variable above its worst case. That is right only where a larger cost is worse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Block, Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed, value
from pyomo.core.expr.visitor import replace_expressions
from pyomo.gdp import Disjunct

from pyomo_odr.bridge.cones import STRAY_XI
from pyomo_odr.bridge.extract import WRONG_SIDE
from pyomo_odr.bridge.originals import require_current
from pyomo_odr.bridge.stages import Stages
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.trees import as_maximum, find, holds, is_extreme, parts, shown, summands
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.guard import SolveWith_odr_admm, refuse_disjunct
from pyomo_odr.components.rewritten import Rewritten
from pyomo_odr.components.soc import SOCConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.errors import BOUND_THE_TERM, InputError

NOT_A_WEIGHT = (
    "holds {} within '{}', but a term may only be multiplied by a number or a Param. " + BOUND_THE_TERM
)


@dataclass(frozen=True, eq=False)
class Use:
    """A term in a constraint, the objective or the bound of a cone."""

    row: Any
    node: SolveWith_odr_admm
    weight: Any  # by which the term's cost makes the row worse: a number, or an expression of Params

    @property
    def term(self) -> TermData:
        return self.node.block


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The active parts of a model that are not in a second stage."""

    declared: list[DeclaredData]  # our components
    rows: list[Any]  # the constraints and objectives that do not lie directly in one of those

    def uses(self) -> dict[TermData, list[Use]]:
        """Refuse a term on the wrong side, and an entry of xi outside every term."""
        uses: list[Use] = []
        for row in self.rows:
            if holds(row.expr, _is_ours):
                uses += _uses_in(row, f"{row.ctype.__name__} '{row.name}'", *_sides(row))
        for cone in self.declared:
            if isinstance(cone, SOCConstraintData):
                uses += _uses_in(cone, f"{cone._title}: bound", cone.bound, [-1])
                for index, entry in cone.vector.items():
                    uses += _uses_in(cone, f"{cone._title}: vector[{index}]", entry, [1, -1])
        by_term: dict[TermData, list[Use]] = {}
        for use in uses:
            by_term.setdefault(use.term, []).append(use)
        return by_term


def first_stage(model: BlockData, with_forms: bool = False) -> FirstStage:
    """The rows of earlier rewrites count only `with_forms`."""
    declared: list[DeclaredData] = []
    rows: dict[int, Any] = {}
    for block in model.block_data_objects(active=True, descend_into=(Block, Disjunct)):
        require_current(block, model)
        if isinstance(block, DeclaredData):
            refuse_disjunct(block)
            declared.append(block)
        elif with_forms or not isinstance(block, Rewritten):
            own = block.component_data_objects((Constraint, Objective), active=True, descend_into=False)
            rows.update((id(row), row) for row in own)  # by id: a Reference repeats them
    terms = [block for block in declared if isinstance(block, TermData)]
    stages = Stages(terms)
    late = set(terms).difference(stages.take_robust(terms))
    declared = [block for block in declared if block not in late]
    objectives = [row for row in rows.values() if row.ctype is Objective]
    constraints = stages.take_constraints([row for row in rows.values() if row.ctype is Constraint])
    if stages.of:
        held = (each for block in declared if block not in stages.of for each in block._holders())
        leaves = (part for each in (*objectives, *held) for part in parts(each.expr))
        stages.require_first_stage(leaves, model)
    return FirstStage(declared, objectives + constraints)


def name_every_use(uses: dict[TermData, list[Use]]) -> None:
    """A rewrite redirects a term's `.expr`, but `+=` and some transformations leave its bare node."""
    names = {
        id(node): term.expr for term, own in uses.items() for node in (term.expr, *(use.node for use in own))
    }
    for row in {id(use.row): use.row for own in uses.values() for use in own}.values():
        holder = row.bound if isinstance(row, SOCConstraintData) else row
        named = replace_expressions(holder.expr, names, remove_named_expressions=False)
        if named is not holder.expr:
            holder.set_value(named)


def _sides(row: Any) -> tuple[Any, list[int]]:
    if row.ctype is Objective:
        return row.expr, [1 if row.is_minimizing() else -1]
    low, body, high = row.to_bounded_expression()
    return body, [side for side, bound in ((1, high), (-1, low)) if not _is_absent(bound)]


def _uses_in(row: Any, title: str, body: Any, sides: list[int]) -> Iterator[Use]:
    """`side` times the body is to be small."""
    if (entry := find(body, _is_random)) is not None:
        raise InputError(f"{title} {STRAY_XI.format(repr(entry.name))}")
    pending = [(body, side) for side in sides]
    for expression, side in pending:  # which grows by the pieces of each maximum
        net: dict[TermData, tuple[SolveWith_odr_admm, Any]] = {}
        for weight, part in _weighted_parts(expression):
            if _is_term(part):
                before = net.get(part.block, (part, 0))[1]
                net[part.block] = part, before + side * part.block._sign * weight
            elif is_extreme(part) and side * value(weight) * as_maximum(part)[0] >= 0:
                sign, pieces = as_maximum(part)
                pending += [(piece, side * sign * weight) for piece in pieces]
            else:
                name = f"'{find(part, _is_term).block.name}.expr'"
                raise InputError(f"{title} {NOT_A_WEIGHT.format(name, shown(part))}")
        for node, weight in net.values():
            if value(weight) < 0:
                raise InputError(f"{title} {WRONG_SIDE.format(repr(node.block.name + '.expr'))}")
            yield Use(row, node, weight)


def _weighted_parts(expression: Any) -> Iterator[tuple[Any, Any]]:
    """The summands that hold a term. A fixed variable counts as a weight."""
    stack = [(1, expression)]
    while stack:
        outer, whole = stack.pop()
        for inner, part in summands(whole):
            if not holds(part, _is_term):
                continue
            weight = outer * inner
            if part.is_named_expression_type():
                stack.append((weight, part.arg(0)))
            elif isinstance(part, nodes.ProductExpression) and any(map(is_fixed, part.args)):
                factor, rest = sorted(part.args, key=is_fixed, reverse=True)
                stack.append((weight * factor, rest))
            elif isinstance(part, nodes.DivisionExpression) and is_fixed(part.arg(1)):
                stack.append((weight / part.arg(1), part.arg(0)))
            else:
                yield weight, part


def _is_absent(bound: Any) -> bool:
    return bound is None or (type(bound) is float and abs(bound) == float("inf"))


def _is_term(part: Any) -> bool:
    return isinstance(part, SolveWith_odr_admm)


def _is_random(part: Any) -> bool:
    return part.is_variable_type() and Symbols.is_random(part)


def _is_ours(part: Any) -> bool:
    return _is_term(part) or _is_random(part)
