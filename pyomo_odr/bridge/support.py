"""Read a set's bounds and support rows: linear ones, convex quadratics, and sums of abs or of maxima."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value
from pyomo.core.expr.visitor import replace_expressions
from scipy.sparse.linalg import splu

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.cones import stack
from pyomo_odr.bridge.maxima import MaximaWalker, epigraph_rows, holds_maximum, require_convex
from pyomo_odr.bridge.monomials import Monomials, affine
from pyomo_odr.bridge.quadratic import factor, symmetric
from pyomo_odr.bridge.rows import read_constraints
from pyomo_odr.bridge.symbols import Epigraph, Symbols
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.set_numbers import slack_tolerance
from pyomo_odr.core.affine import Affine, Indices, rescaled, selection
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.sets.support import EQUALITY, INEQUALITY, Region
from pyomo_odr.errors import InputError

_FOREIGN = "holds {}. A support row may hold only its own set's xi, and no variable."
_NOT_CONVEX = (
    "is not convex: see {}. A quadratic may be bounded above if it is convex, or below if it is concave, and "
    "may not stand in an equality, a range or a maximum."
)


class DeclaredSupport:
    """`shape` has the set's bounds as its box, and every active row in its region."""

    def __init__(self, declared: AmbiguitySetData) -> None:
        self.declared, self.size = declared, len(declared.over)
        self.constraints = [row for row in declared.support.values() if row.active]
        self._parts: list[tuple[int, Affine, Indices]] = []  # cone, rows, and the constraint behind each
        self._width = self.size
        if self.constraints:
            self._read()
        self._parts.sort(key=lambda part: part[0])
        rows = stack([rows for _, rows, _ in self._parts], self._width)
        cone = np.repeat([part[0] for part in self._parts], [len(part[1]) for part in self._parts] or 0)
        self.shape = Shape(*declared.bounds, Region(rows, cone.astype(np.intp), self.size))
        self._source = np.concatenate([np.zeros(0, np.intp), *(source for *_, source in self._parts)])

    def title(self, row: int) -> str:
        return f"{self.declared._title}: support row '{self.constraints[row].name}'"

    def require_inside(
        self, points: Array, deviation: Array, name: Callable[[int], str], remedy: str
    ) -> None:
        """Refuse a point that breaks a row by more than rounding."""
        shape = self.shape
        if not shape.height:
            return
        sizes, cone = abs(shape.region.rows.matrix), shape.region.cone
        magnitude = sizes @ np.abs(shape.lifted(points)).max(axis=0) + np.abs(shape.region.rows.constant)
        allowed = slack_tolerance(magnitude, sizes[:, : self.size] @ deviation)
        for each in range(cone.max() + 1):
            allowed[cone == each] = allowed[cone == each].sum()
        for point, row in np.argwhere(shape.excess(points) > allowed)[:1]:
            constraint = self.constraints[self._source[row]]
            low, high = (
                end if end is not None else sign * math.inf
                for end, sign in ((constraint.lb, -1), (constraint.ub, 1))
            )
            raise InputError(
                f"{self.title(self._source[row])} puts {name(point)} outside the support: there its body is "
                f"{self._at(constraint.body, points[point]):.10g}, not in [{low:.10g}, {high:.10g}]. {remedy}"
            )

    def _read(self) -> None:
        self._symbols = symbols = Symbols(self.declared)
        self._first, walker = symbols.first_code(self.declared), _SupportWalker(symbols)
        self._rows: list[Any] = [_Squared(row) if _is_norm(row) else row for row in self.constraints]
        found, low, high = read_constraints(walker, self._rows, self.title)
        require_convex(found, np.isfinite(high), np.isfinite(low))
        nested, known = [], 0
        while columns := list(symbols.epigraphs)[known:]:
            known += len(columns)
            halves = [column for column in columns if column in walker.halves]
            if halves:
                nested.append(_with_mirror_images(epigraph_rows(walker, halves)))
            if len(halves) < len(columns):
                nested.append(epigraph_rows(walker, [each for each in columns if each not in walker.halves]))
        self._width += known
        for pieces in nested:
            linear, squares = self._split(pieces)
            squares.without(squares.high < 0, _NOT_CONVEX)
            self._parts.append((INEQUALITY, linear.scaled(-1.0), np.full(len(linear), -1)))

        body, squares = self._split(found)
        curved, above, below = np.isin(np.arange(len(body)), squares.row), np.isfinite(high), np.isfinite(low)
        for cone, wanted, side, bound in (
            (EQUALITY, low == high, 1.0, high),
            (INEQUALITY, above & (low != high), 1.0, high),
            (INEQUALITY, below & (low != high), -1.0, low),
        ):
            if len(chosen := np.flatnonzero(wanted & ~curved)):
                room = Affine(-side * body.matrix[chosen], side * (bound - body.constant)[chosen])
                self._parts.append((cone, room, chosen))
        for row in np.flatnonzero(curved & (above | below)).tolist():
            own = squares[squares.row == row]
            if above[row] and below[row]:
                own.refuse(0, _NOT_CONVEX)
            side, bound = (1.0, high[row]) if above[row] else (-1.0, low[row])
            self._add_quadratic(row, replace(own, value=side * own.value), body[row : row + 1], side, bound)

    def _split(self, found: Monomials) -> tuple[Affine, Monomials]:
        """The rows' affine part, over the entries and then the maxima, and their quadratic part."""
        first, last = self._first, self._first - self.size
        entry = [(code <= first) & (code > last) for code in (found.low, found.high)]
        allowed = np.where(found.low == 0, (found.high == 0) | holds_maximum(found), entry[0])
        found = found.without(~allowed | ((found.low != 0) & (found.high != 0) & ~entry[1]), _FOREIGN)
        linear, maxima = found[found.high >= 0], np.fromiter(self._symbols.epigraphs, np.intp) + 1
        code = np.where(linear.low < 0, first - linear.low + 1, 0)
        code[linear.high > 0] = self.size + 1 + np.searchsorted(maxima, linear.high[linear.high > 0])
        return affine(linear.row, code, linear.value, (found.height, self._width)), found[
            found.high < 0
        ].merged()

    def _add_quadratic(self, row: int, squares: Monomials, body: Affine, side: float, bound: float) -> None:
        """Complete the square, to ‖Fξ + g‖² ≤ radius² − rest·(ξ, w)."""
        form, columns = symmetric(self._first - squares.low, self._first - squares.high, squares.value)
        root = factor(form)
        if root is None:
            squares.refuse(int(((squares.low != squares.high) | (squares.value < 0)).argmax()), _NOT_CONVEX)
        rest, units = side * body.matrix.toarray()[0], 1 / np.sqrt(form.diagonal())
        unit_root = rescaled(root, 1.0, units)
        gram = splu(sp.csc_array(unit_root @ unit_root.T))
        shift = gram.solve(unit_root @ (units * rest[columns])) / 2
        rest[columns] -= 2 * (root.T @ shift)
        rounding = np.abs(rest[columns]) <= 1e-9 * (abs(root).T @ np.abs(shift))
        rest[columns[rounding | (root.shape[0] == len(columns))]] = 0.0
        square = shift @ shift + side * (bound - body.constant[0])
        if shift @ shift > 100 * abs(square):
            # The expanded constant has lost the digits of the radius. The row as written still has them.
            centre = np.array(self.declared._centre(self.declared._current()))
            centre[columns] -= units * (unit_root.T @ gram.solve(root @ centre[columns] + shift))
            at_centre = self._at(self._rows[row].to_bounded_expression()[1], centre)
            square = side * (bound - at_centre) + rest[: self.size] @ centre
            for weight, epigraph in zip(rest[self.size :], self._symbols.epigraphs.values(), strict=True):
                square += weight * epigraph.sign * self._at(epigraph.node, centre) if weight else 0.0
        vector = Affine(root @ selection(columns, self._width).matrix, shift)
        room = Affine(sp.csr_array(-rest[None]), np.array([square]))
        cone = 1 + max([-1, *(part[0] for part in self._parts)])
        if rest.any():
            rows = self._paraboloid(vector, room)
        elif abs(square) <= 1e-28 * (shift @ shift):
            cone, rows = EQUALITY, vector
        elif square < 0:
            cone, rows = INEQUALITY, Affine(room.matrix, -np.ones(1))
        else:
            rows = Affine.stack(Affine(room.matrix, np.sqrt(room.constant)), vector)
        self._parts.append((cone, rows, np.full(len(rows), row)))

    def _paraboloid(self, vector: Affine, room: Affine) -> Affine:
        """‖u‖² ≤ s is ‖(s/c − c, 2u)‖ ≤ s/c + c, which is best conditioned where s is near c²."""
        centre = np.zeros(self._width)
        centre[: self.size] = self.declared._centre(self.declared._current())
        unit = math.sqrt(abs(room(centre)[0]) or 1.0)
        sides = (Affine(room.matrix / unit, room.constant / unit + sign * unit) for sign in (1, -1))
        return Affine.stack(*sides, vector.scaled(2.0))

    def _at(self, expression: Any, point: Array) -> float:
        entries = dict(zip(map(id, self.declared.xi._data.values()), point.tolist(), strict=True))
        return float(value(replace_expressions(expression, entries)))


class _SupportWalker(MaximaWalker):
    """A budget may have thousands of abs, so one of a linear sum is noted with that sum as its only piece."""

    def __init__(self, symbols: Symbols) -> None:
        super().__init__(symbols)
        self.halves: set[int] = set()  # the columns of those

    def _visit(self, node: Any, scale: float, partner: int) -> None:
        inner = node.args[0] if type(node) is nodes.AbsExpression else None
        if type(inner) is nodes.LinearExpression or id(inner) in self.symbols.codes:
            column = self.symbols.epigraph_column(Epigraph(node, 1.0, [inner]))
            self.halves.add(column)
            self._emit(partner, column + 1, scale)
        else:
            super()._visit(node, scale, partner)


def _with_mirror_images(rows: Monomials) -> Monomials:
    """Beside each row piece − column, the row −piece − column."""
    signs = np.where(holds_maximum(rows), 1.0, -1.0)
    mirrored = replace(rows, row=rows.row + rows.height, value=signs * rows.value)
    return replace(rows.joined(mirrored), height=2 * rows.height)


def _is_norm(constraint: Any) -> bool:
    """Whether it bounds a square root above."""
    body = constraint.to_bounded_expression()[1] if constraint.expr.nargs() == 2 else None
    is_root = (isinstance(body, nodes.UnaryFunctionExpression) and body.getname() == "sqrt") or (
        isinstance(body, nodes.PowExpression) and type(body.arg(1)) is float and body.arg(1) == 0.5
    )
    return is_root and constraint.lower is None


class _Squared:
    """Such a constraint without the root. A negative bound stays negative."""

    def __init__(self, constraint: Any) -> None:
        self.constraint = constraint

    def to_bounded_expression(self) -> tuple[None, Any, Any]:
        _, body, high = self.constraint.to_bounded_expression()
        return None, body.arg(0), high * abs(high)
