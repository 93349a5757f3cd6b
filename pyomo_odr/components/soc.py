"""A second-order cone constraint on a model's own variables."""

from __future__ import annotations

import math
from typing import Any

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.expression import Expression
from pyomo.core.expr.numvalue import value

from pyomo_odr.components.base import Declared, DeclaredData
from pyomo_odr.components.term import describe, is_numeric, numeric_entries
from pyomo_odr.errors import InputError


class SOCConstraintData(DeclaredData):
    def _build(self, *, vector: Any, bound: Any) -> None:
        found = numeric_entries(self, "vector", vector)
        if not is_numeric(bound):
            raise InputError(f"{self._title}: bound is {describe(bound)}. Give one affine expression.")
        self.vector = Expression(range(len(found)), initialize=dict(enumerate(found)))
        self.bound = Expression(expr=bound)

    def _violation(self) -> float:
        return math.hypot(*map(value, self.vector.values())) - value(self.bound)

    def _restate(self, scale: float, shift: Any) -> None:
        for entry in self.vector.values():
            entry.set_value(scale * entry.expr)
        self.bound.set_value(scale * self.bound.expr - shift)


@ModelComponentFactory.register("A second-order cone constraint.")
class SOCConstraint(Declared):
    """Requires that the Euclidean norm of `vector` is at most `bound`.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        vector: A list of affine expressions, or an indexed Var.
        bound: An affine expression.
    """

    _ComponentDataClass = SOCConstraintData


class ScalarSOCConstraint(SOCConstraintData, SOCConstraint):
    pass


class IndexedSOCConstraint(SOCConstraint):
    pass
