"""Write a conic program on a Pyomo block, as Vars and constraints."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import ConstraintList, Var, VarList
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression, SumExpression

from pyomo_odr.backends.packing import packed_order, packed_size, square_layout
from pyomo_odr.backends.program import Array, ConicProgram
from pyomo_odr.bridge.polyhedra import add_polyhedron
from pyomo_odr.bridge.reading import Reading
from pyomo_odr.bridge.units import bare, units_of
from pyomo_odr.components.psd import PSDConstraint
from pyomo_odr.components.soc import SOCConstraint
from pyomo_odr.core.affine import Indices, rescaled
from pyomo_odr.core.forms.smooth import Products

# Added to the bound that a smooth cone divides by, which Ipopt may take to -1e-8.
# The cone gets wider by half of it, which is less than a solver's tolerance.
OFFSET = 1e-7


class ConeShape(enum.Enum):
    QUADRATIC = "Σy² ≤ t² with t ≥ 0, which Gurobi, CPLEX and SCIP know to be convex"
    SMOOTH = "Σy²/t ≤ t with t ≥ 0, which is a convex function with a sparse Hessian"
    LINEAR = "a polyhedron around the cone, for a solver that reads only linear rows"
    COMPONENT = "SOCConstraint and PSDConstraint"


@dataclass(frozen=True, eq=False)
class Listing:
    """A program's rows, and what its columns are on the block. Its objective is not written."""

    program: ConicProgram
    given: Sequence[VarData | None]  # for the first columns; None, and any later column, gets a new Var
    names: Mapping[str, Mapping[Any, int]] = field(default_factory=dict)  # Var, index, column
    unit: float = 1.0  # the new Vars and all rows are measured in it
    start: Array | None = None
    products: Products | None = None


def indexed(columns: Indices) -> dict[Any, int]:
    """Each column by its place in the array, which is None for a scalar."""
    places = np.ndenumerate(columns)
    return {(at if len(at) > 1 else at[0] if at else None): int(column) for at, column in places}


def emit(block: BlockData, listing: Listing, shape: ConeShape) -> list[VarData]:
    """Return the variable of each column."""
    writer = _Writer(block, listing)
    cones = listing.program.cones
    ends = np.cumsum([0, cones.zero, cones.nonnegative, *cones.second_order, *map(packed_size, cones.psd)])
    equalities, inequalities, *members = (range(start, end) for start, end in pairwise(ends.tolist()))
    second_order, psd = members[: len(cones.second_order)], members[len(cones.second_order) :]
    writer.equalities(equalities)
    writer.inequalities(inequalities)
    if shape is ConeShape.COMPONENT:
        writer.components(second_order, psd)
    else:
        assert not psd
        for rows in second_order:
            writer.cone(rows, shape)
    return writer.variables


def emit_definitions(block: BlockData, reading: Reading) -> None:
    """The rows behind the variables that reading a term declared."""
    for variable, body in reading.lifts:
        listed(block, "coefficients").add(variable == bare(body))
    for variable, epigraph in reading.maxima:
        for piece in epigraph.pieces:
            listed(block, "above_pieces").add(variable - bare(piece) >= 0)


def add_cone(
    block: BlockData, bound: VarData, vector: Sequence[tuple[float, VarData]], shape: ConeShape
) -> None:
    """Write ‖(weight·variable, …)‖ ≤ bound. The bound is made nonnegative."""
    bound.setlb(0.0)
    if bound.value is not None and bound.value < 0:
        bound.set_value(0.0)
    rows = listed(block, "cones")
    if shape is ConeShape.LINEAR:
        entries = [weight * entry for weight, entry in vector]
        add_polyhedron(rows, listed(block, "auxiliary", VarList), bound, entries)
    elif shape is ConeShape.SMOOTH:
        squares = [weight**2 * entry**2 / (bound + OFFSET) for weight, entry in vector]
        rows.add(SumExpression(squares) <= bound)
    else:
        rows.add(SumExpression([*(weight**2 * entry**2 for weight, entry in vector), -(bound**2)]) <= 0)


def listed(block: BlockData, name: str, kind: type = ConstraintList) -> Any:
    """The block's list of this name, which is declared at its first use."""
    if block.component(name) is None:
        block.add_component(name, kind())
    return block.component(name)


def _tidy(factor: float, number: float) -> float:
    """Their product, without the last digit that the √2 of a packed matrix leaves."""
    return number if factor == 1 else float(f"{factor * number:.15g}")


class _Writer:
    def __init__(self, block: BlockData, listing: Listing) -> None:
        program, unit = listing.program, listing.unit
        self.block, self.width = block, len(program.cost)
        self.variables: list[Any] = [*listing.given, *[None] * (self.width - len(listing.given))]
        self.own = np.array([variable is None for variable in self.variables])
        self.units = [1 if variable is None else units_of(variable) for variable in self.variables]
        units = np.where(self.own, unit, 1.0)
        matrix = rescaled(sp.csr_array(program.matrix), 1 / unit, units)
        self.ends, self.columns, self.values = (
            part.tolist() for part in (matrix.indptr, matrix.indices, matrix.data)
        )
        self.constant = (program.constant / unit).tolist()
        start = None if listing.start is None else listing.start / units
        self.at_start = None if start is None else (matrix @ start + self.constant).tolist()
        self._declare(listing, start)
        self.products: dict[int, list[Any]] = {}
        if (products := listing.products) is not None:
            weights = products.value * units[products.first] * units[products.second] / unit
            parts = (part.tolist() for part in (products.row, products.first, products.second, weights))
            for row, first, second, weight in zip(*parts, strict=True):
                product = weight * self.variables[first] * self.variables[second]
                self.products.setdefault(row, []).append(product)

    def _declare(self, listing: Listing, start: Array | None) -> None:
        used = np.diff(listing.program.matrix.indptr) > 0  # a CVaR in closed form leaves out its threshold
        if listing.products is not None:
            used[listing.products.first] = used[listing.products.second] = True
        for name, members in listing.names.items():
            if members:
                self.block.add_component(name, Var() if None in members else Var(list(members)))
                for index, column in members.items():
                    self.variables[column] = self.block.component(name)[index]
        for column in np.flatnonzero(self.own & used).tolist():
            if self.variables[column] is None:
                self.variables[column] = listed(self.block, "auxiliary", VarList).add()
            if start is not None:
                self.variables[column].set_value(float(start[column]), skip_validation=True)

    def _entries(self, row: int) -> list[tuple[float, int]]:
        span = slice(self.ends[row], self.ends[row + 1])
        return list(zip(self.values[span], self.columns[span], strict=True))

    def _body(self, row: int, factor: float = 1.0) -> Any:
        """The row without its constant."""
        terms = [
            MonomialTermExpression((_tidy(factor, a) / self.units[j], self.variables[j]))
            for a, j in self._entries(row)
        ]
        linear = LinearExpression(terms) if terms else 0.0
        return SumExpression([linear, *self.products[row]]) if row in self.products else linear

    def _is_constant(self, row: int) -> bool:
        return self.ends[row] == self.ends[row + 1] and row not in self.products

    def _alone(self, row: int) -> tuple[float, VarData] | None:
        """(a, v) if the row is a·v for one of the new Vars."""
        if self.ends[row + 1] - self.ends[row] != 1 or self.constant[row] or row in self.products:
            return None
        value, column = self._entries(row)[0]
        return (value, self.variables[column]) if self.own[column] else None

    def _new(self, value: float | None) -> VarData:
        variable = listed(self.block, "auxiliary", VarList).add()
        variable.set_value(value)
        return variable

    def _held_at(self, value: float) -> VarData:
        """A Var in a number's place. Writers refuse a row of numbers, and CPLEX a number in a cone."""
        variable = self._new(value)
        variable.bounds = value, value
        return variable

    def _defined(self, row: int) -> VarData:
        variable = self._new(None if self.at_start is None else self.at_start[row])
        listed(self.block, "equalities").add(variable - self._body(row) == self.constant[row])
        return variable

    def _below(self, row: int) -> VarData:
        """For a cone's bound. SCIP's presolve would substitute an equality, and then not see the cone."""
        variable = self._new(None if self.at_start is None else self.at_start[row])
        listed(self.block, "inequalities").add(variable - self._body(row) <= self.constant[row])
        return variable

    def equalities(self, rows: range) -> None:
        for row in rows:
            if not self._is_constant(row):
                listed(self.block, "equalities").add(self._body(row) == -self.constant[row])
            elif self.constant[row]:
                listed(self.block, "equalities").add(self._held_at(self.constant[row]) == 0)

    def inequalities(self, rows: range) -> None:
        for row in rows:
            if (alone := self._alone(row)) is not None and alone[0] > 0:
                alone[1].setlb(0.0)
            elif not self._is_constant(row):
                listed(self.block, "inequalities").add(self._body(row) >= -self.constant[row])
            elif self.constant[row] < 0:
                listed(self.block, "inequalities").add(self._held_at(self.constant[row]) >= 0)

    def cone(self, rows: range, shape: ConeShape) -> None:
        """Solvers recognise a cone only if each entry is one variable, so any other entry gets its own."""
        head, moving = rows[0], [row for row in rows[1:] if not self._is_constant(row)]
        rest = float(np.linalg.norm([self.constant[row] for row in rows[1:] if self._is_constant(row)]))
        if len(moving) + (rest > 0) <= 1:  # the norm is a number or an absolute value
            self._linear_cone(head, moving, rest)
            return
        alone = self._alone(head)
        scale, bound = alone if alone is not None and alone[0] > 0 else (1.0, self._below(head))
        vector = [(1 / scale, self._held_at(rest))] if rest else []
        for row in moving:
            alone = self._alone(row)
            weight, entry = (1.0, self._defined(row)) if alone is None or alone[1] is bound else alone
            vector.append((weight / scale, entry))
        add_cone(self.block, bound, vector, shape)

    def _linear_cone(self, head: int, moving: list[int], rest: float) -> None:
        rows = listed(self.block, "inequalities")
        if moving:
            bound, entry = (self._single(row) for row in (head, *moving))
            rows.add(bound - entry >= 0)
            rows.add(bound + entry >= 0)
        else:
            rows.add(self._single(head) >= rest)

    def _single(self, row: int) -> Any:
        """The row, as an expression that is short enough to repeat."""
        is_short = 1 <= self.ends[row + 1] - self.ends[row] <= 3
        return self._body(row) + self.constant[row] if is_short else self._defined(row)

    def components(self, second_order: list[range], psd: list[range]) -> None:
        def entry(row: int, factor: float = 1.0) -> Any:
            return self._body(row, factor) + _tidy(factor, self.constant[row])

        def matrix(_: Any, cone: int) -> list[list[Any]]:
            position, weight = square_layout(packed_order(len(psd[cone])))
            factors = np.empty(len(psd[cone]))
            factors[position] = weight
            packed = list(map(entry, psd[cone], factors.tolist()))
            return [[packed[at] for at in line] for line in position.tolist()]

        if second_order:
            self.block.norms = SOCConstraint(
                range(len(second_order)),
                vector=lambda _, cone: [entry(row) for row in second_order[cone][1:]] or [0.0],
                bound=lambda _, cone: entry(second_order[cone][0]),
            )
            self.block.norms._arguments = None  # a model that holds these functions could not be pickled
        if psd:
            self.block.moments = PSDConstraint(range(len(psd)), rule=matrix)
            self.block.moments._arguments = None
