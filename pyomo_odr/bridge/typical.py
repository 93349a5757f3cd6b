"""Guess the size of each variable, for a model that is not read as a whole and may not have been solved."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base import Constraint
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import value
from pyomo.repn.standard_repn import generate_standard_repn

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.reading import has_value
from pyomo_odr.bridge.trees import summands
from pyomo_odr.core.term import Term

# Solvers meet a cone's squares to an absolute tolerance, so entries above 1 are safer than those below.
TYPICAL_ENTRY = 8.0
_LEAST_SHARE = 1e-3  # of the guess, for a point at which the term nearly vanishes


class Typical:
    """From the bounds, and from the linear constraints among `rows`."""

    def __init__(self, rows: list[Any]) -> None:
        self._rows = rows

    @cached_property
    def _shares(self) -> dict[tuple[int, bool], float]:
        """By a variable's id and whether the row is an equality: the least even share of a row's limit."""
        shares: dict[tuple[int, bool], float] = {}
        for row in self._rows:
            if row.ctype is not Constraint or not row.active or row.body.polynomial_degree() != 1:
                continue
            body = generate_standard_repn(row.body, quadratic=False)
            limit = max(
                abs(bound - body.constant) for bound in (row.lb, row.ub, body.constant) if bound is not None
            )
            total = sum(map(abs, body.linear_coefs))
            for variable in body.linear_vars if limit and total else ():
                key = id(variable), row.equality
                shares[key] = min(shares.get(key, math.inf), limit / total)
        return shares

    def size(self, variable: VarData) -> float:
        if (id(variable), True) in self._shares:
            return self._shares[id(variable), True]
        limits = [abs(bound) for bound in variable.bounds if bound]
        limit = min(max(limits, default=math.inf), self._shares.get((id(variable), False), math.inf))
        # A large limit may be loose, so it counts for half of its digits.
        return 1.0 if limit == math.inf else min(limit, math.sqrt(limit))

    def start(self, variable: VarData) -> float:
        """Its value, or else a guess within its bounds."""
        if has_value(variable):
            return float(variable.value)
        low, high = variable.bounds
        return min(
            max(self.size(variable), -math.inf if low is None else low), math.inf if high is None else high
        )

    def unit(self, term: Term, point: Array, variables: list[VarData | None]) -> float:
        """A power of two, in which the term's spread near the point is a small whole number."""
        guess = np.array([0.0 if each is None else self.size(each) for each in variables])
        for rows, count in zip(term.standardised[::-1], (term.ambiguity.size, 1), strict=True):
            at_point, at_guess, at_least = (
                np.sqrt(
                    (rows.matrix**2 @ sizes**2 + rows.constant**2).reshape(-1, count).sum(1).max(initial=0)
                )
                for sizes in (point, guess, _LEAST_SHARE * np.minimum(guess, 1))
            )
            if spread := at_point if at_point > at_least else at_guess:
                return power_of_two(spread / TYPICAL_ENTRY)
        return 1.0


def spread_at(term: Term, point: Array) -> float:
    """The term's spread there, or what a unit step adds to it. Unlike its unit, no offset inflates this."""
    slopes = term.standardised[1]
    squares = slopes(point) ** 2 + (slopes.matrix**2).sum(axis=1)
    return float(np.sqrt(squares.reshape(-1, term.ambiguity.size).sum(axis=1).max(initial=0)))


def addends(expression: Any) -> Iterator[tuple[float, Any]]:
    """Pairs (number, part) whose products add up to it. A part is a variable, data, or not linear."""
    for weight, part in summands(expression):
        for each in part.args if isinstance(part, LinearExpression) else (part,):
            factor, rest = each.args if isinstance(each, MonomialTermExpression) else (1, each)
            yield float(value(weight * factor)), rest


def power_of_two(size: float) -> float:
    """A scale that loses no digits."""
    return 2.0 ** round(math.log2(size))
