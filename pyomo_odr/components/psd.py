"""A linear matrix inequality on a model's own variables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.expression import Expression
from pyomo.core.expr.numvalue import value

from pyomo_odr.components.base import Declared, DeclaredData
from pyomo_odr.components.term import entries, numeric_entries
from pyomo_odr.errors import InputError


class PSDConstraintData(DeclaredData):
    def _build(self, *, matrix: Any) -> None:
        given = entries(self, "matrix", matrix)
        rows = [numeric_entries(self, f"matrix[{i}]", row) for i, row in enumerate(given)]
        if not rows:
            raise InputError(f"{self._title}: matrix is empty. Give a square nested list.")
        for i, row in enumerate(rows):
            if len(row) != len(rows):
                raise InputError(
                    f"{self._title}: matrix has {len(rows)} rows, but row {i} has length {len(row)}. "
                    "Give a square nested list, with both triangles."
                )
        side = range(len(rows))
        self.matrix = Expression(side, side, initialize={(i, j): rows[i][j] for i in side for j in side})

    def _violation(self) -> float:
        numbers = np.reshape(
            [value(entry) for entry in self.matrix.values()], (math.isqrt(len(self.matrix)), -1)
        )
        return -float(np.linalg.eigvalsh(numbers)[0])

    def _restate(self, scale: float, shift: Any) -> None:
        for (i, j), entry in self.matrix.items():
            entry.set_value(scale * entry.expr - (shift if i == j else 0))


@ModelComponentFactory.register("A positive semidefinite matrix constraint.")
class PSDConstraint(Declared):
    """Requires that a symmetric matrix is positive semidefinite.

    Args:
        *indexes: Index sets, as for any Pyomo component.
        matrix: A symmetric nested list of affine expressions. `rule=` stands for it.
    """

    _ComponentDataClass = PSDConstraintData
    _rule_argument = "matrix"


class ScalarPSDConstraint(PSDConstraintData, PSDConstraint):
    pass


class IndexedPSDConstraint(PSDConstraint):
    pass
