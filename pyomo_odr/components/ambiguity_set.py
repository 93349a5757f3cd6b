"""What every kind of set shares: the random entries, the support, and data that can be updated."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from pyomo.core import Param, Reals, Set, Var

from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import DeclaredData, called, is_function
from pyomo_odr.components.guard import SupportRows
from pyomo_odr.components.pickling import Fields, PlainPickle
from pyomo_odr.components.set_numbers import SetNumbers
from pyomo_odr.errors import InputError

_SHOWN = 10  # the most entries or support rows that pprint lists


class AmbiguitySetData(PlainPickle, DeclaredData):
    """One set of distributions.

    Attributes:
        over: The labels of the random entries, in order.
        xi: The random entries, for use in a term's pieces and in `support`. Their values are the mean.
        support: Convex rows in `xi` that every outcome satisfies, beside the bounds.
    """

    _updatable: ClassVar[tuple[str, ...]]
    _to_make_certain: ClassVar[str] = "give it equal bounds with update(bounds=...)"
    _numbers: SetNumbers

    def _centre(self, values: dict[str, Any]) -> Array | None:
        """The values for `xi`, unless a Param that they need has none yet."""
        return values.get("mean")

    def _description(self, values: dict[str, Any]) -> tuple[list[str], dict[str, Array]]:
        """For pprint: facts about the whole set, and columns with a number for each entry."""
        raise NotImplementedError

    def _declare_entries(self, numbers: SetNumbers, like: Any = None) -> None:
        """`xi` takes the units of `like`, if that is a Param."""
        names = numbers.labels.names
        self._numbers = SetNumbers(numbers.labels)
        lengths = {len(label) if isinstance(label, tuple) else 1 for label in names}
        self.over = Set(initialize=list(names), dimen=lengths.pop() if len(lengths) == 1 else None)
        self.xi = Var(self.over, units=like.get_units() if isinstance(like, Param) else None)
        self.support = SupportRows()
        self._adopt(numbers)

    def _to_plain(self, fields: Fields) -> None:
        super()._to_plain(fields)
        if "_numbers" in fields:  # an abstract set has none
            fields["_numbers"] = self._numbers.to_plain()

    def _from_plain(self, fields: Fields) -> None:
        super()._from_plain(fields)
        if "_numbers" in fields:
            fields["_numbers"] = SetNumbers.from_plain(fields["_numbers"])

    def _adopt(self, numbers: SetNumbers) -> None:
        if numbers is not self._numbers:
            centre, before = self._centre(numbers.values), self._centre(self._numbers.values)
            if centre is not None and (before is None or not np.array_equal(centre, before)):
                self._place_entries(centre)
        self._numbers = numbers

    def _place_entries(self, centre: Array) -> None:
        """So that an expression in xi can be evaluated, as the pyomo command does to write its results."""
        for entry, number in zip(self.xi._data.values(), centre.tolist(), strict=True):
            entry.set_value(number, skip_validation=True)

    def _current(self) -> dict[str, Any]:
        self._adopt(self._numbers.current(self._title))
        return self._numbers.values

    @property
    def bounds(self) -> tuple[Array, Array]:
        """(low, high), as read-only arrays that are infinite where there is no bound."""
        low, high = self._numbers.value(self._title, "bounds")
        return read_only(low), read_only(high)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._updatable:
            self.update(**{name: value})
        else:
            super().__setattr__(name, value)

    def update(self, **arguments: Any) -> None:
        """Replace any of the set's arguments except `over`: all that are given, or none.

        Each takes the forms that the constructor does. The next solve uses the new values.
        """
        index = self.index()
        key = () if index is None else index if isinstance(index, tuple) else (index,)
        for name, argument in arguments.items():
            if name not in self._updatable:
                raise InputError(
                    f"{self._title}: update() has no argument '{name}'. "
                    f"It takes {', '.join(self._updatable)}."
                )
            if is_function(argument):
                arguments[name] = called(self._title, name, argument, self.parent_block(), key)
        self._check_update(arguments)
        self._adopt(self._numbers.changed(self._title, arguments))

    def _check_update(self, arguments: dict[str, Any]) -> None:
        """Refuse arguments that do not go together."""

    def _require_free_entries(self) -> None:
        for entry in self.xi._data.values():
            # The public `bounds` is slow enough to show in the time of a whole solve.
            if entry._lb is None and entry._ub is None and entry._domain is Reals and not entry._fixed:
                continue
            if entry.fixed:
                raise InputError(
                    f"{self._title}: '{entry.name}' is fixed, but it is random. Unfix it; to make an entry "
                    f"certain, {self._to_make_certain}."
                )
            if entry.bounds != (None, None) or not entry.is_continuous():
                raise InputError(
                    f"{self._title}: '{entry.name}' has bounds or a domain of its own. Remove them, and "
                    f"state the support with update(bounds=(low, high)) or {self.name}.support.add(...)."
                )

    def _pprint_blockdata_components(self, ostream: Any, *options: Any) -> None:
        ostream.write("".join(f"{line}\n" for line in self._summary()))

    def _summary(self) -> list[str]:
        try:
            facts, columns = self._description(self._current())
        except InputError as error:  # printing a model must work while its data is unfinished
            return [f"{len(self.over)} entries; {error}"]
        names = self._numbers.labels.names
        table = [("Key", *columns)] + [
            (str(name), *(f"{column[at]:.6g}" for column in columns.values()))
            for at, name in enumerate(names[:_SHOWN])
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = [row for row in self.support.values() if row.active]
        return [
            ", ".join([f"xi : Size={len(names)}", *facts]),
            *("    " + " : ".join(map(str.rjust, line, widths)) for line in table),
            *_more(len(names)),
            f"support : Size={len(rows)}",
            *(f"    {row.index()} : {_clipped(str(row.expr))}" for row in rows[:_SHOWN]),
            *_more(len(rows)),
        ]

    def _display(self, ostream: Any, prefix: str) -> None:
        text = "".join(f"{prefix}  {line}\n" for line in self._summary())
        print(f"{prefix}{self.parent_component()._kind} {self.name}\n{text}", end="", file=ostream)


def read_only(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        data.flags.writeable = False  # copying and pickling clear the flag
    return data


def _more(count: int) -> list[str]:
    return [f"    ... and {count - _SHOWN} more"] if count > _SHOWN else []


def _clipped(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:150]} ... {text[-40:]}"
