"""A tighter relaxation of a norm of variables of which only a few may be other than 0.

Let the binary zᵢ switch xᵢ on, and split the cone ‖Fx‖ ≤ t into ‖Rx‖² + Σdᵢxᵢ² ≤ t². With ζᵢ = zᵢ·t, every
integer point has ‖Rx‖²/t + Σdᵢxᵢ²/ζᵢ ≤ t, which is convex. The rows on z alone, times t, are rows on ζ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, entries_of
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.methods.integer.conic import ConicAnswer, ConicRelaxation
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run

_FEWEST, _MOST = 4, 500  # switched variables in the cone
_ROUNDS = 6  # of choosing d
_LEAST_EIGENVALUE = 1e-6  # of a correlation matrix that is worth splitting


class Perspective:
    """The problem with one cone so split, for the diagonal d."""

    def __init__(self, norm: _Norm, diagonal: Array, units: Array, run: Run) -> None:
        problem, builder = norm.problem, Builder()
        self.norm, head = norm, problem.second_order[norm.cone][:1]
        self.binaries, self.owner = np.unique(norm.switches, return_inverse=True)
        columns = builder.variables(problem.size)
        t, rest = builder.variables(2)
        self.on, self.off = builder.variables(2, len(self.binaries))  # ζ and t − ζ
        self.parts = builder.variables(len(diagonal))  # dᵢxᵢ²/ζᵢ
        builder.put(builder.constrain(Cone.ZERO, head, columns), t, -1.0)
        rows = builder.rows(Cone.ZERO, np.zeros(len(self.binaries)))
        builder.put(rows, np.array([self.on, self.off, np.full(len(rows), t)]), [[1.0], [1.0], [-1.0]])
        for cone, limits in zip((Cone.ZERO, Cone.NONNEGATIVE), _rows_on(problem, self.binaries), strict=True):
            rows = builder.rows(cone, np.zeros(len(limits)))
            builder.add(rows, limits.matrix, self.on)
            builder.put(rows, t, limits.constant)
        row = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
        builder.put(row, [t, rest], [1.0, -1.0])
        builder.put(row, self.parts, -1.0)

        rows = _rotated(builder, self.parts, self.on[self.owner], np.zeros((len(diagonal), 1)))
        builder.put(rows[:, 0], norm.columns, 2 * np.sqrt(diagonal))
        remainder = norm.remainder(diagonal).scaled(2.0)
        builder.add(_rotated(builder, rest, t, remainder.constant[None]), remainder.matrix, columns)

        others = problem.second_order[: norm.cone] + problem.second_order[norm.cone + 1 :]
        self.problem = with_rows(replace(problem, second_order=others), builder)
        self.problem.lower[self.on] = self.problem.lower[self.off] = 0.0
        units = np.pad(units, (0, builder.width - len(units)), constant_values=1.0)
        self._relaxation = ConicRelaxation(self.problem, units, run)

    def solve(self, lower: Array, upper: Array) -> ConicAnswer:
        """The bounds are those of the first variables."""
        least, most = self.problem.lower.copy(), self.problem.upper.copy()
        least[: len(lower)], most[: len(upper)] = lower, upper
        is_off, is_on = most[self.binaries] == 0, least[self.binaries] == 1
        idle = is_off[self.owner]
        zero = np.concatenate([self.on[is_off], self.off[is_on], self.parts[idle]])
        least[zero] = most[zero] = 0.0
        switched = self.norm.columns[idle]
        least[switched], most[switched] = np.maximum(least[switched], 0), np.minimum(most[switched], 0)
        return self._relaxation.solve(least, most)

    def shares(self, point: Array) -> Array:
        """ζ/t, which says more of the binaries than their own values do."""
        return point[self.on] / np.maximum(point[self.on] + point[self.off], 1e-300)


def strongest_perspective(problem: Problem, root: ConicAnswer, units: Array, run: Run) -> Perspective | None:
    """The bound is concave in d, so each round moves d towards the supergradients so far."""
    norm = _costliest_norm(problem, root)
    if norm is None or root.point is None:
        return None
    best, bound, weights = None, root.bound, np.square(root.point[norm.columns])
    weights /= weights.sum() or 1.0
    for _ in range(_ROUNDS):
        perspective = Perspective(norm, norm.diagonal(weights), units, run)
        answer = perspective.solve(problem.lower, problem.upper)
        if answer.bound > bound + run.allowed_gap(root.bound):
            best, bound = perspective, answer.bound
        if answer.point is None or best is None or norm.is_diagonal:
            break
        shares = np.clip(perspective.shares(answer.point)[perspective.owner], 1e-6, 1.0)
        gains = np.square(answer.point[norm.columns]) * (1 / shares - 1)
        weights = weights + gains / (gains.sum() or 1.0)
    return best


@dataclass(frozen=True, eq=False)
class _Norm:
    """A cone's squared vector as ‖others(v)‖² + xᵀ·gram·x, for its switched variables x."""

    problem: Problem
    cone: int
    columns: Indices
    switches: Indices
    others: Affine
    gram: Array

    @property
    def is_diagonal(self) -> bool:
        return np.count_nonzero(self.gram) == len(self.gram)

    def diagonal(self, weights: Array) -> Array:
        """About the d ≥ 0 with the largest weights·d that leaves gram − diag(d) definite."""
        variances = np.diag(self.gram)
        if self.is_diagonal:
            return variances
        weights = weights * variances / (weights @ variances / len(weights) or 1.0)
        return variances * _largest_diagonal(_correlation(self.gram), weights + 0.02)

    def remainder(self, diagonal: Array) -> Affine:
        if self.is_diagonal:
            return self.others
        root = np.linalg.cholesky(self.gram - np.diag(diagonal)).T
        placed = sp.csr_array(root) @ sp.eye_array(self.problem.size, format="csr")[self.columns]
        return Affine.stack(self.others, Affine(placed, np.zeros(len(root))))


def _costliest_norm(problem: Problem, root: ConicAnswer) -> _Norm | None:
    """Of the cones that can be split, the one that weighs most on the relaxation's optimum."""
    if root.point is None or root.cone_duals is None:
        return None
    switch, lengths = _switches(problem), np.array([len(cone) for cone in problem.second_order], np.intp)
    heads = np.cumsum(lengths) - lengths
    costs = (root.cone_duals * problem.cone_rows(root.point))[heads] * (lengths > _FEWEST)
    for cone in np.argsort(-costs)[:3]:
        vector = problem.second_order[cone][1:]
        used = np.unique(vector.matrix.indices)
        columns = used[switch[used] >= 0]
        if _FEWEST <= len(columns) <= min(_MOST, len(vector)) and len(used) <= 2 * _MOST:
            limited = any(map(len, _rows_on(problem, np.unique(switch[columns]))))
            if limited and (split := _split(vector, columns, used[switch[used] < 0])):
                return _Norm(problem, int(cone), columns, switch[columns], *split)
    return None


def _split(vector: Affine, columns: Indices, others: Indices) -> tuple[Affine, Array] | None:
    """Take the rows that hold one switched variable alone if each has one, as in a factor model; else QR."""
    matrix = vector.matrix
    alone = (
        (np.diff(matrix.indptr) == 1) & (vector.constant == 0) & ((matrix[:, columns] != 0).sum(axis=1) == 1)
    )
    variances = np.square(matrix[np.flatnonzero(alone)][:, columns].toarray()).sum(axis=0)
    if (variances > 0).all():
        return vector[np.flatnonzero(~alone)], np.diag(variances)
    leading = np.column_stack([matrix[:, others].toarray(), vector.constant])
    count = len(others) + int(vector.constant.any())
    triangle = np.linalg.qr(np.hstack([leading[:, :count], matrix[:, columns].toarray()])).R
    gram = triangle[count:, count:].T @ triangle[count:, count:]
    if not (np.diag(gram) > 0).all() or np.linalg.eigvalsh(_correlation(gram))[0] < _LEAST_EIGENVALUE:
        return None
    top, placed = triangle[:count], np.zeros((count, matrix.shape[1]))
    placed[:, others], placed[:, columns] = top[:, : len(others)], top[:, count:]
    return Affine(sp.csr_array(placed), top[:, len(others) : count].sum(axis=1)), gram


def _switches(problem: Problem) -> Indices:
    """For each variable, a binary whose 0 holds it at 0, through its bounds and rows on the two; else −1."""
    rows = problem.inequalities
    row, column, value = entries_of(rows.matrix)
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    binary = problem.integer & (problem.lower == 0) & (problem.upper == 1)
    paired = (np.bincount(row, minlength=len(rows)) == 2) & (np.bincount(row, binary[column], len(rows)) == 1)
    kept = (paired & (rows.constant <= 0))[row]
    switches, switched = column[kept & binary[column]], kept & ~binary[column]
    above, below = np.full((2, problem.size), -1)
    for side, chosen in (above, value[switched] < 0), (below, value[switched] > 0):
        side[column[switched][chosen]] = switches[chosen]
    return np.where((above == below) | (problem.lower >= 0), above, np.where(problem.upper <= 0, below, -1))


def _rows_on(problem: Problem, binaries: Indices) -> list[Affine]:
    """The equalities and the inequalities that hold nothing but these, over them alone."""
    found = []
    for rows in problem.equalities, problem.inequalities:
        own = rows.matrix[:, binaries]
        counts = (own != 0).sum(axis=1)
        kept = np.flatnonzero((counts > 0) & (counts == (rows.matrix != 0).sum(axis=1)))
        found.append(Affine(own[kept], rows.constant[kept]))
    return found


def _rotated(builder: Builder, first: Indices, second: Indices, constant: Array) -> Indices:
    """Cones 4·first·second ≥ ‖rows‖², one for each row of `constant`. Return those rows."""
    rows = builder.rows(Cone.SECOND_ORDER, np.pad(constant, ((0, 0), (2, 0))))
    builder.put(rows[:, :2], np.reshape(first, (-1, 1)))
    builder.put(rows[:, :2], np.reshape(second, (-1, 1)), [1.0, -1.0])
    return rows[:, 2:]


def _correlation(gram: Array) -> Array:
    deviations = np.sqrt(np.diag(gram))
    return gram / np.outer(deviations, deviations)


def _largest_diagonal(matrix: Array, weights: Array) -> Array:
    """Damped Newton steps on the logarithmic barrier, which stay strictly feasible but for rounding."""
    diagonal = np.full(len(matrix), np.linalg.eigvalsh(matrix)[0] / 2)
    barrier = diagonal[0]
    last = barrier / 30
    for _ in range(100):
        inverse = np.linalg.inv(matrix - np.diag(diagonal))
        gradient = weights / barrier - np.diag(inverse) + 1 / diagonal
        try:
            root = np.linalg.cholesky(inverse**2 + np.diag(diagonal**-2))
            step = cho_solve((root, True), gradient)
            decrement = np.linalg.norm(root.T @ step)
            moved = np.maximum(diagonal + step / (1 + decrement), diagonal / 1000)
            np.linalg.cholesky(matrix - np.diag(moved + _LEAST_EIGENVALUE / 1e4))
        except np.linalg.LinAlgError:
            break
        diagonal = moved
        if decrement < 1:
            if barrier < last:
                break
            barrier /= 4
    return diagonal
