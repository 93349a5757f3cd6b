"""Constraints that hold for every outcome."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.expr.numvalue import value

from pyomo_odr.components.base import Declared
from pyomo_odr.components.relations import finite_sides, is_equality, rows_of
from pyomo_odr.components.term import IndexedTerm, TermData, query
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.errors import InputError


class RobustConstraintData(TermData):
    _listed_as = "violations"
    _constrains = True
    _use_instead = "It is a constraint by itself. For its largest violation, use worst_case()."
    _equalities: tuple[int, ...] = ()  # the violations that must be 0; the next is the negative of each

    def _build(self, *, expr: Any) -> None:
        listed: list[Any] = []
        equalities = []
        for position, row in enumerate(rows_of(self, expr)):
            own = [low - high for low, high in finite_sides(self, position, row)]
            if is_equality(row) and len(own) == 2:
                equalities.append(len(listed))
            listed += own
        self._list(listed or [-1.0])  # with no finite side, it always holds
        self._equalities = tuple(equalities)

    def worst_case(self) -> WorstCase:
        """One outcome, and the largest violation there, at the variables' current values.

        `upper` is infinite where that is not proven to be the worst: along an unbounded direction of the
        support, or for a sum of maxima.
        """
        return query("largest_violation")(self)

    def _state(self) -> str:
        return f"Active={self.active}"

    def _violation(self) -> float:
        try:
            return self.worst_case().value
        except InputError:  # as in a second stage, whose variables hold the response to the mean
            return max(value(row) for row in self._listed.values())

    def _restate(self, scale: float, shift: Any) -> None:
        for row in self._listed.values():
            row.set_value(scale * row.expr + shift)
        self._equalities = ()  # shifted, the two sides no longer mirror each other


@ModelComponentFactory.register("Constraints that hold for every outcome in a set's support.")
class RobustConstraint(Declared):
    """Requires that some relations hold for every ξ in the support, and in the range of any covariance.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        expr: An inequality, an equality, or a list of them. `rule=` stands for it.
    """

    _ComponentDataClass = RobustConstraintData
    _rule_argument = "expr"


class ScalarRobustConstraint(RobustConstraintData, RobustConstraint):
    pass


class IndexedRobustConstraint(RobustConstraint, IndexedTerm):
    pass
