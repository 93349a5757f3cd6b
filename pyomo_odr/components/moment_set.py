"""MomentSet: the distributions that agree with a mean, a covariance and a support."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import ModelComponentFactory
from pyomo.core.base.set import SetData

from pyomo_odr.backends.program import Array
from pyomo_odr.components.ambiguity_set import AmbiguitySetData, read_only
from pyomo_odr.components.base import Declared
from pyomo_odr.components.pickling import Fields, PlainPickle
from pyomo_odr.components.samples import Sampling
from pyomo_odr.components.set_numbers import SPREADS, SetNumbers, deviations
from pyomo_odr.core.problem import Moments
from pyomo_odr.data.labels import labels_from_mean, read_labels
from pyomo_odr.errors import InputError

ARGUMENTS = ("mean", "covariance", "gamma1", "gamma2", "bounds", "variance")


class MomentSetData(AmbiguitySetData):
    """One moment set."""

    _updatable = ARGUMENTS
    _to_make_certain = "give it variance 0 with update(covariance=...) or update(variance=...)"
    _last_moments: Moments | None = None

    def _build(
        self,
        *,
        over: Any = None,
        mean: Any,
        covariance: Any = None,
        gamma1: Any = 0,
        gamma2: Any = 1,
        bounds: Any = None,
        variance: Any = None,
    ) -> None:
        arguments = dict(zip(ARGUMENTS, (mean, covariance, gamma1, gamma2, bounds, variance), strict=True))
        if isinstance(mean, Sampling):
            labels, estimated = mean.estimate(self._title)
            arguments.update(estimated)
        elif over is None:
            labels = labels_from_mean(self._title, mean)
        else:
            labels = read_labels(self._title, over)
        _require_one_spread(self._title, {name for name in SPREADS if arguments[name] is not None})
        self._declare_entries(SetNumbers(labels, optional=SPREADS).changed(self._title, arguments), like=mean)

    def _check_update(self, arguments: dict[str, Any]) -> None:
        held = self._numbers.values.keys() | self._numbers.live.keys()
        given = {name for name in SPREADS if arguments.get(name, name in held or None) is not None}
        _require_one_spread(self._title, given, " To change from one to the other, set the first to None.")

    def _to_plain(self, fields: Fields) -> None:
        super()._to_plain(fields)
        fields.pop("_last_moments", None)

    @property
    def mean(self) -> Array:
        """μ, as a read-only array in the order of `over`."""
        return read_only(self._numbers.value(self._title, "mean"))

    @property
    def covariance(self) -> Any:
        """Σ in the order of `over`, after any repair: an array, unless given sparse or by factors.

        It is None if only the variances are known.
        """
        given = self._current().get("covariance")
        if given is None:
            return None
        return given.shown.copy() if sp.issparse(given.shown) else read_only(given.shown)

    @property
    def variance(self) -> Array:
        """The entries' variances, as a read-only array."""
        values = self._current()
        return read_only(
            values["variance"] if "variance" in values else values["covariance"].factored.variances
        )

    @property
    def gamma1(self) -> float:
        """The bound on (Eξ − μ)ᵀΣ⁺(Eξ − μ)."""
        return self._numbers.value(self._title, "gamma1")

    @property
    def gamma2(self) -> float:
        """The multiple of Σ that bounds E[(ξ − μ)(ξ − μ)ᵀ]."""
        return self._numbers.value(self._title, "gamma2")

    def _moments(self, rows: sp.csr_array, limits: Array) -> Moments:
        """The set as it stands, given `support` as checked rows·ξ ≤ limits; the same object if unchanged."""
        values = self._current()
        mean, covariance, (low, high) = values["mean"], values["covariance"].factored, values["bounds"]
        identity = sp.eye_array(len(mean), format="csr")
        limits = np.concatenate([limits, high, -low])
        finite = np.flatnonzero(np.isfinite(limits))
        rows = sp.vstack([rows, identity, -identity], format="csr")[finite]
        rows.eliminate_zeros()
        moments = Moments(mean, covariance, values["gamma1"], values["gamma2"], rows, limits[finite])
        if self._last_moments is None or not _same(moments, self._last_moments):
            self._last_moments = moments
        return self._last_moments

    def _description(self, values: dict[str, Any]) -> tuple[list[str], dict[str, Array]]:
        (low, high), facts = values["bounds"], [f"{name}={values[name]:g}" for name in ("gamma1", "gamma2")]
        kind = (
            "Correlations=Unknown" if "variance" in values else f"Rank={values['covariance'].factored.rank}"
        )
        return [kind, *facts], {
            "Low": low,
            "Mean": values["mean"],
            "High": high,
            "Deviation": deviations(values),
        }


@ModelComponentFactory.register("The distributions that agree with a mean, a covariance and a support.")
class MomentSet(PlainPickle, Declared):
    """Every distribution of ξ on the support with (Eξ − μ)ᵀΣ⁺(Eξ − μ) ≤ γ₁ and E[(ξ − μ)(ξ − μ)ᵀ] ⪯ γ₂Σ.

    Positional arguments are index sets. Any keyword may be a function `f(parent_block, *index)`. Labelled
    data is matched by label, and mutable Params are read again at each solve.

    Args:
        over: The labels of ξ, as a Set or an iterable. By default those of `mean`, or else `range(m)`.
        mean: μ, as a list, array, dict, Series, indexed Param, or table of one row or one column.
        covariance: Σ, as nested lists, an array, a sparse matrix, a dict keyed by pairs, a DataFrame, an
            indexed Param or a `FactorCovariance`. It may be singular.
        gamma1: How far the true mean may lie from μ. The default, 0, trusts μ.
        gamma2: How far the second moment may exceed Σ. The default is 1.
        bounds: (low, high), each a number, a vector or None.
        variance: In place of `covariance`, where the correlations are unknown: a vector, or one number for
            all entries. The gammas then apply to each entry alone.
    """

    _ComponentDataClass = MomentSetData

    @classmethod
    def _checked(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        keywords = super()._checked(keywords)
        if not isinstance(keywords["mean"], Sampling):
            _require_one_spread("MomentSet", {name for name in SPREADS if keywords.get(name) is not None})
        return keywords

    @classmethod
    def from_samples(
        cls,
        *positional: Any,
        data: Any = None,
        confidence: Any = None,
        estimator: Any = None,
        missing: Any = "raise",
        seed: Any = 0,
        **keywords: Any,
    ) -> MomentSet:
        """Estimate a set from observations: `from_samples(data, *index_sets, ...)`.

        Args:
            data: A DataFrame, an array or a dict of columns. Rows are observations.
            confidence: Calibrates both gammas by bootstrap, so that the set holds the true distribution with
                about this probability.
            estimator: Anything with scikit-learn's `fit(X).covariance_`. Its `location_`, if it has one, is
                the mean. The default is the sample covariance, over n − 1.
            missing: "raise" refuses empty cells, "drop" leaves out the rows that have any, and "estimate"
                uses every value that there is, by maximum likelihood.
            seed: For the bootstrap.
            **keywords: Those of `MomentSet`. A `mean`, `covariance` or `variance` replaces the estimate.
        """
        indexes = list(positional)
        if data is None and indexes:  # Pyomo's habit is index sets first, so allow that too
            data = indexes.pop(-1 if isinstance(indexes[0], SetData) else 0)
        arguments = {name: keywords.pop(name) for name in ("over", *ARGUMENTS) if name in keywords}
        arguments.update(data=data, confidence=confidence, missing=missing, seed=seed)
        return cls(*indexes, mean=Sampling(arguments, estimator), covariance=None, **keywords)

    def _to_plain(self, fields: Fields) -> None:
        arguments = self._arguments or {}
        if isinstance(arguments.get("mean"), Sampling):
            fields.update(_sampling=vars(arguments["mean"]), _arguments={**arguments, "mean": None})

    def _from_plain(self, fields: Fields) -> None:
        if "_sampling" in fields:
            fields["_arguments"]["mean"] = Sampling(**fields.pop("_sampling"))


class ScalarMomentSet(MomentSetData, MomentSet):
    pass


class IndexedMomentSet(MomentSet):
    pass


def _require_one_spread(title: str, given: set[str], hint: str = "") -> None:
    if not given:
        raise InputError(
            f"{title} needs covariance=, or variance= if the correlations are unknown. If you know only a "
            "mean and a range, use UncertaintySet."
        )
    if len(given) > 1:
        raise InputError(f"{title} got both covariance= and variance=. Give one.{hint}")


def _same(new: Moments, old: Moments) -> bool:
    return (
        new.covariance is old.covariance
        and (new.gamma1, new.gamma2) == (old.gamma1, old.gamma2)
        and np.array_equal(new.mean, old.mean)
        and np.array_equal(new.limits, old.limits)
        and (new.rows != old.rows).nnz == 0
    )
