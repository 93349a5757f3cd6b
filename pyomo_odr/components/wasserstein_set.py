"""WassersteinSet: the distributions near some samples."""

from __future__ import annotations

from typing import Any

from pyomo.core import ModelComponentFactory

from pyomo_odr.backends.program import Array
from pyomo_odr.components.ambiguity_set import AmbiguitySetData, read_only
from pyomo_odr.components.base import Declared
from pyomo_odr.components.samples import check_seed, read_confidence
from pyomo_odr.components.set_numbers import SetNumbers
from pyomo_odr.core.covariance import frozen
from pyomo_odr.data.estimation import sample_mean
from pyomo_odr.data.radius import FEWEST_ROWS, calibrate_radius
from pyomo_odr.data.reader import Reader
from pyomo_odr.data.samples import read_samples
from pyomo_odr.errors import InputError


class WassersteinSetData(AmbiguitySetData):
    """One Wasserstein ball."""

    _updatable = ("samples", "radius", "norm", "bounds")

    def _build(
        self,
        *,
        samples: Any,
        radius: Any = None,
        norm: Any = 1,
        over: Any = None,
        bounds: Any = None,
        missing: Any = "raise",
        confidence: Any = None,
        seed: Any = 0,
    ) -> None:
        title = self._title
        if (radius is None) == (confidence is None):
            fault = "needs radius= or confidence=" if radius is None else "got both radius= and confidence="
            raise InputError(f"{title} {fault}. Give one; radius=0 is the sample average.")
        labels, rows = read_samples(title, samples, over, missing, argument="samples")
        numbers = SetNumbers(labels, {"samples": frozen(rows)}).changed(
            title, {"norm": norm, "bounds": bounds}
        )
        if confidence is not None:
            reader = Reader(title, "confidence", labels)
            probability = read_confidence(reader, confidence)
            check_seed(title, seed)
            if len(rows) < FEWEST_ROWS:
                reader.refuse(
                    f"needs at least {FEWEST_ROWS} samples, not {len(rows)}. Give more, or a radius."
                )
            radius = calibrate_radius(rows, probability, numbers.value(title, "norm"), seed)
        self._declare_entries(numbers.changed(title, {"radius": radius}))

    @property
    def samples(self) -> Array:
        """The samples, as a read-only array with one in each row and its columns in the order of `over`."""
        return read_only(self._numbers.value(self._title, "samples"))

    @property
    def mean(self) -> Array:
        """The samples' mean."""
        return read_only(sample_mean(self.samples))

    @property
    def radius(self) -> float:
        """The most that the samples may move, on average."""
        return self._numbers.value(self._title, "radius")

    @property
    def norm(self) -> float:
        """The norm that measures a move: 1, 2 or infinity."""
        return self._numbers.value(self._title, "norm")

    def _centre(self, values: dict[str, Any]) -> Array | None:
        return sample_mean(values["samples"]) if "samples" in values else None

    def _description(self, values: dict[str, Any]) -> tuple[list[str], dict[str, Array]]:
        samples, (low, high) = values["samples"], values["bounds"]
        facts = [f"Samples={len(samples)}", f"radius={values['radius']:g}", f"norm={values['norm']:g}"]
        return facts, {"Low": low, "Mean": self.mean, "High": high, "Deviation": samples.std(axis=0)}


@ModelComponentFactory.register("The distributions within a Wasserstein distance of some samples.")
class WassersteinSet(Declared):
    """Every distribution of ξ on the support within a type-1 Wasserstein distance of the samples.

    The samples may come first by position; other positional arguments are index sets. Any keyword may be a
    function `f(parent_block, *index)`. Mutable Params in the radius and bounds are read again at each solve.

    Args:
        samples: A DataFrame, an array or a dict of columns. Rows are equally likely outcomes.
        radius: How far the samples may move on average, in the units of ξ. At 0, a term is their average.
        norm: How a move is measured: 1 (the default), 2 or `math.inf`.
        over: The labels of ξ, as a Set or an iterable. By default the table's columns.
        bounds: (low, high), each a number, a vector or None.
        missing: "raise" refuses empty cells, and "drop" leaves out the rows that have any.
        confidence: In place of `radius`; see `from_samples`.
        seed: For the resampling behind `confidence`.
    """

    _ComponentDataClass = WassersteinSetData
    _positional_argument = "samples"

    @classmethod
    def from_samples(cls, *positional: Any, data: Any = None, **keywords: Any) -> WassersteinSet:
        """Choose the radius by resampling: `from_samples(data, *index_sets, confidence=..., ...)`.

        The ball then holds the distribution that the rows were drawn from, with that probability or more as
        a rule. Give `confidence` or `radius`.

        Args:
            data: The samples.
            **keywords: Those of `WassersteinSet`.
        """
        return cls(*positional, **keywords, **({} if data is None else {"samples": data}))


class ScalarWassersteinSet(WassersteinSetData, WassersteinSet):
    pass


class IndexedWassersteinSet(WassersteinSet):
    pass
