"""Read Pyomo constraints, and the bounds and domains of variables."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import native_numeric_types

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.symbols import Refusal
from pyomo_odr.bridge.walker import Walker, number
from pyomo_odr.core.affine import Mask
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
    lower, upper = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
    integer = np.zeros(len(variables), bool)
    # The public `bounds` asks the domain anew for each variable, and takes twenty times as long.
    own = [variable for variable in variables if variable is not None]
    columns = np.fromiter(map(operator.is_not, variables, itertools.repeat(None)), bool, len(variables))
    domains = np.fromiter(map(id, map(operator.attrgetter("_domain"), own)), np.uintp, len(own))
    _, firsts, which = np.unique(domains, return_index=True, return_inverse=True)
    low, high, whole = (
        np.array([_naming(own[at], _interval, own[at]) for at in firsts]).reshape(-1, 3)[which].T
    )
    lower[columns] = np.maximum(low, _own_bounds(own, "_lb", -math.inf))
    upper[columns] = np.minimum(high, _own_bounds(own, "_ub", math.inf))
    integer[columns] = whole > 0
    return lower, upper, integer


def _own_bounds(variables: list[VarData], side: str, absent: float) -> Array:
    given = [absent if bound is None else bound for bound in map(operator.attrgetter(side), variables)]
    if native_numeric_types.issuperset(map(type, given)):
        bounds = np.fromiter(given, float, len(given))
        if (np.isfinite(bounds) | (bounds == absent)).all():
            return bounds
    pairs = zip(variables, given, strict=True)
    return np.array([_naming(variable, _bound, bound, absent) for variable, bound in pairs])


def _naming(variable: VarData, read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except Refusal as refusal:
        raise InputError(f"Var '{variable.name}' {refusal}") from None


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
