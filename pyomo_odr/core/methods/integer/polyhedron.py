"""A linear outer approximation of a problem's cones and quadratic objective.

A norm ‖u‖ ≤ r is split into uᵢ² ≤ πᵢ·r with Σπᵢ ≤ r (Vielma, Dunning, Huchette and Lubin, 2017), and a
quadratic into squares uᵢ² ≤ πᵢ. Tangents to the parts combine freely, so a few stand for very many cuts.
A norm of two or three entries needs few tangents, and stays whole.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_odr.backends.packing import packed_entries, packed_order, unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.problem import Problem

_FIRST_SLOPES = (0.5, 1.0, 2.0)  # times 1/√n, a typical entry of a unit vector
_TANGENT_STEPS = (-2.0, -0.5, 0.5, 2.0)
_LONGEST_WHOLE = 3  # entries of a norm that is not split
_PAIRED_ORDER = 8  # PSD cones up to this order start with a cut for each pair of rows


class Polyhedron:
    """`linear` is the problem over its own variables, each u and each π; `cuts` join it as they are found."""

    def __init__(self, problem: Problem, rel_gap: float) -> None:
        self.problem = problem
        none = Affine.empty(problem.size)
        roots = none if problem.hessian is None else _roots(problem.hessian)
        lengths = np.array([len(cone) - 1 for cone in problem.second_order], np.intp)
        self._heads = np.cumsum(lengths + 1) - lengths - 1  # in `cone_rows`
        self._cone = np.repeat(np.arange(len(lengths)), lengths)  # of each entry of a norm
        self._vectors = np.arange(len(self._cone)) + self._cone + 1
        self._is_split = (lengths > _LONGEST_WHOLE)[self._cone]
        split, self._owner = np.unique(self._cone[self._is_split], return_inverse=True)
        entries = Affine.stack(problem.cone_rows[self._vectors[self._is_split]], roots)
        radii, self._roots = problem.cone_rows[self._heads[split]], roots

        count, in_norms = len(entries), len(self._owner)
        self.squares = count
        linear = replace(problem, second_order=(), psd=(), hessian=None).widened(2 * count)
        self.width = width = linear.size
        self._u = Affine(sp.eye_array(count, width, k=problem.size, format="csr"), np.zeros(count))
        self._pi = Affine(sp.eye_array(count, width, k=problem.size + count, format="csr"), np.zeros(count))
        ones = Affine(sp.csr_array((len(roots), problem.size)), np.ones(len(roots)))
        self._r = Affine.stack(radii[self._owner], ones).widened(width)
        linear.lower[width - count :] = 0.0
        linear.cost[width - len(roots) :] = 1.0
        members = sp.csr_array((np.ones(in_norms), (self._owner, np.arange(in_norms))), (len(radii), count))
        definitions = Affine(entries.widened(width).matrix - self._u.matrix, entries.constant)
        budgets = Affine(radii.widened(width).matrix - members @ self._pi.matrix, radii.constant)
        self.linear = replace(
            linear,
            equalities=Affine.stack(linear.equalities, definitions),
            inequalities=Affine.stack(linear.inequalities, budgets),
        )

        self.cuts = [problem.cone_rows[self._heads[lengths <= _LONGEST_WHOLE]].widened(width)]
        typical = np.concatenate([lengths[split][self._owner], np.ones(len(roots))]) ** -0.5
        # A tangent this near another gains about the square of the distance, far under the gap.
        self._angle = np.sqrt(max(rel_gap, 1e-8)) / 30
        self._resolution = typical * self._angle
        self._directions = np.zeros((1, len(self._cone)))
        self._slopes = np.zeros((1, count))
        for multiple in _FIRST_SLOPES:
            self._add_tangents(np.minimum(multiple * typical, 1.0))
            self._add_tangents(-np.minimum(multiple * typical, 1.0))
        for cone in problem.psd:
            self._add_quadratic_forms(cone, _first_vectors(packed_order(len(cone))))

    def add(self, rows: Affine) -> None:
        self.cuts.append(rows.widened(self.width))

    def add_duals(self, duals: Array) -> None:
        """The cuts that a conic solve's proof rests on, so that the polyhedron repeats that proof."""
        negligible = 1e-7 * np.abs(duals).max(initial=0)
        self._add_norm_tangents(-duals[self._vectors] * (duals[self._heads] > negligible)[self._cone])
        start = len(self._heads) + len(self._vectors)
        for cone in self.problem.psd:
            part, start = duals[start : start + len(cone)], start + len(cone)
            values, vectors = np.linalg.eigh(unpack(part))
            self._add_quadratic_forms(cone, vectors[:, values > max(1e-7 * values[-1], negligible)])

    def touch_objective(self, point: Array) -> None:
        self._add_tangents(
            np.concatenate([np.zeros(len(self._owner)), self._roots(point[: self.problem.size])])
        )

    def surround(self, point: Array) -> None:
        """Tangents at the optimum alone leave the MILP unbounded, so add some a few integer steps away."""
        self._add_norm_tangents(self.problem.cone_rows(point)[self._vectors] * ~self._is_split)
        moved = abs(self._roots.matrix[:, np.flatnonzero(self.problem.integer)])
        steps, centre = moved.max(axis=1).toarray(), self._roots(point[: self.problem.size])
        for multiple in _TANGENT_STEPS:
            self._add_tangents(np.concatenate([np.zeros(len(self._owner)), centre + multiple * steps]))

    def separate(self, point: Array) -> None:
        """Cut off a point of the polyhedron from each cone that it lies outside."""
        self.touch_objective(point)
        values = self.problem.cone_rows(point[: self.problem.size])
        outside = self._norms(values[self._vectors]) > values[self._heads] + 1e-7
        self._add_norm_tangents(values[self._vectors] * outside[self._cone])
        for cone in self.problem.psd:
            eigenvalues, vectors = np.linalg.eigh(unpack(cone(point[: self.problem.size])))
            self._add_quadratic_forms(cone, vectors[:, eigenvalues < -1e-6 * max(1, eigenvalues[-1])])

    def _norms(self, entries: Array) -> Array:
        return np.sqrt(np.bincount(self._cone, entries**2, len(self._heads)))

    def _add_norm_tangents(self, entries: Array) -> None:
        """Touch each norm along its entries, unless they are all 0."""
        norms = self._norms(entries)
        directions = entries / np.where(norms > 0, norms, 1.0)[self._cone]
        self._add_tangents(np.concatenate([directions[self._is_split], np.zeros(len(self._roots))]))
        directions[self._is_split] = 0.0
        is_new = np.all([self._norms(directions - old) > self._angle for old in self._directions], axis=0)
        if is_new.any():
            self._directions = np.vstack([self._directions, directions * is_new[self._cone]])
            rows, count = self.problem.cone_rows, len(self._heads)
            places = (
                np.concatenate([np.arange(count), self._cone]),
                np.concatenate([self._heads, self._vectors]),
            )
            weights = sp.csr_array(
                (np.concatenate([np.ones(count), -directions]), places), (count, len(rows))
            )
            weights = weights[np.flatnonzero(is_new)]
            self.add(rows.combined(weights))

    def _add_tangents(self, slopes: Array) -> None:
        """πᵢ ≥ 2γᵢuᵢ − γᵢ²r, for each slope γᵢ that is new."""
        is_new = np.abs(self._slopes - slopes).min(0) > self._resolution
        new = np.flatnonzero(is_new & (np.abs(slopes) < 1e6))
        if not len(new):
            return
        self._slopes = np.vstack([self._slopes, slopes * is_new])
        u, r = self._u[new].scaled(2 * slopes[new]), self._r[new].scaled(slopes[new] ** 2)
        self.cuts.append(Affine(self._pi.matrix[new] - u.matrix + r.matrix, r.constant))

    def _add_quadratic_forms(self, cone: Affine, vectors: Array) -> None:
        """vᵀXv ≥ 0 for each column v."""
        if not vectors.size:
            return
        vectors = np.where(np.abs(vectors) > 1e-7, vectors, 0.0)
        row, column, weight = packed_entries(len(vectors))
        packed = sp.csr_array((vectors[row] * vectors[column]).T * weight)
        self.add(cone.combined(packed))


def _first_vectors(order: int) -> Array:
    axes = np.eye(order)
    if order > _PAIRED_ORDER:
        return axes
    first, second = np.triu_indices(order, 1)
    return np.hstack([axes, axes[:, first] + axes[:, second], axes[:, first] - axes[:, second]])


def _roots(hessian: sp.csr_array) -> Affine:
    """Rows F with ‖Fv‖² = ½ vᵀ·hessian·v, as sparse as the Hessian's blocks allow."""
    size, diagonal = hessian.shape[0], hessian.diagonal()
    _, block = connected_components(hessian, directed=False)
    sizes = np.bincount(block)
    alone = np.flatnonzero((sizes[block] == 1) & (diagonal > 0))
    parts = [_placed(sp.diags_array(np.sqrt(diagonal[alone] / 2)), alone, size)]
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero((block == label) & (diagonal > 0))
        units = np.sqrt(diagonal[members])
        values, vectors = np.linalg.eigh(hessian[members][:, members].toarray() / np.outer(units, units))
        kept = values > 1e-13 * len(members)
        parts.append(_placed((vectors[:, kept] * np.sqrt(values[kept] / 2)).T * units, members, size))
    return Affine.stack(*parts)


def _placed(matrix: Array | sp.dia_array, columns: Indices, width: int) -> Affine:
    rows = sp.csr_array(matrix)
    placed = sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], width))
    return Affine(placed, np.zeros(rows.shape[0]))
