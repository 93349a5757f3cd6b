"""What the forms of the sets share: a term's pieces in standard coordinates, with the support priced in.

With multipliers yₖ of the support, piece k has the level aₖ + c·yₖ and the slope zₖ + Aᵀyₖ (see `shape`).
A form holds each piece times its share, so that a CVaR's small tail leaves it well scaled.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import EQUALITY, Region, cone_kind
from pyomo_odr.core.term import Term, Written

NEGLIGIBLE = 1e-9  # of a piece's share of the probability


def reached(term: Term) -> Mask:
    """For each piece of the loss, the entries on which its slope need not be 0."""
    spread = term.standardised[1]
    return ((abs(spread.matrix).sum(axis=1) > 0) | (spread.constant != 0)).reshape(-1, term.ambiguity.size)


def weighted_slopes(term: Term, entries: Indices) -> Affine:
    """Each piece's slopes on these entries, per deviation and times its share."""
    size, first = term.ambiguity.size, int(term.tail is not None)
    rows = (size * np.arange(len(term.loss.levels))[:, None] + entries).ravel()
    factors = np.repeat(term.shares[first:] / (term.tail or 1.0), len(entries))
    return term.standardised[1][rows].scaled(factors).padded(first * len(entries))


def without_tail(term: Term) -> Term:
    """The expectation of a term's loss."""
    shares = term.shares[int(term.tail is not None) :] / (term.tail or 1.0)
    return term if term.tail is None else replace(term, threshold=None, tail=None, given_shares=shares)


def pieces_at(term: Term, point: Array) -> tuple[Array, Array]:
    """The levels (K) and the slopes per deviation (K × m) at a point, a CVaR's with the threshold 0."""
    levels, slopes = (rows(point) / (term.tail or 1.0) for rows in term.standardised)
    first = int(term.tail is not None)
    return np.pad(levels, (first, 0)), np.pad(slopes.reshape(len(levels), -1), ((first, 0), (0, 0)))


def covering(needs: Array, tail: float | None) -> tuple[float, float]:
    """The least number that covers each piece's need, given at the threshold 0, and the best threshold."""
    if tail is None:
        return float(needs.max()), 0.0
    threshold = tail * (needs[1:].max() - needs[0])
    return float(needs[0] + threshold), float(threshold)


def add_multipliers(builder: Builder, region: Region, count: int) -> Indices:
    """`count` lines of multipliers of the region's rows, in the dual cones, that cancel its maxima."""
    multipliers = builder.variables(count, len(region.rows))
    for cone in np.unique(region.cone[region.cone != EQUALITY]):
        members = multipliers[:, region.cone == cone]
        builder.put(builder.rows(cone_kind(cone), np.zeros(members.shape)), members)
    if region.width > region.size:
        cancelled = builder.rows(Cone.ZERO, np.zeros((count, region.width - region.size)))
        builder.add(cancelled, each_line(region.rows.matrix[:, region.size :].T, count), multipliers)
    return multipliers


def each_line(matrix: sp.csr_array, count: int) -> sp.csr_array:
    return sp.csr_array(matrix if count == 1 else sp.kron(sp.eye_array(count), matrix, format="csr"))


class PricedPieces(abc.ABC):
    """A term's pieces in a builder, on the entries and the rows of the support that can matter to them."""

    builder: Builder
    term: Term
    entries: Indices
    rows: Indices
    height: int  # the number of all the support's rows beside the box
    multipliers: Indices  # one line a piece, which begins with those of `rows`
    levels: Indices  # one row a piece

    @abc.abstractmethod
    def subtract(self, prices: Indices) -> None:
        """Take these variables, one an entry, from every piece's slope."""

    @abc.abstractmethod
    def moments(self, dual: Array) -> Array:
        """Each piece's atom, standardised, times the multiplier of its level."""

    def witness(self, x: Array) -> Array:
        """The multipliers of the rows beside the box, one line a piece."""
        multipliers = np.zeros((self.term.pieces, self.height))
        multipliers[:, self.rows] = x[self.multipliers[:, : len(self.rows)]] / self.term.shares[:, None]
        return multipliers

    def spread_out(self, values: Array) -> Array:
        """Values for the form's entries, along the last axis, as values for all."""
        whole = np.zeros((*values.shape[:-1], self.term.ambiguity.size))
        whole[..., self.entries] = values
        return whole

    def adversary(self, dual: Array) -> Distribution:
        """One atom a piece. One that matters neither by its weight nor by its distance gets no weight."""
        term, ambiguity = self.term, self.term.ambiguity
        weights = np.maximum(self.builder.dual(dual, self.levels), 0)
        moments, least = self.moments(dual), NEGLIGIBLE * (weights @ term.shares)
        kept = (weights > 0) & ((weights > least) | (np.abs(moments).max(axis=1, initial=0) > 10 * least))
        offsets = np.divide(moments, weights[:, None], out=np.zeros_like(moments), where=kept[:, None])
        if not kept[int(term.tail is not None) :].any():  # the term has no price
            weights, kept, offsets = np.ones(len(kept)), np.ones(len(kept), bool), 0 * offsets
        atoms = ambiguity.mean + ambiguity.deviation * self.spread_out(offsets)
        return Distribution(weights * kept * term.shares, atoms)


class DualPieces(PricedPieces):
    """Rows −share·level ≥ 0 and −share·slope = 0 for each piece. A set adds what covers and equals them."""

    def __init__(self, builder: Builder, term: Term, columns: Indices, shape: Shape) -> None:
        self.builder, self.term, self.height = builder, term, shape.height
        self.entries, self.rows, part = shape.near(reached(term))
        region, count = part.whole, term.pieces
        self.multipliers = add_multipliers(builder, region, count)
        self.levels = builder.constrain(Cone.NONNEGATIVE, term.nominal.scaled(-term.shares), columns)
        builder.put(self.levels[:, None], self.multipliers, -region.rows.constant)
        slopes = weighted_slopes(term, self.entries).scaled(-1.0)
        self.slopes = builder.constrain(Cone.ZERO, slopes, columns).reshape(count, len(self.entries))
        builder.add(self.slopes, each_line(-region.rows.matrix[:, : region.size].T, count), self.multipliers)

    def subtract(self, prices: Indices) -> None:
        self.builder.put(self.slopes, prices, self.term.shares[:, None])

    def moments(self, dual: Array) -> Array:
        return self.builder.dual(dual, self.slopes)


def witness_by_solving(
    term: Term, point: Array, run: Run, write: Callable[[Builder, Term, Indices], Written]
) -> tuple[Array | None, Array]:
    """The best witness at a point that came without one, and the point with the threshold that suits it."""
    builder, own = Builder(), term.own_columns
    fixed = term.mapped(lambda rows: Affine(sp.csr_array(rows.matrix.shape), rows(point)))
    columns = np.zeros(len(point), np.intp)
    columns[own] = builder.variables(len(own))
    builder.add_cost(columns[term.column], 1.0)
    form = write(builder, fixed, columns)
    x = run.solve(builder.build(), 1e-9).x
    if x is None:
        return None, point
    point = point.copy()
    point[own] = x[columns[own]]
    return np.asarray(form.witness(x)), point
