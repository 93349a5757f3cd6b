"""The exact worst case of a term at the variables' current values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.terms import read_alone
from pyomo_odr.components.term import TermData, implements
from pyomo_odr.components.worst_case import WorstCase
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.worst_case import bounded_worst_case, worst_case
from pyomo_odr.errors import InputError


@implements("worst_case")
def evaluate(term: TermData, options: Options | None = None) -> WorstCase:
    arrays, reader = read_alone(term)
    point = _current_point(term, reader.symbols)
    limit = None
    if term in reader.losses:
        outcome = bounded_worst_case(arrays, point, options)
        value, limit, distribution = outcome.lower, outcome.upper, outcome.terms[0].distribution
    else:
        value, distribution = worst_case(arrays, point, options)
    return WorstCase(
        value=float(term._sign * value),
        weights=distribution.weights,
        atoms=distribution.atoms,
        labels=tuple(reader.set_of[term].xi),
        mean=arrays.ambiguity.mean.copy(),
        deviation=arrays.ambiguity.deviation.copy(),
        limit=None if limit is None else float(term._sign * limit),
    )


def best_rule(term: TermData) -> Any:
    """The decision rule of a term with more than two stages, at the first stage's current values."""
    arrays, reader = read_alone(term)
    outcome = bounded_worst_case(arrays, _current_point(term, reader.symbols))
    if outcome.terms[0].rule is None:
        raise InputError(
            f"{term._title}: no decision rule meets its constraints at the first stage's current values. "
            "Solve the model again."
        )
    return outcome.terms[0].rule


def _current_point(term: TermData, symbols: Symbols) -> Array:
    def current(variable: VarData) -> float:
        if variable.value is None or not math.isfinite(variable.value):
            raise InputError(
                f"{term._title}: worst_case() needs a finite value for '{variable.name}', which holds "
                f"{variable.value}. Solve the model, or set the value."
            )
        return variable.value

    point = np.array([0.0 if variable is None else current(variable) for variable in symbols.variables])
    for column, epigraph in symbols.epigraphs.items():
        for variable in identify_variables(epigraph.node):
            current(variable)
        point[column] = epigraph.sign * epigraph.node()
    return point
