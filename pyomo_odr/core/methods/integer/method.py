"""Branch and bound and outer approximation, in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.integer.master import Master, is_integral
from pyomo_odr.core.methods.integer.outer import OuterApproximation
from pyomo_odr.core.methods.integer.tree import Tree
from pyomo_odr.core.methods.loop import Method, Step, search
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop

_BATCH = 200  # nodes in an iteration
_NO_BOUND = "No bound was found, and the model may be unbounded. Give its variables finite bounds."


class Integer(Method):
    """An iteration is the search for a first point, or a batch of nodes and then, if it is due, one MILP."""

    name = "integer"

    def cost(self, problem: Problem, run: Run) -> float:
        complete = all(term.loss.complete for term in problem.terms)
        return 0.0 if complete and problem.integer.any() else math.inf

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        master = Master(ledger)
        if master.unbounded:
            return _offer_ray_if_feasible(ledger)
        outer, tree = OuterApproximation(master), Tree(master)
        _visit_start(master)
        if ledger.point is None and not ledger.closed and master.curved and not master.cut_terms:
            tree.dive()
        if ledger.point is not None or ledger.closed:
            yield Step(master.dimension)
        while not outer.exhausted:
            nodes = _share_of_tree(master, outer)
            tree.grow(min(nodes, tree.solved + _BATCH))
            if not (ledger.closed or tree.is_short_of(nodes)):
                outer.step()
            yield Step(master.dimension)
        if ledger.lower == -math.inf:
            ledger.remark = ledger.remark or _NO_BOUND


def _visit_start(master: Master) -> None:
    """The variables' present values, or the last solve's, may be a good first point."""
    problem, integer = master.problem, master.problem.integer
    if problem.start is not None and is_integral(problem.start[integer]):
        master.visit(np.clip(np.round(problem.start), problem.lower, problem.upper)[integer])


def _share_of_tree(master: Master, outer: OuterApproximation) -> float:
    """The nodes that cost about as much as the outer approximation has so far.

    Neither method is always the faster, so they take turns. Work is counted, not timed: a solve repeats.
    """
    if master.lifted.psd and not master.cut_terms:  # cuts describe these cones poorly
        return 30 + 2 * len(master.visited) + outer.work // 100
    if master.cut_terms:  # a node is a whole search, and a few rounds of cuts often suffice
        return 2 * len(master.visited) + outer.work // 100 - 15
    if master.perspective is not None:  # a far tighter relaxation than the MILP's
        return 2000 + 2 * outer.work
    return master.curvature**2 * (100 + outer.work // 5) + outer.work // 100 if master.curved else 0


def _offer_ray_if_feasible(ledger: Ledger) -> None:
    """The relaxation has an improving ray, which any integer point can follow."""
    run = ledger.run
    found = search(ledger.problem.without_objective(), run.nested(max_iterations=run.options.max_iterations))
    if found.point is not None:
        ledger.offer_ray()
    elif found.ending is Ending.INFEASIBLE:
        ledger.offer_bound(math.inf)
    else:
        raise Stop(found.ending)
