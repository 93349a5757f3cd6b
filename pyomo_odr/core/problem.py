"""A model as arrays: what the bridge hands to the algorithms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.core.batch import Batch
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.sets.moments.data import Moments, Support
from pyomo_odr.core.term import Form, Term

__all__ = ["Form", "Moments", "Problem", "Support", "Term"]  # pickles of format 1 look for them here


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
    batch: Batch | None = None  # further terms, which only the method for batches accepts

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
            terms=tuple(term.mapped(change) for term in self.terms),
            batch=None if self.batch is None else self.batch.mapped(change),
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
        held = zip(self.terms, self.constrained_terms, strict=True)
        terms = tuple(term for term, constrained in held if constrained or not term.loss.complete)
        return replace(self, cost=np.zeros(self.size), hessian=None, offset=0.0, terms=terms)

    def prices(self, duals: Duals | None) -> Array:
        """At a term's column, what a unit of that term costs, directly and through its constraints."""
        return self.cost if duals is None else self.cost - self.inequalities.matrix.T @ duals.inequalities

    @property
    def suits_odr(self) -> bool:
        """Whether it is continuous, and has terms, all of the kind that the paper's methods accept."""
        plain = self.batch is None and not self.integer.any()
        return plain and bool(self.terms) and all(term.suits_odr for term in self.terms)

    @cached_property
    def term_columns(self) -> Indices:
        return np.array([term.column for term in self.terms], np.intp)

    @cached_property
    def value_columns(self) -> Indices:
        """The terms' columns, then the batch's."""
        return self.term_columns if self.batch is None else np.append(self.term_columns, self.batch.columns)

    @cached_property
    def cone_rows(self) -> Affine:
        """The second-order cones, then the PSD cones, one after another."""
        return Affine.stack(Affine.empty(self.size), *self.second_order, *self.psd)

    @cached_property
    def term_weights(self) -> Array:
        """The total weight of the terms in each inequality."""
        is_term = np.zeros(self.size)
        is_term[self.value_columns] = 1.0
        return abs(self.inequalities.matrix) @ is_term

    @cached_property
    def constrained_terms(self) -> Mask:
        """Which terms stand in a constraint."""
        matrix = self.inequalities.matrix
        return np.isin(self.term_columns, matrix.indices[matrix.data != 0])
