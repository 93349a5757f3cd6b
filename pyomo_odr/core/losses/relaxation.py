"""The relaxation in the prices: a quadratic in ξ that lies above the loss at every price.

With z = (1, u) for the independent prices u, and whitened coordinates ζ, the loss is the largest
z·(levels + slopes·ζ). The quadratic s + q·ζ + ζᵀQζ lies above it if their difference is a positive
semidefinite form in (z, ζ), plus nonnegative multiples of products of two rows that hold on the prices or
on the support.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_position, packed_size, unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask, entries_of, rescaled
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.prices import boxed, price_set
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, product
from pyomo_odr.core.losses.whitening import Whitening, enclosing_moments, whitening_of
from pyomo_odr.core.losses.witness import SafeForm
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.sets.support import Region
from pyomo_odr.core.term import Term

_MOST_PRICES, _MOST_ROWS = 45, 3000
_BROKEN = 1e-5  # a product whose expectation is below minus this joins
_ROOT_HALF = 0.5**0.5


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The data of one term's relaxation, in which every entry of u lies within ±1."""

    term: Term
    moments: Moments
    region: Region
    whitening: Whitening
    gains: UncertainRows  # the loss is `unit` times the largest z·gains
    unit: float
    rays: UncertainRows  # each must be at least 0 on the support
    limits: Array  # on z, then on (1, ζ): limits·(z, ζ) ≥ 0. First comes 1, then the bounds on u
    price_limits: int

    @classmethod
    def of(cls, term: Term, stage: Stage) -> Relaxation | None:
        """None if the prices are too many, or have no bound that is easy to prove."""
        moments, form = enclosing_moments(term.ambiguity), stage.form
        if (
            moments is None
            or stage.sees is not None
            or stage.cost_slopes.nnz
            or len(form.equality) > _MOST_ROWS
        ):
            return None
        pieces, multiples = stage.outer(term)
        size = stage.largest_price(term) or 1.0
        form = form.with_epigraph(pieces.scaled(1 / size), multiples / size)
        prices = price_set(form, _MOST_PRICES)
        box = None if prices is None else boxed(prices)
        if box is None:
            return None
        matrix, rays, rows = box
        gains = form.needs.combined(matrix.T).pruned()
        spread = np.abs(gains.slopes.constant) + abs(gains.slopes.matrix).sum(axis=1)
        unit = float(np.sqrt(np.bincount(gains.row, spread**2, len(gains))[1:].max(initial=0))) or 1.0
        whitening = whitening_of(stage, moments, inner_rows=True)
        support = np.c_[whitening.slack, np.zeros((len(whitening.slack), len(gains) - 1)), -whitening.normals]
        limits = np.vstack([np.pad(rows, ((0, 0), (0, whitening.width))), support])
        limits /= np.linalg.norm(limits, axis=1, keepdims=True)
        needed = form.needs.combined(-rays)
        return cls(
            term,
            moments,
            stage.region,
            whitening,
            gains.scaled(1 / unit),
            unit * size,
            needed,
            limits,
            len(rows),
        )

    @cached_property
    def blocks(self) -> list[Indices]:
        """Only the trace of Q counts, so each block of ζ can have a cone of its own."""
        width = self.whitening.width
        return np.array_split(np.arange(width), max(1, width // max(len(self.gains), 4)))

    @property
    def work(self) -> float:
        """About the arithmetic of one factorisation."""
        rows = [float(packed_size(len(self.gains) + len(block))) for block in self.blocks]
        return (
            sum(count**3 for count in rows) + (len(self.gains) * self.whitening.width) ** 3 * self._is_coupled
        )

    @property
    def _is_coupled(self) -> bool:
        """Whether the support's multipliers tie the blocks together."""
        return len(self.blocks) > 1 and len(self.limits) > self.price_limits

    def first_products(self) -> Mask:
        """Every row times 1, and each bound on a price times the rows that hold that price."""
        order = len(self.gains)
        products = np.zeros((self.price_limits, len(self.limits)), bool)
        products[0, 1:] = True
        for bounds in products[1:order], products[order : 2 * order - 1]:
            bounds[:] = self.limits[:, 1:order].T != 0
        products[order : 2 * order - 1, 2 * order - 1 :] &= self.price_limits < 12 * order
        return np.triu(products, 1)

    def broken_products(self, moments: Array, products: Mask) -> tuple[Mask, float]:
        """Those that a matrix of the moments of z with (z, ζ) breaks most, and by how much at worst."""
        expected = np.triu(self.limits[: self.price_limits, : len(moments)] @ moments @ self.limits.T, 1)
        expected[products] = 0.0
        count = min(100 * len(self.gains), expected.size - 1)
        return expected < min(np.partition(expected, count, axis=None)[count], -_BROKEN), -float(
            expected.min()
        )


class RelaxedForm(SafeForm):
    def __init__(self, builder: Builder, columns: Indices, relaxation: Relaxation, products: Mask) -> None:
        self.builder, self.relaxation, self.pairs = builder, relaxation, np.nonzero(products)
        own = Builder()
        add_robust_rows(own, relaxation.rays, own.variables(len(columns)), relaxation.region)
        self.rays = OwnRows.joined(own, builder, columns)

        term, gains, width = relaxation.term, relaxation.gains, relaxation.whitening.width
        order, moments = len(gains), relaxation.moments
        self.multipliers = builder.nonnegative(len(self.pairs[0]))
        self.s, self.q = builder.variables(1), builder.variables(width)
        self.cones = [
            builder.rows(Cone.PSD, np.zeros(packed_size(order + len(block)))) for block in relaxation.blocks
        ]
        packed, corner = self._entry_rows(order)

        # The first row of the form's matrix holds the levels, and its corner the slopes.
        one = builder.variables(1)
        builder.put(builder.rows(Cone.ZERO, -np.ones(1)), one)
        inputs, first = np.r_[columns, one], packed_position(0, np.arange(order))
        halves = np.r_[1.0, np.full(order - 1, _ROOT_HALF)]
        builder.put(packed[0], self.s)
        builder.add(
            packed[first],
            rescaled(sp.hstack([gains.levels.matrix, gains.levels.constant[:, None]], format="csr"), -halves),
            inputs,
        )
        at, direction, value = entries_of(relaxation.whitening.factor[gains.entry])
        slopes = product(
            sp.csr_array((value, (gains.row[at] * width + direction, at)), (corner.size, len(gains.row))),
            gains.slopes,
        )
        builder.add(
            corner, -_ROOT_HALF * sp.hstack([slopes.matrix, slopes.constant[:, None]], format="csr"), inputs
        )
        builder.put(corner[0], self.q, _ROOT_HALF)
        self._add_products(packed, corner)

        bound = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
        builder.put(bound, np.r_[columns[term.column], self.s], [1 / relaxation.unit, -1.0])
        for cone, block in zip(self.cones, relaxation.blocks, strict=True):
            column, row = np.tril_indices(len(block))
            quadratic = builder.variables(len(row))
            builder.put(cone[packed_position(order + row, order + column)], quadratic)
            builder.put(bound, quadratic[row == column], -moments.gamma2)
        if moments.gamma1:
            norm = builder.variables(1)
            builder.put(builder.rows(Cone.SECOND_ORDER, np.zeros(width + 1)), np.r_[norm, self.q])
            builder.put(bound, norm, -(moments.gamma1**0.5))

    def _entry_rows(self, order: int) -> tuple[Indices, Indices]:
        """The rows for the packed entries of z with z, which all cones share, and for those of z with ζ."""
        builder, count = self.builder, packed_size(order)
        corners = [
            cone[packed_position(np.arange(order)[:, None], order + np.arange(len(block)))]
            for cone, block in zip(self.cones, self.relaxation.blocks, strict=True)
        ]
        if len(self.cones) == 1:
            return self.cones[0][:count], corners[0]
        shared, rows = builder.variables(count), builder.rows(Cone.ZERO, np.zeros(count))
        builder.put(rows, shared, -1.0)
        for cone in self.cones:
            builder.put(cone[:count], shared)
        return rows, np.hstack(corners)

    def _add_products(self, packed: Indices, corner: Indices) -> None:
        limits, order = sp.csr_array(self.relaxation.limits), len(corner)
        pair, row, left = entries_of(limits[self.pairs[0]])
        at, column, right = entries_of(limits[self.pairs[1][pair]])
        row, multipliers = row[at], self.multipliers[pair[at]]
        values = -left[at] * right * np.where(row == column, 1.0, _ROOT_HALF)
        index = np.arange(order)
        rows = np.c_[
            packed[packed_position(np.minimum.outer(index, index), np.maximum.outer(index, index))], corner
        ]
        self.builder.put(rows[row, column], multipliers, values)

    def moments(self, dual: Array) -> Array | None:
        """The worst moments of z with (z, ζ), by the solution; None if the term has no price."""
        order = len(self.relaxation.gains)
        blocks = [unpack(self.builder.dual(dual, cone))[:order] for cone in self.cones]
        moments = np.hstack(
            [sum(block[:, :order] for block in blocks), *(block[:, order:] for block in blocks)]
        )
        return moments / moments[0, 0] if moments[0, 0] > 1e-7 * self.relaxation.unit else None

    def upper_value(self, point: Array, solution: Array, run: Run) -> tuple[float, float] | None:
        """Only s, q and the multipliers are taken from the solution: Q is the least that they allow."""
        relaxation, term = self.relaxation, self.relaxation.term
        missed = self.rays.missed(self.rays.extended(point, solution))
        if missed is None:
            return None
        (levels, slopes), limits, order = relaxation.gains.at(point), relaxation.limits, len(relaxation.gains)
        s, q = float(solution[self.s[0]]), solution[self.q]
        weights = sp.csr_array((np.maximum(solution[self.multipliers], 0), self.pairs), (len(limits),) * 2)
        difference = -limits[:, :order].T @ (weights @ limits)
        difference[0] += np.r_[s - levels[0], -levels[1:], q]
        difference[:, order:] -= slopes @ relaxation.whitening.factor
        eigenvalues, vectors = np.linalg.eigh((difference[:, :order] + difference[:, :order].T) / 2)
        squares = np.square(vectors.T @ difference[:, order:]).sum(axis=1) / 4
        # Adding δ to the diagonal costs at most δ‖z‖², and no entry of z exceeds 1.
        rounding = 1e-14 * max(np.abs(eigenvalues).max(), 1.0)
        shifts = max(-eigenvalues[0], 0) + rounding + np.r_[0, np.logspace(-12, 0, 49)]
        traces = (squares / (eigenvalues + shifts[:, None] - rounding / 2)).sum(axis=1)
        value = (
            s
            + relaxation.moments.gamma1**0.5 * np.linalg.norm(q)
            + (order * shifts + relaxation.moments.gamma2 * traces).min()
        )
        threshold = 0.0 if term.threshold is None else float(point[term.threshold])
        return float(relaxation.unit * (value + missed)), threshold
