"""The components that a problem's rows came from."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_odr.bridge.extract import Extraction
from pyomo_odr.components.robust import RobustConstraintData
from pyomo_odr.core.outcome import Duals

NEGLIGIBLE = 1e-6  # of the heaviest row in a certificate


def term_rows(extraction: Extraction) -> dict[int, Any]:
    """The inequalities that come from no Constraint but hold a term, as a chance constraint's own does."""
    problem = extraction.problem
    rows = np.flatnonzero(extraction.inequalities.source < 0)
    held = problem.inequalities.matrix[rows][:, problem.value_columns].tocoo()
    terms = [*extraction.terms, *extraction.batched]
    found = ((int(rows[row]), terms[term]) for row, term in zip(held.row, held.col, strict=True))
    # One RobustConstraint may carry the rows of others, so its inequality is not its own.
    return {row: term for row, term in found if not isinstance(term, RobustConstraintData)}


def inequality_owners(extraction: Extraction, rows: Any) -> list[Any]:
    """For each of these inequalities, its Constraint, or else its term, or else None."""
    sources, terms = extraction.inequalities.source, term_rows(extraction)
    return [extraction.constraints[sources[row]] if sources[row] >= 0 else terms.get(row) for row in rows]


def certificate_weights(extraction: Extraction, certificate: Duals) -> dict[Any, float]:
    """How much each constraint weighs in a proof of infeasibility, whatever number it was multiplied by."""
    problem = extraction.problem
    equal = [extraction.constraints[at] if at >= 0 else None for at in extraction.equalities.source]
    unequal = inequality_owners(extraction, range(len(problem.inequalities)))
    weights: dict[Any, float] = {}
    for owners, rows, multipliers in (
        (equal, problem.equalities, certificate.equalities),
        (unequal, problem.inequalities, certificate.inequalities),
    ):
        sizes = np.abs(multipliers) * (abs(rows.matrix).sum(axis=1) + np.abs(rows.constant))
        for owner, size in zip(owners, sizes.tolist(), strict=True):
            if owner is not None:
                weights[owner] = weights.get(owner, 0.0) + size
    least = NEGLIGIBLE * max(weights.values(), default=0.0)
    return {owner: weight for owner, weight in weights.items() if weight > least}
