"""The subspace of a reduced form: how the user asked for it, and what it is for the present data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.terms import read_alone
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.term import TermData, describe
from pyomo_odr.core.covariance import Covariance
from pyomo_odr.core.directions import extended
from pyomo_odr.core.forms.transformed import default_dimension
from pyomo_odr.core.problem import Form, Term
from pyomo_odr.core.subspaces import leading_basis, unit_columns
from pyomo_odr.data.reader import Reader
from pyomo_odr.errors import InputError

_INDEPENDENT = 1e-8  # the least singular value of whitened directions of length 1
_IN_RANGE = 1e-6  # how much of a direction may lie outside the range of Σ


@dataclass(frozen=True, eq=False)
class Subspace:
    """A rule rather than a basis, so that it follows later changes of the data.

    With neither `start` nor `displacements`, it is the principal components.
    """

    dimension: int | None = None
    start: tuple[tuple[VarData, float], ...] | None = None  # x₀, for "slopes"
    displacements: Array | None = None
    chosen: bool = False  # by a solve, and not by the user

    def dimension_for(self, arrays: Term) -> int:
        """A covariance may lose rank in an update; its whole range is then the nearest subspace."""
        if self.dimension is None:
            return default_dimension(arrays)
        return min(self.dimension, arrays.moments.covariance.rank)

    def leading(self, term: TermData, arrays: Term) -> Array:
        """The basis, but for the principal components that fill it up, which are dear and seldom needed."""
        covariance = arrays.moments.covariance
        none = np.zeros((covariance.width, 0))
        if arrays.moments.certain:
            return none
        if self.displacements is not None and len(self.displacements) == covariance.size:
            whitened = covariance.whiten(self.displacements)
            if not self.chosen:
                _require_valid(term._title, covariance, self.displacements, whitened)
            return extended(none, unit_columns(whitened), self.dimension_for(arrays), _INDEPENDENT / 2)
        if self.start is None:
            return none
        slopes = covariance.project(self._slopes(term, arrays))
        return leading_basis(slopes, self.dimension_for(arrays), tolerance=1e-11)

    def moved_to(self, displacements: Array) -> Subspace:
        return replace(self, start=None, displacements=displacements, chosen=True)

    def _slopes(self, term: TermData, arrays: Term) -> Array:
        if not arrays.slopes.matrix.nnz:
            return arrays.slopes_at(np.zeros(arrays.slopes.matrix.shape[1]))
        alone, reader = read_alone(term)  # `arrays` does not say which variable each column is
        known = {id(variable): value for variable, value in self.start or ()}
        point = [
            0.0 if variable is None else known[id(variable)] if id(variable) in known else _start(variable)
            for variable in reader.symbols.variables
        ]
        return alone.slopes_at(np.array(point))


def read_subspace(
    term: TermData,
    arrays: Term,
    moment_set: AmbiguitySetData,
    variables: list[VarData | None],
    dimension: Any,
    directions: Any,
) -> Subspace:
    """Check the options for a term whose `arrays` have their form, and whose columns are `variables`."""
    assert arrays.form is not None
    title = f"{arrays.form.value} of {term._title}"
    if dimension is not None:
        dimension = _checked_dimension(title, arrays, dimension)
    if directions is None:
        directions = "pca" if arrays.form in (Form.PCA_LOWER, Form.PCA_UPPER) else "slopes"
    if isinstance(directions, str):
        if directions not in ("slopes", "pca"):
            raise InputError(
                f"{title}: directions is {directions!r}. Give 'slopes', 'pca' or an m × r array."
            )
        used = (variables[column] for column in np.unique(arrays.slopes.matrix.indices))
        start = tuple((variable, _start(variable)) for variable in used if variable is not None)
        return Subspace(dimension, start if directions == "slopes" else None)

    displacements = Reader(title, "directions", moment_set._numbers.labels).table(directions)
    count, covariance = displacements.shape[1], arrays.moments.covariance
    if dimension not in (None, count):
        raise InputError(
            f"{title}: dimension is {dimension}, but directions has {count} columns. Leave dimension out."
        )
    if count:
        _require_valid(title, covariance, displacements, covariance.whiten(displacements))
    return Subspace(_checked_dimension(title, arrays, count), displacements=displacements)


def _start(variable: VarData) -> float:
    if variable.value is not None and np.isfinite(variable.value):
        return float(variable.value)
    low, high = variable.bounds
    return float(min(max(1.0, -np.inf if low is None else low), np.inf if high is None else high))


def _checked_dimension(title: str, arrays: Term, dimension: Any) -> int:
    if not isinstance(dimension, Integral) or isinstance(dimension, bool):
        raise InputError(f"{title}: dimension is {describe(dimension)}. Give a whole number.")
    most, why = arrays.moments.covariance.rank, "the rank of the covariance"
    if arrays.form is Form.ODR_LOWER_REVISITED and arrays.pieces < most:
        most, why = arrays.pieces, "the number of pieces"
    if not 1 <= int(dimension) <= most:
        raise InputError(
            f"{title}: dimension is {dimension}, but must be at least 1 and at most {most}, {why}. "
            "Change it, leave it out for the default, or give each term its own: dimension={term: r}."
        )
    return int(dimension)


def _require_valid(title: str, covariance: Covariance, displacements: Array, whitened: Array) -> None:
    deviations = np.sqrt(covariance.variances)
    units = np.where(deviations > 0, deviations, deviations.max() or 1.0)[:, None]
    missed = np.linalg.norm((covariance.colour(whitened) - displacements) / units, axis=0)
    for column in np.flatnonzero(missed > _IN_RANGE * np.linalg.norm(displacements / units, axis=0))[:1]:
        raise InputError(
            f"{title}: column {column} of directions lies outside the range of the covariance, so xi cannot "
            "move that way. Give displacements of xi; for a slope y, that is the covariance times y."
        )
    count = whitened.shape[1]
    rank = leading_basis(unit_columns(whitened), tolerance=_INDEPENDENT).shape[1]
    if rank < count:
        raise InputError(
            f"{title}: directions is linearly dependent: its {count} columns span a space of dimension "
            f"{rank}. Remove those that are zero or combinations of the others."
        )
