"""What `MomentSet.from_samples` adds: the set's arguments, estimated from a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import is_function
from pyomo_odr.components.covariance_input import FactorCovariance, SampleCovariance
from pyomo_odr.components.moment_data import MomentData
from pyomo_odr.data import estimation
from pyomo_odr.data.labels import Labels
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
        self._check_estimator(title, given)
        if missing not in ("raise", "drop"):
            raise InputError(f"{title}: missing is {missing!r}. Give 'raise' or 'drop'.")
        if confidence is not None:
            confidence = _checked_confidence(Reader(title, "confidence", Labels(())), confidence, given)
            _check_seed(title, seed)
        stated = list(given)
        labels, samples = read_samples(title, data, over, missing)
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
