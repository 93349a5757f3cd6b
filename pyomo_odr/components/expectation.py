"""The worst-case expectation of a piecewise-linear cost or reward."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_odr.components.base import Declared
from pyomo_odr.components.term import IndexedTerm, TermData, numeric_entries
from pyomo_odr.errors import InputError


class WorstCaseExpectationData(TermData):
    _listed_as = "pieces"

    def _build(self, *, max_of: Any = None, min_of: Any = None) -> None:
        if (max_of is None) == (min_of is None):
            raise InputError(
                f"{self._title} needs its pieces in exactly one of max_of= (a cost) and min_of= (a reward)."
            )
        if min_of is None:
            self._list(numeric_entries(self, "max_of", max_of))
        else:
            self._list(numeric_entries(self, "min_of", min_of))
            self._sign = -1.0
        self._offer_value()


@ModelComponentFactory.register("The worst-case expectation of a piecewise-linear cost or reward.")
class WorstCaseExpectation(Declared):
    """sup E[max of the pieces], or inf E[min of the pieces], over a moment set. Its value is `.expr`.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        max_of: The pieces of a cost. Each is affine in the variables, and affine in one set's `xi`.
        min_of: The pieces of a reward, in place of `max_of`.
    """

    _ComponentDataClass = WorstCaseExpectationData


class ScalarWorstCaseExpectation(WorstCaseExpectationData, WorstCaseExpectation):
    pass


class IndexedWorstCaseExpectation(WorstCaseExpectation, IndexedTerm):
    pass
