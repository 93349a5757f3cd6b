"""Read a loss that is no plain maximum: a sum of maxima, a second stage, or rows for every outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_odr.bridge.maxima import MaximaWalker, epigraph_rows, is_uncertain, require_convex
from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.pieces import bi_affine, only_set, outer_pieces
from pyomo_odr.bridge.rows import read_constraints, read_domains
from pyomo_odr.bridge.stages import Stage
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.trees import holds
from pyomo_odr.components.recourse import Seen
from pyomo_odr.components.robust import RobustConstraintData
from pyomo_odr.components.term import TermData, describe
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.losses.two_stage import TwoStage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.data.labels import plain_label
from pyomo_odr.errors import InputError

NONLINEAR = (
    "is not affine in the variables: it holds {}. Recourse variables must enter linearly, for any solver. "
    "Write a convex cost as odr.maximum of its tangents, and a switch as a bound such as y <= M * open, or "
    "take the variable out of recourse=."
)


@dataclass(frozen=True, eq=False)
class ReadLoss:
    """A term's loss at one outcome, before any CVaR is taken. A reward is negated."""

    arrays: TwoStage
    ambiguity: Any  # the set whose xi it uses
    variables: list[VarData | None]  # of the second stage; None for a maximum


@dataclass(frozen=True, eq=False)
class _Rows:
    """Each is at least 0, or 0 where `equal`."""

    found: Monomials
    equal: Mask
    names: list[str]


class LossReader:
    """Numbers the loss's symbols on their own, and then hands those of the first stage to `symbols`."""

    def __init__(
        self, term: TermData, stage: Stage | None, symbols: Symbols, walker: MaximaWalker | None = None
    ) -> None:
        self.term, self.stage, self.symbols = term, stage or Stage(), symbols
        self.walker = walker or MaximaWalker(Symbols(term))
        self.own = self.walker.symbols
        self.late_maxima: list[int] = []  # the columns of those that hold xi or a recourse variable

    def read(self, as_loss: bool = False) -> ReadLoss:
        """A RobustConstraint is a loss of 0 with rows, or `as_loss` its largest violation."""
        term, stage = self.term, self.stage
        rows = [self._read_constraints(stage.constraints), *map(self._read_robust, stage.robust)]
        if isinstance(term, RobustConstraintData) and not as_loss:
            rows.append(self._read_robust(term))
            pieces = self.walker.expand([0.0], lambda _: term._title)
        else:
            pieces = self._read_pieces()
        rows += self._read_maxima()
        ambiguity = only_set(term, self.own.sets)
        late = self._late_columns()
        variables = [self.own.variables[column] for column in late]
        lower, upper = self._read_domains(variables)
        convert = self._converter(late, ambiguity)
        arrays = TwoStage.declared(
            term._title,
            convert(pieces),
            convert(_stacked([each.found for each in rows])),
            np.concatenate([each.equal for each in rows]),
            lower,
            upper,
            [name for each in rows for name in each.names],
            [f"a maximum in {term._title}" if each is None else f"'{each.name}'" for each in variables],
            [f"'{entry.name}'" for entry in ambiguity.xi.values()],
            self._sees(variables, ambiguity),
        )
        return ReadLoss(arrays, ambiguity, variables)

    def _is_late(self, part: Any) -> bool:
        return id(part) in self.stage.seen or is_uncertain(part)

    def _bi_affine(self, found: Monomials) -> Monomials:
        """No other solver takes a product with a recourse variable, so that has a remedy of its own."""
        products = (found.low > 0) & ~found.has_term()
        if products.any():
            late = [code for key, code in self.own.codes.items() if key in self.stage.seen]
            found = found.without(
                products & (np.isin(found.low, late) | np.isin(found.high, late)), NONLINEAR
            )
        return bi_affine(found)

    def _read_pieces(self) -> Monomials:
        term = self.term
        found = self.walker.expand(outer_pieces(term, self._is_late), lambda _: term._title)
        found = replace(found, value=term._sign * found.value)
        require_convex(found)
        return self._bi_affine(found)

    def _read_constraints(self, constraints: list[ConstraintData]) -> _Rows:
        names = [f"Constraint '{constraint.name}'" for constraint in constraints]
        found, low, high = read_constraints(
            self.walker, constraints, lambda i: f"{names[i]}, in the second stage of {self.term._title},"
        )
        above, below, equal = np.isfinite(high), np.isfinite(low), low == high
        require_convex(found, above, below)
        found = self._bi_affine(found)
        lower, upper = np.flatnonzero(below), np.flatnonzero(above & ~equal)
        sides = _stacked([_slack(found, lower, low, 1.0), _slack(found, upper, high, -1.0)])
        source = np.r_[lower, upper]
        return _Rows(sides, equal[source], [names[i] for i in source])

    def _read_robust(self, constraint: RobustConstraintData) -> _Rows:
        listed = [row.arg(0) for row in constraint._listed.values()]
        equalities = set(constraint._equalities)
        kept = [position for position in range(len(listed)) if position - 1 not in equalities]
        equal = np.array([position in equalities for position in kept])
        title = constraint._title
        names = [title] if len(kept) == 1 else [f"{title}: violations[{position}]" for position in kept]
        found = self.walker.expand((listed[position] for position in kept), names.__getitem__)
        require_convex(found, below=equal)
        return _Rows(self._bi_affine(replace(found, value=-found.value)), equal, names)

    def _read_maxima(self) -> list[_Rows]:
        """The rows below each late maximum, one level of nesting at a time."""
        rows, done, name = [], 0, f"a maximum in {self.term._title}"
        while fresh := list(self.own.epigraphs.items())[done:]:
            done += len(fresh)
            late = [column for column, epigraph in fresh if holds(epigraph.node, self._is_late)]
            if late:
                self.late_maxima += late
                found = epigraph_rows(self.walker, late)
                found = self._bi_affine(replace(found, value=-found.value))
                rows.append(_Rows(found, np.zeros(found.height, bool), [name] * found.height))
        return rows

    def _late_columns(self) -> list[int]:
        variables, seen = self.own.variables, self.stage.seen
        return [
            column for column, variable in enumerate(variables) if id(variable) in seen
        ] + self.late_maxima

    def _read_domains(self, variables: list[VarData | None]) -> tuple[Any, Any]:
        lower, upper, integer = read_domains(variables)
        for position in np.flatnonzero(integer | (lower > upper))[:1]:
            fault = (
                "is integer, but a second stage must be continuous. Relax its domain, or choose it in "
                "advance by taking it out of recourse=."
                if integer[position]
                else f"has the crossed bounds {lower[position]:.10g} and {upper[position]:.10g}. Mend them."
            )
            name = getattr(variables[position], "name", None)
            raise InputError(f"{self.term._title}: the recourse variable '{name}' {fault}")
        return lower, upper

    def _converter(self, late: list[int], ambiguity: Any) -> Callable[[Monomials], UncertainRows]:
        """From our own codes to the problem's columns, followed by the second stage's."""
        own, symbols, skipped = self.own, self.symbols, set(late)
        columns: Indices = np.full(own.width + 1, -1, np.intp)  # by code
        for column, variable in enumerate(own.variables):
            if column in skipped:
                continue
            if variable is not None:
                columns[column + 1] = (symbols.codes.get(id(variable)) or symbols.add(variable)) - 1
            elif column in own.epigraphs:
                columns[column + 1] = symbols.epigraph_column(own.epigraphs[column])
        columns[np.array(late, np.intp) + 1] = symbols.width + np.arange(len(late))
        first, size, width = own.first_code(ambiguity), len(ambiguity.xi), symbols.width + len(late)

        def convert(found: Monomials) -> UncertainRows:
            entry = np.where(found.low < 0, first - found.low, -1)
            shape = (found.height, size, width)
            return UncertainRows.from_entries(found.row, entry, columns[found.high], found.value, shape)

        return convert

    def _sees(self, variables: list[VarData | None], ambiguity: Any) -> Mask | None:
        views = [self.stage.seen.get(id(variable)) for variable in variables]
        if all(seen is None for seen in views):
            return None
        positions = {id(entry): position for position, entry in enumerate(ambiguity.xi.values())}
        sees = np.array([np.full(len(positions), seen is None) for seen in views])
        for row, variable, seen in zip(sees, variables, views, strict=True):
            row[[positions[id(entry)] for entry in self._entries(variable, seen, ambiguity)]] = True
        return sees

    def _entries(self, variable: Any, seen: Seen, ambiguity: Any) -> list[VarData]:
        entries, xi = [], ambiguity.xi
        for item in seen or ():
            if item is xi:
                entries += xi.values()
            elif isinstance(item, VarData) and item.parent_component() is xi:
                entries.append(item)
            elif not hasattr(item, "is_expression_type") and plain_label(item) in xi:
                entries.append(xi[plain_label(item)])
            else:
                raise InputError(
                    f"{self.term._title}: '{variable.name}' is to see {describe(item)}, which is no entry of "
                    f"'{xi.name}'. Give a list of its entries, or of their labels."
                )
        return entries


def _slack(found: Monomials, chosen: Indices, bounds: Any, sign: float) -> Monomials:
    """sign·(row − bound) for each of the chosen rows, numbered anew."""
    count = len(chosen)
    position = np.full(found.height, -1, np.intp)
    position[chosen] = np.arange(count)
    own, none = found[position[found.row] >= 0], np.zeros(count, np.intp)
    own = replace(own, row=position[own.row], value=sign * own.value, height=count)
    return own.joined(replace(own, row=np.arange(count), low=none, high=none, value=-sign * bounds[chosen]))


def _stacked(parts: list[Monomials]) -> Monomials:
    starts = np.cumsum([0, *(part.height for part in parts)])
    return replace(
        parts[0],
        row=np.concatenate([part.row + start for part, start in zip(parts, starts, strict=False)]),
        low=np.concatenate([part.low for part in parts]),
        high=np.concatenate([part.high for part in parts]),
        value=np.concatenate([part.value for part in parts]),
        height=int(starts[-1]),
    )
