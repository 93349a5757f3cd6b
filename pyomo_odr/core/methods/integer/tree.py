"""Branch and bound on the continuous relaxation, which wins where there is much curvature and little else."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.methods.integer.master import INTEGRALITY, Master, is_integral

_DEEPEST_DIVE = 20  # solves


@dataclass(order=True)
class _Node:
    bound: float
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)
    move: tuple[int, int, float] | None = field(default=None, compare=False)  # side, variable, distance


class Tree:
    """Lowest bound first. It branches on the variable whose earlier branchings raised the bound most."""

    def __init__(self, master: Master) -> None:
        self.master = master
        problem = master.problem
        self.solved = 0
        self._open = [_Node(-math.inf, problem.lower[problem.integer], problem.upper[problem.integer])]
        self._closed = math.inf  # the least bound of a leaf
        self._gains, self._counts = np.zeros((2, 2, problem.integer.sum()))

    def is_short_of(self, nodes: float) -> bool:
        return bool(self._open) and self.solved + 1 <= nodes and not self.master.ledger.closed

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0].bound if self._open else math.inf)

    def grow(self, nodes: float) -> None:
        """Go on until this many nodes are solved in all."""
        while self.is_short_of(nodes):
            self._expand(heapq.heappop(self._open))
            self.master.offer_bound(self.bound)

    def dive(self) -> None:
        """Look for a first point by rounding up: all at once, or else ever fewer, and at last one down."""
        lower, upper = self._open[0].lower, self._open[0].upper
        values, count = self.master.root, len(lower)
        if values is not None and (upper - lower > 1).all():  # quantities, which rounding changes little
            for rounded in np.round(values), np.floor(values + INTEGRALITY):
                self.master.visit(np.clip(rounded, lower, upper))
                if self.master.ledger.point is not None:
                    return
        for _ in range(_DEEPEST_DIVE):
            if values is None or is_integral(values):
                break
            fractions = (values + INTEGRALITY) % 1
            chosen = np.argsort(-fractions)[: min(max(count, 1), (fractions >= 2 * INTEGRALITY).sum())]
            least, most = lower.copy(), upper.copy()
            if count:
                least[chosen] = np.ceil(values[chosen])
            else:
                most[chosen] = np.floor(values[chosen])
            found = self.master.relax(least, most)[1]
            if found is not None:
                lower, upper, values, count = least, most, found, max(count, 1)
            elif count:
                count = (len(chosen) + 2) // 4
            else:
                return
        if values is not None:
            self.master.visit(np.clip(np.round(values), lower, upper))

    def _expand(self, node: _Node) -> None:
        if node.bound >= self.master.cutoff:
            self._closed = min(self._closed, node.bound)
            return
        self.solved += 1
        if (node.lower == node.upper).all():
            self._closed = min(self._closed, max(node.bound, self.master.visit(node.lower)))
            return
        found, values = self.master.relax(node.lower, node.upper)
        bound = max(found, node.bound)
        if node.move is not None and math.isfinite(bound) and math.isfinite(node.bound):
            side, variable, distance = node.move
            self._gains[side, variable] += (bound - node.bound) / max(distance, 0.01)
            self._counts[side, variable] += 1
        if values is not None and is_integral(values) and bound < self.master.cutoff:
            self.master.visit(np.round(values))
        if bound >= self.master.cutoff:
            self._closed = min(self._closed, bound)
        else:
            self._branch(node, bound, np.clip(0.0, node.lower, node.upper) if values is None else values)

    def _branch(self, node: _Node, bound: float, values: Array) -> None:
        below = np.clip(np.floor(values), node.lower, node.upper - 1)
        distances = np.clip([values - below, below + 1 - values], 1e-9, 1.0)
        typical = self._gains.sum() / max(self._counts.sum(), 1) or 1.0
        rates = np.where(self._counts > 0, self._gains / np.maximum(self._counts, 1), typical)
        scores = (np.maximum(rates, typical / 1000) * distances).prod(axis=0)
        variable = int(np.argmax(np.where(node.lower < node.upper, scores, -1.0)))
        lower, upper = node.lower.copy(), node.upper.copy()
        upper[variable], lower[variable] = below[variable], below[variable] + 1
        heapq.heappush(self._open, _Node(bound, node.lower, upper, (0, variable, distances[0, variable])))
        heapq.heappush(self._open, _Node(bound, lower, node.upper, (1, variable, distances[1, variable])))
