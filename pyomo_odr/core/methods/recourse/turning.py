"""For many entries on a moment set: equally likely atoms, turned towards the slopes that they cause."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.losses.second_stage import StandardForm
from pyomo_odr.core.losses.separate import is_sum_of_maxima
from pyomo_odr.core.losses.whitening import Whitening
from pyomo_odr.core.methods.recourse.majorant import best_atoms
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.methods.recourse.proposals import SECONDS_A_ROUND, Proposal
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.sets.moments.data import Moments

_ATOMS_EACH = 4  # for each whitened coordinate; more where that is cheap
_CHEAP_ENTRIES, _MOST_ENTRIES = 1e6, 8e6  # atoms times entries, or times rows


class Turning(Proposal):
    def __init__(self, pricer: Pricer, moments: Moments, whitening: Whitening) -> None:
        super().__init__(pricer)
        self.moments, self.whitening, width = moments, whitening, whitening.width
        longest = max(len(whitening.factor), len(pricer.stage.form.equality), len(pricer.rows.row) / 4)
        self.has_maxima = is_sum_of_maxima(pricer.stage)
        wanted = max(_ATOMS_EACH * width, _CHEAP_ENTRIES / longest * self.has_maxima)
        self.count = max(int(min(wanted, _MOST_ENTRIES / longest, SECONDS_A_ROUND / pricer.seconds_each)), 8)
        self.most_rounds = 8

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        pricer, whitening, moments = self.pricer, self.whitening, self.moments
        if last is None:
            atoms = moments.gamma2**0.5 * self.random.normal(size=(self.count, whitening.width))
            outcomes, shifts = atoms @ whitening.factor.T, None
            if self.has_maxima and pricer.mean_prices is not None:
                form = pricer.stage.form
                shifts = _matching_shifts(form, form.needs.values(point, outcomes), pricer.mean_prices)
            pieces, weights = self.first_pieces(point, outcomes, shifts)
        else:
            pieces, weights = Pieces(last.piece_of_atom, last.prices), last.weights
        slopes = pricer.slopes(pieces, point) @ whitening.factor
        multipliers, fits = np.zeros((len(weights), len(whitening.slack))), 10 if whitening.width < 300 else 2
        atoms = best_atoms(weights, slopes, moments, whitening, multipliers, fits)[1]
        return pricer.distribution(weights, atoms @ whitening.factor.T, pieces)


def _matching_shifts(form: StandardForm, needs: Array, mean_prices: Array) -> Array:
    """What to add to the needs so that each argument of a maximum wins as often as the prices say.

    With the prices of the upper bound, that bound's decision is then the best one for these pieces too.
    """
    by_variable, shifts = sp.csc_array(form.matrix), np.zeros(len(form.equality))
    lengths, count = np.diff(by_variable.indptr), len(needs)
    for length in np.unique(lengths[lengths > 1]):
        own = by_variable.indptr[:-1][lengths == length] + np.arange(length)[:, None]
        rows, rates = by_variable.indices[own], by_variable.data[own]
        shares = np.maximum(mean_prices[rows] * rates, 1e-300)
        losers = np.clip(np.round(count * (1 - shares / shares.sum(axis=0))), 1, count - 1).astype(np.intp)
        floors = needs.T[rows] / rates[..., None]
        for argument in [0] if length == 2 else list(range(length)) * 4:
            leads = np.sort(floors[argument] - np.delete(floors, argument, axis=0).max(axis=0), axis=1)
            level = np.take_along_axis(leads, losers[argument][:, None] - [0, 1], axis=1).mean(axis=1)
            floors[argument] -= level[:, None]
            shifts[rows[argument]] -= level * rates[argument]
    return shifts
