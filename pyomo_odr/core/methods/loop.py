"""The one loop: run the methods that accept a problem, cheapest first, until the ledger's gap closes."""

from __future__ import annotations

import abc
import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.fixing import Fixing
from pyomo_odr.core.runtime.run import Run, Stop, ending_of
from pyomo_odr.errors import TooLargeError

_COSTLY = 30.0  # seconds that are not worth spending on a seventh digit


class Step(NamedTuple):
    """An iteration. `cost` counts against its method, which yields to another once that looks cheaper."""

    dimension: int = 0
    cost: float = 0.0


class Method(abc.ABC):
    name: str

    @abc.abstractmethod
    def cost(self, problem: Problem, run: Run) -> float:
        """Estimated seconds, from sizes alone so that a solve repeats. Infinity declines the problem."""

    @abc.abstractmethod
    def steps(self, ledger: Ledger) -> Iterator[Step]:
        """Offer evidence to the ledger, and yield after each iteration. End when there is no more to gain."""


def search(problem: Problem | Chain, run: Run) -> Outcome:
    """Solve a scaled problem as declared, whatever its terms' forms. Limits and Ctrl-C end in an outcome."""
    ledger = Ledger(Chain.of(problem).then(Fixing.apply), run)
    try:
        _close_gap(ledger)
    except (Stop, KeyboardInterrupt) as stop:
        return ledger.outcome(ending_of(stop))
    return ledger.outcome(Ending.STALLED)


def stop_at_limit(outcome: Outcome) -> Outcome:
    """Pass a subproblem's outcome on, unless the time or the user ended it."""
    if outcome.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
        raise Stop(outcome.ending)
    return outcome


def _close_gap(ledger: Ledger) -> None:
    run, refusal = ledger.run, None
    costs = (
        (method.cost(ledger.problem, run), place, method) for place, method in enumerate(run.options.methods)
    )
    queue = sorted((cost, place, method.steps(ledger)) for cost, place, method in costs if cost < math.inf)
    begun = set()
    while queue and not ledger.closed:
        cost, place, steps = heapq.heappop(queue)
        if place not in begun and cost > _COSTLY and ledger.upper - ledger.lower < 1e-6 * abs(ledger.lower):
            continue
        begun.add(place)
        run.check_limits()
        try:
            step = next(steps, None)
        except TooLargeError as error:
            step, refusal, run.failure = None, refusal or error, str(error)
        if step is not None:
            run.record(*ledger.bounds, step.dimension)
            heapq.heappush(queue, (cost + step.cost, place, steps))
    if refusal and not (run.history or ledger.closed):  # any bounds at all are worth more than an error
        raise refusal
