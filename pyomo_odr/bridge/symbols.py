"""Integer codes for the leaves of expressions."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.var import Var, VarData

from pyomo_odr.bridge.trees import shown
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.rewritten import rewritten
from pyomo_odr.components.term import TermData

COMBINATIONS = -(2**40)  # codes from here down stand for sums of entries of xi


class Refusal(Exception):
    """A fault in an expression. Whoever asked for the expression adds its name."""


@dataclass(eq=False)
class Epigraph:
    """A maximum, a minimum or an abs. It is `sign` times the largest of `pieces`, as its column is."""

    node: Any
    sign: float
    pieces: list[Any]
    title: Callable[[], str] | None = None  # how messages name the first row that holds it


class Symbols:
    """Code 0 is the number 1, code j + 1 is column j, and negative codes are entries of some `xi`."""

    def __init__(self, model: BlockData) -> None:
        self.model = model.model()
        self.codes: dict[int, int] = {}  # by id, of unfixed variables and of xi
        self.variables: list[VarData | None] = []  # by column; None where the column is our own
        self.terms: dict[TermData, int] = {}  # each term's column
        self.epigraphs: dict[int, Epigraph] = {}  # by column
        self._epigraph_columns: dict[int, int] = {}  # by the id of the node
        self.sets: list[AmbiguitySetData] = []
        self._starts = [0]  # entry i of set s has the code -1 - starts[s] - i
        self._ordinary: dict[int, Any] = {}  # by id, references to the Vars known to hold decisions

    @property
    def width(self) -> int:
        return len(self.variables)

    @property
    def entries(self) -> int:
        """Of all the sets so far."""
        return self._starts[-1]

    def new_column(self) -> int:
        self.variables.append(None)
        return self.width - 1

    def term_column(self, term: TermData) -> int:
        if term not in self.terms:
            self.terms[term] = self.new_column()
        return self.terms[term]

    def epigraph_column(self, epigraph: Epigraph) -> int:
        key = id(epigraph.node)
        if key not in self._epigraph_columns:
            column = self._epigraph_columns[key] = self.new_column()
            self.epigraphs[column] = epigraph
        return self._epigraph_columns[key]

    def add(self, variable: VarData) -> int:
        """The code of a variable that is not yet in `codes`; 0 if it is fixed."""
        if id(variable._component) not in self._ordinary:  # a weak reference, which siblings share
            block = self._checked_block(variable.parent_component())
            if self.is_random(variable):
                self.first_code(block)
                if id(variable) not in self.codes:
                    raise Refusal(f"uses '{variable.name}', which its set no longer has. Declare it again.")
                return self.codes[id(variable)]
            self._ordinary[id(variable._component)] = variable._component
        if variable._fixed:
            return 0
        self.variables.append(variable)
        code = self.codes[id(variable)] = len(self.variables)
        return code

    @staticmethod
    def is_random(variable: VarData) -> bool:
        component = variable.parent_component()  # None once it is deleted
        block = None if component is None else component.parent_block()
        return isinstance(block, AmbiguitySetData) and component is block.xi

    def first_code(self, moment_set: AmbiguitySetData) -> int:
        """The code of the set's first entry; those of the others count down from it."""
        if moment_set not in self.sets:
            entries = moment_set.xi._data.values()  # in the order of `over`, and without a look-up each
            first = -1 - self._starts[-1]
            self.codes.update(zip(map(id, entries), range(first, first - len(entries), -1), strict=True))
            self.sets.append(moment_set)
            self._starts.append(self._starts[-1] + len(entries))
        return -1 - self._starts[self.sets.index(moment_set)]

    def set_of(self, code: int) -> AmbiguitySetData:
        return self.sets[bisect.bisect_right(self._starts, -1 - code) - 1]

    def name(self, code: int) -> str:
        if code <= COMBINATIONS:
            return "a sum of entries of xi"
        if code < 0:
            moment_set = self.set_of(code)
            return list(moment_set.xi.values())[self.first_code(moment_set) - code].name
        variable = self.variables[code - 1]
        if variable is not None:
            return variable.name
        if code - 1 in self.epigraphs:
            return shown(self.epigraphs[code - 1].node)
        return next(f"{term.name}.expr" for term, column in self.terms.items() if column == code - 1)

    def _checked_block(self, component: Any) -> BlockData:
        block = None if component is None else component.parent_block()
        if block is None:
            raise Refusal("uses a variable, or the xi of a set, that was deleted from the model.")
        if component.ctype is not Var:
            raise Refusal(
                f"uses the {component.ctype.__name__} '{component.name}'. Apply the transformation that "
                "turns it into an ordinary Var first."
            )
        if isinstance(block, AmbiguitySetData) and block.model() is not self.model:
            raise Refusal(f"uses the xi of {block._title}, which is not part of this model. Declare it here.")
        inner, outer = block, block.parent_block()
        while outer is not None:
            is_form = isinstance(outer, TermData) and inner is outer.component("reformulation")
            if is_form and inner is not rewritten(outer):
                raise Refusal(
                    f"uses '{component.name}', which belongs to a transformation and changes with the "
                    "term's directions. Use the term's .expr instead."
                )
            inner, outer = outer, outer.parent_block()
        return block
