"""UncertaintySet: the distributions on a bounded support."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import ModelComponentFactory

from pyomo_odr.backends.program import Array
from pyomo_odr.components.ambiguity_set import AmbiguitySetData, read_only
from pyomo_odr.components.base import Declared
from pyomo_odr.components.set_numbers import SetNumbers, require_two_sides
from pyomo_odr.data.labels import Labels, is_scalar, labels_from_mean, labels_of, read_labels
from pyomo_odr.errors import InputError


class UncertaintySetData(AmbiguitySetData):
    """One uncertainty set. Without a mean, the values of `xi` are a central point of the support."""

    _updatable = ("bounds", "mean")

    def _build(self, *, over: Any = None, bounds: Any = None, mean: Any = None) -> None:
        labels = self._labels_from(mean, bounds) if over is None else read_labels(self._title, over)
        numbers = SetNumbers(labels, optional=("mean",))
        self._declare_entries(numbers.changed(self._title, {"bounds": bounds, "mean": mean}), like=mean)

    def _labels_from(self, mean: Any, bounds: Any) -> Labels:
        require_two_sides(self._title, bounds)
        sides = bounds if isinstance(bounds, tuple | list) else ()
        given = [each for each in (mean, *sides) if each is not None]
        vectors = [each for each in given if labels_of(each) is not None or not is_scalar(each)]
        if not vectors and mean is None:
            raise InputError(f"{self._title} needs over=, since neither bounds nor mean tells its entries.")
        vectors.sort(key=lambda each: labels_of(each) is None)
        return labels_from_mean(self._title, vectors[0] if vectors else mean)

    @property
    def mean(self) -> Array | None:
        """The mean that every distribution has, as a read-only array, or None."""
        return read_only(self._current().get("mean"))

    def _centre(self, values: dict[str, Any]) -> Array | None:
        if "mean" in values or "bounds" not in values:
            return values.get("mean")
        low, high = values["bounds"]
        finite = np.isfinite(high - low)
        return np.where(
            finite, np.where(finite, low, 0) / 2 + np.where(finite, high, 0) / 2, np.clip(0, low, high)
        )

    def _description(self, values: dict[str, Any]) -> tuple[list[str], dict[str, Array]]:
        (low, high), mean = values["bounds"], {"Mean": values["mean"]} if "mean" in values else {}
        return [], {"Low": low, **mean, "High": high}


@ModelComponentFactory.register("The distributions on a bounded support.")
class UncertaintySet(Declared):
    """Every distribution of ξ on the support, with the given mean if there is one.

    Without a mean, a term is its loss at the worst outcome, as in robust optimisation. The bounds and the
    rows of `support` must together limit every entry on both sides.

    Positional arguments are index sets. Any keyword may be a function `f(parent_block, *index)`. Labelled
    data is matched by label, and mutable Params are read again at each solve.

    Args:
        over: The labels of ξ, as a Set or an iterable. By default those of `mean` or `bounds`.
        bounds: (low, high), each a number, a vector or None.
        mean: The mean, in any form that `MomentSet` takes, or None if it is unknown.
    """

    _ComponentDataClass = UncertaintySetData


class ScalarUncertaintySet(UncertaintySetData, UncertaintySet):
    pass


class IndexedUncertaintySet(UncertaintySet):
    pass
