"""Shrink an infeasible set of requirements: a deletion filter that drops many at a time."""

from __future__ import annotations

import time
from collections import deque

from pyomo.core.expr.visitor import identify_variables

from pyomo_odr.diagnostics.trial import Requirement, Trial

MOST_SOLVES = 300


def shrink(trial: Trial, suspects: set[str]) -> tuple[list[Requirement], bool]:
    """A set that is proven infeasible, and whether each of its members is proven necessary.

    `suspects` names the rows that a certificate weighs. The other rows are the first to be tried without.
    """
    kept = dict.fromkeys(trial.requirements)
    families: dict[str, list[Requirement]] = {}
    for requirement in reversed(kept):  # bounds go first, so that a row is kept where either would do
        families.setdefault(requirement.family, []).append(requirement)
    groups, irreducible = deque(families.values()), True
    if suspects:
        cleared = [each for each in kept if each.side is None and each.name not in suspects]
        used = trial.variables_beside(cleared)
        cleared += [each for each in kept if each.side is not None and each.owner not in used]
        trial.keep(kept.keys() - cleared)
        if trial.feasible() is False:
            for each in cleared:
                del kept[each]
    for _ in range(MOST_SOLVES):
        group: list[Requirement] = []
        while groups and not group:
            group = [each for each in groups.popleft() if each in kept]
        if not group or time.perf_counter() > trial.deadline:
            return list(kept), irreducible and not group
        trial.keep(kept.keys() - group)
        feasible = trial.feasible()
        if feasible is False:
            for each in group:
                del kept[each]
        elif len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
        elif feasible is None:
            irreducible = False
    return list(kept), irreducible and not groups


def fixed_variables(conflict: list[Requirement]) -> list[str]:
    rows = (each.row for each in conflict if each.side is None)
    return list(dict.fromkeys(v.name for row in rows for v in identify_variables(row.expr) if v.fixed))
