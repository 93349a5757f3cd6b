"""Terms with one slope as a small cone for each piece, and the atoms that their multipliers describe."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.kinks import Kinks


class KinkForm:
    """Subtracts each term's bound from its row of `totals`. Its σ is `ratios` times the variable in `norms`.

    There is an atom for each piece, and then one outside each tail. Each has a cone 4·u·v ≥ z², in which
    v = √ε·Q, so that a small tail leaves u and v of one size.
    """

    def __init__(
        self, builder: Builder, kinks: Kinks, inputs: Indices, totals: Indices, norms: Indices, ratios: Array
    ) -> None:
        self.builder, self.kinks = builder, kinks
        count, pieces, tailed = len(kinks), len(kinks.owner), np.flatnonzero(kinks.tails < 1)
        root, (gamma1, gamma2) = np.sqrt(kinks.tails), kinks.gammas.T
        self.owner = owner = np.concatenate([kinks.owner, tailed])
        self._side = np.concatenate([kinks.owner, count + np.arange(len(tailed))])
        self._mass = np.concatenate([kinks.tails[kinks.owner], 1 - kinks.tails[tailed]])
        self._weight = self._mass / root[owner]
        on_u = self._weight[:, None] * [1, 1, 0]

        offsets = np.pad(kinks.offsets.constant, (0, len(tailed)))
        self._rows = rows = builder.rows(Cone.SECOND_ORDER, -offsets[:, None] * on_u)
        for row in rows[:pieces, :2].T:
            builder.add(row, kinks.offsets.scaled(-self._weight[:pieces]).matrix, inputs)
        (linear, square), heights = builder.variables(2, count), builder.variables(count + len(tailed))
        builder.put(rows, heights[self._side, None], on_u)
        builder.put(rows[:, :2], square[owner, None], [1.0, -1.0])
        builder.put(rows[:, 2], linear[owner], -self._mass)
        builder.put(rows[:pieces, 2], norms[kinks.owner], kinks.multiples * ratios[kinks.owner])

        atom, side = np.nonzero(np.isfinite(kinks.limits[owner]))
        prices = builder.nonnegative(len(atom))
        builder.put(rows[atom], prices[:, None], -kinks.limits[owner[atom], side, None] * on_u[atom])
        builder.put(rows[atom, 2], prices, 1 - 2 * side)

        doubtful = np.flatnonzero(gamma1)
        sizes = builder.variables(len(doubtful))
        absolute = builder.rows(Cone.NONNEGATIVE, np.zeros(2 * len(doubtful))).reshape(-1, 2)
        builder.put(absolute, sizes[:, None])
        builder.put(absolute, linear[doubtful, None], [1.0, -1.0])
        builder.put(totals[doubtful], sizes, -np.sqrt(gamma1[doubtful]))
        builder.put(totals, square, -gamma2 / root)
        builder.put(np.concatenate([totals, totals[tailed]]), heights, -1.0)

    def atoms(self, dual: Array) -> tuple[Array, Array]:
        """Each atom's share of its side of the tail, and its t."""
        first, second, third = self.builder.dual(dual, self._rows).T
        weights = np.maximum(first + second, 1e-200) * self._weight
        shares = weights / np.bincount(self._side, weights)[self._side]
        return shares, np.clip(-third / weights, -1e12, 1e12)

    def within(self, shares: Array, places: Array, room: Array) -> Array:
        """Places that meet the set's moments, and lie within each term's room below and above 0."""
        owner, weights, (gamma1, gamma2) = self.owner, shares * self._mass, self.kinks.gammas.T
        below, above = room[owner].T
        places = np.clip(places, -below, above)
        mean = np.bincount(owner, weights * places)
        places = places - (mean - np.clip(mean, -np.sqrt(gamma1), np.sqrt(gamma1)))[owner]
        excess = np.maximum(np.sqrt(np.bincount(owner, weights * places**2) / gamma2), 1.0)
        np.maximum.at(excess, owner, np.maximum(-places / below, places / above))
        return places / excess[owner]
