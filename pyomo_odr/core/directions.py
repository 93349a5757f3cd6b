"""Complete a few directions to the basis of a reduced form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.covariance import Covariance
from pyomo_odr.core.forms.transformed import dimension_of, is_reduced
from pyomo_odr.core.problem import Term


def extended(basis: Array, candidates: Array, dimension: int, tolerance: float = 1e-4) -> Array:
    """The basis, with what each candidate of length 1 adds to it in turn, up to `dimension` columns."""
    count = min(basis.shape[1], dimension)
    result = np.empty((len(basis), dimension), order="F")
    result[:, :count] = basis[:, :count]
    for candidate in candidates.T:
        if count == dimension:
            break
        known = result[:, :count]
        new = candidate - known @ (known.T @ candidate)
        if np.linalg.norm(new) > tolerance:
            new -= known @ (known.T @ new)  # a second pass restores what rounding lost
            result[:, count] = new / np.linalg.norm(new)
            count += 1
    return result[:, :count]


def with_principal(covariance: Covariance, basis: Array, dimension: int) -> Array:
    if basis.shape[1] >= dimension:
        return basis[:, :dimension]
    return extended(basis, covariance.principal(dimension), dimension)


def with_any(covariance: Covariance, basis: Array, dimension: int) -> Array:
    """For a basis that holds all that matters: principal components would cost an eigendecomposition."""
    if basis.shape[1] < dimension:
        deviations = np.sqrt(np.where(covariance.variances > 0, covariance.variances, 1.0))
        slopes = np.random.default_rng(0).normal(size=(covariance.size, dimension)) / deviations[:, None]
        basis = extended(basis, np.linalg.qr(covariance.project(slopes))[0], dimension)
    return basis[:, :dimension]


def completed(term: Term) -> Term:
    """The term at its present directions, with the whole basis if its form has one."""
    if not is_reduced(term.form):
        return term
    covariance = term.moments.covariance
    given = np.zeros((covariance.width, 0)) if term.basis is None else term.basis
    return replace(term, basis=with_principal(covariance, given, dimension_of(term)))
