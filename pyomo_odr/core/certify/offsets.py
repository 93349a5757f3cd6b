"""The digits that a term loses as it is read: (x − 1e6)·(ξ − 1e6) is multiplied out, and 1e12 rounded."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.feasibility import ROUNDING
from pyomo_odr.core.reductions.chain import Chain

_FAR = 100.0  # of the reduced problem's units


def reading_errors(chain: Chain) -> Array:
    """How far each of `value_columns` may be off for that reason, in the reduced problem's units."""
    declared, size = chain.original, chain.problem.size
    centre = chain.restored(np.zeros(size))
    units = chain.restored(np.ones(size)) - centre
    far = np.where((units > 0) & (np.abs(centre) > _FAR * units), np.abs(centre), 0.0)
    if not far.any():
        return np.zeros(len(declared.value_columns))
    products = []
    for term in declared.terms:
        slopes = (abs(term.loss.slopes.matrix) @ far).reshape(-1, term.ambiguity.size)
        products.append((slopes @ np.abs(term.ambiguity.mean)).max(initial=0))
    if (batch := declared.batch) is not None:
        means = abs(batch.directions) @ np.abs(np.concatenate([each.mean for each in batch.entries.sets]))
        products += list(batch.by_owner(means) @ (abs(batch.slopes.matrix) @ far))
    return ROUNDING * np.array(products) / units[declared.value_columns]
