"""Read terms and their moment sets into arrays."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from pyomo_odr.bridge.losses import LossReader, ReadLoss
from pyomo_odr.bridge.maxima import PieceWalker, holds_maximum
from pyomo_odr.bridge.monomials import affine
from pyomo_odr.bridge.pieces import expand_pieces, only_set
from pyomo_odr.bridge.rows import read_constraints
from pyomo_odr.bridge.stages import Stages, stages_around
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.moment_set import MomentSetData
from pyomo_odr.components.term import TermData
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import AmbiguitySet, Term
from pyomo_odr.errors import InputError


class TermReader:
    """Terms that use the same set share one `AmbiguitySet`."""

    def __init__(self, walker: Walker, stages: Stages) -> None:
        self.walker = walker
        self.symbols = walker.symbols
        self.stages = stages
        self.losses: dict[TermData, ReadLoss] = {}  # of the terms that are no plain maximum
        self.with_maxima: set[TermData] = set()  # the plain ones whose value rests on a maximum's column
        self._piece_walker = PieceWalker(self.symbols)
        self.set_of: dict[TermData, MomentSetData] = {}
        self._sets: dict[MomentSetData, AmbiguitySet] = {}

    def read(self, term: TermData) -> Term:
        """The term as declared, on the columns so far."""
        column = self.symbols.term_column(term)
        found = expand_pieces(self._piece_walker, term)
        tail = term._tail()
        threshold = None if tail is None else self.symbols.new_column()
        if found is None:
            read = self.losses[term] = LossReader(term, self.stages.of.get(term), self.symbols).read()
            ambiguity = self._ambiguity(term, read.ambiguity)
            return Term(
                term.name,
                ambiguity,
                Recourse.of(read.arrays, ambiguity, term._title),
                column,
                threshold,
                tail,
            )
        if term.component("expr") is not None and holds_maximum(found).any():
            self.with_maxima.add(term)
        random = found[found.low < 0]
        ends = (random.low.max(), random.low.min()) if len(random) else ()
        ambiguity = self._ambiguity(term, only_set(term, [self.symbols.set_of(int(code)) for code in ends]))
        slopes = affine(
            random.row * ambiguity.size + (self.symbols.first_code(self.set_of[term]) - random.low),
            random.high,
            random.value,
            (found.height * ambiguity.size, self.symbols.width),
        )
        return Term(
            term.name, ambiguity, Maximum(found[found.low == 0].affine(), slopes), column, threshold, tail
        )

    def _ambiguity(self, term: TermData, moment_set: MomentSetData) -> AmbiguitySet:
        self.set_of[term] = moment_set
        return self.ambiguity_of(moment_set)

    def ambiguity_of(self, moment_set: MomentSetData) -> AmbiguitySet:
        if moment_set not in self._sets:
            first = self.symbols.first_code(moment_set)
            self._sets[moment_set] = MomentAmbiguity(self._read_set(moment_set, first))
        return self._sets[moment_set]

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
    reader = TermReader(Walker(Symbols(term)), stages_around(term))
    with PauseGC():
        return reader.read(term), reader
