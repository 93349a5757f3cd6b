"""What the algorithms return, always for the minimisation that `Problem` states."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field

from pyomo_odr.backends.program import Array


class Ending(enum.Enum):
    OPTIMAL = "optimal"
    SETTLED = "settled"  # an approximation was solved, and the declared problem's gap is open
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  # no method could close the gap; the bounds still hold
    NO_BOUND = "no bound"  # an approximation has no solution, which says nothing of the declared problem


@dataclass(frozen=True, eq=False)
class Distribution:
    """K atoms (K × m) and their weights: a member of a moment set, atom k meant for piece k."""

    weights: Array
    atoms: Array


@dataclass(frozen=True, eq=False)
class TermOutcome:
    basis: Array | None = None  # the subspace that the solve ended with
    distribution: Distribution | None = None  # the one behind the lower bound
    multipliers: Array | None = None  # λ behind the upper bound, K × rows of `Moments.support`
    variables: dict[str, Array] = field(default_factory=dict)  # a transformed term's own, by name
    chosen: bool = False  # whether the solve chose a transformed term's basis


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers y of the rows, signed so that the objective's gradient is matrixᵀ·y + ...."""

    equalities: Array
    inequalities: Array  # at least 0


@dataclass(frozen=True)
class Progress:
    """One iteration's best bounds."""

    seconds: float
    lower: float
    upper: float
    dimension: int


@dataclass(frozen=True, eq=False)
class Outcome:
    """`point` is feasible where present, and each term's column holds that term's value there."""

    ending: Ending
    lower: float = -math.inf
    upper: float = math.inf
    point: Array | None = None
    terms: tuple[TermOutcome, ...] = ()  # one a term, or none at all
    duals: Duals | None = None
    theoretical_gap: float | None = None
    message: str = ""
    history: tuple[Progress, ...] = ()
