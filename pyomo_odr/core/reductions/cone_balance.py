"""Bring the sides of rotated and PSD cones to like sizes, which one factor a cone cannot do.

‖v‖² ≤ t·u is unchanged by t/a and u·a, and M ⪰ 0 by DMD for a diagonal D. A solver needs that freedom
used: with v in millions, t is 1e12 times u, and u is lost in the rounding of t + u. Sizes here are
logarithms to the base 2, and NaN where nothing is known.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_entries, packed_order
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of
from pyomo_odr.core.problem import Problem

HARMLESS = 8  # sides whose sizes differ by less are left as written


@dataclass(frozen=True, eq=False)
class Sizes:
    """Of some rows: the size that the model suggests, and the connected part that each lies in."""

    logs: Array
    forced: Mask  # the size is demanded, and is not a mere limit
    part: Indices


def balance_cones(problem: Problem, size_inequalities: Callable[[Problem], Sizes]) -> Problem:
    """The same feasible set, with each such cone rewritten."""
    rotated = [index for index, cone in enumerate(problem.second_order) if is_rotated(cone)]
    if not rotated and not problem.psd:
        return problem
    opened = [mixed(problem.second_order[index], 0.5, 0.5) for index in rotated]
    rows = Affine.stack(*opened, *problem.psd)
    # Taken apart into rows that demand nothing, the cones let the rest of the model size each entry.
    apart = replace(
        problem,
        inequalities=Affine.stack(Affine(rows.matrix, np.zeros(len(rows))), problem.inequalities),
        second_order=tuple(cone for cone in problem.second_order if not is_rotated(cone)),
        psd=(),
    )
    entries = _Entries(rows, size_inequalities(apart), _ceilings(problem))

    second_order, psd, start = list(problem.second_order), [], 0
    for index, cone in zip(rotated, opened, strict=True):
        links = np.arange(start + 2, start + len(cone))
        t, u = entries.sides(start + np.arange(2), links, np.tile([0, 1], (len(links), 1)))
        if abs(t - u) >= HARMLESS:
            boost = 2.0 ** round((t - u) / 2)
            second_order[index] = mixed(cone, 1 / boost, boost)
        start += len(cone)
    for cone in problem.psd:
        pairs = np.column_stack(packed_entries(packed_order(len(cone)))[:2])
        diagonal, places = pairs[:, 0] == pairs[:, 1], start + np.arange(len(cone))
        sides = entries.sides(places[diagonal], places[~diagonal], pairs[~diagonal])
        known = sides[~np.isnan(sides)]
        if len(known) and np.ptp(known) >= HARMLESS:
            factors = np.exp2(np.round(np.nan_to_num(np.median(known) - sides) / 2))
            cone = cone.scaled(factors[pairs].prod(axis=1))
        psd.append(cone)
        start += len(cone)
    return replace(problem, second_order=tuple(second_order), psd=tuple(psd))


def is_rotated(cone: Affine) -> bool:
    """Whether its first rows are t + u and t − u, for a t and a u that share nothing."""
    if len(cone) < 3:
        return False
    first, second, end = cone.matrix.indptr[:3]
    if second == first or second - first != end - second:
        return False
    plus, minus = (
        np.append(cone.matrix.data[a:b], c)
        for a, b, c in ((first, second, cone.constant[0]), (second, end, cone.constant[1]))
    )
    columns = cone.matrix.indices
    return (
        np.array_equal(columns[first:second], columns[second:end])
        and np.array_equal(abs(plus), abs(minus))
        and bool((plus + minus).any() and (plus - minus).any())
    )


def mixed(cone: Affine, first: float, second: float) -> Affine:
    """Weigh the first two rows, and put their sum and difference in their place."""
    mixing = sp.csr_array([[first, second], [first, -second]])
    return Affine.stack(Affine(mixing @ cone.matrix[:2], mixing @ cone.constant[:2]), cone[2:])


def _ceilings(problem: Problem) -> Array:
    """What each column may reach, by its bound or by a row that shares out a positive amount."""
    limits = problem.inequalities
    row, column, value = entries_of(limits.matrix)
    shares = (limits.constant > 0) & (np.bincount(row, value > 0, len(limits)) == 0)
    used = shares[row] & (value < 0)
    ceilings = np.where(problem.upper > 0, problem.upper, np.inf)
    np.minimum.at(ceilings, column[used], limits.constant[row[used]] / -value[used])
    return ceilings


class _Entries:
    """The rows of all the cones, one after another."""

    def __init__(self, rows: Affine, sizes: Sizes, ceilings: Array) -> None:
        count = len(rows)
        row, column, value = entries_of(rows.matrix)
        self.constant = np.bincount(row, value != 0, count) == 0
        self.shifted = ~self.constant & (rows.constant != 0)  # its parts may cancel
        fixed = np.log2(np.where(rows.constant != 0, np.abs(rows.constant), np.nan))
        self.logs = np.where(self.constant, fixed, np.maximum(sizes.logs[:count], np.fmax(fixed, -np.inf)))
        self.forced, self.part = self.constant | sizes.forced[:count], sizes.part[:count]
        rising = value > 0
        reach = np.bincount(row[rising], value[rising] * ceilings[column[rising]], count)
        reach = reach + np.maximum(rows.constant, 0)
        self.ceiling = np.log2(np.where(reach > 0, reach, np.inf))

    def sides(self, diagonal: Indices, links: Indices, pairs: Indices) -> Array:
        """The size of each side. Where the cone binds, a link's square is the product of its two sides."""
        own = self.logs[diagonal]
        links, side, other = np.tile(links, 2), pairs.T.ravel(), pairs[:, ::-1].T.ravel()
        needed = np.where(self.shifted[links], np.nan, 2 * self.logs[links] - own[other])
        # A link that is only limited grows until its side costs what it gains, if the two are compared.
        compared = self.part[links] == self.part[diagonal][side]
        worthwhile = np.where(compared, 2 * own[side] - needed, np.fmax(own[side], own[other]))
        needed = np.where(self.forced[links], needed, np.minimum(needed, worthwhile))

        used = ~self.constant[diagonal][side] & (self.constant[diagonal][other] | np.isnan(own[side]))
        found = np.full(len(own), np.nan)
        np.fmax.at(found, side[used], needed[used])
        return np.minimum(np.where(np.isnan(found), own, found), self.ceiling[diagonal])
