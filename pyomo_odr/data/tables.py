"""A table of observations in one shape, whichever library held it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from pyomo_odr.data.labels import as_array, is_pandas, is_scalar, is_xarray, labels_of, plain_label
from pyomo_odr.errors import InputError


@dataclass(frozen=True)
class Table:
    subject: str  # how a message about it begins, such as "MomentSet 'demand': data"
    names: list[Any] | None  # of the columns; an array has none
    columns: list[np.ndarray]
    rows: Any  # their labels

    @property
    def index_names(self) -> list[str]:
        """The headings of the row labels, which were the file's first columns."""
        return [name for name in getattr(self.rows, "names", ()) if isinstance(name, str)]

    @property
    def has_labels(self) -> bool:
        return type(self.rows).__name__ not in ("range", "RangeIndex")

    @property
    def has_unnamed_labels(self) -> bool:
        """pandas makes such labels of the first cells, when the lines have more cells than the header."""
        return self.has_labels and not self.index_names

    def with_columns(self, positions: list[int]) -> Table:
        names = self.names and [self.names[at] for at in positions]
        return replace(self, names=names, columns=[self.columns[at] for at in positions])

    def name(self, column: int) -> Any:
        return int(column) if self.names is None else plain_label(self.names[column])

    def row(self, position: int) -> str:
        """For a message."""
        label = self.rows[position]
        if is_blank(label):
            return f"{position} (counted from 0; it has no label)"
        return repr(str(label)) if isinstance(label, str) else str(label).removesuffix(" 00:00:00")

    def refuse(self, complaint: str) -> NoReturn:
        raise InputError(f"{self.subject} {complaint}")

    def warn(self, complaint: str) -> None:
        warnings.warn(f"{self.subject} {complaint}", stacklevel=2)


def is_blank(label: Any) -> bool:
    return str(label).strip() in ("", "nan", "NaT", "None", "<NA>")


def as_table(subject: str, data: Any) -> Table:
    if sp.issparse(data):
        data = data.toarray()
    if is_xarray(data):
        data = data.to_pandas()
    if is_pandas(data, "Series"):
        if data.name is None:
            return Table(subject, None, [_from_pandas(data)], data.index)
        data = data.to_frame()
    if is_pandas(data, "DataFrame"):
        columns = [_from_pandas(column) for _, column in data.items()]
        return Table(subject, list(data.columns), columns, data.index)
    if isinstance(data, list | tuple) and any(labels_of(row) is not None for row in data):
        data = _from_records(subject, data)
    if hasattr(data, "collect"):
        raise InputError(f"{subject} is a query that has not run. Pass the table that it gives.")
    names = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "column_names", None)
    if (names := names or getattr(data, "columns", None)) is not None:  # a record array, Arrow or Polars
        data = {name: np.asarray(data[name]) for name in names}
    if isinstance(data, Mapping):
        columns = [as_array(column) for column in data.values()]
        rows = [labels_of(column) for column in data.values()]
        for name, column, own in zip(data, columns, rows, strict=True):
            if column.ndim != 1 or column.shape != columns[0].shape or own != rows[0]:
                raise InputError(
                    f"{subject} column {name!r} does not line up with the first. Give lists of one "
                    "length, or a DataFrame."
                )
        own = rows[0] if rows else []
        return Table(subject, list(data), columns, range(len(columns[0])) if own is None else own)
    table = as_array(data)
    if table.ndim == 1 and (table.dtype.kind in "biuf" or all(map(is_scalar, table))):
        table = table[:, None]
    if table.ndim != 2:
        fault = f"has shape {table.shape}" if table.ndim else f"is of type {type(data).__name__}"
        raise InputError(
            f"{subject} {fault}. Give a DataFrame, or a table with one row for each "
            "observation and all rows of one length."
        )
    return Table(subject, None, list(table.T), range(len(table)))


def _from_pandas(column: Any) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value=None)


def _from_records(subject: str, rows: Any) -> dict[Any, list[Any]]:
    keys = [labels_of(row) for row in rows]
    if any(own is None or len(set(own)) < len(own) for own in keys):
        raise InputError(f"{subject} mixes labelled rows with others, or repeats a label. Give a DataFrame.")
    names = dict.fromkeys(name for own in keys for name in own or ())
    return {name: [row.get(name) for row in rows] for name in names}
