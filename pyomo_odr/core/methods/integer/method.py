"""Branch and bound and outer approximation, in turn."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.integer.master import Master
from pyomo_odr.core.methods.integer.outer import OuterApproximation
from pyomo_odr.core.methods.integer.tree import Tree
from pyomo_odr.core.methods.loop import Method, Step, search
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run, Stop

_NO_BOUND = "No bound was found, and the model may be unbounded. Give its variables finite bounds."


class Integer(Method):
    """An iteration is a batch of nodes, then one MILP."""

    name = "integer"

    def cost(self, problem: Problem, run: Run) -> float:
        return (
            0.0 if problem.integer.any() and all(term.loss.complete for term in problem.terms) else math.inf
        )

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        master = Master(ledger)
        if master.unbounded:
            return _offer_ray_if_feasible(ledger)
        outer, tree = OuterApproximation(master), Tree(master)
        while not outer.exhausted:
            tree.grow(_share_of_tree(master, outer))
            if not ledger.closed:
                outer.step()
            yield Step(master.dimension)
        if ledger.lower == -math.inf:
            ledger.remark = ledger.remark or _NO_BOUND


def _share_of_tree(master: Master, outer: OuterApproximation) -> float:
    """The nodes that cost about as much as the outer approximation has so far.

    Neither method is always the faster, so they take turns. Work is counted, not timed: a solve repeats.
    """
    if master.lifted.psd and not master.cut_terms:  # cuts describe these cones poorly
        return 30 + 2 * len(master.visited) + outer.work // 100
    if master.cut_terms:  # a node is a whole search, and a few rounds of cuts often suffice
        return 2 * len(master.visited) + outer.work // 100 - 15
    return 100 + outer.work // 5 if master.curved else 0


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
