"""Write the convex maxima, minima and absolute values of an ordinary model as variables and rows."""

from __future__ import annotations

from typing import Any

from pyomo.core.base import Block, Constraint, ConstraintList, Objective, VarList
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import AbsExpression, MaxExpression
from pyomo.core.expr.numvalue import is_constant, value
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.core.expr.visitor import replace_expressions

from pyomo_odr.bridge.stages import Stages
from pyomo_odr.bridge.trees import as_maximum, holds, is_data, is_extreme, parts, summands, weighted_sum
from pyomo_odr.bridge.units import bare, units_of
from pyomo_odr.components.guard import Guard
from pyomo_odr.components.term import TermData


def lift_maxima(model: BlockData, block: BlockData) -> list[Any]:
    """Rewrite the model's active rows and objective in place, with new components on `block`.

    A maximum that is not convex where it stands is written with `abs`, which nonlinear solvers read. The
    result lists the weights that hold mutable Params: the rewrite is right only while they keep their signs.
    """
    lifter = _Lifter(block)
    for objective in list(model.component_data_objects(Objective, active=True, descend_into=Block)):
        if holds(objective.expr, is_extreme):
            objective.set_value(lifter.lifted(objective.expr, 1.0 if objective.is_minimizing() else -1.0))
    rows = model.component_data_objects(Constraint, active=True, descend_into=Block)
    rows = [row for row in rows if not isinstance(row, Guard) and holds(row.expr, is_extreme)]
    blocks = model.block_data_objects(active=True, descend_into=Block) if rows else ()
    # In a second stage that was not rewritten, a maximum must follow the outcome, as a new Var would not.
    for row in Stages(each for each in blocks if isinstance(each, TermData)).take_constraints(rows):
        low, body, high = row.to_bounded_expression()
        if (low is None) != (high is None):
            row.set_value((low, lifter.lifted(body, 1.0 if low is None else -1.0), high))
        elif holds(body, _is_unreadable):
            row.set_value(_with_abs(row.expr))
    lifter.write_rows()
    return lifter.weights


class _Lifter:
    def __init__(self, block: BlockData) -> None:
        self.block = block
        self.weights: list[Any] = []
        self._variables: dict[int, tuple[Any, Any]] = {}  # by the node's id: the node, and its variable
        self._pending: list[tuple[Any, Any]] = []  # a variable, and a piece that it must exceed

    def lifted(self, expression: Any, side: float) -> Any:
        """The expression, where `side` times it is to be small."""
        pairs = []
        for weight, part in summands(expression):
            sign, pieces = as_maximum(part) if is_extreme(part) else (0.0, [])
            if sign and side * sign * value(weight) >= 0:
                if not is_constant(weight):
                    self.weights.append(side * sign * weight)
                weight, part = sign * weight * units_of(part), self._variable(part, sign, pieces)
            elif _is_named(part) and holds(part, is_extreme):  # `summands` opens one only once
                weight, part = 1, self.lifted(weight * part, side)
            else:
                part = _with_abs(part)
            pairs.append((weight, part))
        return weighted_sum(pairs)

    def _variable(self, node: Any, sign: float, pieces: list[Any]) -> Any:
        if not self._variables:
            self.block.maxima, self.block.above_pieces = VarList(), ConstraintList()
        if id(node) not in self._variables:
            variable, start = self.block.maxima.add(), value(node, exception=False)
            variable.set_value(None if start is None else sign * start)
            self._variables[id(node)] = node, variable
            self._pending += [(variable, piece) for piece in pieces]
        return self._variables[id(node)][1]

    def write_rows(self) -> None:
        for variable, piece in self._pending:  # which grows as we go
            self.block.above_pieces.add(
                InequalityExpression((bare(self.lifted(piece, 1.0)), variable), False)
            )


def _is_unreadable(part: Any) -> bool:
    """No solver interface or writer of Pyomo takes a maximum or a minimum."""
    return is_extreme(part) and not isinstance(part, AbsExpression)


def _with_abs(expression: Any) -> Any:
    """The same function, by max(a, b) = (a + b + |a − b|)/2."""
    replaced = {}
    for node in filter(_is_unreadable, parts(expression)):
        sign, pieces = 1 if isinstance(node, MaxExpression) else -1, [_with_abs(each) for each in node.args]
        for at in range(0, 2 * len(pieces) - 2, 2):  # in a balanced tree, since each step repeats its two
            pieces.append((pieces[at] + pieces[at + 1] + sign * abs(pieces[at] - pieces[at + 1])) / 2)
        replaced[id(node)] = pieces[-1]
    return replace_expressions(expression, replaced) if replaced else expression


def _is_named(part: Any) -> bool:
    return not is_data(part) and part.is_named_expression_type()
