"""For many entries on a moment set: equally likely atoms, turned towards the slopes that they cause."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.losses.whitening import Whitening
from pyomo_odr.core.methods.recourse.majorant import best_atoms
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.methods.recourse.proposals import SECONDS_A_ROUND, Proposal
from pyomo_odr.core.outcome import Distribution

_ATOMS_EACH = 4  # for each whitened coordinate; more where that is cheap
_CHEAP_ENTRIES, _MOST_ENTRIES = 400_000, 8e6  # atoms times entries, or times rows


class Turning(Proposal):
    def __init__(self, pricer: Pricer, whitening: Whitening) -> None:
        super().__init__(pricer)
        self.whitening, width = whitening, whitening.width
        longest = max(len(whitening.factor), len(pricer.stage.form.equality), len(pricer.rows.row) / 4)
        wanted = max(_ATOMS_EACH * width, _CHEAP_ENTRIES / longest)
        self.count = max(int(min(wanted, _MOST_ENTRIES / longest, SECONDS_A_ROUND / pricer.seconds_each)), 8)

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        pricer, whitening, moments = self.pricer, self.whitening, self.term.moments
        if last is None:
            atoms = moments.gamma2**0.5 * self.random.normal(size=(self.count, whitening.width))
            pieces, weights = self.first_pieces(point, atoms @ whitening.factor.T)
        else:
            pieces, weights = Pieces(last.piece_of_atom, last.prices), last.weights
        slopes = pricer.slopes(pieces, point) @ whitening.factor
        multipliers = np.zeros((len(weights), len(whitening.slack)))
        atoms = best_atoms(
            weights, slopes, moments, whitening, multipliers, 10 if whitening.width < 300 else 2
        )[1]
        return pricer.distribution(weights, atoms @ whitening.factor.T, pieces)
