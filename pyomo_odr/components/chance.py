"""Inequalities that hold with a given probability under every distribution in a moment set."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.numvalue import is_potentially_variable

from pyomo_odr.components.base import Declared
from pyomo_odr.components.relations import finite_sides, is_equality, rows_of
from pyomo_odr.components.term import IndexedTerm, TermData
from pyomo_odr.errors import InputError


class ChanceConstraintData(TermData):
    _dual_sign = 1.0  # -1 for one row with a lower bound, which tightens the row as it grows
    _listed_as = "violations"
    _use_instead = "It is a constraint by itself. For a value, use worst_case(), or a WorstCaseCVaR."

    def _build(self, *, expr: Any, probability: Any = 0.95) -> None:
        pairs: list[tuple[Any, Any]] = []
        for position, row in enumerate(rows_of(self, expr)):
            if is_equality(row):
                raise InputError(
                    f"{self._title}: row {position} is an equality, which a random quantity cannot be held "
                    "to. Give it a range, with pyo.inequality(low, body, high), or name the variables that "
                    "follow xi in the recourse= of a term, and write an ordinary Constraint."
                )
            pairs += finite_sides(self, position, row)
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


@ModelComponentFactory.register("Inequalities that hold with a given worst-case probability.")
class ChanceConstraint(Declared):
    """Requires that inequalities hold with some probability, under every distribution in a set.

    It keeps the worst-case CVaR of the largest violation at most 0. That is exact for one inequality on a
    set with no support, and may otherwise ask for more than is needed.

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
