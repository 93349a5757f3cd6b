"""A sum of maxima is at most the sum of their separate worst cases."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.rules import bound_by_sum
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.stage_solver import maximum_parts
from pyomo_odr.core.losses.uncertain_rows import constants
from pyomo_odr.core.losses.witness import ThroughMaxima
from pyomo_odr.core.term import Term


def is_sum_of_maxima(stage: Stage) -> bool:
    plain = len(stage.pieces) == 1 and stage.sees is None and not stage.cost_slopes.nnz
    return plain and bool(maximum_parts(stage.form).all())


def add_separate(
    builder: Builder, term: Term, columns: Indices, stage: Stage, semidefinite: bool
) -> ThroughMaxima:
    """One term a maximum. CVaR is subadditive, so this holds for it too."""
    form, count, own = stage.form, len(stage.form.cost), Builder()
    own.variables(len(columns))
    values, thresholds = own.variables(count + 1), own.variables(count + 1 if term.tail else 0)
    checked, width = OwnRows.joined(own, builder, columns), own.width
    by_variable, needs = sp.csc_array(form.matrix), form.needs.widened(width)
    losses = [stage.pieces.widened(width)]
    for variable in range(count):
        own_rows = slice(*by_variable.indptr[variable : variable + 2])
        rates = stage.multiples[0] * form.cost[variable] / by_variable.data[own_rows]
        losses.append(needs[by_variable.indices[own_rows]].scaled(rates))
    maxima = []
    for index, pieces in enumerate(losses):
        threshold = int(thresholds[index]) if term.tail else None
        inner = Term(
            term.name, term.ambiguity, stage.maximum(pieces), int(values[index]), threshold, term.tail
        )
        maxima.append((inner, inner.write(builder, checked.columns, semidefinite)))
    level = constants(np.zeros(1), width)
    bound_by_sum(builder, term, checked.columns, level, list(values))
    return ThroughMaxima(term, checked, 0.0, level, maxima)
