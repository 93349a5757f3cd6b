"""What a solve hands to Pyomo's two solver interfaces."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_odr.bridge.extract import Extraction
from pyomo_odr.core.outcome import Outcome


class Loadable(Protocol):
    """A point in the model's own terms. The model does not change until it is loaded."""

    @property
    def objective(self) -> float: ...

    def values(self) -> Iterator[tuple[VarData, float]]: ...

    def duals(self) -> Mapping[Any, float] | None: ...

    def reduced_costs(self) -> Mapping[VarData, float] | None: ...

    def load(self) -> None: ...

    def load_terms(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Summary:
    """The model that was solved: its objective, and how many it has of each thing."""

    objective: ObjectiveData | None
    variables: int
    integers: int
    constraints: int
    terms: int

    @classmethod
    def of(cls, extraction: Extraction) -> Summary:
        return cls(
            extraction.objective,
            variables=len(extraction.variables) - sum(variable is None for variable in extraction.variables),
            integers=int(extraction.problem.integer.sum()),
            constraints=len(extraction.constraints),
            terms=len(extraction.terms) + len(extraction.batched) + len(extraction.idle_terms),
        )

    @property
    def sense(self) -> float:
        return 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0


@dataclass(frozen=True, eq=False)
class Report:
    """`outcome` is of a minimisation. `bounds` and `history` are in the sense of the user's objective."""

    outcome: Outcome
    summary: Summary | None = None  # None if Ctrl-C came while the model was read
    solution: Loadable | None = None
    broken: tuple[str, ...] = ()  # the constraints that the solution breaks as they are declared
    suspects: Mapping[Any, float] = field(default_factory=dict)  # their weights in a proof of infeasibility
    reading_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def sense(self) -> float:
        return 1.0 if self.summary is None else self.summary.sense

    @property
    def bounds(self) -> tuple[float, float]:
        return oriented(self.outcome.lower, self.outcome.upper, self.sense)

    @property
    def history(self) -> list[dict[str, float]]:
        history = []
        for step in self.outcome.history:
            lower, upper = oriented(step.lower, step.upper, self.sense)
            seconds, dimension = float(step.seconds), int(step.dimension)
            history.append({"seconds": seconds, "lower": lower, "upper": upper, "dimension": dimension})
        return history

    @property
    def theoretical_gap(self) -> float | None:
        gap = self.outcome.theoretical_gap
        return None if gap is None else float(gap)


def oriented(lower: float, upper: float, sense: float) -> tuple[float, float]:
    """Bounds on a minimum as bounds on the user's objective."""
    low, high = (lower, upper) if sense > 0 else (-upper, -lower)
    return float(low) + 0.0, float(high) + 0.0


def relative_gap(lower: float, upper: float) -> float:
    if lower == upper:
        return 0.0
    return (upper - lower) / abs(upper) if upper and math.isfinite(upper) else math.inf
