"""A sum of maxima is at most the sum of their separate worst cases."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.by_entry import by_entry
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.rules import bound_by_sum
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.stage_solver import maximum_parts
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, constants
from pyomo_odr.core.losses.witness import ThroughMaxima
from pyomo_odr.core.term import Term


def is_sum_of_maxima(stage: Stage) -> bool:
    plain = len(stage.pieces) == 1 and stage.sees is None and not stage.cost_slopes.nnz
    return plain and bool(maximum_parts(stage.form).all())


def add_separate(
    builder: Builder, term: Term, columns: Indices, stage: Stage, semidefinite: bool
) -> ThroughMaxima:
    """One term an entry where that is exact, and else one a maximum. CVaR is subadditive too."""
    if (entries := by_entry(term, stage)) is None:
        losses = _maxima(stage)
    else:
        losses = [UncertainRows.certain(stage.pieces.levels, stage.pieces.size)]
        losses += [each.pieces for each in entries]
    own = Builder()
    own.variables(len(columns))
    values, thresholds = own.variables(len(losses)), own.variables(len(losses) if term.tail else 0)
    checked, width = OwnRows.joined(own, builder, columns), own.width
    maxima = []
    for index, pieces in enumerate(losses):
        threshold = int(thresholds[index]) if term.tail else None
        loss = stage.maximum(pieces.widened(width))
        inner = Term(term.name, term.ambiguity, loss, int(values[index]), threshold, term.tail)
        maxima.append((inner, inner.write(builder, checked.columns, semidefinite)))
    level = constants(np.zeros(1), width)
    bound_by_sum(builder, term, checked.columns, level, list(values))
    return ThroughMaxima(term, checked, 0.0, level, maxima)


def _maxima(stage: Stage) -> list[UncertainRows]:
    """The pieces of the affine part, and then of each maximum."""
    form, by_variable, losses = stage.form, sp.csc_array(stage.form.matrix), [stage.pieces]
    for variable in range(len(form.cost)):
        own_rows = slice(*by_variable.indptr[variable : variable + 2])
        rates = stage.multiples[0] * form.cost[variable] / by_variable.data[own_rows]
        losses.append(form.needs[by_variable.indices[own_rows]].scaled(rates))
    return losses
