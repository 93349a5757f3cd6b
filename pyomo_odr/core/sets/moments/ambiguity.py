"""Delage and Ye's moment set, behind the seam of sets."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, selection
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.effort import exact_work
from pyomo_odr.core.forms.lower import add_exact_form, is_norm
from pyomo_odr.core.forms.safe_cones import add_safe_cones
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.closed_form import OneCone, has_cone_form
from pyomo_odr.core.sets.moments.data import Adversary, Majorant, Moments
from pyomo_odr.core.sets.moments.evaluation import evaluate
from pyomo_odr.core.sets.moments.line_bound import add_line_bound
from pyomo_odr.core.sets.moments.projection import projected_adversary, projected_distribution
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.term import AmbiguitySet, Term, Valuation, Written


def needs_psd_cones(term: Term) -> bool:
    """Whether it is a maximum of pieces on a moment set, and no second-order cones are exact for it."""
    if not term.suits_odr or term.moments.certain or term.moments.covariance.width == 1:
        return False
    return not (has_cone_form(term) or is_norm(term))


class MomentAmbiguity(AmbiguitySet):
    moments: Moments

    def __init__(self, moments: Moments) -> None:
        self.moments, self.mean = moments, moments.mean
        self.deviation = np.sqrt(moments.covariance.variances)
        self.conditioning = moments.covariance.least_eigenvalue**0.5

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        quicker = self.size > 6 and not is_norm(term)  # else the general form takes less time to write
        if has_cone_form(term) and not self.moments.certain and (quicker or not semidefinite):
            return OneCone(builder, term, columns)
        if semidefinite or not needs_psd_cones(term):
            return add_exact_form(builder, term, columns)
        return add_safe_cones(builder, term, columns)

    def work(self, term: Term) -> float:
        return exact_work(term)

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        majorant = witness if isinstance(witness, Majorant) else None
        witness = witness if majorant is None else majorant.multipliers
        shape = term.pieces, len(self.moments.support)
        multipliers = np.maximum(witness, 0) if np.shape(witness) == shape else np.zeros(shape)
        return evaluate(term, point, multipliers, run, quick, majorant)

    def project(self, adversary: Adversary | Distribution, tail: float | None) -> Distribution | None:
        if isinstance(adversary, Adversary):
            return projected_adversary(self.moments, adversary, tail)
        return projected_distribution(self.moments, adversary, tail)

    def write_below(self, builder: Builder, term: Term, columns: Indices, worst: Distribution) -> None:
        weights = np.bincount(worst.piece_of_atom, worst.weights, term.pieces).astype(float)
        add_line_bound(builder, term, columns, weights)

    @cached_property
    def region(self) -> Region:
        support = Affine(-self.moments.rows, self.moments.limits)
        return Region.of(self.mean, self.deviation, Affine.empty(self.size), support).tied(self._ties())

    def _ties(self) -> Affine:
        """The equalities that a singular covariance puts on the standardised entries."""
        covariance, moving = self.moments.covariance, np.flatnonzero(self.deviation > 0)
        rank, factor = covariance.rank, covariance.factor
        if rank >= len(moving):
            return Affine.empty(self.size)
        factor = factor[moving].toarray() if isinstance(factor, sp.csr_array) else factor[moving]
        triangle, order = la.qr(factor.T / self.deviation[moving], mode="r", pivoting=True)
        shares = la.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
        ties = sp.csr_array(np.c_[np.where(np.abs(shares) > 1e-13, shares, 0), -np.eye(len(shares))])
        return Affine(ties @ selection(moving[order], self.size).matrix, np.zeros(len(shares)))

    def second_moments(self, directions: sp.csr_array) -> Array:
        return self.moments.gamma2 * self.moments.covariance.deviations(directions) ** 2

    def doubt(self, term: Term, point: Array) -> float:
        covariance = self.moments.covariance
        if not covariance.rounding or covariance.least_eigenvalue > 1e-6:
            return 0.0
        slopes = term.loss.slopes(point).reshape(-1, self.size).T
        spreads = np.linalg.norm(covariance.project(slopes), axis=0)
        errors = covariance.rounding * (self.deviation**2 @ slopes**2)
        widest = np.linalg.norm(np.sqrt(spreads**2 + errors) - spreads)
        return float(widest * np.sqrt(self.moments.gamma2 / (term.tail or 1.0)))
