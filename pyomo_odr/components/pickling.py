"""Pickles that hold plain data, so that they outlive the classes behind a component."""

from __future__ import annotations

from typing import Any

from pyomo_odr.components import first_format
from pyomo_odr.errors import ODRError

FORMAT = 2
Fields = dict[str, Any]


class PlainPickle:
    """Mix in before a Pyomo class, whose state is a list that ends with the instance's fields.

    `clone` goes through `__getstate__` alone. It converts nothing, so copies share what is immutable.
    """

    def _to_plain(self, fields: Fields) -> None:
        """Replace the instances of internal classes among the fields."""

    def _from_plain(self, fields: Fields) -> None:
        """Undo `_to_plain`. The rest of the model may not be loaded yet."""

    def __getstate__(self) -> Any:
        state: Any = super().__getstate__()
        state[-1]["_format"] = None
        return state

    def __reduce_ex__(self, protocol: Any) -> Any:
        reduced: Any = super().__reduce_ex__(protocol)
        fields = reduced[2][-1]
        self._to_plain(fields)
        fields["_format"] = FORMAT
        return reduced

    def __setstate__(self, state: Any) -> None:
        fields = state[-1]
        version = fields.pop("_format", 1)
        if version is not None:
            if version > FORMAT:
                raise ODRError("This model was pickled by a newer pyomo-odr. Upgrade the package to load it.")
            if version == 1:
                first_format.upgrade(fields)
            self._from_plain(fields)
        super().__setstate__(state)  # type: ignore[misc]
