"""A lower bound from one distribution a term: the problem with each term replaced by an expectation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import scipy.sparse as sp

from pyomo_odr.core.affine import Affine
from pyomo_odr.core.certify.ledger import Adversary, Bounds
from pyomo_odr.core.methods.relaxation import Relaxation
from pyomo_odr.core.sets.moments.projection import PROVING, cut_of, distribution_of


def bound_by_cuts(bounds: Bounds, adversaries: Sequence[Adversary]) -> None:
    """Offer the bound. Each adversary is first mended to lie in its set, so any will do."""
    problem = bounds.problem
    rows = [problem.inequalities]
    for term, adversary in zip(problem.terms, adversaries, strict=True):
        cut = cut_of(term, distribution_of(term.moments, adversary.weights, adversary.shifts, PROVING))
        below = Affine.stack(cut, term.nominal)
        column = sp.eye_array(1, problem.size, k=term.column, format="csr")[[0] * len(below)]
        rows.append(Affine(column - below.matrix, -below.constant))
    relaxed = Relaxation(replace(problem, inequalities=Affine.stack(*rows), terms=()), bounds.run).solve([])
    if relaxed.bound is not None and relaxed.duals is not None:
        own = relaxed.duals.inequalities[: len(problem.inequalities)]
        bounds.offer_lower(relaxed.bound, replace(relaxed.duals, inequalities=own), adversaries)
