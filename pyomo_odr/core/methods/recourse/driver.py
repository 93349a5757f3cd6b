"""Take turns between safe forms and distributions, for as long as either narrows the gap."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.methods.recourse.lower import Lower
from pyomo_odr.core.methods.recourse.rounding import rounded, with_integers_fixed
from pyomo_odr.core.methods.recourse.upper import QUICK, Upper, Way, rungs, seconds_of
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.errors import TooLargeError

_NARROW = 0.005  # a relative gap that a slow form is not started for
_MOST_PRODUCT_ROUNDS, _MOST_ASSIGNMENTS = 10, 4
_FEW_INTEGERS = 6  # so that a search over them is quick, however little it may gain
_OPEN = (
    "The second stage has too many pieces to solve exactly. The decision is safe, and the optimum lies "
    "between the bounds."
)
_MULTISTAGE = (
    "The decision and its rule are safe. The other bound lets later stages see all of xi, so the gap may "
    "stay open even if the rule is optimal."
)
_NO_RULE = (
    "No decision rule keeps the second stage feasible on the whole support, though another policy might. "
    "Bound the support, or give the constraints a slack with a penalty."
)


class SecondStages(Method):
    name = "recourse"

    def cost(self, problem: Problem, run: Run) -> float:
        return 0.0 if any(isinstance(term.loss, Recourse) for term in problem.terms) else math.inf

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        search = _Search(ledger)
        for _ in search.integer() if ledger.problem.integer.any() else search.continuous():
            yield Step(search.dimension)
        if ledger.closed:
            yield Step(search.dimension)
        if ledger.point is None:
            ledger.remark = _NO_RULE
            raise Stop(Ending.NO_BOUND)
        ledger.remark = _MULTISTAGE if search.multistage else _OPEN
        raise Stop(Ending.SETTLED)


class _Search:
    """Each method yields after every program or round, and the loop ends it once the gap has closed."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem, self.run = ledger, ledger.problem, ledger.run
        self.lower = Lower(ledger)
        pricers = {index: cuts.pricer for index, cuts in self.lower.cuts.items()}
        self.upper = Upper(ledger, pricers)
        self.multistage = any(pricer.stage.sees is not None for pricer in pricers.values())
        self.dimension = max(len(pricer.stage.entries) for pricer in pricers.values())
        self._valued: set[bytes] = set()  # choices of the integers

    def continuous(self) -> Iterator[None]:
        problem, lower = self.problem, self.lower
        yield from self._first_point(problem)
        lower.point = self.ledger.point if self.ledger.point is not None else lower.feasible_point(problem)
        if lower.point is None:
            return
        yield from self._rounds(problem)
        yield from self._better_forms(problem)
        if lower.balanced and not self.multistage:
            yield from self._rounds(problem)
            yield from (None for _ in lower.passes(problem, 2))

    def integer(self) -> Iterator[None]:
        """Integers are fixed in turn; all else is as for a continuous problem."""
        problem, lower, ledger = self.problem, self.lower, self.ledger
        relaxed = replace(problem, integer=np.zeros(problem.size, bool))
        lower.point = lower.feasible_point(problem)
        if lower.point is None:
            return
        yield from self._first_point(self._fixed(lower.point), insist=False)
        if ledger.point is None or self.multistage:
            yield from self._integers_of_rule()
        yield from self._rounds(relaxed)
        if (point := self._rounded(lower.point)) is not None:
            yield from self._value_integers(point)
        # The safe form has a best point of its own, and shows what the integers cost.
        value, point = self.upper.relaxed_point(relaxed)
        if (point := self._rounded(point)) is not None and self._is_new(point):
            self.upper.solve(self._fixed(point), self.upper.best)
            yield
        few = problem.integer.sum() <= _FEW_INTEGERS
        if few or (self._is_worth(math.inf) and not ledger.upper - value < lower.little(0.1)):
            yield from self._assignments()
        if ledger.point is not None:
            yield from self._value_integers(ledger.point)

    def _assignments(self) -> Iterator[None]:
        """Let the cuts choose the integers, and then improve the cuts and the safe form at that choice."""
        lower, tried = self.lower, set()
        for _ in range(_MOST_ASSIGNMENTS):
            for point in lower.passes(self.problem, 6, keep_models=True):
                lower.learn_rays(point)
                yield
            assert lower.point is not None
            point, fixed = lower.point, self._fixed(lower.point)
            if fixed.lower.tobytes() in tried:
                return
            tried.add(fixed.lower.tobytes())
            yield from self._rounds(fixed)
            if lower.value < self.ledger.upper:
                yield from self._value_integers(point)

    def _value_integers(self, point: Array) -> Iterator[None]:
        """Every safe form in turn, once for each choice of the integers."""
        if self._is_new(point):
            fixed = self._fixed(point)
            self._valued.add(fixed.lower.tobytes())
            yield from self._first_point(fixed, insist=False)
            yield from self._better_forms(fixed)

    def _is_new(self, point: Array) -> bool:
        return self._fixed(point).lower.tobytes() not in self._valued

    def _rounded(self, point: Array | None) -> Array | None:
        return None if point is None else rounded(self.problem, point, self.lower.cuts.values(), self.run)

    def _fixed(self, point: Array) -> Problem:
        return with_integers_fixed(self.problem, point)

    def _integers_of_rule(self) -> Iterator[None]:
        for ways in rungs({index: ladder.rules for index, ladder in self.upper.ladders.items()}):
            if self.ledger.point is None or seconds_of(ways) < QUICK:
                point = self.upper.search(self.problem, ways).point
                if point is not None:
                    self.upper.solve(self._fixed(point[: self.problem.size]), ways)
                yield

    def _first_point(self, within: Problem, insist: bool = True) -> Iterator[None]:
        """The quickest form that is feasible."""
        ladders, refusal = self.upper.ladders, None
        for ways in rungs({index: ladder.rules for index, ladder in ladders.items()}):
            relaxed = {
                index: ladder.relaxed() if ways[index].seconds > 5 * QUICK else None
                for index, ladder in ladders.items()
            }
            try:
                found = self.upper.solve(
                    within, {index: relaxed[index] or way for index, way in ways.items()}
                )
            except TooLargeError as error:
                refusal = error
                break
            if found or self.ledger.closed:
                yield
                return
        if refusal and insist:
            raise refusal

    def _rounds(self, within: Problem) -> Iterator[None]:
        """Until the last few rounds together gain little."""
        lower, values = self.lower, [-math.inf]
        most = min(proposal.most_rounds for proposal in lower.proposals.values())
        patience, share = (4, 0.005) if lower.balanced else (1, 0.02)
        if self.multistage:  # no distribution can tell what it costs not to see the future
            most, patience, share = min(most, 6), 1, 0.05
        patience *= 1 if self.ledger.point is not None else 3  # they may be about to prove infeasibility
        for _ in range(most):
            lower.round(within)
            values.append(max(values[-1], lower.value))
            yield
            if values[-1] >= self.ledger.upper or (
                len(values) > patience + 1 and not values[-1] - values[-1 - patience] > lower.little(share)
            ):
                return

    def _better_forms(self, within: Problem) -> Iterator[None]:
        upper, ladders, point = self.upper, self.upper.ladders, self.lower.point
        assert point is not None
        start = upper.best or {index: ladder.rules[-1] for index, ladder in ladders.items()}
        try:
            for ways in rungs(
                {index: [start[index], *ladder.better(point)] for index, ladder in ladders.items()}
            )[1:]:
                if self._is_worth(seconds_of(ways)):
                    upper.solve(within, ways)
                    yield
            yield from self._relax(within, upper.best or start)
        except TooLargeError as error:
            self.run.failure = str(error)

    def _relax(self, within: Problem, others: dict[int, Way]) -> Iterator[None]:
        """Add products to the relaxations, until none is broken or they gain little."""
        upper, before = self.upper, math.inf
        for _ in range(_MOST_PRODUCT_ROUNDS):
            relaxed = {index: way for index, ladder in upper.ladders.items() if (way := ladder.relaxed())}
            if not relaxed or not self._is_worth(seconds_of(relaxed)):
                return
            upper.solve(within, others | relaxed)
            yield
            gain, before = before - upper.value, upper.value
            if not upper.more_products or gain < self.lower.little(
                0.1 if seconds_of(relaxed) > QUICK else 0.002
            ):
                break
        if (
            seconds_of(relaxed) < QUICK
            and min(way.tolerance for way in relaxed.values()) > 1e-8
            and not self._is_worth(math.inf)
        ):
            upper.solve(within, others | relaxed, 1e-8)
            yield

    def _is_worth(self, seconds: float) -> bool:
        lower, upper = self.ledger.lower, self.ledger.upper
        return seconds < QUICK or not upper - lower < _NARROW * abs(upper)
