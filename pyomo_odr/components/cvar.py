"""Worst-case conditional value at risk."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_odr.components.base import Declared
from pyomo_odr.components.recourse import declared_recourse
from pyomo_odr.components.term import IndexedTerm, TermData, numeric_entries


class WorstCaseCVaRData(TermData):
    _listed_as = "losses"

    def _build(self, *, loss: Any, level: Any = 0.95, recourse: Any = None) -> None:
        self._list(numeric_entries(self, "loss", loss))
        self._declare_probability("level", level)
        self._recourse = declared_recourse(self._title, recourse)
        self._offer_value()

    def _tail(self) -> float:
        return 1 - self._probability("level")


@ModelComponentFactory.register("The worst-case conditional value at risk of a loss.")
class WorstCaseCVaR(Declared):
    """The largest mean of a loss's worst outcomes (its CVaR) over a set. Its value is `.expr`.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        loss: An expression like the `cost` of a `WorstCaseExpectation`, or a list of them, meaning their
            maximum. `rule=` stands for it.
        level: 0.95 averages the worst 5 % of outcomes. It may be a mutable Param.
        recourse: The variables that are chosen after `xi` is seen, as for a `WorstCaseExpectation`.
    """

    _ComponentDataClass = WorstCaseCVaRData
    _rule_argument = "loss"


class ScalarWorstCaseCVaR(WorstCaseCVaRData, WorstCaseCVaR):
    pass


class IndexedWorstCaseCVaR(WorstCaseCVaR, IndexedTerm):
    pass
