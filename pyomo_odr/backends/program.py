"""What every back end takes and returns."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from pyomo_odr.backends.packing import packed_size

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Cones:
    """The rows of a program, in this order: zero, nonnegative, second-order cones, PSD cones.

    A second-order cone of size n is (bound, vector) with ‖vector‖ ≤ bound. A PSD cone of order n has
    n(n+1)/2 rows: the upper triangle by columns, off-diagonal entries times √2.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()

    @property
    def rows(self) -> int:
        return self.zero + self.nonnegative + sum(self.second_order) + sum(map(packed_size, self.psd))


@dataclass(frozen=True)
class ProgramSize:
    """Enough of a program to estimate its memory without building it."""

    variables: int
    nonzeros: int
    cones: Cones


@dataclass(frozen=True)
class ConicProgram:
    """Minimise ½ xᵀ·hessian·x + cost·x + offset, subject to matrix·x + constant ∈ cones.

    `hessian` is positive semidefinite and stored whole, not as a triangle.
    """

    cost: Array
    matrix: sp.csc_array
    constant: Array
    cones: Cones
    hessian: sp.csc_array | None = None
    offset: float = 0.0

    @property
    def size(self) -> ProgramSize:
        quadratic = 0 if self.hessian is None else self.hessian.nnz
        return ProgramSize(len(self.cost), self.matrix.nnz + quadratic, self.cones)


class Status(enum.Enum):
    OPTIMAL = "optimal"  # met the tolerance asked for
    INACCURATE = "inaccurate"  # has a point, but proves nothing
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"  # an improving ray exists; the program may still be infeasible
    LIMIT = "limit"  # time or iterations ran out
    FAILED = "failed"


@dataclass(frozen=True)
class ConicSolution:
    """A back end's answer. Both objectives include the offset.

    `dual` has one entry a row, lies in the dual cone, and meets hessian·x + cost = matrixᵀ·dual.
    `x` and `dual` are present for OPTIMAL and INACCURATE. For UNBOUNDED, `x` is the ray, and for INFEASIBLE,
    `dual` is the certificate. An adapter may leave out those two, the objectives and `error`: the check of
    its answer supplies them.
    """

    status: Status
    x: Array | None = None
    dual: Array | None = None
    objective: float = float("nan")
    dual_objective: float = float("nan")
    message: str = ""
    error: BaseException | None = None  # what the adapter raised, if that is why the status is FAILED


@dataclass(frozen=True)
class Settings:
    """How to run one solve. `options` are the solver's own, and override the rest."""

    tolerance: float = 1e-8
    time_limit: float | None = None
    verbose: bool = False
    careful: bool = False  # a second try after a failure: trade speed for stability
    warm_start: ConicSolution | None = None  # of a program of the same shape; may be ignored
    options: Mapping[str, Any] = field(default_factory=dict)
    threads: int | None = None  # the most that the solver may use; None leaves the adapter's default


class Backend(Protocol):
    """A conic solver. Ctrl-C during `solve` raises KeyboardInterrupt.

    It may also have a method `memory(size: ProgramSize) -> float`, the bytes that a solve would need.
    """

    def solve(self, program: ConicProgram, settings: Settings) -> ConicSolution: ...
