"""A second-order cone as linear rows, for a solver that reads no others (Ben-Tal and Nemirovski, 2001).

The rows hold the whole cone, so a bound proven on them is true. They overstep it by under 1e-7 of its radius
for each doubling of its size, which is about what a solver's tolerance would.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyomo.core import ConstraintList, VarList

_FOLDS = 11  # each halves the angle in which a point of the plane can lie


def add_polyhedron(rows: ConstraintList, variables: VarList, bound: Any, vector: Sequence[Any]) -> None:
    """‖vector‖ ≤ bound, from the norms of pairs, then those of pairs of norms, and so on."""

    def above(entry: Any) -> Any:
        size = variables.add()
        size.setlb(0.0)
        rows.add(size - entry >= 0)
        rows.add(size + entry >= 0)
        return size

    def named(entry: Any) -> Any:
        variable = variables.add()
        rows.add(variable - entry == 0)
        return variable

    def norm(along: Any, across: Any) -> Any:
        for fold in range(_FOLDS + 1):
            cos, sin = math.cos(math.pi / 2 ** (fold + 2)), math.sin(math.pi / 2 ** (fold + 2))
            turned = named(cos * along + sin * across)
            along, across = turned, above(cos * across - sin * along) if fold < _FOLDS else None
        return along

    sizes = [above(entry) for entry in vector]
    for at in range(0, 2 * len(sizes) - 2, 2):
        sizes.append(norm(sizes[at], sizes[at + 1]))
    rows.add(bound >= (sizes[-1] if sizes else 0))
