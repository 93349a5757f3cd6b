"""Read terms and their sets into arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_odr.bridge.losses import LossReader, ReadLoss
from pyomo_odr.bridge.maxima import MaximaWalker, PieceWalker, holds_maximum
from pyomo_odr.bridge.monomials import affine
from pyomo_odr.bridge.pieces import expand_pieces, only_set
from pyomo_odr.bridge.sets import read_set
from pyomo_odr.bridge.stages import Stages, stages_around
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.term import TermData
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.term import AmbiguitySet, Term


class TermReader:
    """Terms that use the same set share one `AmbiguitySet`."""

    def __init__(self, walker: Walker, stages: Stages) -> None:
        self.walker = walker
        self.symbols = walker.symbols
        self.stages = stages
        self.losses: dict[TermData, ReadLoss] = {}  # of the terms that are no plain maximum
        self.with_maxima: set[TermData] = set()  # the plain ones whose value rests on a maximum's column
        self._piece_walker = PieceWalker(self.symbols, walker.lift)
        self.set_of: dict[TermData, AmbiguitySetData] = {}
        self._sets: dict[AmbiguitySetData, AmbiguitySet] = {}

    def read(self, term: TermData) -> Term:
        """The term as declared, on the columns so far."""
        column = self.symbols.term_column(term)
        found = expand_pieces(self._piece_walker, term)
        tail = term._tail()
        threshold = None if tail is None else self.symbols.new_column()
        if found is None:
            walker = MaximaWalker(Symbols(term), self.walker.lift)
            read = self.losses[term] = LossReader(term, self.stages.of.get(term), self.symbols, walker).read()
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

    def _ambiguity(self, term: TermData, moment_set: AmbiguitySetData) -> AmbiguitySet:
        self.set_of[term] = moment_set
        return self.ambiguity_of(moment_set)

    def ambiguity_of(self, moment_set: AmbiguitySetData) -> AmbiguitySet:
        if moment_set not in self._sets:
            self._sets[moment_set] = read_set(moment_set)
        return self._sets[moment_set]


def widen_term(term: Term, width: int) -> Term:
    return term.mapped(lambda rows: rows.widened(width))


def read_alone(term: TermData, lift: Callable[[Any], Any] | None = None) -> tuple[Term, TermReader]:
    reader = TermReader(Walker(Symbols(term), lift), stages_around(term))
    with PauseGC():
        return reader.read(term), reader
