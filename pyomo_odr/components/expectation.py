"""The worst-case expectation of a piecewise-linear cost or reward."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.component import ModelComponentFactory

from pyomo_odr.components.base import Declared
from pyomo_odr.components.recourse import declared_recourse
from pyomo_odr.components.term import IndexedTerm, TermData, describe, is_numeric, numeric_entries
from pyomo_odr.errors import InputError


class WorstCaseExpectationData(TermData):
    _listed_as = "pieces"

    def _build(
        self,
        *,
        cost: Any = None,
        reward: Any = None,
        max_of: Any = None,
        min_of: Any = None,
        recourse: Any = None,
    ) -> None:
        arguments = {"cost": cost, "reward": reward, "max_of": max_of, "min_of": min_of}
        given = [name for name, argument in arguments.items() if argument is not None]
        if len(given) != 1:
            raise InputError(
                f"{self._title} needs exactly one of max_of= or cost= (a cost) and min_of= or reward= "
                "(a reward)."
            )
        name = given[0]
        if name in ("cost", "reward") and not is_numeric(arguments[name]):
            raise InputError(
                f"{self._title}: {name} is {describe(arguments[name])}. Give one expression: add the parts "
                f"with sum(), or compare them with odr.{'maximum' if name == 'cost' else 'minimum'}()."
            )
        self._list(numeric_entries(self, name, arguments[name]))
        if name in ("reward", "min_of"):
            self._sign = -1.0
        self._recourse = declared_recourse(self._title, recourse)
        self._offer_value()


@ModelComponentFactory.register("The worst-case expectation of a piecewise-linear cost or reward.")
class WorstCaseExpectation(Declared):
    """The largest expected cost, or the smallest expected reward, over a set. Its value is `.expr`.

    Give one of `cost`, `reward`, `max_of` and `min_of`. One distribution is worst for the whole of it.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        cost: A convex expression. Its parts are affine in the variables and affine in one set's `xi`, and
            are joined by sums, weights, `maximum`, `minimum` and `abs`.
        reward: A concave expression of the same kind.
        max_of: A list of costs, meaning their maximum.
        min_of: A list of rewards, meaning their minimum.
        recourse: Continuous Vars, or Blocks of them, that are chosen after `xi` is seen. Every active
            constraint that holds one belongs to the second stage, and may hold `xi`. For more stages, give
            a ComponentMap from each Var to the entries of `xi` that it may see.
    """

    _ComponentDataClass = WorstCaseExpectationData


class ScalarWorstCaseExpectation(WorstCaseExpectationData, WorstCaseExpectation):
    pass


class IndexedWorstCaseExpectation(WorstCaseExpectation, IndexedTerm):
    pass
