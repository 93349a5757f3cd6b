"""Read Pyomo constraints, and the bounds and domains of variables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.symbols import Refusal
from pyomo_odr.bridge.walker import Walker, number
from pyomo_odr.core.problem import Mask
from pyomo_odr.errors import InputError


def read_constraints(
    walker: Walker, constraints: Sequence[ConstraintData], title: Callable[[int], str]
) -> tuple[Monomials, Array, Array]:
    """The bodies, and their lower and upper bounds, infinite where absent."""
    bodies: list[Any] = []
    lows, highs = [], []
    try:
        for constraint in constraints:
            low, body, high = constraint.to_bounded_expression()
            lows.append(_bound(low, -math.inf))
            highs.append(_bound(high, math.inf))
            bodies.append(body)
    except Refusal as refusal:
        raise InputError(f"{title(len(bodies))} {refusal}") from None
    except ValueError as error:
        raise InputError(f"{title(len(bodies))} cannot be read. {error}") from None
    return walker.expand(bodies, title), np.array(lows, float), np.array(highs, float)


def read_domains(variables: Sequence[VarData | None]) -> tuple[Array, Array, Mask]:
    """Each column's lower bound, upper bound and integrality."""
    intervals: dict[int, tuple[float, float, bool]] = {}
    found = []
    for variable in variables:
        if variable is None:
            found.append((-math.inf, math.inf, False))
            continue
        try:
            domain = variable.domain
            if id(domain) not in intervals:
                intervals[id(domain)] = _interval(variable)
            low, high, integer = intervals[id(domain)]
            # The public `bounds` asks the domain anew each time, and logs before it raises.
            if variable._lb is not None:
                low = max(low, _bound(variable._lb, -math.inf))
            if variable._ub is not None:
                high = min(high, _bound(variable._ub, math.inf))
        except Refusal as refusal:
            raise InputError(f"Var '{variable.name}' {refusal}") from None
        found.append((low, high, integer))
    lower, upper, integers = np.array(found, float).reshape(-1, 3).T.copy()
    return lower, upper, integers > 0


def _bound(given: Any, absent: float) -> float:
    if given is None:
        return absent
    bound = given if type(given) is float else number(given)
    if not math.isfinite(bound) and bound != absent:
        side = "upper" if absent > 0 else "lower"
        raise Refusal(f"has the {side} bound {bound}. Give a finite number, or None.")
    return bound


def _interval(variable: VarData) -> tuple[float, float, bool]:
    low, high, step = variable.domain.get_interval() or (None, None, None)
    single = low is not None and low == high
    if not single and step != 0 and not variable.is_integer():
        raise Refusal(
            f"has the domain '{variable.domain}', which is no interval of reals or of integers. "
            "Choose among its values with binary variables."
        )
    return _bound(low, -math.inf), _bound(high, math.inf), not single and step != 0
