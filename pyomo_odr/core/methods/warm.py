"""Bounds from the answer of the last solve, which a small change of the data leaves nearly right."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Adversary, Bounds
from pyomo_odr.core.methods.cuts import bound_by_cuts
from pyomo_odr.core.problem import Term


def offer_previous(bounds: Bounds) -> None:
    """Nothing is taken on trust: the point is evaluated afresh, and each distribution mended."""
    problem = bounds.problem
    if problem.start is None or len(problem.start) != problem.size or bounds.closed:
        return
    bounds.try_point(problem.start, [_multipliers(term) for term in problem.terms])
    adversaries = [found for term in problem.terms if (found := _adversary(term)) is not None]
    if not bounds.closed and len(adversaries) == len(problem.terms):
        bound_by_cuts(bounds, adversaries)


def _multipliers(term: Term) -> Array:
    shape = term.pieces, len(term.moments.support)
    last = None if term.previous is None else term.previous.multipliers
    return np.maximum(last, 0) / term.unit if last is not None and last.shape == shape else np.zeros(shape)


def _adversary(term: Term) -> Adversary | None:
    last = None if term.previous is None else term.previous.distribution
    if last is None or last.atoms.shape != (term.pieces, term.moments.size):
        return None
    displacements = (last.atoms - term.moments.mean).T * last.weights
    return Adversary(last.weights, term.moments.covariance.whiten(displacements))
