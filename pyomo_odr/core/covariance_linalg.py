"""The factorisations and eigenproblems behind a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg import lapack

from pyomo_odr.backends.program import Array

_EPSILON = float(np.finfo(float).eps)
NOISE = 1e-9  # on the scale of correlations, a fault this small is put down to floating-point error


def rank_tolerance(size: int) -> float:
    """The share of an entry's variance that rounding alone can leave unexplained."""
    return 4 * max(size, 100) * _EPSILON


@dataclass(frozen=True)
class Factorisation:
    factor: Array
    least_eigenvalue: float = 1.0
    rounding: float = 0.0
    triangular: bool = False  # square and lower triangular
    defect: float = 0.0  # minus the correlation matrix's lowest eigenvalue, where that is beyond rounding
    witness: Array | None = None  # its eigenvector


def factor_correlation(matrix: Array, deviations: Array) -> Factorisation:
    """Factor a covariance through its correlation matrix, so that no decision depends on units."""
    size, tolerance, rounding = len(matrix), rank_tolerance(len(matrix)), (len(matrix) + 8) * _EPSILON
    if not deviations.any():
        return Factorisation(np.zeros((size, 0)))
    inverse = np.divide(1.0, deviations, out=np.zeros(size), where=deviations > 0)

    def correlation() -> Array:
        scaled = np.multiply(matrix, inverse[:, None], order="C")
        scaled *= inverse
        return scaled.T  # in Fortran's order, which LAPACK can overwrite

    upper, failed = lapack.dpotrf(correlation(), lower=False, overwrite_a=True)
    if not failed and (least := _least_eigenvalue(upper)) > tolerance:
        upper *= deviations
        return Factorisation(upper.T, least, rounding, triangular=True)

    upper, pivots, rank, _ = lapack.dpstrf(correlation(), tol=tolerance, lower=False, overwrite_a=True)
    thin = np.empty((size, rank))
    thin[pivots - 1] = np.triu(upper[:rank]).T
    rest = pivots[rank:] - 1
    unexplained = correlation()[np.ix_(rest, rest)] - thin[rest] @ thin[rest].T
    if np.abs(unexplained).max(initial=0.0) <= 10 * tolerance:
        rounding += float(np.linalg.norm(unexplained))
        return Factorisation(thin * deviations[:, None], _least_eigenvalue(upper[:rank, :rank]), rounding)

    values, vectors = la.eigh(correlation(), overwrite_a=True, check_finite=False, driver="evd")
    noise = max(tolerance, 16 * _EPSILON * values[-1])
    kept = values > noise
    thin = vectors[:, kept] * np.sqrt(values[kept])
    lengths = np.linalg.norm(thin, axis=1)
    thin *= np.divide(deviations, lengths, out=np.zeros(size), where=lengths > 0)[:, None]
    # Beyond NOISE the user is told of the repair, and the repaired matrix is the set's own.
    dropped = np.abs(values[~kept & (values >= -NOISE)]).max(initial=0.0)
    defect = float(-values[0]) if values[0] < -10 * noise else 0.0
    return Factorisation(thin, values[kept][0], rounding + 2 * dropped, False, defect, vectors[:, 0].copy())


def factor_loadings(loadings: Array, deviations: Array, mean: Array) -> Factorisation:
    """Factor loadings·loadingsᵀ by pivoted QR, which keeps twice the digits that the product has."""
    # In units of each entry's size, the samples' own floating-point error is the same in every column.
    sizes = np.where(deviations > 0, deviations + np.minimum(np.abs(mean), 1e9 * deviations), 1.0)
    upper, pivots = la.qr(loadings.T / sizes, mode="raw", pivoting=True, check_finite=False)[1:]
    rank = np.count_nonzero(np.abs(upper.diagonal()) > 16 * np.sqrt(len(sizes)) * _EPSILON)
    upper = upper[:rank] * sizes[pivots]
    least = _least_eigenvalue(upper[:, :rank] / deviations[pivots[:rank]])
    return Factorisation(upper.T[np.argsort(pivots)], least)


def _least_eigenvalue(upper: Array) -> float:
    """Of upperᵀ·upper, as dpocon estimates it for a norm of 1: pivots alone can hide a singular matrix."""
    return float(lapack.dpocon(upper, 1.0)[0]) if upper.size else 1.0


def leading_eigenvectors(matrix: Array, count: int) -> Array:
    """Those of a symmetric matrix with the `count` largest eigenvalues, largest first."""
    size = len(matrix)
    if size > 256 and 4 * count < size:
        vectors = la.eigh(matrix, subset_by_index=(size - count, size - 1), check_finite=False)[1]
        if vectors.shape[1] == count:  # LAPACK can return fewer when the cut falls inside a tie
            return vectors[:, ::-1]
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]


def extend_components(known: Array, found: Array, colour: Callable[[Array], Array]) -> Array:
    """Leading components as many as `found` that begin with `known`, however either broke ties."""
    if known.size:
        left, lengths, _ = np.linalg.svd(found - known @ (known.T @ found), full_matrices=False)
        rest = left[:, lengths > 0.5]
        moved = colour(rest)
        found = rest @ leading_eigenvectors(moved.T @ moved, found.shape[1] - known.shape[1])
    signs = np.sign(found[np.abs(found).argmax(axis=0), np.arange(found.shape[1])])
    return np.hstack([known, found * signs])


def low_rank_eigenvectors(loadings: Array, specific: Array, count: int) -> Array:
    """The leading eigenvectors of loadings·loadingsᵀ + diag(specific), by Davidson's method.

    Lanczos slows down as the specific variances crowd together, and misses repeated eigenvalues. Here the
    entries with the largest specific variances are kept whole; on the others, an eigenvector of value λ lies
    in the span of loadings / (λ − specific), which a few rounds find whatever the size.
    """
    order = np.argsort(-specific, kind="stable")
    head, tail = np.split(order, [2 * (count + loadings.shape[1])])
    tail_loadings, tail_specific = loadings[tail], specific[tail, None]
    basis, fresh = np.zeros((len(tail), 0)), tail_loadings
    for _ in range(30):
        basis = np.hstack([basis, _new_directions(basis, fresh)])
        reduced = np.vstack([loadings[head], basis.T @ tail_loadings])
        diagonal = la.block_diag(np.diag(specific[head]), basis.T @ (tail_specific * basis))
        values, vectors = np.linalg.eigh(reduced @ reduced.T + diagonal)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        on_tail, pull = basis @ vectors[len(head) :], tail_loadings @ (reduced.T @ vectors)
        gaps = np.maximum(values - tail_specific, _EPSILON * values[0])
        unsettled = np.linalg.norm(pull - gaps * on_tail, axis=0) > 1e-10 * values + 1e-14 * values[0]
        if not unsettled.any():
            break
        fresh = (pull / gaps)[:, unsettled]
    result = np.empty((len(specific), count))
    result[head], result[tail] = vectors[: len(head)], on_tail
    return result


def _new_directions(basis: Array, candidates: Array) -> Array:
    """An orthonormal basis of what `candidates` add to the orthonormal `basis`."""
    lengths = np.linalg.norm(candidates, axis=0)
    added = candidates[:, lengths > 0] / lengths[lengths > 0]
    for least in (1e-13, 0.5):  # the second pass restores the orthogonality that rounding lost
        left, lengths, _ = np.linalg.svd(added - basis @ (basis.T @ added), full_matrices=False)
        added = left[:, lengths > least]
    return added


def row_deviations(factor: Array | sp.csr_array, deviation: Array, rows: sp.csr_array) -> Array:
    """The norm of each row of rows·factor, given those of the factor's own rows."""
    result = abs(rows) @ deviation
    general = np.flatnonzero(np.diff(rows.indptr) > 1)
    step = 65536 if sp.issparse(factor) else max(512, 1_000_000 // max(factor.shape[1], 1))
    for start in range(0, len(general), step):
        chosen = general[start : start + step]
        whitened = rows[chosen] @ factor
        result[chosen] = np.sqrt((whitened * whitened).sum(axis=1))
    return result
