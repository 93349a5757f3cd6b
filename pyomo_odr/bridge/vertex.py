"""Write a quadratic constraint about its vertex, where expanding its squares has cost it digits.

In (x − 1e8)² ≤ 1, the 1 is lost in the expansion's constant. Reading it again at x = 1e8 finds it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.constraint import ConstraintData
from scipy.sparse.linalg import spsolve

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.maxima import MaximaWalker
from pyomo_odr.bridge.rows import read_constraints
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.core.affine import Affine, Indices

_CANCELLED = 1e-3  # the share of the constant that completing the square leaves


def about_vertex(
    constraint: ConstraintData, symbols: Symbols, root: sp.csr_array, columns: Indices, room: Affine
) -> tuple[Array, Affine]:
    """For ‖Fx‖² ≤ room, the g and the room of ‖Fx + g‖² ≤ room. Unless digits were lost, g is 0."""
    unchanged, constant = (np.zeros(root.shape[0]), room), room.constant[0]
    if constant >= 0 or not symbols.epigraphs.keys().isdisjoint([*room.matrix.indices, *columns]):
        return unchanged
    slope, gram = room.widened(symbols.width).matrix.toarray()[0], sp.csc_array(root @ root.T)
    shift = np.atleast_1d(spsolve(gram, root @ slope[columns] / -2))
    if abs(constant + shift @ shift) > _CANCELLED * abs(constant):
        return unchanged
    vertex = root.T @ np.atleast_1d(spsolve(gram, -shift))
    rest, sizes = slope[columns] + 2 * root.T @ shift, abs(root.T) @ np.abs(shift)
    slope[columns] = np.where(np.abs(rest) > 1e-12 * sizes, rest, 0.0)
    spare = _room_at(constraint, symbols, columns, vertex)
    is_one_point = -1e-14 * abs(constant) <= spare < 0 and not slope.any()
    if is_one_point or abs(spare) <= 1e-29 * abs(constant):  # the square of the vertex's own rounding
        spare = 0.0
    return shift, Affine(sp.csr_array(slope[None]), np.array([spare - slope[columns] @ vertex]))


def _room_at(constraint: ConstraintData, symbols: Symbols, columns: Indices, values: Array) -> float:
    """How far inside its one bound the constraint's body is, with every other column at 0."""
    variables = [variable for column in columns if (variable := symbols.variables[column]) is not None]
    before = [variable._value for variable in variables]
    try:
        for variable, value in zip(variables, values.tolist(), strict=True):
            variable._fixed, variable._value = True, value
        walker = MaximaWalker(Symbols(symbols.model))
        found, low, high = read_constraints(walker, [constraint], lambda _: f"Constraint '{constraint.name}'")
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable._fixed, variable._value = False, value
    body = found.value[found.high == 0].sum()
    return float(high[0] - body if np.isfinite(high[0]) else body - low[0])
