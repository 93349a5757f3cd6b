"""Read the forms in which Pyomo lets a constraint be written."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

from pyomo.core.base.constraint import Constraint
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.term import describe, entries, is_numeric
from pyomo_odr.errors import InputError


def rows_of(owner: DeclaredData, expr: Any) -> list[Any]:
    """The relations in the argument `expr`, which is one or a list of them."""
    rows = [expr] if _is_range(expr) else entries(owner, "expr", expr)
    if not rows:
        raise InputError(f"{owner._title}: expr is empty. Give an inequality, or return Constraint.Skip.")
    return rows


def finite_sides(owner: DeclaredData, position: int, row: Any) -> list[tuple[Any, Any]]:
    """The pairs (low, high) for which the row asks low ≤ high. An equality has one each way."""
    return [
        (low, high)
        for low, high in _sides(owner, position, row)
        if not _is_absent(low, -math.inf) and not _is_absent(high, math.inf)
    ]


def is_equality(row: Any) -> bool:
    """A range between equal ends is one too."""
    if not _is_range(row) and not isinstance(row, RangedExpression):
        return isinstance(row, EqualityExpression)
    low, _, high = row if isinstance(row, tuple) else row.args
    return low == high if isinstance(low, Real) and isinstance(high, Real) else low is high is not None


def _sides(owner: DeclaredData, position: int, row: Any) -> list[tuple[Any, Any]]:
    if row is Constraint.Feasible or row is Constraint.Skip:
        return []
    if row is Constraint.Infeasible:
        return [(1.0, 0.0)]
    if _is_range(row):
        return [row[:2], row[1:]]
    if isinstance(row, EqualityExpression):
        return [row.args, row.args[::-1]]
    if not isinstance(row, InequalityExpression | RangedExpression):
        raise InputError(f"{owner._title}: row {position} is {describe(row)}. Give a Pyomo inequality.")
    if any(row.strict) if isinstance(row.strict, tuple) else row.strict:
        raise InputError(f"{owner._title}: row {position} is a strict inequality. Use <= or >=.")
    return list(zip(row.args, row.args[1:], strict=False))


def _is_range(row: Any) -> bool:
    """Whether it is Constraint's tuple (low, body, high)."""
    return (
        isinstance(row, tuple)
        and len(row) == 3
        and is_numeric(row[1])
        and all(side is None or is_numeric(side) for side in row)
    )


def _is_absent(side: Any, infinity: float) -> bool:
    return side is None or (isinstance(side, Real) and side == infinity)
