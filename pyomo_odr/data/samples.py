"""Reads a table of observations."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.data.labels import Labels, as_array, is_pandas, is_xarray, labels_of, read_labels
from pyomo_odr.data.reader import Reader
from pyomo_odr.errors import InputError

_FEWEST_COUNTED = 10  # rows; fewer could read 1, 2, 3 by chance
_DATE_NUMBER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_DATE_NAME = re.compile(r"date|yyyymm(dd)?|year", re.IGNORECASE)
_INDEX_NAME = re.compile(r"index|level_\d+|Unnamed: \d+(\.\d+)?")  # what pandas calls a former index


def read_samples(title: str, data: Any, over: Any = None, missing: str = "raise") -> tuple[Labels, Array]:
    """The labels, and the complete rows with their columns in that order."""
    names, columns, rows = _columns(title, data)
    if over is None:
        labels = read_labels(title, range(len(columns)) if names is None else names, "data")
    else:
        labels = read_labels(title, over)
    reader = Reader(title, "data", labels)
    if names is not None:
        columns = [columns[position] for position in reader.order(names, "column")]
    else:
        reader.require_order()
        if len(columns) != len(labels):
            reader.refuse(
                f"has shape {(len(rows), len(columns))}, but over= has {len(labels)} labels. Give a row for "
                "each observation and a column for each label."
            )
    samples = np.column_stack(
        [_numbers(reader, label, column, rows) for label, column in zip(labels.names, columns, strict=True)]
    )
    for row, at in np.argwhere(np.isinf(samples)):
        reader.refuse(
            f"column {labels.names[at]!r} is infinite in row {rows[row]}. Correct or remove the row."
        )
    empty = np.isnan(samples)
    for at in np.flatnonzero(empty.all(axis=0) & (len(rows) > 0)):
        reader.refuse(
            f"column {labels.names[at]!r} is empty: every value is missing (NaN). Remove the column."
        )
    if empty.any() and missing != "drop":
        row, at = np.argwhere(empty)[0]
        reader.refuse(
            f"column {labels.names[at]!r} is empty (NaN) in row {rows[row]}; {empty.any(axis=1).sum()} of "
            f'{len(rows)} rows have an empty cell. Fill them, or pass missing="drop" to leave those rows out.'
        )
    samples = samples[~empty.any(axis=1)]
    if len(samples) < 2:
        reader.refuse(f"has too few complete rows for a covariance: {len(samples)}. Give at least 2.")
    return labels, samples


def _columns(title: str, data: Any) -> tuple[list[Any] | None, list[np.ndarray], Any]:
    """A table's column labels (if it has any), its columns, and its row labels."""
    if sp.issparse(data):
        data = data.toarray()
    if is_xarray(data):
        data = data.to_pandas()
    if is_pandas(data, "Series"):
        data = data.to_frame()
    if is_pandas(data, "DataFrame"):
        return list(data.columns), [_from_pandas(column) for _, column in data.items()], data.index
    if isinstance(data, list | tuple) and any(labels_of(row) is not None for row in data):
        data = _from_records(title, data)
    names = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
    if names is not None:  # a structured array, or another library's data frame
        data = {name: np.asarray(data[name]) for name in names}
    if isinstance(data, Mapping):
        columns = [as_array(column) for column in data.values()]
        rows = [labels_of(column) for column in data.values()]
        for name, column, own in zip(data, columns, rows, strict=True):
            if column.ndim != 1 or column.shape != columns[0].shape or own != rows[0]:
                raise InputError(
                    f"{title}: data column {name!r} does not line up with the first. Give lists of one "
                    "length, or a DataFrame."
                )
        return list(data), columns, range(len(columns[0]) if columns else 0)
    table = as_array(data)
    if table.ndim == 1 and table.dtype.kind in "biuf":
        table = table[:, None]
    if table.ndim != 2:
        raise InputError(
            f"{title}: data has shape {table.shape}. Give a DataFrame, or a table with one row for each "
            "observation and all rows of one length."
        )
    return None, list(table.T), range(len(table))


def _from_pandas(column: Any) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    return column.to_numpy(dtype=object, na_value=None)


def _from_records(title: str, rows: Any) -> dict[Any, list[Any]]:
    keys = [labels_of(row) for row in rows]
    if any(own is None or len(set(own)) < len(own) for own in keys):
        raise InputError(
            f"{title}: data mixes labelled rows with others, or repeats a label. Give a DataFrame."
        )
    names = dict.fromkeys(name for own in keys for name in own or ())
    return {name: [row.get(name) for row in rows] for name in names}


def _numbers(reader: Reader, label: Any, column: np.ndarray, rows: Any) -> Array:
    """One column as floats, with NaN for an empty cell."""
    dates = f"column {label!r} holds dates. Drop the column, or make it the index"
    if column.dtype.kind in "mM":
        reader.refuse(f"{dates}.")
    if column.dtype.kind not in "biuf":
        for row, cell in zip(rows, column.tolist(), strict=True):
            if isinstance(cell, str | bytes):
                reader.refuse(
                    f"column {label!r} holds the text {cell!r} in row {row}. Convert numbers held as text "
                    "(pandas.to_numeric); drop a column of names or dates, or make it the index."
                )
            if hasattr(cell, "strftime"):
                reader.refuse(f"{dates}.")
        column = np.array(
            [
                float(cell)
                if isinstance(cell, bool | np.bool_)
                else reader.number(cell, (row, label), np.nan)
                for row, cell in zip(rows, column, strict=True)
            ]
        )
    values = column.astype(float)
    otherwise = "If it is a quantity, pass the table as a plain array."
    if isinstance(label, str) and _counts_time(label, values):
        reader.refuse(f"{dates}. {otherwise}")
    if isinstance(label, str) and _counts_rows(label, values):
        reader.refuse(
            f"column {label!r} holds row numbers. Drop the column, or make it the index. {otherwise}"
        )
    return values


def _counts_rows(name: str, values: Array) -> bool:
    """Whether a column is 0, 1, 2, … or 1, 2, 3, …, or an index that pandas made a column of."""
    if len(values) < 3:
        return False
    if _INDEX_NAME.fullmatch(name):
        return bool((values == np.round(values)).all()) and len(np.unique(values)) == len(values)
    return len(values) >= _FEWEST_COUNTED and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _counts_time(name: str, values: Array) -> bool:
    """Whether a column of numbers is a date, such as 201001, 201002, …"""
    steps = np.diff(values)
    if len(values) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    return bool(_DATE_NAME.fullmatch(name.strip())) or all(
        _DATE_NUMBER.fullmatch(f"{value:.12g}") for value in values
    )
