"""Turn cone components and convex quadratic constraints into cones and linear rows."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.constraint import ConstraintData
from scipy.sparse.linalg import spsolve

from pyomo_odr.backends.packing import packed_entries, packed_position, packed_size
from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.monomials import Monomials, affine
from pyomo_odr.bridge.quadratic import factor, symmetric
from pyomo_odr.bridge.rows import read_domains
from pyomo_odr.bridge.vertex import about_vertex
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.psd import PSDConstraintData
from pyomo_odr.components.soc import SOCConstraintData
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.errors import OTHER_SOLVER, InputError

STRAY_XI = (
    "uses {} outside a term. If some of its variables are chosen after xi is seen, name them in the "
    "recourse= of a WorstCaseExpectation or a WorstCaseCVaR. If none is, use a ChanceConstraint or a "
    "RobustConstraint for a row, and a term for a cost. A row in xi alone belongs in the set's .support. "
    "Then solve with odr_admm."
)
NOT_AFFINE = "is not affine: it holds {}. Define a new variable for that part in a constraint."
TERM_IN_CONE = "uses {}. Bound that term by a variable in a constraint, and use the variable."
ASYMMETRY = 1e-9  # between mirrored coefficients, relative to their size


def stack(parts: list[Affine], width: int) -> Affine:
    parts = [part.widened(width) for part in parts if len(part)]
    if len(parts) <= 1:
        return parts[0] if parts else Affine.empty(width)
    return Affine.stack(*parts)


def one_row(columns: list[int], values: list[float], constant: float, width: int) -> Affine:
    matrix = sp.csr_array((np.array(values, float), columns, [0, len(columns)]), (1, width))
    return Affine(matrix, np.array([constant], float))


def plus_column(row: Affine, column: int, value: float) -> Affine:
    """One row, with a coefficient on a column that is newer than all of its own."""
    return one_row([*row.matrix.indices, column], [*row.matrix.data, value], row.constant[0], column + 1)


def _affine_only(found: Monomials) -> Monomials:
    found = found.without(found.low < 0, STRAY_XI)
    return found.without(found.low > 0, NOT_AFFINE)


def read_second_order(walker: Walker, cone: SOCConstraintData) -> tuple[Affine, Monomials | None]:
    """The cone. If its bound holds a term, it gets a new column, which the returned bound must cover."""
    vector = walker.expand((e.arg(0) for e in cone.vector.values()), lambda i: f"{cone._title}: vector[{i}]")
    vector = _affine_only(vector)
    rows = vector.without(vector.has_term(), TERM_IN_CONE).affine()
    bound = _affine_only(walker.expand([cone.bound.arg(0)], lambda _: f"{cone._title}: bound"))
    if not bound.has_term().any():
        return stack([bound.affine(), rows], walker.symbols.width), None
    column = walker.symbols.new_column()
    return stack([one_row([column], [1.0], 0.0, column + 1), rows], column + 1), bound


def read_psd(walker: Walker, cone: PSDConstraintData) -> Affine:
    order = math.isqrt(len(cone.matrix))
    found = walker.expand(
        (entry.arg(0) for entry in cone.matrix.values()),
        lambda i: f"{cone._title}: matrix[{i // order}][{i % order}]",
    )
    found = _affine_only(found)
    found = found.without(found.has_term(), TERM_IN_CONE).merged()
    row, column = np.divmod(found.row, order)
    shape = (packed_size(order), walker.symbols.width + 1)
    packed = packed_position(row, column)

    difference = sp.csr_array((np.sign(column - row) * found.value, (packed, found.high)), shape).tocoo()
    size = np.zeros(shape[1])
    np.maximum.at(size, found.high, abs(found.value))
    for entry in np.flatnonzero(abs(difference.data) > ASYMMETRY * size[difference.col])[:1]:
        i, j = (int(index[difference.row[entry]]) for index in packed_entries(order)[:2])
        raise InputError(
            f"{cone._title}: matrix[{i}][{j}] differs from matrix[{j}][{i}]. "
            "Write the same expression in both."
        )
    weight = np.where(row == column, 1.0, 0.5**0.5)  # each triangle brings half of √2
    return affine(packed, found.high, weight * found.value, (shape[0], shape[1] - 1))


def bound_quadratic(
    squares: Monomials, room: Affine, has_term: bool, constraint: ConstraintData | None
) -> tuple[Affine, Affine | None, float]:
    """Write Σ squares ≤ room as a cone and a row that must be at least 0.

    The last result is how fast that row grows with the constraint's bound, which converts its dual.
    """
    symbols = squares.symbols
    form, columns = symmetric(squares.low - 1, squares.high - 1, squares.value)
    root = factor(form)
    if root is None:
        return _written_as_cone(squares, room), None, math.nan
    moved = np.zeros(root.shape[0])
    if constraint is not None:
        moved, room = about_vertex(constraint, symbols, root, columns, room)
    extra = symbols.new_column()
    width = symbols.width
    vector = _spread(root, columns, width)

    completed = None if has_term else _complete_square(root, columns, room)
    if completed is not None:
        shift, radius = completed
        cone = stack([one_row([extra], [1.0], 0.0, width), Affine(vector, moved + shift)], width)
        return cone, one_row([extra], [-1.0], radius, width), 0.5 / radius if radius > 0 else math.nan

    # ‖Fx‖² ≤ c·s is ‖(s − c, 2Fx)‖ ≤ s + c, which is best conditioned where s is near c.
    size = abs(room.constant[0]) or form.diagonal().max()
    if moved.any():  # what is left of the constant may be rounding, so take the middle of three guesses
        size = max(abs(room.constant[0]), np.median([1.0, form.diagonal().max(), moved @ moved]))
    unit = math.sqrt(size)
    sides = [one_row([extra], [1.0], sign * unit, width) for sign in (1, -1)]
    cone = stack([*sides, Affine(2 * vector, 2 * moved)], width)
    return cone, plus_column(room, extra, -unit), 1.0


def _complete_square(root: sp.csr_array, columns: Indices, room: Affine) -> tuple[Array, float] | None:
    """(g, r) for which the constraint is ‖Fx + g‖ ≤ r, if there are any that lose no digits."""
    constant, shift = float(room.constant[0]), np.zeros(root.shape[0])
    if room.matrix.nnz:
        if not np.isin(room.matrix.indices, columns).all():
            return None
        half = np.zeros(len(columns))
        half[np.searchsorted(columns, room.matrix.indices)] = -room.matrix.data / 2
        shift = np.atleast_1d(spsolve(sp.csc_array(root @ root.T), root @ half))
        exact = np.allclose(root.T @ shift, half, rtol=0, atol=1e-12 * abs(half).max())
        if not exact or shift @ shift > 100 * abs(constant):
            return None
    square = constant + shift @ shift
    if abs(square) <= 1e-14 * abs(constant):
        return shift, 0.0
    return shift, math.copysign(math.sqrt(abs(square)), square)


def _written_as_cone(squares: Monomials, room: Affine) -> Affine:
    """Recognise ‖Fx‖² + c ≤ a·t·u for t, u ≥ 0, which may be the same variable."""
    symbols, width = squares.symbols, squares.symbols.width
    on_diagonal = squares.low == squares.high
    convex = np.isin(squares.low, squares.low[on_diagonal & (squares.value > 0)])
    convex &= np.isin(squares.high, squares.low[on_diagonal & (squares.value > 0)])
    product, rest = squares[~convex], squares[convex]
    if len(product) == 1 and product.value[0] < 0 and not room.matrix.nnz and room.constant[0] <= 0:
        t, u = int(product.low[0]) - 1, int(product.high[0]) - 1
        form, columns = symmetric(rest.low - 1, rest.high - 1, rest.value)
        root = factor(form) if len(rest) else sp.csr_array((0, 0))
        lower, _, _ = read_domains([symbols.variables[t], symbols.variables[u]])
        if root is not None and (lower >= 0).all() and not np.isin([t, u], columns).any():
            half = math.sqrt(-product.value[0]) / 2
            parts = [one_row([t], [2 * half], 0.0, width)]
            if t != u:
                parts = [one_row([t, u], [half, sign * half], 0.0, width) for sign in (1, -1)]
            parts.append(Affine(_spread(root, columns, width), np.zeros(root.shape[0])))
            if room.constant[0]:
                parts.append(one_row([], [], math.sqrt(-room.constant[0]), width))
            return stack(parts, width)
    culprit = product if len(product) else squares[~on_diagonal]
    culprit.refuse(
        0,
        "is not convex: see {}. A quadratic may be bounded above if it is convex, below if it is concave, "
        f"or by the square or product of nonnegative variables. {OTHER_SOLVER}",
    )


def _spread(matrix: sp.csr_array, columns: Indices, width: int) -> sp.csr_array:
    return sp.csr_array((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width))
