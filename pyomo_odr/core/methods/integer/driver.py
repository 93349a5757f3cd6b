"""Run outer approximation and branching in turn until the gap closes, and say how it ended."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.integer.incumbent import Incumbent
from pyomo_odr.core.methods.integer.master import Master
from pyomo_odr.core.methods.integer.outer import OuterApproximation
from pyomo_odr.core.methods.integer.tree import Tree
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop, ending_of

_INTEGRALITY = 1e-9  # a bound this near a whole number admits it


class Integer(Method):
    name = "integer"

    def cost(self, problem: Problem, run: Run) -> float:
        return 0.0 if problem.integer.any() else math.inf

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        found = solve_integer(ledger.problem, ledger.run)
        ledger.remark = found.message
        if found.ending is Ending.UNBOUNDED:
            ledger.offer_ray()
        if found.point is not None:
            ledger.offer_valued(found.point, [term.witness for term in found.terms])
        ledger.offer_bound(
            found.lower, None, (), [term.distribution for term in found.terms if term.distribution]
        )
        if not ledger.closed:
            raise Stop(found.ending)
        yield from ()


def solve_integer(problem: Problem, run: Run) -> Outcome:
    """Solve the declared problem, ignoring each term's form. It must be scaled.

    Limits and Ctrl-C end in an outcome. An iteration is a batch of nodes, then one MILP.
    """
    lower = np.where(problem.integer, np.ceil(problem.lower - _INTEGRALITY) + 0.0, problem.lower)
    upper = np.where(problem.integer, np.floor(problem.upper + _INTEGRALITY), problem.upper)
    if (lower > upper).any():
        message = "An integer variable has no whole number between its bounds."
        return Outcome(Ending.INFEASIBLE, math.inf, math.inf, message=message)
    incumbent = Incumbent(replace(problem, lower=lower, upper=upper), run)
    try:
        ending = _close_gap(incumbent)
    except (Stop, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return incumbent.outcome(ending)


def _close_gap(incumbent: Incumbent) -> Ending:
    run = incumbent.run
    run.check_limits()
    master = Master(incumbent)
    if master.unbounded:
        return _unbounded_if_feasible(incumbent)
    outer, tree = OuterApproximation(master), Tree(master)
    while not (incumbent.closed or outer.exhausted):
        run.check_limits()
        try:
            tree.grow(_share_of_tree(master, outer))
            if not incumbent.closed:
                outer.step()
        finally:
            incumbent.record()
    return Ending.STALLED


def _share_of_tree(master: Master, outer: OuterApproximation) -> float:
    """The nodes that cost about as much as the outer approximation has so far.

    Neither method is always the faster, so they take turns. Work is counted, not timed: a solve repeats.
    """
    if master.lifted.psd and not master.cut_terms:  # cuts describe these cones poorly
        return 30 + 2 * len(master.visited) + outer.work // 100
    if master.cut_terms:  # a node is a whole search, and a few rounds of cuts often suffice
        return 2 * len(master.visited) + outer.work // 100 - 15
    return 100 + outer.work // 5 if master.curved else 0


def _unbounded_if_feasible(incumbent: Incumbent) -> Ending:
    """The relaxation has an improving ray, which any integer point can follow."""
    run = incumbent.run
    found = solve_integer(
        incumbent.problem.without_objective(), run.nested(max_iterations=run.options.max_iterations)
    )
    if found.ending is Ending.INFEASIBLE:
        incumbent.offer_lower(math.inf)
    return found.ending if found.point is None else Ending.UNBOUNDED
