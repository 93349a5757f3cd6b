"""A form's own variables have no units, so the model's quantities enter its rows as plain numbers."""

from __future__ import annotations

import sys
from typing import Any

from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.base.var import VarData


def units_of(expression: Any) -> Any:
    """Its units as a factor, which solvers read as 1. It is 1 if it has none, or none that agree."""
    if "pint" not in sys.modules:  # then nothing has units, and the import is slow
        return 1
    try:
        found = expression.get_units() if isinstance(expression, VarData) else units.get_units(expression)
    except (UnitsError, TypeError):  # TypeError: Pyomo has no rule for some node
        return 1
    return 1 if found is None or str(found) == "dimensionless" else found


def bare(expression: Any) -> Any:
    return expression / units_of(expression)
