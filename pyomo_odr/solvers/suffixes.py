"""Duals and reduced costs, as Pyomo's Suffixes and results hold them."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.core.base.block import Block
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.suffix import Suffix

from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.chance import ChanceConstraintData
from pyomo_odr.solvers.report import Loadable

logger = logging.getLogger("pyomo.odr")

NAMES = ("dual", "rc")
Tables = dict[str, Mapping[Any, float]]  # by the name of a Suffix


def imported(model: Any) -> list[Suffix]:
    return [suffix for suffix in model.component_objects(Suffix, active=True) if suffix.import_enabled()]


def wanted(model: Any, patterns: Iterable[str]) -> dict[str, str]:
    """The full name of each Suffix that the model imports or the option `suffixes` asks for, by its own."""
    names = {suffix.local_name: suffix.name for suffix in imported(model)}
    for pattern in patterns:
        names.update({name: name for name in [n for n in NAMES if re.match(pattern, n)] or [pattern]})
    return names


def tables(model: Any, solution: Loadable, patterns: Iterable[str] = ()) -> Tables:
    """The values for the Suffixes that are wanted."""
    found: Tables = {}
    for name, title in wanted(model, patterns).items():
        table = (
            duals(model, solution) if name == "dual" else solution.reduced_costs() if name == "rc" else None
        )
        if table is None:
            logger.warning("This solve gives no values for the Suffix '%s'.", title)
        else:
            found[name] = table
    return found


def load(model: Any, found: Tables) -> None:
    """An imported Suffix that gets no values is cleared, since it described the point before."""
    for suffix in imported(model):
        suffix.clear()
        suffix.update(found.get(suffix.local_name, {}))


def duals(model: Any, solution: Loadable) -> dict[Any, float] | None:
    """The solution's duals, and those of the guards, so that a loop over the constraints finds each."""
    if (own := solution.duals()) is None:
        return None
    found = dict(own)
    for block in model.block_data_objects(active=True, descend_into=Block):
        if isinstance(block, ChanceConstraintData) and block in found:
            found[block.guard] = found[block]
            found[block] *= block._dual_sign
        elif (
            isinstance(block, DeclaredData) and not block._constrains and block.component("guard") is not None
        ):
            found[block.guard] = 0.0
    if hasattr(model, "component_scaling_factor_map"):  # its `propagate_solution` needs a dual for every row
        found = {**dict.fromkeys(model.component_data_objects(Constraint), math.nan), **found}
    return found
