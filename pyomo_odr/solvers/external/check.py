"""Whether the values that another solver left meet the model as the user wrote it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.var import VarData

from pyomo_odr.bridge.reading import has_value, value_or_none
from pyomo_odr.bridge.typical import addends
from pyomo_odr.components.soc import SOCConstraintData

TOLERANCE = 1e-6  # by which a row may be missed: absolutely, and as a share of its terms' sizes too
_LARGE_ROWS = 1e-9  # the share of their sizes that a solver may lose on top of that
_MOVABLE = 1e-5  # how far a value may lie from its domain, before it is moved there


@dataclass(frozen=True)
class Fault:
    text: str  # completes "its point …"
    excess: float = math.inf  # as a multiple of what is allowed
    ignored: str = ""  # the kind of thing that the solver seems not to know


@dataclass(frozen=True, eq=False)
class Row:
    """A constraint as it was before the rewrite."""

    name: str
    low: float | None
    body: Any
    high: float | None

    def fault(self, allowance: float) -> Fault | None:
        """`allowance` is for the error in the values of the row's terms."""
        number = value_or_none(self.body)
        if number is None:
            return Fault(f"leaves Constraint '{self.name}' undefined")
        gaps = [
            sign * (number - bound) for sign, bound in ((1, self.high), (-1, self.low)) if bound is not None
        ]
        if (missed := max(gaps, default=0.0)) <= allowance:
            return None
        pairs = list(addends(self.body))
        size = sum(abs(weight * (value_or_none(part) or 0)) for weight, part in pairs)
        # A row whose terms all vanish is measured by its least coefficient, which a big M is not.
        size += min((abs(weight) for weight, _ in pairs if weight), default=1.0) / 10
        return beyond(f"Constraint '{self.name}'", missed, allowance + _allowed(size))


def beyond(title: str, missed: float, allowed: float) -> Fault | None:
    return None if missed <= allowed else Fault(f"breaks {title} by {missed:.3g}", missed / allowed)


def moved_into_domains(variables: list[VarData]) -> Iterator[Fault]:
    """Round the integers, and clip each value to its bounds."""
    for variable in variables:
        if variable.value is not None and not has_value(variable):
            yield Fault(f"gives '{variable.name}' the value {variable.value}")
            continue
        low, high = variable.bounds
        given = variable.value or 0.0  # solvers leave out a variable that does not matter
        inside = min(max(given, -math.inf if low is None else low), math.inf if high is None else high)
        moved = round(inside) if variable.is_integer() else inside
        if variable.value is not None and abs(inside - given) > _MOVABLE * max(1, abs(inside)):
            yield Fault(f"puts '{variable.name}' at {given:.8g}, outside its bounds")
        elif variable.value is not None and abs(moved - inside) > 10 * _MOVABLE:
            text = f"gives the integer variable '{variable.name}' the value {given:.8g}"
            yield Fault(text, ignored="integer variables")
        variable.set_value(moved + 0.0, skip_validation=True)


def cone_fault(cone: SOCConstraintData, allowance: float) -> Fault | None:
    bound, *vector = (value_or_none(side) for side in (cone.bound, *cone.vector.values()))
    if bound is None or None in vector:
        return Fault(f"leaves {cone._title} undefined")
    norm = math.hypot(*vector)  # type: ignore[arg-type]
    return beyond(cone._title, norm - bound, allowance + TOLERANCE * max(norm, 0.1 * (bound < TOLERANCE)))


def sos_fault(constraint: Any) -> Fault | None:
    ordered = sorted(constraint.get_items(), key=lambda item: item[1])
    used = [at for at, (variable, _) in enumerate(ordered) if abs(variable.value or 0) > TOLERANCE]
    if used and used[-1] - used[0] >= constraint.level:
        return Fault(f"breaks SOSConstraint '{constraint.name}'", ignored="SOS constraints")
    return None


def _allowed(size: float) -> float:
    return min(TOLERANCE * size, TOLERANCE + _LARGE_ROWS * size)
