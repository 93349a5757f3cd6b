"""What proves an upper value of a term with a second stage."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.two_stage import Rule
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.term import Term, Valuation, Written


class SafeForm(Written):
    """A form of a second stage, which can check any solution of the program that it stands in."""

    exact = False

    def witness(self, x: Array) -> Witness:
        return Witness(self, x)

    def adversary(self, x: Array, dual: Array) -> Any:
        return None

    def rule(self, solution: Array) -> Rule | None:
        """What the variables that may not see all of ξ must follow."""
        return None

    @abc.abstractmethod
    def upper_value(self, point: Array, solution: Array, run: Run) -> tuple[float, float] | None:
        """The value that the solution proves at the point, and the CVaR's threshold that goes with it."""


@dataclass(frozen=True, eq=False)
class Witness:
    form: SafeForm
    solution: Array

    def valuation(self, point: Array, run: Run) -> Valuation | None:
        found = self.form.upper_value(point, self.solution, run)
        return None if found is None else Valuation(*found, self)


@dataclass(frozen=True, eq=False)
class ThroughMaxima(SafeForm):
    """Rows, a level, and terms that are maxima of pieces: the term is at most their sum."""

    term: Term
    rows: OwnRows
    price: float  # of a missed row
    level: Affine
    maxima: Sequence[tuple[Term, Written]]

    def upper_value(self, point: Array, solution: Array, run: Run) -> tuple[float, float] | None:
        extended = self.rows.extended(point, solution)
        missed = self.rows.missed(extended)
        if missed is None:
            return None
        value = float(self.level(extended)[0]) + self.price * missed
        own = self.term.threshold
        threshold = 0.0 if own is None or any(term.tail for term, _ in self.maxima) else float(point[own])
        for term, written in self.maxima:
            found = term.upper_value(extended, written.witness(solution), run)
            if found is None:
                return None
            value, threshold = value + found.value, threshold + (found.threshold if term.tail else 0.0)
        return value, threshold
