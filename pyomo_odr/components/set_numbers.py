"""A set's arguments as checked numbers, kept in step with any mutable Params among them."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, ValuesView
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.components.covariance_input import (
    FactorCovariance,
    SampleCovariance,
    read_covariance,
    warn_of_lost_twins,
)
from pyomo_odr.core.covariance import frozen
from pyomo_odr.data.labels import Labels, is_pandas, is_scalar
from pyomo_odr.data.reader import Reader, UnsetParamError
from pyomo_odr.data.samples import read_samples
from pyomo_odr.errors import InputError

SPREADS = ("covariance", "variance")  # a moment set has one of them


def slack_tolerance(mean_size: Array, deviation: Array) -> Array:
    """How far rounding may leave the mean outside a support row."""
    return 1e-12 * mean_size + 1e-9 * deviation


@dataclass(frozen=True)
class SetNumbers:
    """Never edited: a change makes a new one, so a refused change leaves nothing behind."""

    labels: Labels
    values: dict[str, Any] = field(default_factory=dict)  # as last read
    live: dict[str, Any] = field(default_factory=dict)  # the arguments that hold mutable Params
    optional: tuple[str, ...] = ()  # the arguments that None takes away

    def changed(self, title: str, arguments: Mapping[str, Any]) -> SetNumbers:
        """With new arguments. A mutable Param may stay without a value until the solve."""
        return self._read(title, arguments, patient=True)

    def current(self, title: str) -> SetNumbers:
        """With the present values of the mutable Params."""
        return self._read(title, {}, patient=False) if self.live else self

    def value(self, title: str, name: str) -> Any:
        """The present value of one argument."""
        if name not in self.live:
            return self.values[name]
        return _read_argument(Reader(title, name, self.labels), self.live[name], self.values.get(name))

    def to_plain(self) -> dict[str, Any]:
        """For a pickle. The covariance goes as it was given, without its factor."""
        values, labels = dict(self.values), self.labels
        if "covariance" in values:
            given = values["covariance"].given
            values["covariance"] = (
                {"samples": given.samples} if isinstance(given, SampleCovariance) else given
            )
        plain = {"labels": labels.names, "ordered": labels.ordered, "values": values, "live": self.live}
        return {**plain, "optional": self.optional}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> SetNumbers:
        values, optional = dict(plain["values"]), plain.get("optional", SPREADS)
        if "covariance" in values:
            given = values["covariance"]
            given = SampleCovariance(given["samples"]) if isinstance(given, dict) else given
            reader = Reader("A pickled MomentSet", "covariance", Labels(plain["labels"]))
            with warnings.catch_warnings(action="ignore"):  # any repair was reported when it was given
                values["covariance"] = read_covariance(reader, given, None)
        return cls(Labels(plain["labels"], plain["ordered"]), values, plain["live"], optional)

    def _read(self, title: str, arguments: Mapping[str, Any], patient: bool) -> SetNumbers:
        values, live = dict(self.values), {}
        for name, argument in {**self.live, **arguments}.items():
            if argument is None and name in self.optional:
                values.pop(name, None)
                continue
            reader = Reader(title, name, self.labels)
            try:
                values[name] = _read_argument(reader, argument, values.get(name))
            except UnsetParamError:
                if not patient:
                    raise
                values.pop(name, None)
            if reader.live:
                live[name] = _snapshot(argument) if name in arguments else argument
        result = SetNumbers(self.labels, values, live, self.optional)
        result._require_mean_within_bounds(title)
        result._require_samples_within_bounds(title)
        covariance = values.get("covariance")
        if covariance and covariance is not self.values.get("covariance") and "mean" in values:
            warn_of_lost_twins(title, self.labels, values["mean"], covariance.factored)
        return result

    def _require_mean_within_bounds(self, title: str) -> None:
        if not {"mean", "bounds"} <= self.values.keys() or set(SPREADS) & (
            self.live.keys() - self.values.keys()
        ):
            return
        mean, (low, high) = self.values["mean"], self.values["bounds"]
        slack = slack_tolerance(np.abs(mean), deviations(self.values))
        for at in np.flatnonzero((mean < low - slack) | (mean > high + slack)):
            raise InputError(
                f"{title}: mean[{self.labels.names[at]!r}] is {mean[at]:.10g}, outside the support: its "
                f"bounds are {low[at]:.10g} and {high[at]:.10g}. Widen the bounds or correct the mean."
            )

    def _require_samples_within_bounds(self, title: str) -> None:
        if not {"samples", "bounds"} <= self.values.keys():
            return
        samples, (low, high) = self.values["samples"], self.values["bounds"]
        slack = slack_tolerance(np.abs(samples).max(axis=0), np.ptp(samples, axis=0))
        for row, at in np.argwhere((samples < low - slack) | (samples > high + slack))[:1]:
            raise InputError(
                f"{title}: sample {row} (counting from 0) lies outside the support: its "
                f"{self.labels.names[at]!r} is {samples[row, at]:.10g}, and its bounds {low[at]:.10g} and "
                f"{high[at]:.10g}. Widen the bounds, or remove the sample."
            )


def deviations(values: dict[str, Any]) -> Array:
    """The standard deviations that come with a mean, or else zeros."""
    if "covariance" in values:
        return np.sqrt(values["covariance"].factored.variances)
    return np.sqrt(values.get("variance", np.zeros(len(values["mean"]))))


def _read_argument(reader: Reader, argument: Any, previous: Any) -> Any:
    if reader.argument == "mean":
        return frozen(reader.vector(argument))
    if reader.argument == "covariance":
        if _is_vector(argument) and len(argument) == len(reader.labels.names) > 1:
            reader.refuse(
                "is a vector, not a matrix. For variances with unknown correlations, use variance=. For "
                "uncorrelated entries, give a diagonal matrix."
            )
        return read_covariance(reader, argument, previous)
    if reader.argument == "bounds":
        return _read_bounds(reader, argument)
    if reader.argument == "variance":
        return _read_variance(reader, argument)
    if reader.argument == "samples":
        if not (hasattr(argument, "columns") or isinstance(argument, Mapping)):
            reader.require_order()
        return frozen(read_samples(reader.title, argument, reader.labels.names, argument="samples")[1])
    if reader.argument == "norm":
        if not (isinstance(argument, Real) and argument in (1, 2, math.inf)):
            reader.refuse(f"is {argument!r}. Give 1, 2 or math.inf.")
        return float(argument)
    number = reader.number(argument)  # a gamma or a radius
    if not 0 <= number < np.inf:
        reader.refuse(f"is {number:g}. Give a finite number that is not negative.")
    return number


def _is_vector(data: Any) -> bool:
    if is_pandas(data, "Series"):
        return bool(data.index.nlevels == 1 and data.dtype != object)
    if isinstance(data, np.ndarray):
        return data.ndim == 1 and data.dtype != object
    return isinstance(data, list | tuple) and all(isinstance(each, Real) for each in data)


def _read_variance(reader: Reader, argument: Any) -> Array:
    variance = reader.vector(argument, broadcast=True)
    for at in np.flatnonzero(variance < 0):
        reader.refuse(f"is {variance[at]:g}. A variance cannot be negative.", [reader.labels.names[at]])
    return frozen(variance)


def _read_bounds(reader: Reader, bounds: Any) -> tuple[Array, Array]:
    bounds = (None, None) if bounds is None else bounds
    require_two_sides(reader.title, bounds)
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and not is_scalar(bounds) and len(bounds) == 2
    if not is_pair or _could_be_two_pairs(bounds):
        reader.refuse(
            "must be the tuple (low, high), each a number, a vector or None. For a list of pairs, "
            "pass tuple(zip(*pairs))."
        )
    reader.argument = "bounds (low)"
    low = reader.vector(bounds[0], blank=-np.inf, broadcast=True)
    reader.argument = "bounds (high)"
    high = reader.vector(bounds[1], blank=np.inf, broadcast=True)
    reader.argument = "bounds"
    for at in np.flatnonzero(low > high):
        reader.refuse(
            f"are crossed: low is {low[at]:.10g} and high is {high[at]:.10g}. Give the lower one first.",
            [reader.labels.names[at]],
        )
    return frozen(low), frozen(high)


def require_two_sides(title: str, bounds: Any) -> None:
    """Refuse ranges that are held entry by entry, with the way to turn them round."""
    if isinstance(bounds, Mapping):
        remedy = "For a dict d of pairs, pass ({k: d[k][0] for k in d}, {k: d[k][1] for k in d})."
    elif is_pandas(bounds, "DataFrame"):
        remedy = "For a table, pass its two columns, as in (table['low'], table['high'])."
    else:
        return
    raise InputError(f"{title}: bounds must be the tuple (low, high). {remedy}")


def _could_be_two_pairs(bounds: Any) -> bool:
    """With two entries, a list of pairs has the shape of (low, high) and would be misread."""
    if isinstance(bounds, list):
        return all(isinstance(side, tuple | list) and len(side) == 2 for side in bounds)
    return isinstance(bounds, np.ndarray) and bounds.shape == (2, 2)


def _snapshot(data: Any) -> Any:
    """A copy of the user's containers that still refers to the Params in them."""
    if isinstance(data, FactorCovariance):
        return FactorCovariance(_snapshot(data.loadings), _snapshot(data.specific))
    if sp.issparse(data):
        return data.copy()
    if isinstance(data, Mapping):
        return {key: _snapshot(item) for key, item in data.items()}
    if isinstance(data, list | tuple | ValuesView):
        return (tuple if isinstance(data, tuple) else list)(map(_snapshot, data))
    if is_pandas(data, "DataFrame") and (data.dtypes == np.dtype(object)).any():
        return {label: _snapshot(row) for label, row in data.iterrows()}
    if is_pandas(data, "Series"):  # a deep copy of pandas would not follow a clone to its own Params
        return dict(data.items())
    return data.copy() if isinstance(data, np.ndarray) or is_pandas(data, "DataFrame") else data
