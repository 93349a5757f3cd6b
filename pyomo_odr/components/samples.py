"""What `MomentSet.from_samples` adds: the set's arguments, estimated from a table."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import is_function
from pyomo_odr.components.covariance_input import FactorCovariance, SampleCovariance
from pyomo_odr.components.set_numbers import SPREADS, SetNumbers
from pyomo_odr.data import estimation
from pyomo_odr.data.histories import estimate_with_gaps
from pyomo_odr.data.labels import Labels, listed
from pyomo_odr.data.reader import Reader
from pyomo_odr.data.samples import read_samples
from pyomo_odr.errors import InputError

_WIDEST_DENSE = 2000  # columns; a wider table with fewer rows than columns serves as its own factor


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
        self._check_estimator(title, given, missing)
        if confidence is not None:
            confidence = _checked_confidence(Reader(title, "confidence", Labels(())), confidence, given)
            check_seed(title, seed)
        stated = list(given)
        labels, samples = read_samples(
            title, data, over, missing, fewest=2, can_estimate=self.estimator is None
        )
        try:
            mean, covariance = self._moments(title, labels, samples)
            given = {"mean": mean, "covariance": None if "variance" in given else covariance, **given}
            if confidence is not None:
                gammas = estimation.calibrate(samples, confidence, self.estimator, seed)
                given["gamma1"], given["gamma2"] = gammas
        except ValueError as error:  # ours, or the estimator's own
            raise InputError(f"{title}: {error}") from error
        if not labels.ordered:  # the estimates have an order, but the user's unlabelled data cannot know it
            SetNumbers(labels).changed(title, {name: self.arguments[name] for name in stated})
        return Labels(labels.names), given

    def _moments(self, title: str, labels: Labels, samples: Array) -> tuple[Array, Any]:
        if self.estimator is not None:
            return estimation.fit(samples, self.estimator)
        if np.isnan(samples).any():
            return _moments_with_gaps(title, labels, samples)
        if samples.shape[1] > max(len(samples), _WIDEST_DENSE):
            return estimation.sample_mean(samples), FactorCovariance(estimation.sample_loadings(samples), 0.0)
        return estimation.sample_mean(samples), SampleCovariance(samples)

    def _check_estimator(self, title: str, given: dict[str, Any], missing: Any) -> None:
        if self.estimator is None:
            return
        if isinstance(self.estimator, type) or not hasattr(self.estimator, "fit"):
            raise InputError(
                f"{title}: estimator is {self.estimator!r}. Give an object with fit(X).covariance_, such as "
                "sklearn.covariance.LedoitWolf()."
            )
        for name in given.keys() & SPREADS:
            raise InputError(f"{title} got both estimator= and {name}=. Give one.")
        if isinstance(missing, str) and missing == "estimate":
            raise InputError(
                f'{title} got both estimator= and missing="estimate", but an estimator needs complete rows. '
                'Leave it out, or pass missing="drop".'
            )


def _moments_with_gaps(title: str, labels: Labels, samples: Array) -> tuple[Array, Array]:
    found = estimate_with_gaps(samples)
    if found.shrunk:
        fewest = np.count_nonzero(~np.isnan(samples[:, found.shrunk]), axis=0).min()
        warnings.warn(
            f"{title}: the history of {listed(labels.names[at] for at in found.shrunk)} is too short for "
            f"this many columns (as few as {fewest} values). Its moments are rough, and its correlations "
            "were shrunk towards 0, which can understate risk. Remove such columns, or widen the gammas.",
            stacklevel=2,
        )
    if not found.converged:
        warnings.warn(
            f"{title}: the estimate from incomplete rows did not settle, as some columns share too few rows. "
            "Remove the columns with the most empty cells.",
            stacklevel=2,
        )
    return found.mean, found.covariance


def _checked_confidence(reader: Reader, confidence: Any, given: dict[str, Any]) -> float:
    for name in ("gamma1", "gamma2", "mean", "covariance", "variance"):
        if name in given:
            reader.refuse(
                f"sets both gammas around the estimated moments, so {name}= cannot join it. Drop one."
            )
    return read_confidence(reader, confidence)


def read_confidence(reader: Reader, confidence: Any) -> float:
    probability = reader.number(confidence)
    if not 0 < probability <= estimation.HIGHEST_CONFIDENCE:
        reader.refuse(
            f"is {probability:g}. Give a probability above 0 and at most {estimation.HIGHEST_CONFIDENCE}, "
            "such as 0.95."
        )
    return probability


def check_seed(title: str, seed: Any) -> None:
    try:
        np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"{title}: seed is {seed!r}. Give a whole number of at least 0.") from None
