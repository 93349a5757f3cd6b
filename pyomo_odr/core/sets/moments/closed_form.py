"""One term whose worst case has a closed form, written as a batch of one."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.batch import Listed, batch_of, has_closed_form, safety_factors
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.cones import ConeForm
from pyomo_odr.core.sets.moments.data import Adversary
from pyomo_odr.core.term import Term, Written


def has_cone_form(term: Term) -> bool:
    """Whether the term is exactly one second-order cone."""
    return (
        term.loss.complete
        and term.ambiguity.moments is not None
        and has_closed_form(term.moments, len(term.loss.levels), term.tail is not None)
    )


def two_atoms(term: Term, tilt: float, direction: Array) -> Adversary:
    """The worst case along a whitened direction; (tilt, direction) lies in the unit ball."""
    tail, paired = term.tail or 1.0, len(term.loss.levels) == 2
    kappa, drift = map(float, safety_factors(term.moments.gamma1, term.moments.gamma2, tail, paired))
    if paired:
        return Adversary(np.array([1 - tilt, 1 + tilt]) / 2, np.outer(direction, [-kappa, kappa]))
    weights, shifts = np.array([1 - tail, tail]), np.outer(direction, [drift - tail * kappa, tail * kappa])
    return Adversary(weights[-term.pieces :], shifts[:, -term.pieces :])


class OneCone(Written):
    def __init__(self, builder: Builder, term: Term, columns: Indices) -> None:
        loss, size, self.term = term.loss, term.moments.size, term
        count = len(loss.levels)
        used = np.flatnonzero((np.diff(loss.slopes.matrix.indptr) > 0) | (loss.slopes.constant != 0))
        directions = sp.csr_array(
            (np.ones(len(used)), used % size, np.arange(len(used) + 1)), (len(used), size)
        )
        weights, owner = np.array([-1.0, 1.0][-count:]), np.zeros(count, np.intp)
        listed = Listed(
            owner, loss.levels, weights, weights * np.nan, used // size, loss.slopes[used], directions
        )
        own = np.array([term.column]), np.array([term.valued]), np.array([term.tail or 1.0])
        batch = batch_of([term.moments], owner[:1], *own, listed)
        rows = np.arange(len(term.moments.support) if term.pieces == 2 else 0)
        self.form = ConeForm(builder, batch, columns, np.zeros(len(rows), np.intp), rows)

    def witness(self, x: Array) -> Array:
        values = self.form.witness(x).values.T / (self.term.tail or 1.0)
        return values if self.term.pieces == 2 else np.zeros((1, len(self.term.moments.support)))

    def adversary(self, x: Array, dual: Array) -> Adversary:
        tilt, direction = self.form.worst_cases(dual).line()
        return two_atoms(self.term, float(tilt[0]), direction)
