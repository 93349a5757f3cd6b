"""The linear part of the exact form, over u = (v, then each term's support multipliers λ and its s)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of
from pyomo_odr.core.forms.feasible_set import shrinkage
from pyomo_odr.core.forms.pieces import dualised
from pyomo_odr.core.problem import Moments, Problem, Term

# Weights in the barrier, as shares of the other inequalities'. Unweighted, the many λ would
# hold the path far from the optimum, and it would graze the few semidefinite cones.
_SUPPORT_SHARE = 0.5
_CONE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class ConeBlock:
    """Y or η of each term of a group. It adds mixingᵀ·Y·mixing to H, and −gamma·Yₖₖ to its `rows`."""

    mixing: Array
    gamma: float
    rows: Indices  # terms × order


@dataclass(frozen=True, eq=False)
class Group:
    """Terms with one moment set and one K, whose arrays are stacked along a first axis.

    At γ₁ = 0 only differences between slopes matter, so a group has K − 1 slopes, Z·`differences`.
    """

    members: list[int]
    moments: Moments
    differences: Array
    slopes: Affine  # one row for each term, entry of ξ and slope, in that order
    blocks: list[ConeBlock]
    multipliers: Indices  # the columns of λ: terms × K × support rows
    totals: Indices  # the columns of s
    total_rows: Indices  # the rows whose multipliers are ω
    weight: float  # of Y and η in the barrier

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.members), self.moments.size, self.differences.shape[1]

    @cached_property
    def transposed(self) -> sp.csr_array:
        return sp.csr_array(self.slopes.matrix.T)

    @property
    def level_rows(self) -> Indices:
        return self.blocks[0].rows

    @cached_property
    def block_rows(self) -> Indices:
        """Terms × the diagonal entries of Y and η."""
        return np.hstack([block.rows for block in self.blocks])


class Model:
    """`rows` holds the equalities, then the inequalities: the problem's own come first in each."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        terms = problem.terms
        counts = [term.pieces * len(term.moments.support) + 1 for term in terms]
        self._starts = problem.size + np.cumsum([0, *counts])
        self.size = int(self._starts[-1])
        totals = self._starts[1:] - 1
        self.cost = np.pad(problem.cost, (0, self.size - problem.size))
        self.hessian = None if problem.hessian is None else problem.widened(self.size - problem.size).hessian
        self.lower = np.concatenate([problem.lower, np.zeros(self.size - problem.size)])
        self.lower[totals] = -np.inf
        self.upper = np.pad(problem.upper, (0, self.size - problem.size), constant_values=np.inf)

        maps = [self._dualised(index) for index in range(len(terms))]
        levels = [
            Affine(self._picking(np.full(len(a), total)) - a.matrix, -a.constant)
            for (a, _), total in zip(maps, totals, strict=True)
        ]
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        columns = np.array([term.column for term in terms])
        inequalities = Affine.stack(
            problem.inequalities.widened(self.size),
            Affine(self._picking(columns) - self._picking(totals), np.zeros(len(terms))),
            Affine(self._picking(below), -self.lower[below]),
            Affine(-self._picking(above), self.upper[above]),
        )
        self.shrinkage = shrinkage(inequalities.constant)
        self.rows = Affine.stack(
            problem.equalities.widened(self.size), *levels, inequalities.scaled(self.shrinkage)
        )
        self.transposed = sp.csr_array(self.rows.matrix.T)
        self.equalities = len(self.rows) - len(inequalities)

        self._bound_rows = len(self.rows) - len(above) - len(below) - 1 + np.cumsum(np.isfinite(self.lower))
        multipliers = sum(counts) - len(terms)
        others = len(inequalities) - multipliers
        self.support_weight = float(np.clip(_SUPPORT_SHARE * others / max(multipliers, 1), 0.01, 1.0))
        self._cone_weight = _CONE_SHARE * (others + self.support_weight * multipliers) / len(terms)
        self._level_starts = len(problem.equalities) + np.cumsum([0, *(term.pieces for term in terms)])
        alike: dict[tuple[int, int], list[int]] = {}
        for index, term in enumerate(terms):
            alike.setdefault((id(term.moments), term.pieces), []).append(index)
        self.groups = [self._group(members, [maps[j][1] for j in members]) for members in alike.values()]

    def _picking(self, columns: Indices) -> sp.csr_array:
        count = len(columns)
        return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, self.size))

    def _dualised(self, index: int) -> list[Affine]:
        """The maps from u to the term's levels and to its slopes."""
        term, width = self.problem.terms[index], self.problem.size
        maps = []
        for rows in dualised(term, np.ones((term.pieces, len(term.moments.support)), bool)):
            matrix = rows.matrix
            columns = matrix.indices + (matrix.indices >= width) * (self._starts[index] - width)
            placed = sp.csr_array((matrix.data, columns, matrix.indptr), (len(rows), self.size))
            maps.append(Affine(placed, rows.constant))
        return maps

    def _group(self, members: list[int], slopes: list[Affine]) -> Group:
        term = self.problem.terms[members[0]]
        moments, pieces = term.moments, term.pieces
        differences = _differences(term)
        # From the order (piece, entry) to (entry, slope), in standard deviations.
        piece, slope, sign = entries_of(differences)
        entry = np.arange(moments.size)[:, None]
        values = np.sqrt(moments.covariance.variances)[:, None] * sign
        at = (entry * differences.shape[1] + slope).ravel(), (piece * moments.size + entry).ravel()
        reordering = sp.csr_array(
            (values.ravel(), at), (moments.size * differences.shape[1], len(term.slopes))
        )
        stacked = Affine.stack(*(rows.combined(reordering) for rows in slopes))

        total_rows = self.equalities + len(self.problem.inequalities) + np.array(members)
        level_rows = self._level_starts[members][:, None] + np.arange(pieces)
        blocks = [ConeBlock(differences, moments.gamma2 or 1.0, level_rows)]
        if 0 < moments.gamma1 < moments.gamma2 and differences.size:  # from γ₂ up, the mean's limit is idle
            blocks.append(ConeBlock(np.ones((1, pieces)), moments.gamma1, total_rows[:, None]))
        support = len(moments.support)
        multipliers = self._starts[members][:, None, None] + np.arange(pieces * support).reshape(
            pieces, support
        )
        weight = max(1.0, self._cone_weight / (pieces + 1))
        totals = self._starts[1:][members] - 1
        return Group(members, moments, differences, stacked, blocks, multipliers, totals, total_rows, weight)

    @cached_property
    def weights(self) -> Array:
        """Each inequality's weight in the barrier."""
        weights = np.ones(len(self.rows))
        for group in self.groups:
            weights[group.total_rows] = group.weight
            weights[self._bound_rows[group.multipliers]] = self.support_weight
        return weights[self.equalities :]

    @cached_property
    def degree(self) -> float:
        """The total weight of the barrier."""
        return self.weights.sum() + sum(g.weight * block.rows.size for g in self.groups for block in g.blocks)

    @cached_property
    def singleton_rows(self) -> Mask:
        """Inequalities on one variable, which the KKT system takes into the Hessian's diagonal."""
        singletons = np.diff(self.rows.matrix.indptr) <= 1
        singletons[: self.equalities] = False
        return singletons


def _differences(term: Term) -> Array:
    identity = np.eye(term.pieces)
    if term.moments.certain:
        return identity[:, :0]
    return identity[:, 1:] - identity[:, :1] if term.moments.gamma1 == 0 else identity
