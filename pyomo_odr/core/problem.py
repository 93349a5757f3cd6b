"""A model as arrays: what the bridge hands to the algorithms.

Symbols used throughout `core`: a term has K pieces, piece k being level_k(v) + slope_k(v)·ξ for the
variables v and m random entries ξ. L is any matrix with LLᵀ = Σ. A *basis* B has orthonormal columns
in the whitened coordinates of L, and stands for the displacements LB of ξ.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask, rescaled
from pyomo_odr.core.covariance import Covariance
from pyomo_odr.core.outcome import Duals, TermOutcome


@dataclass(frozen=True, eq=False)
class Support:
    """The rows `matrix`·(ξ − μ) ≤ `room`, scaled to a standard deviation of 1, or less if room exceeds 4."""

    matrix: sp.csr_array
    slack: Array

    def __len__(self) -> int:
        return len(self.slack)


@dataclass(frozen=True, eq=False)
class Moments:
    """A moment set on the support `rows`·ξ ≤ `limits`, which is finite and holds the mean."""

    mean: Array
    covariance: Covariance
    gamma1: float
    gamma2: float
    rows: sp.csr_array
    limits: Array

    def __deepcopy__(self, memo: dict[int, object]) -> Moments:
        return self  # immutable, so clones of a model share it

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def certain(self) -> bool:
        """Whether the set holds the point mass at the mean alone."""
        return self.gamma2 == 0 or self.covariance.rank == 0

    @cached_property
    def support(self) -> Support:
        """The support in standard form, without the rows that no distribution in the set can reach."""
        deviation = self.covariance.deviations(self.rows)
        largest = abs(self.rows) @ np.sqrt(self.covariance.variances)
        kept = np.flatnonzero((deviation > 1e-7 * largest) & (self.gamma2 > 0))
        room = np.maximum(self.limits - self.rows @ self.mean, 0.0)[kept]
        scale = 1 / np.maximum(deviation[kept], room / 4)
        return Support(rescaled(self.rows[kept], scale), room * scale)


class Form(enum.Enum):
    """The rewrites of a term; each value is the name of its transformation."""

    FULL = "dro.full_sdp"
    COMPACT = "dro.compact_sdp"
    PCA_LOWER = "dro.pca_lower"
    PCA_UPPER = "dro.pca_upper"
    ODR_LOWER = "dro.odr_lower"
    ODR_UPPER = "dro.odr_upper"
    ODR_LOWER_REVISITED = "dro.odr_lower_revisited"

    @property
    def understates(self) -> bool:
        return self in (Form.PCA_LOWER, Form.ODR_LOWER, Form.ODR_LOWER_REVISITED)

    @property
    def overstates(self) -> bool:
        return self in (Form.PCA_UPPER, Form.ODR_UPPER)

    @property
    def optimised(self) -> bool:
        """Whether `odr_admm` may choose its directions."""
        return self in (Form.ODR_LOWER, Form.ODR_UPPER, Form.ODR_LOWER_REVISITED)


@dataclass(frozen=True, eq=False)
class Term:
    """The requirement v[column] ≥ sup E[max_k piece_k(v, ξ)] over a moment set. Rewards arrive negated."""

    name: str
    moments: Moments
    levels: Affine  # K rows
    slopes: Affine  # K·m rows; row k·m + i multiplies ξ_i in piece k
    column: int
    threshold: int | None = None  # CVaR's own free variable, which nothing else uses
    form: Form | None = None  # None until transformed
    basis: Array | None = None  # a reduced form's B; on an untransformed term, a warm start
    previous: TermOutcome | None = None  # the last solve's, in the user's units: a warm start
    valued: bool = True  # whether anyone can ask for its value, as no one can of a chance constraint
    dimension: int | None = None  # a reduced form's r; principal components fill up a narrower basis
    unit: float = 1.0  # the user's value of the term is this times its column

    @property
    def pieces(self) -> int:
        return len(self.levels)

    @property
    def own_columns(self) -> list[int]:
        """The variables that nothing but the term sets, in order."""
        return [self.column] if self.threshold is None else sorted([self.column, self.threshold])

    @cached_property
    def nominal(self) -> Affine:
        """The pieces at ξ = μ."""
        count, size = self.pieces, self.moments.size
        at_mean = sp.csr_array(
            (np.tile(self.moments.mean, count), np.arange(count * size), np.arange(count + 1) * size),
            (count, count * size),
        )
        return Affine(
            sp.csr_array(self.levels.matrix + at_mean @ self.slopes.matrix),
            self.levels.constant + at_mean @ self.slopes.constant,
        )

    @cached_property
    def common_slope(self) -> tuple[Affine, Array] | None:
        """(w, α) if every slope_k is α_k·w(v), as in CVaR or the utility of one return; else None."""
        size = self.moments.size
        probe = self.slopes_at(np.random.default_rng(0).uniform(1, 2, self.slopes.matrix.shape[1]))
        largest = int(np.argmax(np.abs(probe).sum(0)))
        multiples = probe.T @ probe[:, largest] / (probe[:, largest] @ probe[:, largest] or 1.0)
        if np.abs(probe - np.outer(probe[:, largest], multiples)).max() > 1e-9 * np.abs(probe).max():
            return None
        common = self.slopes[largest * size : (largest + 1) * size]
        repeated = common[np.tile(np.arange(size), self.pieces)].scaled(np.repeat(multiples, size))
        error = abs(self.slopes.matrix - repeated.matrix) - 1e-12 * abs(repeated.matrix)
        same = np.allclose(self.slopes.constant, repeated.constant, rtol=1e-12, atol=0)
        return (common, multiples) if same and (error.data <= 0).all() else None

    def slopes_at(self, point: Array) -> Array:
        """The slopes as an m × K matrix."""
        return self.slopes(point).reshape(self.pieces, self.moments.size).T


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½ vᵀ·hessian·v + cost·v + offset. All data but the bounds is finite.

    A term's column is free and continuous, and appears only in `cost`, with a coefficient of at least 0,
    and in `inequalities`, with coefficients of at most 0: lowering it never hurts.
    """

    cost: Array
    lower: Array
    upper: Array
    integer: Mask
    equalities: Affine  # = 0
    inequalities: Affine  # ≥ 0
    terms: tuple[Term, ...] = ()
    second_order: tuple[Affine, ...] = ()  # each (bound, vector)
    psd: tuple[Affine, ...] = ()  # each packed as in `Cones`
    hessian: sp.csr_array | None = None  # positive semidefinite, stored whole
    offset: float = 0.0
    start: Array | None = None  # the last solve's point: a warm start

    @property
    def size(self) -> int:
        return len(self.cost)

    def objective(self, point: Array) -> float:
        quadratic = 0.0 if self.hessian is None else point @ (self.hessian @ point) / 2
        return float(self.cost @ point + quadratic + self.offset)

    def mapped(self, change: Callable[[Affine], Affine]) -> Problem:
        """The problem with `change` applied to every row, cone and piece."""
        return replace(
            self,
            equalities=change(self.equalities),
            inequalities=change(self.inequalities),
            second_order=tuple(map(change, self.second_order)),
            psd=tuple(map(change, self.psd)),
            terms=tuple(replace(t, levels=change(t.levels), slopes=change(t.slopes)) for t in self.terms),
        )

    def widened(self, count: int) -> Problem:
        """The problem with further free continuous variables, which nothing uses yet."""
        hessian = self.hessian
        if hessian is not None:
            hessian = sp.block_diag([hessian, sp.csr_array((count, count))], format="csr")
        return replace(
            self.mapped(lambda rows: rows.widened(self.size + count)),
            cost=np.pad(self.cost, (0, count)),
            lower=np.pad(self.lower, (0, count), constant_values=-np.inf),
            upper=np.pad(self.upper, (0, count), constant_values=np.inf),
            integer=np.pad(self.integer, (0, count)),
            hessian=hessian,
            start=None,
        )

    def without_objective(self) -> Problem:
        """The question whether there is a feasible point."""
        terms = tuple(term for term, held in zip(self.terms, self.constrained_terms, strict=True) if held)
        return replace(self, cost=np.zeros(self.size), hessian=None, offset=0.0, terms=terms)

    def prices(self, duals: Duals | None) -> Array:
        """At a term's column, what a unit of that term costs, directly and through its constraints."""
        return self.cost if duals is None else self.cost - self.inequalities.matrix.T @ duals.inequalities

    @cached_property
    def term_weights(self) -> Array:
        """The total weight of the terms in each inequality."""
        is_term = np.zeros(self.size)
        is_term[[term.column for term in self.terms]] = 1.0
        return abs(self.inequalities.matrix) @ is_term

    @cached_property
    def constrained_terms(self) -> Mask:
        """Which terms stand in a constraint."""
        matrix = self.inequalities.matrix
        return np.isin([term.column for term in self.terms], matrix.indices[matrix.data != 0])
