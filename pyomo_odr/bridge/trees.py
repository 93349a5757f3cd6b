"""Questions about the shape of a Pyomo expression. Nothing recurses, and a shared part is met once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import native_types

from pyomo_odr.components.guard import OpaqueNode

EXTREMES = (nodes.MaxExpression, nodes.MinExpression, nodes.AbsExpression)


def parts(expression: Any) -> Iterator[Any]:
    """Every node and leaf but plain numbers, those nearest to the root first."""
    queue, seen = [expression], set()
    for node in queue:  # which grows as we go
        if type(node) in native_types:
            continue
        if type(node) is nodes.MonomialTermExpression:  # by far the commonest, and never worth remembering
            queue += node.args
        elif not hasattr(node, "is_expression_type"):
            continue
        elif not node.is_expression_type():
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            yield node
            queue += node.args


def find(expression: Any, wanted: Callable[[Any], Any]) -> Any:
    """The first part that is wanted, or None."""
    return next(filter(wanted, parts(expression)), None)


def holds(expression: Any, wanted: Callable[[Any], Any]) -> bool:
    return find(expression, wanted) is not None


def is_data(node: Any) -> bool:
    """Whether it is a number, a Param or an expression of them."""
    return not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable()


def is_extreme(node: Any) -> bool:
    """Whether it is a maximum, a minimum or an absolute value that may hold variables."""
    return isinstance(node, EXTREMES) and node.is_potentially_variable()


def as_maximum(node: Any) -> tuple[float, list[Any]]:
    """(s, pieces) for which the node is s times the largest of the pieces."""
    if isinstance(node, nodes.MinExpression):
        return -1.0, [-argument for argument in node.args]
    if isinstance(node, nodes.AbsExpression):
        return 1.0, [node.arg(0), -node.arg(0)]
    return 1.0, list(node.args)


def summands(expression: Any) -> Iterator[tuple[Any, Any]]:
    """Pairs (weight, part) whose products add up to the expression. A weight may hold Params.

    A linear sum stays whole, and so does a named Expression when it is met again.
    """
    stack, seen = [(1, expression)], set()
    while stack:
        weight, node = stack.pop()
        if is_data(node) or isinstance(node, nodes.LinearExpression | nodes.MonomialTermExpression):
            yield weight, node
        elif isinstance(node, nodes.SumExpression):
            stack += [(weight, argument) for argument in reversed(node.args)]
        elif isinstance(node, nodes.NegationExpression):
            stack.append((-weight, node.arg(0)))
        elif isinstance(node, nodes.ProductExpression) and _is_weight(node.arg(0)):
            stack.append((weight * node.arg(0), node.arg(1)))
        elif isinstance(node, nodes.ProductExpression) and _is_weight(node.arg(1)):
            stack.append((weight * node.arg(1), node.arg(0)))
        elif isinstance(node, nodes.DivisionExpression) and _is_weight(node.arg(1)):
            stack.append((weight / node.arg(1), node.arg(0)))
        elif node.is_named_expression_type() and node.arg(0) is not None and id(node) not in seen:
            seen.add(id(node))
            stack.append((weight, node.arg(0)))
        else:
            yield weight, node


def _is_weight(node: Any) -> bool:
    """Pyomo takes a named Expression for a possible variable, even if it holds only Params."""
    if is_data(node) or not node.is_expression_type():
        return is_data(node)
    return not holds(node, lambda part: part.is_variable_type() or isinstance(part, OpaqueNode))


def weighted_sum(pairs: list[tuple[Any, Any]]) -> Any:
    return sum(weight * part for weight, part in pairs)


def shown(node: Any) -> str:
    text = str(node)
    return text if len(text) <= 80 else text[:77] + "..."
