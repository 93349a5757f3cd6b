"""The exact worst case of a term at the variables' current values."""

from __future__ import annotations

from typing import Any

from pyomo_odr.bridge.originals import require_current_objective
from pyomo_odr.bridge.reading import read_term
from pyomo_odr.components.term import TermData, implements
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.worst_case import bounded_worst_case, worst_case
from pyomo_odr.errors import InputError


@implements("worst_case")
def evaluate(term: TermData, options: Options | None = None) -> WorstCase:
    require_current_objective(term)
    reading = read_term(term)
    arrays, point = reading.arrays, reading.point()
    limit = None
    if term in reading.reader.losses:
        outcome = bounded_worst_case(arrays, point, options)
        value, limit, distribution = outcome.lower, outcome.upper, outcome.terms[0].distribution
    else:
        value, distribution = worst_case(arrays, point, options)
    assert distribution is not None
    return WorstCase(
        value=float(term._sign * value),
        weights=distribution.weights,
        atoms=distribution.atoms,
        labels=tuple(reading.ambiguity.xi),
        mean=arrays.ambiguity.mean.copy(),
        deviation=arrays.ambiguity.deviation.copy(),
        limit=None if limit is None else float(term._sign * limit),
    )


def best_rule(term: TermData) -> Any:
    """The decision rule of a term with more than two stages, at the first stage's current values."""
    reading = read_term(term)
    outcome = bounded_worst_case(reading.arrays, reading.point())
    if outcome.terms[0].rule is None:
        raise InputError(
            f"{term._title}: no decision rule meets its constraints at the first stage's current values. "
            "Solve the model again."
        )
    return outcome.terms[0].rule
