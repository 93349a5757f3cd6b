"""What the three kinds of term share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from pyomo.core.base.expression import Expression
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import is_fixed, value

from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.guard import SolveWith_odr_admm
from pyomo_odr.components.pickling import PlainPickle
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.errors import InputError

Query = TypeVar("Query", bound=Callable[..., Any])
_QUERIES: dict[str, Callable[..., Any]] = {}


def implements(method: str) -> Callable[[Query], Query]:
    """Register the function behind a method of terms. It lies in the bridge, which imports this module."""

    def register(query: Query) -> Query:
        _QUERIES[method] = query
        return query

    return register


def query(method: str) -> Callable[..., Any]:
    return _QUERIES[method]


class TermData(PlainPickle, DeclaredData):
    """A worst case, over one moment set, of the largest of some bi-affine expressions."""

    _listed_as: ClassVar[str]  # the name of the Expression that holds them
    _read_only = ("rule", "expr", "loss", "max_of", "min_of", "cost", "reward", "recourse")
    _use_instead = "Use its .expr; in an AbstractModel, from inside a rule."
    _sign = 1.0  # -1 for a reward, which is the negated cost of its negated pieces
    _value: float | None = None
    _directions: Any = None  # an array, or what NumPy can turn into one
    _recourse: tuple[Any, ...] = ()  # as `declared_recourse` returns it
    _retired: tuple[Any, ...] = ()  # the second stage's constraints that a rewrite has deactivated
    _rule: dict[str, Any] | None = None  # for more than two stages, as `remember_rule` leaves it
    _previous: Any = None  # the last solve's "weights", "atoms" and "multipliers": the next one's start

    @property
    def directions(self) -> Array | None:
        """Displacements of xi (m × r) that span the subspace the last solve ended with, or None."""
        return None if self._directions is None else np.array(self._directions)

    def worst_case(self) -> WorstCase:
        """The worst distribution in the set, as a `WorstCase`, at the variables' current values."""
        return _QUERIES["worst_case"](self)

    def _current_value(self) -> float:
        """What the last solve loaded. Before that, the worst case at the variables' values."""
        return self._guaranteed(self.worst_case()) if self._value is None else self._value

    def _guaranteed(self, worst: WorstCase) -> float:
        return worst.upper if self._sign > 0 else worst.lower

    def respond(self, outcome: Any) -> float:
        """Load the recourse variables' response to one outcome, and return the term's cost or reward there.

        The outcome is a list in the order of `over`, a dict or a Series. The first stage keeps its values.
        """
        return _QUERIES["respond"](self, outcome)

    def simulate(self, table: Any) -> Array:
        """The cost, reward or loss at each row of a table of outcomes, at the first stage's current values.

        For a chance or robust constraint it is the largest violation, which is at most 0 where all holds.
        """
        return _QUERIES["simulate"](self, table)

    def _refuse_algebra(self, *other: Any) -> NoReturn:
        raise InputError(f"{self._title} is a block, and no expression. {self._use_instead}")

    __le__ = __ge__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse_algebra
    __mul__ = __rmul__ = __truediv__ = __neg__ = _refuse_algebra

    def __getattr__(self, name: str) -> Any:
        if name == "expr":
            raise AttributeError(f"{self._title} has no .expr. {self._use_instead}")
        return super().__getattr__(name)

    def _state(self) -> str:
        expression = self.component("expr")
        return f"Value={self._value if expression is None else value(expression, exception=False)}"

    @property
    def _listed(self) -> Expression:
        listed = self.component(self._listed_as)
        if listed is None:
            raise InputError(f"{self._title} is empty: it was skipped, or its model is still abstract.")
        return listed

    def _tail(self) -> float | None:
        """The probability beyond the threshold, for a term that is a CVaR."""
        return None

    def _list(self, expressions: list[Any]) -> None:
        listed = Expression(range(len(expressions)), initialize=dict(enumerate(expressions)))
        self.add_component(self._listed_as, listed)

    def _offer_value(self) -> None:
        self.add_component("expr", Expression(expr=SolveWith_odr_admm(self)))

    def _declare_probability(self, name: str, given: Any) -> None:
        """Keep it as an Expression, so that a mutable Param is followed."""
        if not is_numeric(given) or not is_fixed(given):
            raise InputError(
                f"{self._title}: {name} must be a number or a Param, not {describe(given)}. "
                "For one an index, give a function of the block and the index."
            )
        self.add_component(name, Expression(expr=given))
        if value(given, exception=False) is not None:
            self._probability(name)

    def _probability(self, name: str) -> float:
        given = self.component(name).expr
        number = value(given, exception=False)
        if number is None:
            raise InputError(f"{self._title}: its {name}, '{given}', has no value. Give it one.")
        if not 0 < number < 1:
            hint = f" Write {number:g} % as {number / 100:g}." if 1 < number < 100 else ""
            raise InputError(
                f"{self._title}: {name} is {number:.12g}, but must lie strictly between 0 and 1.{hint}"
            )
        return float(number)


class IndexedTerm:
    """Says what is missing when the container is taken for one of its members."""

    name: str

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("expr", "worst_case", "directions", "respond", "simulate"):
            raise AttributeError(
                f"'{self.name}' is indexed. Choose a member first, as in {self.name}[i].{name}."
            )
        raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")


def is_numeric(candidate: Any) -> bool:
    """Whether it is one number, variable, Param or numeric expression."""
    if isinstance(candidate, Real):
        return not isinstance(candidate, bool)
    # A slice answers any question with a list.
    return hasattr(candidate, "is_numeric_type") and candidate.is_numeric_type() is True


def describe(candidate: Any) -> str:
    if isinstance(candidate, TermData):
        return f"the term '{candidate.name}' itself (use its .expr)"
    text = str(candidate)
    return f"{type(candidate).__name__} '{text if len(text) <= 60 else text[:57] + '...'}'"


def entries(owner: DeclaredData, argument: str, given: Any) -> list[Any]:
    """The members of a list, an array, a generator or an indexed component; anything else stands alone."""
    if isinstance(given, IndexedComponent):
        return list(given.values()) if given.is_indexed() else [given]
    if isinstance(given, Mapping | set | frozenset):
        raise InputError(f"{owner._title}: {argument} is a {type(given).__name__}. Give a list.")
    if isinstance(given, np.ndarray) and given.ndim == 0:
        return [given.item()]
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def numeric_entries(owner: DeclaredData, argument: str, given: Any) -> list[Any]:
    found = entries(owner, argument, given)
    if not found:
        raise InputError(f"{owner._title}: {argument} is empty. Give at least one expression.")
    for position, entry in enumerate(found):
        if not is_numeric(entry):
            raise InputError(
                f"{owner._title}: {argument}[{position}] is {describe(entry)}. "
                "Give a number or a numeric Pyomo expression."
            )
    return found
