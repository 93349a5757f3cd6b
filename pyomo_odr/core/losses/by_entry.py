"""A sum of maxima that each hold one entry, on a set that limits each entry alone.

Its worst expectation is the sum of the entries' own, and any coupling of their worst cases attains it.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, entries_of, selection
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, constants
from pyomo_odr.core.term import Term

_MOST_PIECES = 256  # of one entry


@dataclass(frozen=True, eq=False)
class EntryLoss:
    """All of the loss that moves with one entry. Each piece has a line of prices for the stage's `rows`."""

    entry: int
    pieces: UncertainRows
    rows: Indices
    prices: Array


def by_entry(term: Term, stage: Stage) -> list[EntryLoss] | None:
    """The stage must be a sum of maxima. With the level of its one piece, these add up to the loss."""
    form, matrix = stage.form, sp.csc_array(stage.form.matrix)
    variable, entry, _ = entries_of(abs(matrix).T @ form.needs.pattern)
    if term.tail is not None or not term.ambiguity.limits_marginals_only:
        return None
    if not np.array_equal(variable, np.arange(len(form.cost))):
        return None
    linear = stage.pieces.slopes, stage.pieces.entry
    slopes = UncertainRows(
        constants(np.zeros(stage.pieces.size), stage.pieces.width), *linear, linear[1], stage.pieces.size
    )
    parts, losses = UncertainRows.stack(slopes, form.needs), []
    for each in stage.entries.tolist():
        choices = [range(*matrix.indptr[own : own + 2]) for own in np.flatnonzero(entry == each)]
        if math.prod(map(len, choices)) > _MOST_PIECES:
            return None
        held = np.array([at for choice in choices for at in choice], np.intp)
        rates = form.cost[np.searchsorted(matrix.indptr, held, "right") - 1] / matrix.data[held]
        prices = np.array([np.isin(held, chosen) * rates for chosen in itertools.product(*choices)])
        rows = matrix.indices[held]
        weights = sp.csr_array(np.c_[np.ones(len(prices)), stage.multiples[0] * prices])
        pieces = parts.combined(weights @ selection(np.r_[each, len(slopes) + rows], len(parts)).matrix)
        losses.append(EntryLoss(each, pieces, rows, prices))
    return losses
