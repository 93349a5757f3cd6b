"""Where ξ moves only the costs, the exact form around samples gives the worst distribution at once."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.losses.sampled import SampledPlans
from pyomo_odr.core.methods.recourse.proposals import Proposal, Reader
from pyomo_odr.core.outcome import Distribution


class Transport(Proposal):
    balanced, most_rounds = True, 1

    def advance(self, point: Array, last: Distribution | None) -> Distribution | None:
        return None

    def write(self, builder: Builder, columns: Indices, point: Array) -> Reader:
        pricer, form = self.pricer, self.term.write(builder, columns)
        assert isinstance(form, SampledPlans)

        def read(x: Array, dual: Array) -> Distribution | None:
            weights, outcomes = form.worst(builder, dual)
            outer = np.arange(len(weights)) % len(pricer.outer)
            proposed = Distribution(weights, pricer.stage.outcomes(outcomes), outer)
            found = self.term.ambiguity.project(proposed, self.term.tail)
            if found is None:
                return None
            # The prices depend on the costs, so they must be those of the atoms as they now stand.
            pieces, costs = pricer.at(x[columns], pricer.stage.standard(found.atoms), outer)
            return (
                Distribution(found.weights, found.atoms, outer, pieces.prices)
                if (costs > -np.inf).all()
                else None
            )

        return read
