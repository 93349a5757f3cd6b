"""Quadratic forms: whether they are convex, and their factors."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices

INDEFINITE = 1e-9  # the most negative eigenvalue that is taken for rounding, at a unit diagonal
NEGLIGIBLE = 1e-13  # eigenvalues below this share of the largest are 0
SAFE_PIVOT = 1e-3  # below this, a Cholesky factor may hide that the form is singular
LARGEST_DENSE = 500  # larger blocks are factored sparsely, if they are sparse


def symmetric(one: Indices, other: Indices, value: Array) -> tuple[sp.csr_array, Indices]:
    """The symmetric Q, and the columns it acts on, with xᵀQx = Σ value·x[one]·x[other]."""
    columns, position = np.unique(np.r_[one, other], return_inverse=True)
    mirrored = np.roll(position, len(one))
    return sp.csr_array((np.r_[value, value] / 2, (position, mirrored)), (len(columns),) * 2), columns


def factor(form: sp.csr_array) -> sp.csr_array | None:
    """F with independent rows and FᵀF = Q, or None if Q, which has no empty row, is not semidefinite."""
    diagonal = form.diagonal()
    if (diagonal <= 0).any():
        return None
    scale = np.sqrt(diagonal)
    if form.nnz == len(scale):
        return sp.csr_array(sp.diags_array(scale))
    unit = sp.csr_array(sp.diags_array(1 / scale) @ form @ sp.diags_array(1 / scale))
    _, group = connected_components(unit, directed=False)
    sizes = np.bincount(group)
    order = np.lexsort((group, sizes[group] > 1))  # lone variables first, then each coupled group
    unit = unit[order][:, order]
    start = int((sizes == 1).sum())
    blocks = [sp.eye_array(start)] if start else []
    for size in sizes[sizes > 1]:
        block = unit[start : start + size, start : start + size]
        is_sparse = size > LARGEST_DENSE and block.nnz < 0.1 * size**2
        blocks.append(_sparse_factor(block) if is_sparse else _dense_factor(block.toarray()))
        if blocks[-1] is None:
            return None
        start += size
    joined = sp.block_diag([sp.csr_array(block) for block in blocks], format="csr")
    return sp.csr_array(joined[:, np.argsort(order)] @ sp.diags_array(scale))


def _dense_factor(unit: Array) -> sp.csr_array | None:
    with contextlib.suppress(np.linalg.LinAlgError):  # quicker, and half as many entries
        triangle = np.linalg.cholesky(unit).T
        if triangle.diagonal().min() > SAFE_PIVOT:
            return sp.csr_array(triangle)
    values, vectors = np.linalg.eigh(unit)
    if values[0] < -INDEFINITE:
        return None
    kept = values > NEGLIGIBLE * values[-1]
    return sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T)


def _sparse_factor(unit: sp.csr_array) -> sp.csr_array | None:
    """An LU factorisation that pivots on the diagonal is LDLᵀ. A tiny shift lets a singular form through."""
    shifted = sp.csc_array(unit + 1e-12 * sp.eye_array(unit.shape[0]))
    try:
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot of exactly 0
        return None
    pivots = lu.U.diagonal()
    if (pivots <= 0).any() or (lu.perm_r != lu.perm_c).any():
        return None
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]
