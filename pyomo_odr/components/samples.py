"""What `MomentSet.from_samples` adds: reads a table of observations, and estimates the set's arguments."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr import estimation
from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import is_function
from pyomo_odr.components.covariance_input import FactorCovariance, SampleCovariance
from pyomo_odr.components.labelled import Labels, Reader, as_array, is_pandas, is_xarray, labels_of
from pyomo_odr.components.moment_data import MomentData, read_labels
from pyomo_odr.errors import InputError

_WIDEST_DENSE = 2000  # columns; a wider table with fewer rows than columns serves as its own factor
_FEWEST_COUNTED = 10  # rows; fewer could read 1, 2, 3 by chance
_DATE_NUMBER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
_DATE_NAME = re.compile(r"date|yyyymm(dd)?|year", re.IGNORECASE)
_INDEX_NAME = re.compile(r"index|level_\d+|Unnamed: \d+(\.\d+)?")  # what pandas calls a former index


@dataclass(frozen=True)
class Sampling:
    """The arguments of `from_samples`, kept until the component is built and has a name."""

    arguments: dict[str, Any]
    estimator: Any

    def __call__(self, block: Any, *index: Any) -> Sampling:
        """For one member, with the functions among the arguments called."""
        called = {
            name: argument(block, *index) if is_function(argument) else argument
            for name, argument in self.arguments.items()
        }
        return replace(self, arguments=called)

    def estimate(self, title: str) -> tuple[Labels, dict[str, Any]]:
        """The set's labels, and the arguments of its constructor."""
        given = {name: argument for name, argument in self.arguments.items() if argument is not None}
        data, over, missing = given.pop("data", None), given.pop("over", None), given.pop("missing", None)
        confidence, seed = given.pop("confidence", None), given.pop("seed", None)
        self._check_estimator(title, given)
        if missing not in ("raise", "drop"):
            raise InputError(f"{title}: missing is {missing!r}. Give 'raise' or 'drop'.")
        if confidence is not None:
            confidence = _checked_confidence(Reader(title, "confidence", Labels(())), confidence, given)
            _check_seed(title, seed)
        stated = list(given)
        labels, samples = read_samples(title, data, over, drop=missing == "drop")
        try:
            given.setdefault("mean", estimation.sample_mean(samples))
            if "covariance" not in given:
                given["covariance"] = self._covariance(samples)
            if confidence is not None:
                gammas = estimation.calibrate(samples, confidence, self.estimator, seed)
                given["gamma1"], given["gamma2"] = gammas
        except ValueError as error:  # ours, or the estimator's own
            raise InputError(f"{title}: {error}") from error
        if not labels.ordered:  # the estimates have an order, but the user's unlabelled data cannot know it
            MomentData(labels).changed(title, {name: self.arguments[name] for name in stated})
        return Labels(labels.names), given

    def _covariance(self, samples: Array) -> Any:
        if self.estimator is not None:
            return estimation.estimate_covariance(samples, self.estimator)
        if samples.shape[1] > max(len(samples), _WIDEST_DENSE):
            return FactorCovariance(estimation.sample_loadings(samples), 0.0)
        return SampleCovariance(samples)

    def _check_estimator(self, title: str, given: dict[str, Any]) -> None:
        if self.estimator is None:
            return
        if isinstance(self.estimator, type) or not hasattr(self.estimator, "fit"):
            raise InputError(
                f"{title}: estimator is {self.estimator!r}. Give an object with fit(X).covariance_, such as "
                "sklearn.covariance.LedoitWolf()."
            )
        if "covariance" in given:
            raise InputError(f"{title} got both estimator= and covariance=. Give one.")


def _checked_confidence(reader: Reader, confidence: Any, given: dict[str, Any]) -> float:
    for name in ("gamma1", "gamma2", "mean", "covariance"):
        if name in given:
            reader.refuse(
                f"sets both gammas around the estimated moments, so {name}= cannot join it. Drop one."
            )
    probability = reader.number(confidence)
    if not 0 < probability <= estimation.HIGHEST_CONFIDENCE:
        reader.refuse(
            f"is {probability:g}. Give a probability above 0 and at most {estimation.HIGHEST_CONFIDENCE}, "
            "such as 0.95."
        )
    return probability


def _check_seed(title: str, seed: Any) -> None:
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"{title}: seed is {seed!r}. Give a whole number of at least 0.") from None


def read_samples(title: str, data: Any, over: Any, drop: bool) -> tuple[Labels, Array]:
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
    if empty.any() and not drop:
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
