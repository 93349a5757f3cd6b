"""Read pieces that are nonlinear in the variables: each nonlinear coefficient becomes a Var of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.core import VarList, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_odr.bridge.maxima import is_uncertain
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.trees import holds, is_extreme
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.recourse import recourse_variables
from pyomo_odr.components.term import TermData

CONSTANT, AFFINE, NONLINEAR = range(3)


@dataclass(frozen=True)
class _Part:
    """A subtree. A random one, which holds `xi` or recourse, is already affine in the other variables."""

    node: Any
    degree: int  # in the variables
    random: bool = False


class Lifter:
    """Declares `block.coefficient`. Each of its members stands for the expression that `lifts` gives it."""

    def __init__(self, term: TermData, block: BlockData) -> None:
        self.lifts: list[tuple[VarData, Any]] = []  # each may use those before it
        self._term, self._block = term, block
        self._recourse = {id(variable) for variable, _ in recourse_variables(term._recourse)}
        self._parts: dict[int, tuple[Any, _Part]] = {}  # by id, so that a shared subtree is lifted once
        self._lifted: dict[int, VarData] = {}

    def __call__(self, expression: Any) -> Any:
        """The same function, affine in the variables. What is not affine in xi is left for a refusal."""
        descend, part = self._enter(None, expression, 0)
        visitor = StreamBasedExpressionVisitor(beforeChild=self._enter, exitNode=self._leave)
        return self._affine(visitor.walk_expression(expression) if descend else part)

    def _is_late(self, part: Any) -> bool:
        return is_uncertain(part) or id(part) in self._recourse

    def _enter(self, parent: Any, node: Any, position: int) -> tuple[bool, Any]:
        if type(node) in native_types or not node.is_potentially_variable():
            return False, _Part(node, CONSTANT)
        if self._is_late(node):
            return False, _Part(node, CONSTANT, True)
        if node.is_variable_type():
            return False, _Part(node, CONSTANT if node.fixed else AFFINE)
        known = self._parts.get(id(node))
        return (True, None) if known is None else (False, known[1])

    def _leave(self, node: Any, parts: list[_Part]) -> _Part:
        if any(part.random for part in parts):
            found = self._random(node, parts)
        else:
            found = _Part(node, _degree(node, [part.degree for part in parts]))
        self._parts[id(node)] = node, found
        return found

    def _random(self, node: Any, parts: list[_Part]) -> _Part:
        if node.is_named_expression_type():
            return parts[0]
        degree = min(max(part.degree for part in parts), AFFINE)
        if isinstance(node, nodes.DivisionExpression) and not parts[1].random and parts[1].degree:
            return self._product(parts[0], self._reciprocal(parts[1].node))
        if isinstance(node, nodes.ProductExpression) and parts[0].random != parts[1].random:
            return self._product(*sorted(parts, key=lambda part: not part.random))
        if isinstance(node, nodes.SumExpression):
            curved = [part.node for part in parts if part.degree == NONLINEAR]
            rest = [part.node for part in parts if part.degree != NONLINEAR]
            if curved:
                rest.append(self._lift(curved[0] if len(curved) == 1 else nodes.SumExpression(curved)))
            return _Part(nodes.SumExpression(rest), degree, True)
        return _Part(node.create_node_with_local_data(tuple(map(self._affine, parts))), degree, True)

    def _reciprocal(self, divisor: Any) -> _Part:
        return self._parts.setdefault(-id(divisor), (divisor, _Part(1 / divisor, NONLINEAR)))[1]

    def _product(self, random: _Part, factor: _Part) -> _Part:
        if not random.degree or not factor.degree:
            product = nodes.ProductExpression((random.node, self._affine(factor)))
            return _Part(product, min(random.degree + factor.degree, AFFINE), True)
        # Both hold variables, so each entry of xi has a product for its coefficient.
        if holds(random.node, lambda part: is_extreme(part) or id(part) in self._recourse):
            return _Part(nodes.ProductExpression((random.node, self._affine(factor))), AFFINE, True)
        symbols = Symbols(self._term)
        found = Walker(symbols).expand([random.node], lambda _: self._term._title)
        if (found.high < 0).any() or found.has_term().any():
            return _Part(random.node, AFFINE, True)  # which the reader refuses, whatever multiplies it
        coefficients: dict[int, list[Any]] = {}
        for low, high, weight in zip(
            *(a.tolist() for a in (found.low, found.high, found.value)), strict=True
        ):
            coefficients.setdefault(low, []).append(weight * symbols.variables[high - 1] if high else weight)
        short = factor.node if factor.node.is_variable_type() else self._lift(factor.node)
        entries = {symbols.codes[id(entry)]: entry for each in symbols.sets for entry in each.xi.values()}
        products = [
            self._lift(quicksum(terms) * short) * entries.get(code, 1) for code, terms in coefficients.items()
        ]
        return _Part(nodes.SumExpression(products), AFFINE, True)

    def _affine(self, part: _Part) -> Any:
        return self._lift(part.node) if part.degree == NONLINEAR else part.node

    def _lift(self, expression: Any) -> VarData:
        if id(expression) not in self._lifted:
            if not self.lifts:
                self._block.coefficient = VarList()
            variable = self._lifted[id(expression)] = self._block.coefficient.add()
            self.lifts.append((variable, expression))
        return self._lifted[id(expression)]


def _degree(node: Any, degrees: list[int]) -> int:
    if not any(degrees):
        return CONSTANT
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression | nodes.NegationExpression):
        return max(degrees)
    if isinstance(node, nodes.ProductExpression):
        return min(sum(degrees), NONLINEAR)
    if isinstance(node, nodes.DivisionExpression) and not degrees[1]:
        return degrees[0]
    return NONLINEAR
