"""Reads numbers, vectors and matrices in every accepted form, matching labelled data by label."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import Param, ParamData
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from pyomo_odr.backends.program import Array
from pyomo_odr.data.labels import (
    Label,
    Labels,
    as_array,
    is_pandas,
    is_scalar,
    is_xarray,
    labels_of,
    listed,
    object_array,
    parts_of,
    plain_label,
    squeezed,
)
from pyomo_odr.errors import InputError


class UnsetParamError(InputError):
    """A mutable Param that has no value yet, and may get one before the solve."""


class Reader:
    """Reads one argument of one component, and names both when it refuses."""

    def __init__(self, title: str, argument: str, labels: Labels) -> None:
        self.title, self.argument, self.labels = title, argument, labels
        self.live = False  # set on meeting a mutable Param: the argument must be read again for each solve

    def refuse(self, complaint: str, entry: Sequence[Any] = ()) -> NoReturn:
        where = f"[{', '.join(map(repr, entry))}]" if len(entry) else ""
        raise InputError(f"{self.title}: {self.argument}{where} {complaint}")

    def number(self, item: Any, entry: Sequence[Any] = (), blank: float | None = None) -> float:
        """One number, possibly NaN or infinite. `blank` is what None stands for, if anything."""
        if type(item) is float:
            return item
        if isinstance(item, np.ndarray) and item.ndim == 0:
            item = item.item()
        if isinstance(item, numbers.Real | Decimal) and not isinstance(item, bool):
            return float(item)
        if isinstance(item, NumericValue):
            return self.number(self._evaluate(item, entry), entry)
        if item is None and blank is not None:
            return blank
        if isinstance(item, str | bytes):
            self.refuse(f"is the text {item!r}. Convert it to a number.", entry)
        shown = repr(item) if len(repr(item)) < 40 else f"a {type(item).__name__}"
        self.refuse(f"is {shown}. Give one real number.", entry)

    def _evaluate(self, expression: NumericValue, entry: Sequence[Any]) -> Any:
        for variable in identify_variables(expression):
            self.refuse(f"depends on the variable '{variable.name}'. Use a number or a Param.", entry)
        self.live = self.live or not expression.is_constant()
        result = value(expression, exception=False)
        if result is None:
            for param in [expression, *identify_mutable_parameters(expression)]:
                if isinstance(param, ParamData) and param(exception=False) is None:
                    self._unset(param.name, param.parent_component().mutable)
        return result

    def _unset(self, name: str, mutable: bool) -> NoReturn:
        raise (UnsetParamError if mutable else InputError)(
            f"{self.title}: {self.argument} uses the Param '{name}', which has no value. "
            "Give it a value or a default."
        )

    def _param_values(self, param: Any) -> dict[Any, Any]:
        if not isinstance(param, Param):
            self.refuse(f"is the {param.ctype.__name__} '{param.name}'. Use numbers or a Param.")
        if not param.is_constructed():
            self.refuse(f"uses the Param '{param.name}' before it is built. Declare the Param first.")
        self.live = self.live or param.mutable
        if not param.index_set().isfinite():
            return dict(param.sparse_items())
        stored, found = param._data, {}  # indexing the Param itself is several times slower
        for index in param.index_set():
            item = stored.get(index)
            if item is None:
                if param.default() is Param.NoValue:
                    self._unset(f"{param.name}[{','.join(map(str, parts_of(index)))}]", param.mutable)
                item = param[index]
            held = item(exception=False) if type(item) is ParamData else None
            found[index] = held if type(held) in (float, int) else item
        return found

    def order(self, given: Iterable[Any], part: str = "label") -> list[int]:
        """Where each of the set's labels stands among those given."""
        labels = [plain_label(label) for label in given]
        positions = {label: position for position, label in enumerate(labels)}
        if len(positions) < len(labels):
            twice = [label for label, count in Counter(labels).items() if count > 1]
            self.refuse(f"has the duplicate {part} {listed(twice)}. Keep one of each.")
        missing = [label for label in self.labels.names if label not in positions]
        extra = [label for label in labels if label not in self.labels.positions]
        if missing or extra:
            faults = [f"is missing the {part} {listed(missing)}"] if missing else []
            faults += [f"has the extra {part} {listed(extra)}"] if extra else []
            self.refuse(
                f"{' and '.join(faults)}. Labelled data is matched by label: make its labels those of over=, "
                "or pass a plain array in that order."
            )
        return [positions[label] for label in self.labels.names]

    def array(self, data: Any, axes: Sequence[Sequence[Any]], blank: float | None = None) -> Array:
        """A fresh array from data that is already in order. `axes` holds the labels along each axis."""
        found = as_array(data)
        shape = tuple(len(axis) for axis in axes)
        if found.shape != shape:
            self.refuse(
                f"has shape {found.shape}, but the set has {len(self.labels)} entries. Give it shape {shape}."
            )
        if found.dtype.kind in "iuf":
            result = np.array(found, dtype=float, order="C")
        elif found.dtype.kind in "mM":
            self.refuse("holds dates or durations. Convert them to numbers.")
        else:
            result = np.empty(shape)
            for index, item in np.ndenumerate(found.astype(object)):
                result[index] = self.number(item, _entry(axes, index), blank)
        self.require_finite(result, lambda index: _entry(axes, index), infinite=blank is not None)
        return result

    def require_finite(
        self, values: Array, entry: Callable[[Any], Sequence[Any]], infinite: bool = False
    ) -> None:
        good = ~np.isnan(values) if infinite else np.isfinite(values)
        if not good.all():
            index = tuple(np.argwhere(~good)[0])
            shown = "NaN" if np.isnan(values[index]) else "infinite"
            remedy = "a number, or None or an infinity for no bound" if infinite else "a finite number"
            self.refuse(f"is {shown}. Give {remedy}.", entry(index))

    def require_order(self) -> None:
        if not self.labels.ordered and len(self.labels) > 1:
            self.refuse("has no labels, and over= has no order. Label the data, or give an ordered over=.")

    def keyed(self, data: Any) -> Any:
        """An indexed Param as a dict, and a labelled xarray as pandas; other data means what it did."""
        if sp.issparse(data):
            return data.tocoo()  # the dictionary-of-keys format is a dict too, but its keys are positions
        if isinstance(data, IndexedComponent) and data.is_indexed():
            return self._param_values(data)
        return data.to_pandas() if is_xarray(data) else data

    def vector(self, data: Any, blank: float | None = None, broadcast: bool = False) -> Array:
        """One number for each label. With `broadcast`, a scalar stands for all of them."""
        data = squeezed(self.keyed(data), self.labels.positions)
        if is_pandas(data, "DataFrame"):
            self.refuse(f"is a DataFrame of shape {data.shape}. Give one of its columns or rows.")
        if is_pandas(data, "Series"):
            data = data.to_numpy()[self.order(data.index)]
        elif isinstance(data, Mapping):
            items = list(data.values())
            data = object_array([items[position] for position in self.order(data)])
        elif not is_scalar(data):
            self.require_order()
        elif broadcast or len(self.labels) == 1:
            data = np.full(len(self.labels), self.number(data, blank=blank))
        return self.array(data, [self.labels.names], blank)

    def matrix(self, data: Any) -> Array | sp.csr_array:
        """One number for each pair of labels. Sparse data stays sparse."""
        data, names = self.keyed(data), self.labels.names
        if is_pandas(data, "DataFrame"):
            data = data.to_numpy()[np.ix_(self.order(data.index, "row"), self.order(data.columns, "column"))]
        elif (keys := labels_of(data)) is not None:
            items = list(data.values()) if isinstance(data, Mapping) else list(data)
            if items and all(labels_of(item) is not None for item in items):
                data = [self.vector(items[position]) for position in self.order(keys, "row")]
            else:
                data = self._from_pairs(keys, items)
        else:
            self.require_order()
            if sp.issparse(data):
                return self._sparse(data)
            if isinstance(data, list | tuple) and any(labels_of(row) is not None for row in data):
                data = [self.vector(row) for row in data]
            elif is_scalar(data) and len(names) == 1:
                data = [[self.number(data)]]
        return self.array(data, [names, names])

    def table(self, data: Any) -> Array:
        """One row for each label, with any number of columns."""
        data = self.keyed(data)
        columns = None
        if is_pandas(data, "DataFrame") or is_pandas(data, "Series"):
            columns = list(data.columns) if data.ndim == 2 else None
            data = data.to_numpy()[self.order(data.index, "row")]
        elif isinstance(data, Mapping):
            data, columns = self._rows(data)
        else:
            self.require_order()
        data = data.toarray() if sp.issparse(data) else as_array(data)
        if data.ndim not in (1, 2) or len(data) != len(self.labels):
            turned = data.ndim == 2 and data.shape[1] == len(self.labels)
            self.refuse(
                f"has shape {data.shape}, but the set has {len(self.labels)} entries. Give a table with one "
                f"row an entry{', such as its transpose' if turned else ''}."
            )
        data = data[:, None] if data.ndim == 1 else data
        return self.array(data, [self.labels.names, columns or range(data.shape[1])])

    def _rows(self, data: Mapping[Any, Any]) -> tuple[list[Any], list[Any] | None]:
        """Rows, and their columns' labels, from a dict keyed by label or by (label, column)."""
        rows: dict[Label, Any] = {}
        for key, item in data.items():
            key = plain_label(key)
            if isinstance(key, tuple) and key not in self.labels.positions and is_scalar(item):
                rows.setdefault(plain_label(key[:-1]), {})[key[-1]] = item
            else:
                rows[key] = item
        items = list(rows.values())
        items = [items[position] for position in self.order(rows, "row")]
        columns = list(dict.fromkeys(column for item in items for column in labels_of(item) or ()))
        if not columns:
            return items, None
        for label, item in zip(self.labels.names, items, strict=True):
            present = labels_of(item) or ()
            for column in columns:
                if column not in present:
                    self.refuse("is missing. Give it, even if it is 0.", (label, column))
        return [[item[column] for column in columns] for item in items], columns

    def _sparse(self, data: Any) -> sp.csr_array:
        names = self.labels.names
        if data.shape != (len(names),) * 2 or data.dtype.kind not in "iuf":
            self.refuse(
                f"has shape {data.shape} and type {data.dtype}. Give {len(names)} × {len(names)} reals."
            )
        entries = sp.coo_array(data, dtype=float, copy=True)
        self.require_finite(entries.data, lambda at: (names[entries.row[at]], names[entries.col[at]]))
        result = entries.tocsr()
        result.eliminate_zeros()
        return result

    def _from_pairs(self, keys: list[Any], items: list[Any]) -> Any:
        names, positions = self.labels.names, self.labels.positions
        values, given = np.empty((len(names),) * 2, dtype=object), np.zeros((len(names),) * 2, dtype=bool)
        for key, item in zip(keys, items, strict=True):
            first, second = self._pair(key)
            at = positions[first], positions[second]
            if given[at]:
                self.refuse("is a duplicate. Keep one.", (first, second))
            values[at], given[at] = item, True
        if given.diagonal().all() and np.count_nonzero(given & given.T) == len(names):  # one triangle
            values, given = np.where(given, values, values.T), given | given.T
        if not given.all():
            self.refuse(
                "is missing. Give every pair, or each pair once; for zeros left out, use a sparse matrix or "
                "a Param with default=0.",
                _entry([names, names], np.argwhere(~given)[0]),
            )
        return values.tolist()

    def _pair(self, key: Any) -> tuple[Label, Label]:
        positions = self.labels.positions
        if type(key) is tuple and len(key) == 2 and key[0] in positions and key[1] in positions:
            return key
        parts = parts_of(plain_label(key))  # Pyomo flattens a pair of tuples
        for cut in range(1, len(parts)):
            first, second = plain_label(parts[:cut]), plain_label(parts[cut:])
            if first in positions and second in positions:
                return first, second
        self.refuse(f"has the extra key {key!r}. Each key must be a pair of the labels of over=.")


def _entry(axes: Sequence[Sequence[Any]], index: Iterable[int]) -> list[Any]:
    return [axis[position] for axis, position in zip(axes, index, strict=True)]
