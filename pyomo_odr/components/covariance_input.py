"""Checks a user's covariance, repairs what rounding did to it, and factors it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.covariance import Covariance, DenseCovariance, LowRankCovariance
from pyomo_odr.core.covariance_linalg import NOISE, rank_tolerance
from pyomo_odr.core.runtime.memory import available_memory
from pyomo_odr.data.estimation import factor_samples
from pyomo_odr.data.labels import Labels, listed
from pyomo_odr.data.reader import Reader
from pyomo_odr.errors import TooLargeError

_DENSE_COPIES = 5  # of the matrix, at the peak of its checks and factorisation

# Tolerances are on the scale of correlations, so that none depends on units.
_ASYMMETRY = 0.01  # between an entry and its mirror image
_ROUNDING = 0.001  # the error in an entry that has four significant digits
_COARSEST_ROUNDING = 0.05  # the most that is put down to a fixed number of decimals


@dataclass(frozen=True, eq=False)
class FactorCovariance:
    """The covariance loadings·loadingsᵀ + diag(specific), which is never made dense.

    Args:
        loadings: A row for each entry and a column for each factor: nested lists, an array, a DataFrame,
            or a dict or Param keyed by (label, factor).
        specific: Each entry's own variance, at least 0: a vector, or one number for all.
    """

    loadings: Any
    specific: Any


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """The covariance of these rows. They stand in for the matrix, which has only half their digits."""

    samples: Array


@dataclass(frozen=True, eq=False)
class CheckedCovariance:
    given: Any  # in the set's order, before any repair
    shown: Any  # after it
    factored: Covariance

    def __deepcopy__(self, memo: dict[int, Any]) -> CheckedCovariance:
        return self


def read_covariance(reader: Reader, data: Any, previous: CheckedCovariance | None) -> CheckedCovariance:
    """Return `previous` itself where the numbers are the same, so that Σ is factored once."""
    if isinstance(data, SampleCovariance):
        sampled = factor_samples(data.samples)
        return CheckedCovariance(data, sampled.matrix, sampled)
    if previous is not None and data is previous.shown:  # handed back, as in update(covariance=s.covariance)
        return previous
    given = _read_factors(reader, data) if isinstance(data, FactorCovariance) else reader.matrix(data)
    if previous is not None and _same(given, previous.given):
        return previous
    if isinstance(given, FactorCovariance):
        factored = LowRankCovariance(given.loadings, given.specific)
        given = FactorCovariance(factored.loadings, factored.specific)
        return CheckedCovariance(given, given, factored)

    variances = given.diagonal()
    for at in np.flatnonzero(variances < 0):
        reader.refuse(
            f"is {variances[at]:.6g}, so the matrix is not positive semidefinite. Give at least 0.",
            (reader.labels.names[at],) * 2,
        )
    if isinstance(given, np.ndarray):
        given.flags.writeable = False  # it is our own copy, which the factorisation can now share
    entries = np.count_nonzero(given) if isinstance(given, np.ndarray) else given.nnz
    if entries == np.count_nonzero(variances):
        return CheckedCovariance(given, given, LowRankCovariance(np.zeros((len(variances), 0)), variances))
    dense = _factor_dense(reader, given if isinstance(given, np.ndarray) else _densify(reader, given))
    return CheckedCovariance(given, sp.csr_array(dense.matrix) if sp.issparse(given) else dense.matrix, dense)


def warn_of_lost_twins(title: str, labels: Labels, mean: Array, covariance: Covariance) -> None:
    """A mean has twice a matrix's digits, so it still shows a tiny difference whose variance was lost."""
    varying = np.flatnonzero(covariance.variances)
    if not covariance.rounding or not len(varying) / 2 <= covariance.rank < len(varying):
        return
    deviations = np.sqrt(covariance.variances[varying])
    outside = np.abs(mean - covariance.colour(covariance.whiten(mean)))[varying] / deviations
    noise = covariance.rounding * (1 + np.abs(mean[varying] / deviations).max()) / covariance.least_eigenvalue
    if 10 * noise < outside.max() < rank_tolerance(len(mean)) ** 0.5:
        twins = listed(labels.names[at] for at in varying[outside > outside.max() / 4])
        warnings.warn(
            f"{title}: covariance has too few digits to tell {twins} apart, though their means differ. A "
            "hedge between them looks riskless, so the bounds may not hold for very large positions. Remove "
            "one of them, or give the observations to MomentSet.from_samples.",
            stacklevel=2,
        )


def _read_factors(reader: Reader, data: FactorCovariance) -> FactorCovariance:
    reader.argument = "covariance.loadings"
    loadings = reader.table(data.loadings)
    reader.argument = "covariance.specific"
    specific = reader.vector(data.specific, broadcast=True)
    for at in np.flatnonzero(specific < 0):
        reader.refuse(f"is {specific[at]:.6g}. Give a variance of at least 0.", [reader.labels.names[at]])
    return FactorCovariance(loadings, specific)


def _same(new: Any, old: Any) -> bool:
    if type(new) is not type(old):
        return False
    if isinstance(new, FactorCovariance):
        return _same(new.loadings, old.loadings) and _same(new.specific, old.specific)
    return (new != old).nnz == 0 if sp.issparse(new) else np.array_equal(new, old)


def _densify(reader: Reader, matrix: sp.csr_array) -> Array:
    needed = _DENSE_COPIES * 8 * len(reader.labels) ** 2
    if needed > available_memory():
        raise TooLargeError(
            f"{reader.title}: a sparse covariance that is not diagonal is factored as a dense one, in "
            f"{needed / 1e9:.1f} GB, which is more memory than is free. Give a FactorCovariance, or fewer "
            "entries."
        )
    dense = matrix.toarray()
    dense.flags.writeable = False
    return dense


def _factor_dense(reader: Reader, given: Array) -> DenseCovariance:
    repairs: list[str] = []
    matrix = given if la.issymmetric(given) else _symmetrised(reader, given, repairs)
    matrix = _with_constants_cleared(reader, matrix, repairs)
    covariance = DenseCovariance(matrix)
    if covariance.defect > NOISE:
        _require_small_defect(reader, given, covariance)
        repairs.append(
            f"indefinite (its correlation matrix has the eigenvalue {-covariance.defect:.2g}), so negative "
            "eigenvalues were set to 0, keeping the variances"
        )
    if repairs:
        warnings.warn(
            f"{reader.title}: covariance was repaired. It is slightly {'; and '.join(repairs)}.",
            stacklevel=2,
        )
    return covariance


def _half_unit(matrix: Array) -> float:
    """Half the last decimal place of a matrix written with four to ten decimals, or else 0."""
    for decimals in range(4, 11):
        unit = 10.0**-decimals
        if all(np.abs(part - part.round(decimals)).max() < 1e-4 * unit for part in (matrix[0], matrix)):
            return unit / 2
    return 0.0


def _symmetrised(reader: Reader, matrix: Array, repairs: list[str]) -> Array:
    deviations = np.sqrt(matrix.diagonal())
    difference = np.abs(matrix - matrix.T)
    scale = np.outer(deviations, deviations)
    if (difference > NOISE * scale).any():
        allowed = np.clip(2.001 * _half_unit(matrix), _ASYMMETRY * scale, 2 * _COARSEST_ROUNDING * scale)
        for row, column in np.argwhere(difference > allowed):
            first, second = reader.labels.names[row], reader.labels.names[column]
            reader.refuse(
                f"is {matrix[row, column]:.6g} but covariance[{second!r}, {first!r}] is "
                f"{matrix[column, row]:.6g}. Make the matrix symmetric, with both triangles filled in.",
                (first, second),
            )
        repairs.append(f"asymmetric (by {difference.max():.2g}), so it was averaged with its transpose")
    average = np.add(matrix, matrix.T, out=difference)
    average /= 2
    average.flags.writeable = False
    return average


def _with_constants_cleared(reader: Reader, matrix: Array, repairs: list[str]) -> Array:
    """An entry of variance 0 covaries with nothing, which the correlation matrix cannot show."""
    variances = matrix.diagonal()
    constant = np.flatnonzero(variances == 0)
    if not matrix[constant].any():
        return matrix
    half = _half_unit(matrix)
    for row, column in np.argwhere(np.abs(matrix[constant]) > half + np.sqrt(half * (variances + half))):
        label = reader.labels.names[constant[row]]
        reader.refuse(
            f"is {matrix[constant[row], column]:.6g} though {label!r} has variance 0, so the matrix is not "
            "positive semidefinite. Correct one of the two.",
            (label, reader.labels.names[column]),
        )
    repairs.append("indefinite (an entry of variance 0 has covariances), so those were set to 0")
    return matrix * np.outer(variances > 0, variances > 0)


def _require_small_defect(reader: Reader, given: Array, covariance: DenseCovariance) -> None:
    assert covariance.witness is not None
    weights, varying = np.abs(covariance.witness), covariance.variances > 0
    from_decimals = _half_unit(given) * np.sum(weights[varying] ** 2 / covariance.variances[varying])
    error = np.clip(from_decimals, _ROUNDING, _COARSEST_ROUNDING)
    # Random errors move an eigenvalue by about √m times their size, and less if few entries take part.
    tolerance = error * min(2 * np.sqrt(covariance.size), weights.sum() ** 2)
    if covariance.defect > tolerance:
        involved = [at for at in np.argsort(-weights, kind="stable") if weights[at] > weights.max() / 4]
        reader.refuse(
            "is not positive semidefinite: it is indefinite in the entries "
            f"{listed(reader.labels.names[at] for at in involved)}. Its correlation matrix has the "
            f"eigenvalue {-covariance.defect:.3g}, and rounding explains {-tolerance:.2g} at most. Correct "
            "those entries, or estimate the matrix from complete rows with MomentSet.from_samples."
        )
