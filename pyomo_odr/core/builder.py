"""Assemble a conic program from blocks of variables and rows, in any order."""

from __future__ import annotations

import enum
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from pyomo_odr.backends.packing import packed_order
from pyomo_odr.backends.program import Array, Cones, ConicProgram
from pyomo_odr.core.affine import Affine, Indices, entries_of


class Cone(enum.IntEnum):
    ZERO = 0
    NONNEGATIVE = 1
    SECOND_ORDER = 2
    PSD = 3


class Builder:
    """`variables` and `rows` hand out index arrays; `put` and `add` fill in coefficients between them."""

    def __init__(self) -> None:
        self.width = 0
        self.height = 0
        self.offset = 0.0
        self._blocks: list[tuple[Cone, int, int]] = []  # cone, rows of each, how many
        self._constants: list[Array] = []
        self._entries: list[tuple[Any, Any, Any]] = []
        self._costs: list[tuple[Any, Any]] = []
        self._curvature: list[tuple[Any, Any, Any]] = []
        self._position = np.zeros(0, np.intp)
        self._bounded: list[tuple[Indices, Array, Array]] = []

    def variables(self, *shape: int) -> Indices:
        start, self.width = self.width, self.width + int(np.prod(shape))
        return np.arange(start, self.width).reshape(shape)

    def rows(self, cone: Cone, constant: Array) -> Indices:
        """Rows shaped like `constant`. For second-order and PSD cones, its last axis is one cone."""
        start, self.height = self.height, self.height + constant.size
        if constant.size:
            self._blocks.append((cone, constant.shape[-1], constant.size // constant.shape[-1]))
            self._constants.append(constant.ravel())
        return np.arange(start, self.height).reshape(constant.shape)

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0) -> None:
        """Add single coefficients; the three arguments broadcast."""
        row, column, value = np.broadcast_arrays(rows, columns, values)
        self._entries.append((row.ravel(), column.ravel(), value.ravel()))

    def add(self, rows: Indices, matrix: Any, columns: Indices) -> None:
        """Add matrix·x[columns] to the rows; the matrix is dense or sparse."""
        row, column, value = entries_of(matrix)
        self._entries.append((rows.ravel()[row], columns.ravel()[column], value))

    def constrain(self, cone: Cone, affine: Affine, columns: Indices) -> Indices:
        rows = self.rows(cone, affine.constant)
        self.add(rows, affine.matrix, columns)
        return rows

    def nonnegative(self, *shape: int) -> Indices:
        variables = self.variables(*shape)
        self.put(self.rows(Cone.NONNEGATIVE, np.zeros(variables.size)), variables.ravel())
        return variables

    def note_bounds(self, columns: Indices, lower: Array, upper: Array) -> None:
        """The program's rows keep these variables within these bounds, so a form may rely on that."""
        self._bounded.append((columns, lower, upper))

    def range_of(self, affine: Affine, columns: Indices) -> tuple[Array, Array]:
        """The least and the most that each row can be within the noted bounds."""
        lower, upper = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        for noted, low, high in self._bounded:
            lower[noted], upper[noted] = low, high
        row, column, value = entries_of(affine.matrix)
        row, column, value = row[value != 0], columns[column[value != 0]], value[value != 0]
        least, most = (
            affine.constant
            + np.bincount(row, value * np.where(side, lower[column], upper[column]), len(affine))
            for side in (value > 0, value < 0)
        )
        return least, most

    def add_cost(self, columns: ArrayLike, cost: ArrayLike) -> None:
        """Add cost·x[columns] to the objective."""
        column, value = np.broadcast_arrays(columns, cost)
        self._costs.append((column.ravel(), value.ravel()))

    def add_hessian(self, hessian: Any, columns: Indices) -> None:
        """Add ½ x[columns]ᵀ·hessian·x[columns] to the objective."""
        row, column, value = entries_of(hessian)
        self._curvature.append((columns.ravel()[row], columns.ravel()[column], value))

    def build(self) -> ConicProgram:
        kinds = np.repeat([b[0] for b in self._blocks], [b[1] * b[2] for b in self._blocks] or 0)
        order = np.argsort(kinds, kind="stable")
        self._position = np.empty(self.height, np.intp)
        self._position[order] = np.arange(self.height)

        def sizes(cone: Cone) -> list[int]:
            return [size for kind, size, count in self._blocks if kind is cone for _ in range(count)]

        cones = Cones(
            sum(sizes(Cone.ZERO)),
            sum(sizes(Cone.NONNEGATIVE)),
            tuple(sizes(Cone.SECOND_ORDER)),
            tuple(map(packed_order, sizes(Cone.PSD))),
        )
        cost = np.zeros(self.width)
        for columns, values in self._costs:
            cost += np.bincount(columns, values, self.width)
        entries = [(self._position[row], column, value) for row, column, value in self._entries]
        matrix = _assemble(entries, (self.height, self.width))
        hessian = _assemble(self._curvature, (self.width, self.width)) if self._curvature else None
        constant = np.concatenate([np.zeros(0), *self._constants])[order]
        return ConicProgram(cost, matrix, constant, cones, hessian, self.offset)

    def dual(self, dual: Array, rows: Indices) -> Array:
        """The multipliers of `rows`, from the dual of the program last built."""
        return dual[self._position[rows]]


def _assemble(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> sp.csc_array:
    if not entries:
        return sp.csc_array(shape)
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    matrix = sp.csc_array((values.astype(float), (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix
