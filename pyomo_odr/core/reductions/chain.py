"""A reduction, and a chain of them."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from pyomo_odr.backends.program import Array
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem


class Reduction(abc.ABC):
    """A rewrite that keeps the answer, and keeps rows and terms in their places."""

    problem: Problem  # the reduced one
    unit = 1.0  # the objective before, for each unit of the objective after
    row_scales: tuple[Array | float, Array | float] = 1.0, 1.0  # likewise, of equalities and inequalities

    @classmethod
    @abc.abstractmethod
    def apply(cls, problem: Problem) -> Reduction | None:
        """None if there is nothing to do."""

    @abc.abstractmethod
    def restored(self, point: Array) -> Array:
        """A point of the reduced problem, as one of the problem before."""

    def invert(self, outcome: Outcome) -> Outcome:
        return outcome if outcome.point is None else replace(outcome, point=self.restored(outcome.point))


@dataclass(frozen=True, eq=False)
class Chain:
    original: Problem
    links: tuple[Reduction, ...] = ()
    kept: int = 0  # how many of the first links `invert` leaves to the caller

    @classmethod
    def of(cls, problem: Problem | Chain) -> Chain:
        return problem if isinstance(problem, Chain) else cls(problem)

    def checking(self) -> Chain:
        """For a ledger that checks points against the original, but answers in the present units."""
        return replace(self, kept=len(self.links))

    @property
    def problem(self) -> Problem:
        return self.links[-1].problem if self.links else self.original

    def then(self, apply: Callable[[Problem], Reduction | None]) -> Chain:
        link = apply(self.problem)
        return self if link is None else replace(self, links=(*self.links, link))

    @cached_property
    def unit(self) -> float:
        unit = 1.0
        for link in self.links:
            unit *= link.unit
        return unit

    @cached_property
    def row_scales(self) -> tuple[Array | float, Array | float]:
        equalities: Array | float = 1.0
        inequalities: Array | float = 1.0
        for link in self.links:
            equalities, inequalities = equalities * link.row_scales[0], inequalities * link.row_scales[1]
        return equalities, inequalities

    def restored(self, point: Array) -> Array:
        for link in reversed(self.links):
            point = link.restored(point)
        return point

    def invert(self, outcome: Outcome) -> Outcome:
        for link in reversed(self.links[self.kept :]):
            outcome = link.invert(outcome)
        return outcome
