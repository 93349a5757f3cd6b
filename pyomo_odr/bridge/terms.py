"""Read terms and their moment sets into arrays."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import Block

from pyomo_odr.bridge.monomials import Monomials, affine
from pyomo_odr.bridge.rows import read_constraints
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.moment_set import MomentSetData
from pyomo_odr.components.term import TermData
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import AmbiguitySet, Term
from pyomo_odr.errors import InputError


class TermReader:
    """Terms that use the same set share one `AmbiguitySet`."""

    def __init__(self, walker: Walker) -> None:
        self.walker = walker
        self.symbols = walker.symbols
        self.set_of: dict[TermData, MomentSetData] = {}
        self._sets: dict[MomentSetData, AmbiguitySet] = {}

    def read(self, term: TermData) -> Term:
        """The term as declared, on the columns so far."""
        column = self.symbols.term_column(term)
        listed = list(term._listed.values())
        found = self.walker.expand(
            (piece.arg(0) for piece in listed), lambda k: f"{term._title}: {term._listed_as}[{k}]"
        )
        found = found.without(
            found.has_term(),
            "uses another term, in {}. Bound that term by a variable in a constraint, and use the variable.",
        )
        found = found.without(
            found.low > 0,
            "is not affine in the variables: it holds {}. Bound a convex part by a new variable instead.",
        )
        found = found.without(
            found.high < 0,
            "is not affine in xi: it holds {}. Make the product an entry of the set, or use affine pieces.",
        )
        moment_set = self.set_of[term] = self._find_set(term, found)
        first = self.symbols.first_code(moment_set)
        if moment_set not in self._sets:
            self._sets[moment_set] = MomentAmbiguity(self._read_set(moment_set, first))
        ambiguity = self._sets[moment_set]

        found = replace(found, value=term._sign * found.value)
        tail = term._tail()
        threshold = None if tail is None else self.symbols.new_column()
        random = found[found.low < 0]
        slopes = affine(
            random.row * ambiguity.size + (first - random.low),
            random.high,
            random.value,
            (found.height * ambiguity.size, self.symbols.width),
        )
        return Term(
            term.name, ambiguity, Maximum(found[found.low == 0].affine(), slopes), column, threshold, tail
        )

    def _find_set(self, term: TermData, found: Monomials) -> MomentSetData:
        codes = found.low[found.low < 0]
        if not len(codes):  # nothing is random, so every set gives the same value
            for block in term.model().block_data_objects(active=True, descend_into=Block):
                if isinstance(block, MomentSetData) and block.component("xi") is not None:
                    return block
            raise InputError(f"{term._title} uses no xi, and the model has no MomentSet. Declare one.")
        one, other = (self.symbols.set_of(int(code)) for code in (codes.max(), codes.min()))
        if one is not other:
            raise InputError(
                f"{term._title} uses the xi of both '{one.name}' and '{other.name}', but one term takes one "
                "MomentSet. Put the entries in one set, or write a term for each."
            )
        return one

    def _read_set(self, moment_set: MomentSetData, first: int) -> Moments:
        mean = moment_set.mean
        size = len(mean)
        constraints = [row for row in moment_set.support.values() if row.active]
        if not constraints:
            return moment_set._moments(sp.csr_array((0, size)), np.zeros(0))
        found, low, high = read_constraints(
            self.walker, constraints, lambda i: f"{moment_set._title}: support row '{constraints[i].name}'"
        )
        own = (found.low <= first) & (found.low > first - size)
        found = found.without(
            (found.high != 0) | ~(own | (found.low == 0)),
            "holds {}. A support row must be linear in its own set's xi, with no variable.",
        )
        code = np.where(found.low < 0, first - found.low + 1, 0)
        body = affine(found.row, code, found.value, (len(constraints), size))
        at_mean = body(mean)
        slack = moment_set._slack(body.matrix) + 1e-12 * abs(body.constant)
        for i in np.flatnonzero((at_mean > high + slack) | (at_mean < low - slack))[:1]:
            raise InputError(
                f"{found.title(i)} puts the mean outside the support: there its body is {at_mean[i]:.10g}, "
                f"not in [{low[i]:.10g}, {high[i]:.10g}]. Widen the row, or change the mean."
            )
        varies = np.diff(body.matrix.indptr) > 0
        above, below = np.flatnonzero(varies & np.isfinite(high)), np.flatnonzero(varies & np.isfinite(low))
        rows = sp.csr_array(sp.vstack([body.matrix[above], -body.matrix[below]]))
        limits = np.r_[(high - body.constant)[above], (body.constant - low)[below]]
        return moment_set._moments(rows, np.maximum(limits, rows @ mean))


def widen_term(term: Term, width: int) -> Term:
    return term.mapped(lambda rows: rows.widened(width))


def read_alone(term: TermData) -> tuple[Term, TermReader]:
    reader = TermReader(Walker(Symbols(term)))
    with PauseGC():
        return reader.read(term), reader
