"""The digits that a term loses as it is read: (x − 1e6)·(ξ − 1e6) is multiplied out, and 1e12 rounded."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.feasibility import ROUNDING
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.term import Term

_FAR = 100.0  # of the reduced problem's units


def reading_errors(chain: Chain) -> Array:
    """How far each of `value_columns` may be off for that reason, in the reduced problem's units."""
    declared, size = chain.original, chain.problem.size
    centre = chain.restored(np.zeros(size))
    units = chain.restored(np.ones(size)) - centre
    far = np.where((units > 0) & (np.abs(centre) > _FAR * units), np.abs(centre), 0.0)
    if not far.any():
        return np.zeros(len(declared.value_columns))
    errors = [reading_error(term, far) for term in declared.terms]
    if (batch := declared.batch) is not None:
        means = abs(batch.directions) @ np.abs(np.concatenate([each.mean for each in batch.entries.sets]))
        errors += list(batch.by_owner(ROUNDING * means) @ (abs(batch.slopes.matrix) @ far))
    return np.array(errors) / units[declared.value_columns]


def reading_error(term: Term, point: Array) -> float:
    """The same for one term at a point, in its own units."""
    slopes = (abs(term.loss.slopes.matrix) @ np.abs(point)).reshape(-1, term.ambiguity.size)
    return ROUNDING * float((slopes @ np.abs(term.ambiguity.mean)).max(initial=0))


def price_of_errors(problem: Problem, errors: Array, duals: Duals | None) -> float:
    """What those errors could be worth to the objective."""
    return float(np.abs(problem.prices(duals)[problem.value_columns]) @ errors) if errors.any() else 0.0
