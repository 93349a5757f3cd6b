"""Read a declared set into the arrays of its kind."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.support import DeclaredSupport
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.moment_set import MomentSetData
from pyomo_odr.components.set_numbers import deviations
from pyomo_odr.components.uncertainty_set import UncertaintySetData
from pyomo_odr.components.wasserstein_set import WassersteinSetData
from pyomo_odr.core.sets.curved_moments import CurvedMomentAmbiguity
from pyomo_odr.core.sets.enclosure import EmptySupportError, UnboundedSupportError
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.sets.uncertainty import SupportAmbiguity
from pyomo_odr.core.sets.variances import VarianceAmbiguity
from pyomo_odr.core.sets.wasserstein.ambiguity import WassersteinAmbiguity
from pyomo_odr.core.term import AmbiguitySet
from pyomo_odr.errors import InputError


def read_set(declared: AmbiguitySetData) -> AmbiguitySet:
    """The set at the present values of its data."""
    declared._require_free_entries()
    return _read(declared, declared._current(), DeclaredSupport(declared))


@functools.singledispatch
def _read(declared: AmbiguitySetData, values: dict[str, Any], support: DeclaredSupport) -> AmbiguitySet:
    raise NotImplementedError


@_read.register
def _moment_set(declared: MomentSetData, values: dict[str, Any], support: DeclaredSupport) -> AmbiguitySet:
    mean = values["mean"]
    _require_mean_inside(support, mean, deviations(values))
    if "variance" in values:
        return VarianceAmbiguity(
            support.shape.boxed(), mean, values["variance"], values["gamma1"], values["gamma2"]
        )
    linear, curved = support.shape.split()
    moments = declared._moments(-linear.matrix, np.maximum(linear.constant, -linear.matrix @ mean))
    return CurvedMomentAmbiguity(moments, curved) if curved.height else MomentAmbiguity(moments)


@_read.register
def _uncertainty_set(
    declared: UncertaintySetData, values: dict[str, Any], support: DeclaredSupport
) -> AmbiguitySet:
    mean = values.get("mean")
    if mean is not None:
        _require_mean_inside(support, mean, np.zeros(len(mean)))
    try:
        ambiguity = SupportAmbiguity(support.shape.boxed(), mean)
    except EmptySupportError:
        raise InputError(
            f"{declared._title} has an empty support: no outcome meets its bounds and all its rows. "
            "Widen or remove one of them."
        ) from None
    except UnboundedSupportError as error:
        entry = list(declared.xi.values())[error.entry].name
        raise InputError(
            f"{declared._title} has an unbounded support: nothing limits '{entry}' from "
            f"{'above' if error.above else 'below'}. Give bounds=(low, high), or add a row to "
            f"{declared.name}.support. If you know its variance instead, use MomentSet(mean=, variance=)."
        ) from None
    if mean is None and support.shape.height:  # the middle of the bounds need not lie in the support
        declared._place_entries(ambiguity.mean)
    return ambiguity


@_read.register
def _wasserstein_set(
    declared: WassersteinSetData, values: dict[str, Any], support: DeclaredSupport
) -> AmbiguitySet:
    samples = values["samples"]
    remedy = "Widen the row, or remove the sample."
    support.require_inside(samples, np.ptp(samples, axis=0), "sample {} (counting from 0)".format, remedy)
    return WassersteinAmbiguity(support.shape.boxed(), samples, values["radius"], values["norm"])


def _require_mean_inside(support: DeclaredSupport, mean: Array, deviation: Array) -> None:
    support.require_inside(mean[None], deviation, lambda _: "the mean", "Widen the row, or change the mean.")
