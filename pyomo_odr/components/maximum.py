"""The largest and the smallest of some expressions, which Python's `max` and `min` cannot build."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr import numeric_expr as nodes

from pyomo_odr.components.term import describe, is_numeric
from pyomo_odr.errors import InputError


def maximum(*arguments: Any) -> Any:
    """The largest of the arguments, as a Pyomo expression.

    It may stand wherever a larger value is worse: in a cost, in a minimised objective, or on the lesser
    side of an inequality.

    Args:
        *arguments: Numbers and expressions, or one list, generator or indexed component of them.
    """
    return _extreme("maximum", arguments, max, nodes.NPV_MaxExpression, nodes.MaxExpression)


def minimum(*arguments: Any) -> Any:
    """The smallest of the arguments, as a Pyomo expression.

    It may stand wherever a larger value is better: in a reward, in a maximised objective, or on the greater
    side of an inequality.

    Args:
        *arguments: Numbers and expressions, or one list, generator or indexed component of them.
    """
    return _extreme("minimum", arguments, min, nodes.NPV_MinExpression, nodes.MinExpression)


def _extreme(
    name: str, arguments: tuple[Any, ...], of_numbers: Callable[..., Any], of_params: type, of_variables: type
) -> Any:
    if len(arguments) == 1 and not is_numeric(given := arguments[0]):
        if isinstance(given, IndexedComponent):
            arguments = tuple(given.values())
        elif isinstance(given, Iterable) and not isinstance(given, str | Mapping):
            arguments = tuple(given)
    if not arguments:
        raise InputError(f"odr.{name} got nothing to compare. Give at least one expression.")
    for position, argument in enumerate(arguments):
        if not is_numeric(argument) or (isinstance(argument, Real) and argument != argument):
            raise InputError(
                f"odr.{name}: argument {position} is {describe(argument)}. Give numbers and numeric Pyomo "
                "expressions, or one list of them. It does not work entry by entry."
            )
    symbolic = [argument for argument in arguments if not isinstance(argument, Real)]
    if not symbolic or len(arguments) == 1:
        return of_numbers(arguments)
    variable = any(argument.is_potentially_variable() for argument in symbolic)
    # An infinite number that can never be chosen, as in minimum(x, cap) with no cap, is no piece.
    never = -of_numbers(-float("inf"), float("inf"))
    kept = [float(each) if isinstance(each, Real) else each for each in arguments]
    kept = [each for each in kept if type(each) is not float or each != never]
    return (of_variables if variable else of_params)(kept) if len(kept) > 1 else kept[0]
