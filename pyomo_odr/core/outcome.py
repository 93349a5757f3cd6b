"""What the algorithms return, always for the minimisation that `Problem` states."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices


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
    """N atoms (N × m) and their weights. Each atom is meant for one of the term's pieces."""

    weights: Array
    atoms: Array
    pieces: Indices | None = None  # None: atom k is for piece k. A CVaR's piece 0 lies outside its tail
    prices: Any = None  # for a loss whose pieces are generated: what it knows of each atom's own

    @property
    def piece_of_atom(self) -> Indices:
        return np.arange(len(self.weights)) if self.pieces is None else self.pieces


@dataclass(frozen=True, eq=False)
class TermOutcome:
    basis: Array | None = None  # the subspace that the solve ended with
    distribution: Distribution | None = None  # the one behind the lower bound
    witness: Any = None  # behind the upper bound; on a moment set, λ (K × rows of its support)
    variables: dict[str, Array] = field(default_factory=dict)  # a transformed term's own, by name
    chosen: bool = False  # whether the solve chose a transformed term's basis
    rule: dict[str, Any] | None = None  # for more than two stages: what the recourse must follow


@dataclass(frozen=True, eq=False)
class Duals:
    """Multipliers y of the rows, signed so that the objective's gradient is matrixᵀ·y + ...."""

    equalities: Array
    inequalities: Array  # at least 0
    cones: Array | None = None  # of `Problem.cone_rows`, in the dual cones; None stands for 0
    reduced_costs: Array | None = None  # by column; NaN where unknown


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
    duals: Duals | None = None  # for an infeasible problem, its certificate
    theoretical_gap: float | None = None
    message: str = ""
    history: tuple[Progress, ...] = ()
    broken: tuple[int, ...] = ()  # the inequalities that the point of a lower form breaks, as declared
