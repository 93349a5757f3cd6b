"""Where a loss and its set both split by entry, couple the entries' worst cases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.by_entry import EntryLoss
from pyomo_odr.core.losses.rules import bound_by_sum
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.methods.recourse.proposals import Proposal, Reader
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.term import Term


class Marginals(Proposal):
    balanced, most_rounds = True, 1

    def __init__(self, pricer: Pricer, losses: Sequence[EntryLoss]) -> None:
        super().__init__(pricer)
        self.losses = losses

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        return None

    def write(self, builder: Builder, columns: Indices, point: Array) -> Reader:
        term, stage, first, forms = self.term, self.pricer.stage, len(columns), []
        columns = np.r_[columns, builder.variables(len(self.losses))]
        for column, loss in enumerate(self.losses, first):
            self.pricer.run.check_time()
            inner = Term(term.name, term.ambiguity, stage.maximum(loss.pieces), column)
            forms.append(inner.write(builder, columns))
        bound_by_sum(builder, term, columns, stage.pieces.levels, list(range(first, len(columns))))

        def read(x: Array, dual: Array) -> Distribution | None:
            found = [term.ambiguity.project(form.adversary(x, dual), None) for form in forms]
            members = [each for each in found if each is not None]
            return self._coupled(members) if len(members) == len(found) else None

        return read

    def _coupled(self, marginals: Sequence[Distribution]) -> Distribution | None:
        """One uniform draw picks the atom of every entry."""
        stage = self.pricer.stage
        ends = [np.cumsum(each.weights)[:-1] for each in marginals]
        edges = np.unique(np.clip(np.concatenate([[0, 1], *ends]), 0, 1))
        weights = np.diff(edges)
        outcomes = np.zeros((len(weights), stage.pieces.size))
        prices = np.zeros((len(weights), len(stage.form.equality)))
        for loss, marginal, own in zip(self.losses, marginals, ends, strict=True):
            atom = np.searchsorted(own, edges[:-1], "right")
            outcomes[:, loss.entry] = stage.standard(marginal.atoms)[atom, loss.entry]
            prices[:, loss.rows] = loss.prices[marginal.piece_of_atom[atom]]
        pieces = Pieces(np.zeros(len(weights), np.intp), prices[:, stage.priced])
        return self.pricer.distribution(weights, outcomes, pieces)
