"""Move atoms into a set that limits each entry's mean, and perhaps its second moment."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.sets.shape import Shape
from pyomo_odr.core.term import AmbiguitySet, with_tail


def projected(
    ambiguity: AmbiguitySet,
    shape: Shape,
    given: Distribution,
    tail: float | None,
    drift: float,
    second_moment: float = np.inf,
) -> Distribution | None:
    """In deviations from the set's mean, each entry has a mean within `drift`. `shape` is standardised."""
    weights = np.maximum(given.weights, 0)
    if given.atoms.shape[1] != ambiguity.size or not (weights.sum() > 0 and np.isfinite(given.atoms).all()):
        return None
    weights = with_tail(weights, given.piece_of_atom > 0, tail)
    used, offsets = weights > 0, np.zeros_like(given.atoms)
    move = _within_rows if shape.height else _within_box
    proposed = standard(ambiguity, given.atoms[used])
    offsets[used] = move(shape if drift else shape.face, weights[used], proposed, drift, second_moment)
    return replace(given, weights=weights, atoms=ambiguity.mean + ambiguity.deviation * offsets)


def standard(ambiguity: AmbiguitySet, atoms: Array) -> Array:
    return (atoms - ambiguity.mean) / np.where(ambiguity.deviation > 0, ambiguity.deviation, np.inf)


def _within_box(shape: Shape, weights: Array, offsets: Array, drift: float, second_moment: float) -> Array:
    """Each entry alone: shrink all its atoms, and then those on the side to which its mean leans."""
    offsets = shape.pulled_inside(offsets)
    offsets = offsets * np.sqrt(_share(second_moment, weights @ offsets**2))
    above, below = weights @ np.maximum(offsets, 0), weights @ np.maximum(-offsets, 0)
    return offsets * np.where(offsets > 0, _share(below + drift, above), _share(above + drift, below))


def _within_rows(shape: Shape, weights: Array, offsets: Array, drift: float, second_moment: float) -> Array:
    """Meet the support and the means in turn, and then shrink everything by what is still amiss."""
    for _ in range(3):
        offsets = shape.pulled_inside(offsets)
        mean = weights @ offsets
        if (np.abs(mean) <= drift * (1 + 1e-6)).all():
            break
        offsets = offsets - (mean - np.clip(mean, -drift, drift))
    return offsets * min(
        shape.shrinkage(offsets).min(),
        np.sqrt(_share(second_moment, weights @ offsets**2).min()),
        _share(drift, np.abs(weights @ offsets)).min() if drift else 1.0,
    )


def _share(limit: Array | float, used: Array) -> Array:
    return np.divide(limit, used, out=np.ones(len(used)), where=used > limit)
