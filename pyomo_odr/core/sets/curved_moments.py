"""A moment set on a support that is no polyhedron as written: a ball, an ellipsoid or a budget.

With those rows priced in, the pieces are those of an ordinary term on the set's linear rows alone. Its
further variables are the multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.dual_pieces import add_multipliers, each_line, witness_by_solving
from pyomo_odr.core.sets.entrywise import standard
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.sets.moments.data import Majorant, Moments
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.term import AmbiguitySet, Term, Valuation, Written


class CurvedMomentAmbiguity(AmbiguitySet):
    """`moments` has the support's linear rows, and `curved` the others."""

    description = "a MomentSet whose support has a quadratic or an abs"

    def __init__(self, moments: Moments, curved: Shape) -> None:
        limits = np.maximum(moments.limits - moments.rows @ moments.mean, 0)
        # Centred, so that a large mean takes no digits from the multipliers.
        self.inner = MomentAmbiguity(replace(moments, mean=np.zeros(moments.size), limits=limits))
        self.mean, self.deviation, self.conditioning = (
            moments.mean,
            self.inner.deviation,
            self.inner.conditioning,
        )
        self.shape = curved.around(self.mean, self.deviation)

    @cached_property
    def region(self) -> Region:
        linear, curved = self.inner.region, self.shape.region
        rows = Affine.stack(linear.rows.widened(curved.width), curved.rows)
        return Region(rows, np.r_[linear.cone, curved.cone], self.size)

    def second_moments(self, directions: sp.csr_array) -> Array:
        return self.inner.second_moments(directions)

    def write(self, builder: Builder, term: Term, columns: Indices, semidefinite: bool = True) -> Written:
        multipliers = add_multipliers(builder, self.shape.region, term.pieces)
        inner = self._with_multipliers(term)
        form = self.inner.write(builder, inner, np.r_[columns, multipliers.ravel()], semidefinite)
        return _Form(form, multipliers, term.shares, form.exact)

    def work(self, term: Term) -> float:
        return self.inner.work(self._with_multipliers(term))

    def upper_value(self, term: Term, point: Array, witness: Any, run: Run, quick: bool) -> Valuation | None:
        shape = term.pieces, self.shape.height + len(self.inner.moments.support)
        if np.shape(witness) != shape:
            witness, point = witness_by_solving(term, point, run, self.write)
        witness = np.zeros(shape) if witness is None else witness
        paid, turned = self.shape.priced(witness[:, : self.shape.height])
        levels, slopes = (Affine(sp.csr_array((each.size, 0)), each.ravel()) for each in (paid, turned))
        inner = self._inner_term(term, levels, slopes)
        found = self.inner.upper_value(inner, point, witness[:, self.shape.height :], run, quick)
        if found is None:
            return None
        kept = term.threshold is not None and inner.threshold is None
        return Valuation(found.value, float(point[term.threshold]) if kept else found.threshold, witness)

    def project(self, adversary: Any, tail: float | None) -> Distribution | None:
        if isinstance(adversary, Distribution):
            adversary = replace(adversary, atoms=adversary.atoms - self.mean)
        for _ in range(3):  # atoms of little weight take most of the repair
            found = self.inner.project(adversary, tail)
            if found is None:
                return None
            shares = self.shape.shrinkage(standard(self.inner, found.atoms))
            if shares.min() > 1 - 1e-10:
                break
            adversary = replace(found, atoms=found.atoms * shares[:, None])
        assert found is not None
        return replace(found, atoms=self.mean + found.atoms * shares.min())

    def doubt(self, term: Term, point: Array) -> float:
        return self.inner.doubt(term, point)

    def _with_multipliers(self, term: Term) -> Term:
        """The new variables hold the multipliers times their pieces' shares."""
        rows, count = self.shape.region.rows, term.pieces
        units = np.repeat(1 / term.shares, len(rows))
        levels, slopes = (
            Affine(each_line(part, count), np.zeros(count * part.shape[0])).scaled(1.0, units)
            for part in (sp.csr_array(rows.constant[None]), rows.matrix[:, : self.size].T)
        )
        return self._inner_term(term, levels, slopes)

    def _inner_term(self, term: Term, paid: Affine, turned: Affine) -> Term:
        """The term with these added to its pieces' levels and slopes per deviation, on new columns."""
        units = np.divide(1, self.deviation, out=np.zeros(self.size), where=self.deviation > 0)
        turned, tail = turned.scaled(np.tile(units, term.pieces)), term.tail
        if tail is None or self.inner.moments.gamma1:
            loss = Maximum(_beside(term.nominal, paid), _beside(term.slopes, turned))
            return Term(term.name, self.inner, loss, term.column, given_shares=term.shares)
        # With a known mean it stays a CVaR: take piece 0's slope from all, and its level into the threshold.
        count = term.pieces - 1
        levels = np.c_[np.full(count, 1 - tail), tail * np.eye(count)]
        slopes = sp.kron(
            np.c_[np.full(count, -tail), tail * np.eye(count)], sp.eye_array(self.size), format="csr"
        )
        loss = Maximum(
            _beside(term.standardised[0], Affine(sp.csr_array(levels) @ paid.matrix, levels @ paid.constant)),
            _beside(term.loss.slopes, Affine(sp.csr_array(slopes @ turned.matrix), slopes @ turned.constant)),
        )
        return Term(term.name, self.inner, loss, term.column, term.threshold, tail, given_shares=term.shares)


def _beside(rows: Affine, added: Affine) -> Affine:
    return Affine(sp.hstack([rows.matrix, added.matrix], format="csr"), rows.constant + added.constant)


@dataclass(frozen=True, eq=False)
class _Form(Written):
    inner: Written
    multipliers: Indices
    shares: Array
    exact: bool

    def witness(self, x: Array) -> Array:
        linear = self.inner.witness(x)
        linear = linear.multipliers if isinstance(linear, Majorant) else linear
        return np.c_[x[self.multipliers] / self.shares[:, None], linear]

    def adversary(self, x: Array, dual: Array) -> Any:
        return self.inner.adversary(x, dual)
