"""MomentSet: the distributions that agree with a mean, a covariance and a support."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import ModelComponentFactory, Param, Reals, Set, Var
from pyomo.core.base.set import SetData

from pyomo_odr.backends.program import Array
from pyomo_odr.components.base import Declared, DeclaredData, is_function
from pyomo_odr.components.guard import SupportRows
from pyomo_odr.components.moment_data import ARGUMENTS, MomentData, slack_tolerance
from pyomo_odr.components.pickling import Fields, PlainPickle
from pyomo_odr.components.samples import Sampling
from pyomo_odr.core.problem import Moments
from pyomo_odr.data.labels import labels_from_mean, read_labels
from pyomo_odr.errors import InputError

_SHOWN = 10  # the most entries or support rows that pprint lists


class MomentSetData(PlainPickle, DeclaredData):
    """One moment set.

    Attributes:
        over: The labels of the random entries, in order.
        xi: The random entries, for use in a term's pieces and in `support`. Their values are the mean.
        support: Linear rows in `xi` that every outcome satisfies, beside the bounds.
    """

    _numbers: MomentData
    _last_moments: Moments | None = None

    def _build(
        self,
        *,
        over: Any = None,
        mean: Any,
        covariance: Any,
        gamma1: Any = 0,
        gamma2: Any = 1,
        bounds: Any = None,
    ) -> None:
        arguments = dict(zip(ARGUMENTS, (mean, covariance, gamma1, gamma2, bounds), strict=True))
        if isinstance(mean, Sampling):
            labels, estimated = mean.estimate(self._title)
            arguments.update(estimated)
        elif over is None:
            labels = labels_from_mean(self._title, mean)
        else:
            labels = read_labels(self._title, over)
        numbers = MomentData(labels).changed(self._title, arguments)
        self._numbers = MomentData(labels)
        lengths = {len(label) if isinstance(label, tuple) else 1 for label in labels.names}
        self.over = Set(initialize=list(labels.names), dimen=lengths.pop() if len(lengths) == 1 else None)
        self.xi = Var(self.over, units=mean.get_units() if isinstance(mean, Param) else None)
        self.support = SupportRows()
        self._adopt(numbers)

    def _to_plain(self, fields: Fields) -> None:
        super()._to_plain(fields)
        fields.pop("_last_moments", None)
        if "_numbers" in fields:  # an abstract set has none
            fields["_numbers"] = self._numbers.to_plain()

    def _from_plain(self, fields: Fields) -> None:
        super()._from_plain(fields)
        if "_numbers" in fields:
            fields["_numbers"] = MomentData.from_plain(fields["_numbers"])

    def _adopt(self, numbers: MomentData) -> None:
        mean, before = numbers.values.get("mean"), self._numbers.values.get("mean")
        if mean is not None and (before is None or not np.array_equal(mean, before)):
            # So that an expression in xi can be evaluated, as the pyomo command does to write its results.
            for entry, number in zip(self.xi.values(), mean.tolist(), strict=True):
                entry.set_value(number, skip_validation=True)
        self._numbers = numbers

    def _current(self) -> dict[str, Any]:
        self._adopt(self._numbers.current(self._title))
        return self._numbers.values

    @property
    def mean(self) -> Array:
        """μ, as a read-only array in the order of `over`."""
        return _read_only(self._numbers.value(self._title, "mean"))

    @property
    def covariance(self) -> Any:
        """Σ in the order of `over`, after any repair: an array, unless given sparse or by factors."""
        shown = self._current()["covariance"].shown
        return shown.copy() if sp.issparse(shown) else _read_only(shown)

    @property
    def gamma1(self) -> float:
        """The bound on (Eξ − μ)ᵀΣ⁺(Eξ − μ)."""
        return self._numbers.value(self._title, "gamma1")

    @property
    def gamma2(self) -> float:
        """The multiple of Σ that bounds E[(ξ − μ)(ξ − μ)ᵀ]."""
        return self._numbers.value(self._title, "gamma2")

    @property
    def bounds(self) -> tuple[Array, Array]:
        """(low, high), as read-only arrays that are infinite where there is no bound."""
        low, high = self._numbers.value(self._title, "bounds")
        return _read_only(low), _read_only(high)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ARGUMENTS:
            self.update(**{name: value})
        else:
            super().__setattr__(name, value)

    def update(self, **arguments: Any) -> None:
        """Replace any of `mean`, `covariance`, `gamma1`, `gamma2` and `bounds`: all that are given, or none.

        Each takes the forms that the constructor does. The next solve uses the new values.
        """
        index = self.index()
        key = () if index is None else index if isinstance(index, tuple) else (index,)
        for name, argument in arguments.items():
            if name not in ARGUMENTS:
                raise InputError(
                    f"{self._title}: update() has no argument '{name}'. It takes {', '.join(ARGUMENTS)}."
                )
            if is_function(argument):
                arguments[name] = argument(self.parent_block(), *key)
        self._adopt(self._numbers.changed(self._title, arguments))

    def _slack(self, rows: sp.csr_array) -> Array:
        """How far rounding may leave the mean outside each of these support rows."""
        values, sizes = self._current(), abs(rows)
        deviations = np.sqrt(values["covariance"].factored.variances)
        return slack_tolerance(sizes @ np.abs(values["mean"]), sizes @ deviations)

    def _moments(self, rows: sp.csr_array, limits: Array) -> Moments:
        """The set as it stands, given `support` as checked rows·ξ ≤ limits; the same object if unchanged."""
        self._require_free_entries()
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

    def _require_free_entries(self) -> None:
        for entry in self.xi._data.values():
            # The public `bounds` is slow enough to show in the time of a whole solve.
            if entry._lb is None and entry._ub is None and entry._domain is Reals and not entry._fixed:
                continue
            if entry.fixed:
                raise InputError(
                    f"{self._title}: '{entry.name}' is fixed, but it is random. Unfix it; to make an entry "
                    "certain, give it variance 0 with update(covariance=...)."
                )
            if entry.bounds != (None, None) or not entry.is_continuous():
                raise InputError(
                    f"{self._title}: '{entry.name}' has bounds or a domain of its own. Remove them, and "
                    f"state the support with update(bounds=(low, high)) or {self.name}.support.add(...)."
                )

    def _pprint_blockdata_components(self, ostream: Any, *options: Any) -> None:
        ostream.write("".join(f"{line}\n" for line in self._summary()))

    def _summary(self) -> list[str]:
        try:
            values = self._current()
        except InputError as error:  # printing a model must work while its data is unfinished
            return [f"{len(self.over)} entries; {error}"]
        covariance, names = values["covariance"].factored, self._numbers.labels.names
        low, high = values["bounds"]
        columns = (low, values["mean"], high, np.sqrt(covariance.variances))
        table = [("Key", "Low", "Mean", "High", "Deviation")] + [
            (str(name), *(f"{column[at]:.6g}" for column in columns))
            for at, name in enumerate(names[:_SHOWN])
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = [row for row in self.support.values() if row.active]
        return [
            f"xi : Size={len(names)}, Rank={covariance.rank}, "
            f"gamma1={values['gamma1']:g}, gamma2={values['gamma2']:g}",
            *("    " + " : ".join(map(str.rjust, line, widths)) for line in table),
            *_more(len(names)),
            f"support : Size={len(rows)}",
            *(f"    {row.index()} : {_clipped(str(row.expr))}" for row in rows[:_SHOWN]),
            *_more(len(rows)),
        ]

    def _display(self, ostream: Any, prefix: str) -> None:
        text = "".join(f"{prefix}  {line}\n" for line in self._summary())
        print(f"{prefix}MomentSet {self.name}\n{text}", end="", file=ostream)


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
    """

    _ComponentDataClass = MomentSetData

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
            **keywords: Those of `MomentSet`. A `mean` or `covariance` replaces the estimate.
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


def _read_only(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        data.flags.writeable = False  # copying and pickling clear the flag
    return data


def _same(new: Moments, old: Moments) -> bool:
    return (
        new.covariance is old.covariance
        and (new.gamma1, new.gamma2) == (old.gamma1, old.gamma2)
        and np.array_equal(new.mean, old.mean)
        and np.array_equal(new.limits, old.limits)
        and (new.rows != old.rows).nnz == 0
    )


def _more(count: int) -> list[str]:
    return [f"    ... and {count - _SHOWN} more"] if count > _SHOWN else []


def _clipped(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:150]} ... {text[-40:]}"
