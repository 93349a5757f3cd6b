"""Inequalities that hold with a given probability under every distribution in a moment set."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import EqualityExpression, InequalityExpression, RangedExpression

from pyomo_odr.components.base import Declared
from pyomo_odr.components.term import IndexedTerm, TermData, describe, entries, is_numeric
from pyomo_odr.errors import InputError


class ChanceConstraintData(TermData):
    _dual_sign = 1.0  # -1 for one row with a lower bound, which tightens the row as it grows
    _listed_as = "violations"
    _use_instead = "It is a constraint by itself. For a value, use worst_case(), or a WorstCaseCVaR."

    def _build(self, *, expr: Any, probability: Any = 0.95) -> None:
        rows = [expr] if _is_range(expr) else entries(self, "expr", expr)
        if not rows:
            raise InputError(f"{self._title}: expr is empty. Give an inequality, or return Constraint.Skip.")
        pairs = [
            (low, high)
            for position, row in enumerate(rows)
            for low, high in self._sides(position, row)
            if not _is_absent(low, -math.inf) and not _is_absent(high, math.inf)
        ]
        if len(pairs) == 1 and not is_potentially_variable(pairs[0][0]):
            self._dual_sign = -1.0
        self._list([low - high for low, high in pairs] or [-1.0])  # with no finite side, it always holds
        self._declare_probability("probability", probability)

    def _tail(self) -> float:
        return 1 - self._probability("probability")

    def _violation(self) -> float:
        return self.worst_case().value

    def _restate(self, scale: float, shift: Any) -> None:
        for row in self._listed.values():
            row.set_value(scale * row.expr + shift)

    def _sides(self, position: int, row: Any) -> list[tuple[Any, Any]]:
        """The pairs (low, high) for which the row asks low ≤ high."""
        if row is Constraint.Feasible or row is Constraint.Skip:
            return []
        if row is Constraint.Infeasible:
            return [(1.0, 0.0)]
        if _is_equality(row):
            raise InputError(
                f"{self._title}: row {position} is an equality, which a random quantity cannot be held to. "
                "Give it a range, with pyo.inequality(low, body, high)."
            )
        if _is_range(row):
            return [row[:2], row[1:]]
        if not isinstance(row, InequalityExpression | RangedExpression):
            raise InputError(f"{self._title}: row {position} is {describe(row)}. Give a Pyomo inequality.")
        if any(row.strict) if isinstance(row.strict, tuple) else row.strict:
            raise InputError(f"{self._title}: row {position} is a strict inequality. Use <= or >=.")
        return list(zip(row.args, row.args[1:], strict=False))


def _is_range(row: Any) -> bool:
    """Whether it is Constraint's tuple (low, body, high)."""
    return (
        isinstance(row, tuple)
        and len(row) == 3
        and is_numeric(row[1])
        and all(side is None or is_numeric(side) for side in row)
    )


def _is_equality(row: Any) -> bool:
    """A range between equal ends is one too."""
    if not _is_range(row) and not isinstance(row, RangedExpression):
        return isinstance(row, EqualityExpression)
    low, _, high = row if isinstance(row, tuple) else row.args
    return low == high if isinstance(low, Real) and isinstance(high, Real) else low is high is not None


def _is_absent(side: Any, infinity: float) -> bool:
    return side is None or (isinstance(side, Real) and side == infinity)


@ModelComponentFactory.register("Inequalities that hold with a given worst-case probability.")
class ChanceConstraint(Declared):
    """Requires that the worst-case CVaR of the largest violation is at most 0.

    That is exact for one inequality on a set with no support, and safe otherwise.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        expr: An inequality, or a list of them that must hold jointly. Rows are compared as written, so
            give them like units. `rule=` stands for it.
        probability: The least probability with which they hold. It may be a mutable Param.
    """

    _ComponentDataClass = ChanceConstraintData
    _rule_argument = "expr"


class ScalarChanceConstraint(ChanceConstraintData, ChanceConstraint):
    pass


class IndexedChanceConstraint(ChanceConstraint, IndexedTerm):
    pass
