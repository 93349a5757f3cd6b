"""A term, and the two seams behind it: its ambiguity set and its loss.

A term has K pieces, piece k being levelₖ(v) + slopeₖ(v)·ξ for the variables v and m random entries ξ.
Methods, reductions and the ledger call `Term`, which asks its loss, which may ask the set.
"""

from __future__ import annotations

import abc
import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, rescaled
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.outcome import Distribution, TermOutcome
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.sets.support import Region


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
class Valuation:
    """A proven upper value of a term at a point, and the best value there of a CVaR's threshold."""

    value: float
    threshold: float
    witness: Any


class Written(abc.ABC):
    """A term's conic form in a `Builder`. It is safe: the column is at least the term's value."""

    exact = True  # whether the column can also come down to that value

    @abc.abstractmethod
    def witness(self, x: Array) -> Any:
        """What `upper_value` needs of a solution. An array is taken to scale with the term's value."""

    @abc.abstractmethod
    def adversary(self, x: Array, dual: Array) -> Any:
        """The worst case that a solution proposes, as `project` takes it, or None."""


class AmbiguitySet(abc.ABC):
    """A set of distributions of ξ. Terms on one declared set share one of these."""

    description = "a MomentSet"  # for messages
    mean: Array  # of some member
    deviation: Array  # a typical distance from it, for each entry
    moments: Moments | None = None  # of the one kind of set that the paper's methods accept
    samples: Array | None = None  # of a set that is drawn around them, one line each
    limits_marginals_only = False  # whether the entries may depend on each other in any way
    conditioning = 1.0  # the least share of its entries' deviations that a combination of them can keep

    @property
    def size(self) -> int:
        return len(self.mean)

    @abc.abstractmethod
    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        """Bound the term's column by the dual form of its pieces, with PSD cones only if allowed."""

    @abc.abstractmethod
    def work(self, term: Term) -> float:
        """About the arithmetic of one factorisation of that form."""

    @abc.abstractmethod
    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        """A true upper value of the pieces, whatever the witness is. It may be None. `quick` may be loose."""

    @abc.abstractmethod
    def project(self, adversary: Any, tail: float | None) -> Distribution | None:
        """A member of the set, up to rounding, near a `Distribution` or the set's own kind of proposal.

        Atoms keep their order, `pieces` and `prices`. With a tail, they are first weighed by `with_tail`.
        """

    def write_below(self, builder: Builder, term: Term, columns: Indices, worst: Distribution) -> None:
        """Optionally bound the term's column by cones below its value, which do better than `worst`'s cut."""
        return

    @property
    @abc.abstractmethod
    def region(self) -> Region:
        """Where robust rows and second stages must hold."""

    def second_moments(self, directions: sp.csr_array) -> Array | None:
        """For each row d, a limit on the expectation of (d·(ξ − mean))², if the set has such limits."""
        return None

    def doubt(self, term: Term, point: Array) -> float:
        """How far the term's value could move if the set's data had more digits."""
        return 0.0


class Loss(abc.ABC):
    """A cost that is convex in v and in ξ. Its known pieces all lie below it."""

    levels: Affine  # K rows
    slopes: Affine  # K·m rows; row k·m + i multiplies ξᵢ in piece k
    complete = False  # whether it is the largest of those pieces

    @abc.abstractmethod
    def mapped(self, change: Callable[[Affine], Affine]) -> Loss:
        """The loss with `change` applied to every map of v."""

    @abc.abstractmethod
    def rescaled(self, factor: float, shift: float) -> Loss:
        """factor·loss + shift, for a positive factor."""

    @abc.abstractmethod
    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        """Bound the term's column by a safe conic form."""

    @abc.abstractmethod
    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        """A true upper value of the term, or None if the witness shows none."""

    @abc.abstractmethod
    def cut(self, distribution: Distribution) -> tuple[Array, float]:
        """The slope and constant of a function of v that lies below the expected loss."""

    def rule(self, witness: Any) -> dict[str, Any] | None:
        """The decision rule that the witness's value rests on, if the user must follow one."""
        return None

    def standardised(self, ambiguity: AmbiguitySet) -> tuple[Affine, Affine]:
        """Typical pieces at the mean, and their slopes per deviation. Reductions size variables by these."""
        count, size = len(self.levels), ambiguity.size
        matrix = self.levels.matrix
        if self.slopes.matrix.nnz:
            layout = np.tile(ambiguity.mean, count), np.arange(count * size), np.arange(count + 1) * size
            matrix = matrix + sp.csr_array(layout, (count, count * size)) @ self.slopes.matrix
        nominal = Affine(
            matrix, self.levels.constant + self.slopes.constant.reshape(count, size) @ ambiguity.mean
        )
        return nominal, self.slopes.scaled(np.tile(ambiguity.deviation, count))


def with_tail(weights: Array, in_tail: Any, tail: float | None) -> Array:
    """The weights as probabilities, of which a CVaR's tail gets exactly its share, if both sides have any."""
    inside, outside = weights @ in_tail, weights @ ~in_tail
    if tail is None or not (inside > 0 and outside > 0):
        return weights / weights.sum()
    return weights * np.where(in_tail, tail / inside, (1 - tail) / outside)


@dataclass(frozen=True, eq=False)
class Term:
    """The requirement v[column] ≥ the worst expected loss, or its worst CVaR. Rewards arrive negated.

    A CVaR's pieces are t, and t + (piece − t)/tail for each piece of the loss, where t is v[threshold].
    """

    name: str
    ambiguity: AmbiguitySet
    loss: Loss
    column: int
    threshold: int | None = None  # a free variable, which nothing else uses
    tail: float | None = None  # 1 − the CVaR's level
    form: Form | None = None  # None until transformed
    basis: Array | None = None  # a reduced form's B; on an untransformed term, a warm start
    previous: TermOutcome | None = None  # the last solve's, in the user's units: a warm start
    valued: bool = True  # whether anyone can ask for its value, as no one can of a chance constraint
    dimension: int | None = None  # a reduced form's r; principal components fill up a narrower basis
    given_shares: Array | None = None  # where more is known than the tail
    unit: float = 1.0  # the user's value of the term moves by this much with each unit of its column

    def write(self, builder: Builder, columns: Indices, semidefinite: bool = True) -> Written:
        return self.loss.write(builder, self, columns, semidefinite)

    def upper_value(self, point: Array, witness: Any, run: Run, quick: bool = False) -> Valuation | None:
        return self.loss.upper_value(self, point, witness, run, quick)

    def cut(self, distribution: Distribution) -> tuple[Array, float] | None:
        """An affine function of v below the term, given a member of its set. None if the tail is light."""
        if self.tail is None:
            return self.loss.cut(distribution)
        in_tail = distribution.piece_of_atom > 0
        weights = distribution.weights * in_tail
        if not weights.sum() >= self.tail * (1 - 1e-12):
            return None
        pieces = distribution.piece_of_atom - in_tail
        return self.loss.cut(replace(distribution, weights=weights / weights.sum(), pieces=pieces))

    def mapped(self, change: Callable[[Affine], Affine]) -> Term:
        return replace(self, loss=self.loss.mapped(change))

    @property
    def suits_odr(self) -> bool:
        """Whether it is a maximum of pieces on a moment set, as the paper's methods need."""
        return self.loss.complete and self.ambiguity.moments is not None

    @property
    def moments(self) -> Moments:
        assert self.ambiguity.moments is not None
        return self.ambiguity.moments

    @property
    def own_columns(self) -> list[int]:
        """The variables that nothing but the term sets, in order."""
        return [self.column] if self.threshold is None else sorted([self.column, self.threshold])

    @property
    def pieces(self) -> int:
        return len(self.loss.levels) + (self.tail is not None)

    @property
    def shares(self) -> Array:
        """About the most probability that each piece can have. Forms weigh by it, to stay well scaled."""
        if self.given_shares is not None:
            return self.given_shares
        return np.where(np.arange(self.pieces) > 0, self.tail or 1.0, 1.0)

    @property
    def threshold_rates(self) -> Array:
        """How each piece of a CVaR moves with its threshold."""
        return np.append(1.0, np.full(self.pieces - 1, 1 - 1 / (self.tail or 1.0)))

    @cached_property
    def standardised(self) -> tuple[Affine, Affine]:
        return self.loss.standardised(self.ambiguity)

    @cached_property
    def levels(self) -> Affine:
        return self._beyond_threshold(self.loss.levels)

    @cached_property
    def nominal(self) -> Affine:
        """The pieces at the mean."""
        return self._beyond_threshold(self.standardised[0])

    @cached_property
    def slopes(self) -> Affine:
        if self.tail is None:
            return self.loss.slopes
        return self.loss.slopes.scaled(1 / self.tail).padded(self.ambiguity.size)

    def slopes_at(self, point: Array) -> Array:
        """The slopes as an m × K matrix."""
        return self.slopes(point).reshape(self.pieces, self.ambiguity.size).T

    @cached_property
    def common_slope(self) -> tuple[Affine, Array] | None:
        """(w, α) if every slopeₖ is αₖ·w(v), as in CVaR or the utility of one return; else None."""
        found = _common_slope(self.loss.slopes, len(self.loss.levels))
        if found is None or self.tail is None:
            return found
        return found[0], np.append(0.0, found[1] / self.tail)

    def _beyond_threshold(self, losses: Affine) -> Affine:
        if self.tail is None:
            return losses
        assert self.threshold is not None
        return losses.scaled(1 / self.tail).padded(1).plus_column(self.threshold, self.threshold_rates)


def _common_slope(slopes: Affine, count: int) -> tuple[Affine, Array] | None:
    if count == 1:
        return slopes, np.ones(1)
    size = len(slopes) // count
    probe = slopes(np.random.default_rng(0).uniform(1, 2, slopes.matrix.shape[1])).reshape(count, size)
    largest = int(np.argmax(np.abs(probe).sum(axis=1)))
    multiples = probe @ probe[largest] / (probe[largest] @ probe[largest] or 1.0)
    if np.abs(probe - np.outer(multiples, probe[largest])).max() > 1e-9 * np.abs(probe).max():
        return None
    common = slopes[largest * size : (largest + 1) * size]
    same = np.allclose(slopes.constant, np.outer(multiples, common.constant).ravel(), rtol=1e-12, atol=0)
    if same and slopes.matrix.nnz:
        repeated = rescaled(common.matrix[np.tile(np.arange(size), count)], np.repeat(multiples, size))
        same = bool(((abs(slopes.matrix - repeated) - 1e-12 * abs(repeated)).data <= 0).all())
    return (common, multiples) if same else None
