"""The labels of a set's entries, and how to tell which form some data has."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_odr.errors import InputError

Label = Hashable


def is_pandas(data: Any, kind: str) -> bool:
    """Whether `data` is a pandas Series or DataFrame, without importing pandas."""
    return isinstance(data, getattr(sys.modules.get("pandas"), kind, ()))


def is_xarray(data: Any) -> bool:
    """Whether `data` is an xarray with labels, which would be lost on reading it as an array."""
    return hasattr(data, "to_pandas") and bool(getattr(data, "coords", None))


def plain_label(label: Any) -> Label:
    """A label as Pyomo stores it: a Python scalar or a flat tuple."""
    if isinstance(label, tuple | list):
        parts = [plain_label(part) for part in label]
        flat = tuple(item for part in parts for item in parts_of(part))
        return flat[0] if len(flat) == 1 else flat
    return label.item() if isinstance(label, np.number | np.str_) else label


def parts_of(label: Label) -> tuple[Label, ...]:
    return label if isinstance(label, tuple) else (label,)


def listed(labels: Iterable[Any], limit: int = 5) -> str:
    names = [repr(label) for label in labels]
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")


def labels_of(data: Any) -> list[Any] | None:
    """The labels that a vector carries, if any."""
    if is_pandas(data, "Series"):
        return list(data.index)
    if isinstance(data, IndexedComponent):
        return list(data.index_set()) if data.is_indexed() and data.index_set().isfinite() else None
    return list(data) if isinstance(data, Mapping) else None


class Labels:
    """The entries of a set, in order."""

    def __init__(self, labels: Iterable[Label], ordered: bool = True) -> None:
        self.names = tuple(labels)
        self.ordered = ordered  # whether data without labels can be matched by position
        self.positions = {label: position for position, label in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    def __deepcopy__(self, memo: dict[int, Any]) -> Labels:
        return self


def read_labels(title: str, over: Any, source: str = "over") -> Labels:
    if isinstance(over, SetData):
        if over.parent_block() is None:  # an anonymous set, such as m.I * m.J
            over.parent_component().construct()
        if not over.parent_component().is_constructed() or not over.isfinite():
            raise InputError(f"{title}: {source} is infinite or not yet built. Declare a finite Set first.")
        ordered = over.isordered()
    elif is_scalar(over) or isinstance(over, IndexedComponent):
        raise InputError(f"{title}: {source} is {over!s}. Give a Pyomo Set or a list of labels.")
    else:
        ordered = not isinstance(over, set | frozenset)
    labels = [plain_label(label) for label in over]
    try:
        twice = [label for label, count in Counter(labels).items() if count > 1]
    except TypeError as error:
        raise InputError(f"{title}: {source} holds an {error}. Use strings, numbers or tuples.") from None
    if twice:
        raise InputError(f"{title}: {source} has the duplicate label {listed(twice)}. Keep one of each.")
    if not labels:
        raise InputError(f"{title}: {source} is empty. Give at least one entry.")
    for label in labels:
        if label is None or (isinstance(label, float) and np.isnan(label)):
            raise InputError(f"{title}: {source} has the label {label}. Give every entry a name.")
    return Labels(labels, ordered)


def labels_from_mean(title: str, mean: Any) -> Labels:
    mean = squeezed(mean.to_pandas() if is_xarray(mean) else mean)
    if is_pandas(mean, "DataFrame"):
        mean = mean.to_numpy()
    labels: Iterable[Any] | None = labels_of(mean)
    if labels is None:
        shape = as_array(mean).shape
        if len(shape) > 1:
            raise InputError(f"{title}: mean has shape {shape}. Give a vector, with one number an entry.")
        labels = range(shape[0] if shape else 1)
    return read_labels(title, labels, "mean")


def squeezed(data: Any, known: Container[Label] = ()) -> Any:
    """A table of one row or one column as a vector, with its labels. Other data is left as it is."""
    if is_pandas(data, "DataFrame"):
        if data.shape == (1, 1):  # either label could be the entry's
            row, column = plain_label(data.index[0]), plain_label(data.columns[0])
            by_row = column not in known and (row in known or (column in (0, "mean") and row != 0))
            return data.iloc[:, 0] if by_row else data.iloc[0]
        return data.squeeze()
    if isinstance(data, Mapping):  # a frame as a dict of dicts
        inner = [labels_of(item) if isinstance(item, Mapping) else None for item in data.values()]
        if len(inner) == 1 and inner[0] and next(iter(data)) not in known:
            return next(iter(data.values()))
        if inner and all(keys == inner[0] and len(keys or ()) == 1 for keys in inner):
            return {label: next(iter(item.values())) for label, item in data.items()}
    elif sp.issparse(data) and 1 in data.shape:
        return data.toarray().ravel()
    elif isinstance(data, list | tuple) and len(data) == 1 and labels_of(data[0]) is not None:
        return data[0]
    elif isinstance(data, np.ndarray | list | tuple):
        table = as_array(data)
        if table.ndim == 2 and 1 in table.shape:
            return table.ravel()
    return data


def is_scalar(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.ndim == 0
    return isinstance(data, str | bytes | NumericValue) or not isinstance(data, Iterable)


def as_array(data: Any) -> np.ndarray:
    """An array of numbers if that is all there is; otherwise one of the objects as they were given."""
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "iuf":
        return np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, np.ndarray):
        return np.asarray(data)
    if isinstance(data, ValuesView):
        data = list(data)
    if isinstance(data, list | tuple):
        kinds = set(map(type, data))
        if kinds <= {float, int, np.float64}:
            return np.array(data)
        if not any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
            return object_array(data)
        rows = [as_array(row) for row in data]
        return np.array(rows) if len({row.shape for row in rows}) == 1 else object_array(data)
    return object_array([data]).reshape(()) if is_scalar(data) else np.asarray(data)


def object_array(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))
