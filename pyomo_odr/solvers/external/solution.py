"""A point that another solver found and that passed our check, ready to load."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_odr.components.term import TermData


@dataclass(frozen=True, eq=False)
class CheckedPoint:
    """In the components and units of the user's model. The multipliers are the other solver's, unchecked."""

    model: BlockData
    objective: float
    variables: list[tuple[VarData, float]]
    terms: dict[TermData, float]
    prices: dict[Any, float]
    costs: list[tuple[VarData, float]]

    def values(self) -> Iterator[tuple[VarData, float]]:
        return iter(self.variables)

    def duals(self) -> dict[Any, float] | None:
        return self.prices or None

    def reduced_costs(self) -> ComponentMap | None:
        return ComponentMap(self.costs) if self.costs else None

    def load(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, number in self.variables:
            if not variable.fixed:
                variable.set_value(number, skip_validation=True)
        self.load_terms()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_terms(self) -> None:
        """A term that nothing uses is left to be evaluated when it is asked for."""
        for block in self.model.block_data_objects(descend_into=Block):
            if isinstance(block, TermData):
                block._value = self.terms.get(block)
