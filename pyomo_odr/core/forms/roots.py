"""The shortest vectors whose norms are a batch's standard deviations."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, entries_of
from pyomo_odr.core.batch import Batch

AT_ONCE = 4_000_000  # entries of a dense intermediate


def root_of(batch: Batch) -> tuple[sp.csr_array, Indices]:
    """R, and the owners of its rows: over each term's own few, ‖R·slopes‖ = ‖Lᵀw‖."""
    factor, starts = batch.entries.factor, np.searchsorted(batch.owner, np.arange(len(batch) + 1))
    counts, width = np.diff(starts), factor.shape[1]
    alone = np.flatnonzero(counts[batch.owner] == 1)
    parts = [(alone, np.zeros(len(alone), np.intp), batch.entries.deviations(batch.directions[alone]))]
    if sp.issparse(factor):
        rest = np.flatnonzero(counts[batch.owner] > 1)
        at, coordinate, value = entries_of(batch.directions[rest] @ factor)
        parts.append((rest[at], coordinate, value))
    for count in () if sp.issparse(factor) else np.unique(counts[counts > 1]):
        alike = np.flatnonzero(counts == count)
        for members in np.array_split(alike, 1 + len(alike) * count * width // AT_ONCE):
            own = starts[members, None] + np.arange(count)
            whitened = (batch.directions[own.ravel()] @ factor).reshape(len(members), count, width).mT
            whitened = np.asarray(np.linalg.qr(whitened, mode="r")) if count < width else whitened
            term, coordinate, at = np.nonzero(
                np.abs(whitened) > 1e-15 * np.abs(whitened).max(axis=1, keepdims=True, initial=0)
            )
            parts.append((own[term, at], coordinate, whitened[term, coordinate, at]))
    direction, coordinate, value = map(np.concatenate, zip(*parts, strict=True))
    keys, row = np.unique(batch.owner[direction] * (width + 1) + coordinate, return_inverse=True)
    return sp.csr_array((value, (row, direction)), (len(keys), len(batch.owner))), keys // (width + 1)


def repeats(vector: Affine, starts: Indices, gapped: Indices) -> tuple[Indices, Array, Indices, Array]:
    """Terms whose vectors agree, but for a factor and signs, share a cone, as the two sides of a range do.

    Returns the term that each is like and their ratio, then the row that each row is like and their sign.
    """
    count, rng = len(starts) - 1, np.random.default_rng(0)
    like, owner = np.arange(count), np.repeat(np.arange(count), np.diff(starts))
    place = np.arange(len(vector)) - starts[owner]
    probe = vector(rng.uniform(1, 2, vector.matrix.shape[1]))
    norms = np.sqrt(np.bincount(owner, probe**2, count))
    shapes = np.bincount(owner, np.abs(probe) * rng.uniform(1, 2, place.max(initial=0) + 1)[place], count)
    eligible = np.flatnonzero((np.diff(starts) > 1) & (norms > 0) & ~np.isin(like, gapped))
    keys = np.round(shapes[eligible] / norms[eligible], 10) + 1j * np.diff(starts)[eligible]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    like[eligible] = eligible[first][group]
    twin = starts[like[owner]] + place
    ratio = np.divide(norms, norms[like], out=np.ones(count), where=norms > 0)
    other = vector(rng.uniform(-2, 2, vector.matrix.shape[1]))  # a second point exposes a chance likeness
    sign = np.where(probe * probe[twin] < 0, -1.0, 1.0)
    error = np.bincount(owner, np.square(other - sign * ratio[owner] * other[twin]), count)
    unlike = error > 1e-24 * np.bincount(owner, other**2, count)
    like[unlike], ratio[unlike] = np.flatnonzero(unlike), 1.0
    return like, ratio, starts[like[owner]] + place, np.where(unlike[owner], 1.0, sign)
