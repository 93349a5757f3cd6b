"""Read each maximum, minimum and absolute value as a new column that lies above its pieces.

That is exact wherever a lower value of the column is never worse, which `require_convex` checks.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.symbols import Epigraph, Symbols
from pyomo_odr.bridge.trees import as_maximum, holds, is_extreme, shown
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.guard import SolveWith_odr_admm
from pyomo_odr.core.affine import Mask

NOT_CONVEX = (
    "is not convex in {}. A maximum or an abs may stand only where a larger value is worse (in a cost, "
    "minimised, or bounded above), and a minimum only where it is better; that holds inside another too. "
    "Check the sign, and use no equality or range. To choose among the pieces, use binary variables; or, if "
    "they hold no xi, name a nonlinear solver, as in solve(model, solver='scip')."
)
PRODUCT = (
    "holds {}, but a maximum, a minimum or an abs may only be multiplied by a number or a Param. If it holds "
    "no xi, name a nonlinear solver, as in solve(model, solver='scip')."
)


class UncertainMaximum(Exception):
    """A term is no plain maximum of pieces as it is written."""


class MaximaWalker(Walker):
    """Adds the maxima that it meets to `symbols.epigraphs`."""

    def _visit_function(self, node: Any, scale: float, partner: int) -> None:
        if not is_extreme(node) or not self._needs_column(node):
            super()._visit_function(node, scale, partner)
            return
        sign, pieces = as_maximum(node)
        self._emit(partner, self.symbols.epigraph_column(Epigraph(node, sign, pieces)) + 1, scale * sign)

    def _needs_column(self, node: Any) -> bool:
        return holds(node, _varies)


class PieceWalker(MaximaWalker):
    """For the pieces of a term, in which a maximum is a first-stage column only if it holds no xi."""

    def _needs_column(self, node: Any) -> bool:
        if holds(node, is_uncertain):
            raise UncertainMaximum
        return super()._needs_column(node)


def is_uncertain(part: Any) -> bool:
    """Whether it is an entry of xi, or the value of a term."""
    return Symbols.is_random(part) if part.is_variable_type() else isinstance(part, SolveWith_odr_admm)


def _varies(part: Any) -> bool:
    return (part.is_variable_type() and not part.fixed) or is_uncertain(part)


def holds_maximum(found: Monomials) -> Mask:
    """Which entries hold the column of a maximum."""
    if not found.symbols.epigraphs:
        return np.zeros(len(found), bool)
    codes = np.fromiter(found.symbols.epigraphs, np.intp) + 1
    return np.isin(found.low, codes) | np.isin(found.high, codes)


def require_convex(found: Monomials, above: Mask | bool = True, below: Mask | bool = False) -> None:
    """Refuse a maximum that spoils convexity, in rows that are bounded `above`, `below` or both.

    Each maximum learns where it stands, for later messages.
    """
    if not found.symbols.epigraphs:
        return
    maxima = found[holds_maximum(found)]
    maxima = maxima.without(maxima.low != 0, PRODUCT).merged()
    titles = {row: functools.partial(found.title, row) for row in np.unique(maxima.row).tolist()}
    for row, code in zip(maxima.row.tolist(), maxima.high.tolist(), strict=True):
        epigraph = found.symbols.epigraphs[code - 1]
        epigraph.title = epigraph.title or titles[row]
    above, below = (np.broadcast_to(side, found.height)[maxima.row] for side in (above, below))
    maxima.without(np.where(maxima.value > 0, below, above), NOT_CONVEX)


def epigraph_rows(walker: Walker, columns: list[int]) -> Monomials:
    """Each piece of these columns' maxima less its column: rows that must be at most 0.

    The pieces may hold further maxima, which then get columns.
    """
    epigraphs = walker.symbols.epigraphs
    pairs = [(column, piece) for column in columns for piece in epigraphs[column].pieces]

    def title(row: int) -> str:
        epigraph = epigraphs[pairs[row][0]]
        return epigraph.title() if epigraph.title else f"The expression '{shown(epigraph.node)}'"

    found = walker.expand((piece for _, piece in pairs), title)
    require_convex(found)
    count, codes = len(pairs), np.array([column + 1 for column, _ in pairs], np.intp)
    none = np.zeros(count, np.intp)
    return found.joined(replace(found, row=np.arange(count), low=none, high=codes, value=-np.ones(count)))
