"""What `explain_infeasibility` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

SHOWN = 4  # members of one indexed component


@dataclass(frozen=True)
class Shortfall:
    """How far one chance constraint is from holding, while the other constraints stay as they are.

    Attributes:
        amount: The least amount by which its rows must be loosened, in their own units.
        probability: The probability that it asks for.
        highest_probability: The most that it could ask for. It is 0 if no probability helps, and None if the
            solves did not tell.
    """

    amount: float
    probability: float | None = None
    highest_probability: float | None = None

    def __str__(self) -> str:
        text, highest = f"falls short by {self.amount:.6g}", self.highest_probability
        if highest is None:
            return f"{text}."
        if highest == 0:
            return f"{text}, and no lower probability would help."
        # Rounded down, so that the printed probability can be asked for.
        scale = 10 ** (3 + max(0, math.ceil(-math.log10(min(highest, 1 - highest)))))
        shown = math.floor(highest * scale) / scale
        return (
            f"{text} at probability {self.probability:.12g}. The highest that it could have is {shown:.12g}."
        )


@dataclass(frozen=True)
class Explanation:
    """Requirements that are proven to conflict. Print it for an account in words.

    Attributes:
        constraints: Their names. A variable's bound is named as in `x[3].lb` or `x[3].ub`. The list is
            empty if the model is feasible.
        violation: The least total amount by which they must be loosened, or None if it was not found.
        shortfalls: By name, for each chance constraint among them (the first ten), an object with `amount`
            and `highest_probability`.
        feasible_at_mean: Whether the model is feasible when every random entry takes its mean. None if it has
            no random entry, if a set has no mean, or if the solve did not tell.
        irreducible: Whether it is proven that the conflict ends when any one of them is left out.
    """

    constraints: list[str] = field(default_factory=list)
    violation: float | None = None
    shortfalls: dict[str, Shortfall] = field(default_factory=dict)
    feasible_at_mean: bool | None = None
    irreducible: bool = True
    _feasible: bool = field(default=False, repr=False)
    _statements: list[tuple[str, str]] = field(default_factory=list, repr=False)  # each with its family
    _others: bool = field(default=False, repr=False)  # whether the model has a further conflict
    _integers: bool = field(default=False, repr=False)  # whether fractions would resolve this one
    _fixed: list[str] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        if self._feasible:
            return "The model is feasible."
        families: dict[str, list[str]] = {}
        for family, statement in self._statements:
            families.setdefault(family, []).append(statement)
        lines = ["The model is infeasible. These cannot all hold:"]
        lines += [f"  {_listed(members)}" for members in families.values()]
        if not self.irreducible:
            lines.append("Some of them may not be needed for the conflict.")
        if self._fixed:
            lines.append(f"They hold variables that are fixed: {_listed(self._fixed)}.")
        if self._integers:
            lines.append("They could all hold if the integer variables took fractional values.")
        if self.violation is not None and self._others:
            lines.append(f"They must be loosened by {self.violation:.6g} in total.")
            lines.append("The model has another conflict too, which that would not resolve.")
        elif self.violation is not None:
            lines.append(f"Loosening them by {self.violation:.6g} in total makes the model feasible.")
        lines += [f"'{name}' {shortfall}" for name, shortfall in self.shortfalls.items()]
        if self.feasible_at_mean:
            lines.append("The model is feasible at the mean, so the uncertainty causes the conflict.")
        elif self.feasible_at_mean is not None:
            lines.append("The model is infeasible even at the mean.")
        return "\n".join(lines)


def _listed(members: list[str]) -> str:
    more = f" and {len(members) - SHOWN} more" if len(members) > SHOWN else ""
    return ", ".join(members[:SHOWN]) + more
