"""Where ξ moves only the second stage's costs, each piece can choose its own plan in advance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.losses.rules import bound_by_sum
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.uncertain_rows import constants
from pyomo_odr.core.losses.witness import ThroughMaxima
from pyomo_odr.core.term import Term


def has_plans(stage: Stage) -> bool:
    """Whether ξ stands in no row that holds a variable."""
    return stage.sees is None and not np.diff(stage.form.matrix.indptr)[stage.form.needs.row].any()


def planned(builder: Builder, stage: Stage) -> Maximum:
    """Add the plans and their rows to a builder whose first variables are v, and return the loss in them."""
    count = len(stage.pieces)
    plans = builder.variables(count if stage.cost_slopes.nnz else 1, len(stage.form.cost))
    width = builder.width
    for plan in plans:
        add_robust_rows(
            builder, stage.rows_at(plan, width), np.arange(width), stage.region, stage.form.equality
        )
    plans = np.broadcast_to(plans, (count, plans.shape[1]))
    return stage.maximum(stage.with_costs(stage.pieces.widened(builder.width), stage.multiples, plans))


@dataclass(frozen=True, eq=False)
class Plans(ThroughMaxima):
    exact: bool = False


def add_plans(builder: Builder, term: Term, columns: Indices, stage: Stage, semidefinite: bool) -> Plans:
    own = Builder()
    own.variables(len(columns))
    value, loss = int(own.variables(1)[0]), planned(own, stage)
    checked, level, maxima = OwnRows.joined(own, builder, columns), loss.levels, []
    if len(level) > 1 or term.tail or loss.slopes.matrix.nnz or loss.slopes.constant.any():
        inner = Term(term.name, term.ambiguity, loss, value, term.threshold, term.tail)
        level, maxima = (
            constants(np.zeros(1), own.width),
            [(inner, inner.write(builder, checked.columns, semidefinite))],
        )
    bound_by_sum(builder, term, checked.columns, level, [inner.column for inner, _ in maxima])
    exact = are_plans_exact(stage, term) and all(written.exact for _, written in maxima)
    return Plans(term, checked, stage.largest_price(term), level, maxima, exact)


def are_plans_exact(stage: Stage, term: Term) -> bool:
    """Around samples, each sample would need plans of its own."""
    return not stage.cost_slopes.nnz or term.ambiguity.samples is None
