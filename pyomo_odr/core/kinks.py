"""Terms of a batch whose loss bends several times along one slope: piece k is aₖ + βₖ·w·(ξ − μ).

Only t, the deviation along w in standard deviations σ = ‖Lᵀw‖, then matters. For any q and any Q > 0,

    term ≤ maxₖ,ₜ (aₖ + βₖσt − ε·(qt + Qt²)) + (1 − ε)·maxₜ −(qt + Qt²) + √γ₁|q| + γ₂Q

where ε is the tail, or 1 for an expectation. Without a support, the best q and Q make this exact. Of a
support, only the limits that it puts on t are used, which is safe.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled

_MOST_CUTS = 400


@dataclass(frozen=True, eq=False)
class Kinks:
    members: Indices  # their places in the batch, in order
    tails: Array
    gammas: Array  # members × 2
    limits: Array  # members × 2: how far t can fall and rise
    owner: Indices  # of each piece, in order
    offsets: Affine  # aₖ, less the term's level
    multiples: Array  # βₖ

    def __len__(self) -> int:
        return len(self.members)

    def among(self, members: Indices) -> Kinks | None:
        """Those that are left in a batch of these members."""
        kept = np.isin(self.members, members)
        if not kept.any():
            return None
        pieces = np.flatnonzero(kept[self.owner])
        return Kinks(
            np.searchsorted(members, self.members[kept]),
            self.tails[kept],
            self.gammas[kept],
            self.limits[kept],
            (np.cumsum(kept) - 1)[self.owner[pieces]],
            self.offsets[pieces],
            self.multiples[pieces],
        )

    def mapped(self, change: Callable[[Affine], Affine]) -> Kinks:
        return replace(self, offsets=change(self.offsets))

    def adding(self, weights: Array, height: int) -> sp.csr_array:
        """The matrix that adds up each term's pieces, so weighted, in its row of the batch."""
        starts = np.searchsorted(self.members[self.owner], np.arange(height + 1))
        return sp.csr_array((weights, np.arange(len(weights)), starts), (height, len(weights)))

    def upper_values(self, point: Array, deviations: Array) -> Array:
        """The terms less their levels, given each one's σ."""
        starts = np.searchsorted(self.owner, np.arange(len(self) + 1))
        table = np.minimum(starts[:-1] + np.arange(np.diff(starts).max())[:, None], starts[1:] - 1)
        offsets, slopes = self.offsets(point)[table], self.multiples[table] * deviations
        highest, size = offsets.max(axis=0), np.abs(slopes).max(axis=0)
        unit = np.where(size > 1e-100 * (highest - offsets.min(axis=0)), size, np.inf)
        offsets, slopes = (offsets - highest) / unit, slopes / unit
        tail, (gamma1, gamma2), (fall, rise) = self.tails, self.gammas.T, self.limits.T
        doubt, each = np.sqrt(gamma1), np.arange(len(self))

        def bound(linear: Array, square: Array) -> tuple[Array, Array]:
            tilts, curvature = slopes - tail * linear, tail * square
            peaks = np.clip(tilts / (2 * curvature), -fall, rise)
            heights = offsets + peaks * (tilts - curvature * peaks)
            top = heights.argmax(axis=0), each
            far, near = peaks[top], np.clip(-linear / (2 * square), -fall, rise)
            value = heights[top] - (1 - tail) * near * (linear + square * near)
            mean, second = tail * far + (1 - tail) * near, tail * far**2 + (1 - tail) * near**2
            gradient = np.array([doubt * np.sign(linear) - mean, gamma2 - second])
            return value + doubt * np.abs(linear) + gamma2 * square, gradient

        most = np.array([1.5 / tail, 2 / np.sqrt(tail * gamma2)])
        return highest + size * _least(bound, most * [[-1], [0]], most)


def _least(function: Callable[[Array, Array], tuple[Array, Array]], low: Array, high: Array) -> Array:
    """The least values found of many convex functions of two variables, by the ellipsoid method.

    Each is evaluated strictly within its own box only.
    """
    middle, count = (low + high) / 2, low.shape[1]
    centre, axes = middle, np.eye(2)[:, :, None] * (high - low) / np.sqrt(2)
    least, floor = np.full(count, np.inf), np.full(count, -np.inf)
    for _ in range(_MOST_CUTS):
        beyond = (centre >= high).astype(float) - (centre <= low + 1e-30)
        inside = ~beyond.any(axis=0)
        value, gradient = function(*np.where(inside, centre, middle))
        least = np.minimum(least, value)
        normal = (axes * np.where(inside, gradient, beyond)[:, None]).sum(axis=0)
        length = np.maximum(np.hypot(*normal), 1e-300)
        floor = np.where(inside, np.maximum(floor, value - length), floor)
        if (least - floor < 1e-11).all():
            break
        depth = inside * np.minimum(value - least, 0.9 * length) / length
        normal /= length
        step = (axes * normal).sum(axis=1)
        centre = centre - (1 + 2 * depth) / 3 * step
        across, along = np.sqrt(4 / 3 * (1 - depth**2)), 2 / 3 * (1 - depth)
        axes = across * axes + (along - across) * step[:, None] * normal
    return least


def common_slopes(slopes: sp.csr_array, owner: Indices, relative: Mask) -> tuple[Mask, Array, Array]:
    """Which terms have one slope w. Then for each piece: its weight in w, and its multiple of w.

    `slopes` has a row of coefficients for each piece. A `relative` term's are measured from its first.
    """
    count, places = len(relative), np.arange(len(owner))
    first, moved = np.searchsorted(owner, np.arange(count)), relative[owner].astype(float)
    base = rescaled(slopes[first[owner]], moved)
    own = slopes - base
    squares = own.multiply(own).sum(axis=1)
    longest = np.lexsort((-squares, owner))[first][owner]
    multiples = own.multiply(own[longest]).sum(axis=1) / np.maximum(squares[longest], 1e-300)
    error = abs(own - rescaled(own[longest], multiples)) - 1e-13 * (abs(slopes) + abs(base))
    piece, _, excess = entries_of(error)
    alike = np.bincount(owner[piece[excess > 0]], minlength=count) == 0
    return alike, (places == longest) - moved * (places == first[owner]), multiples
