"""Where a batch's cones leave a gap, solve the terms that matter as ordinary ones."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.batch import Batch
from pyomo_odr.core.certify.feasibility import TOLERANCE
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.methods.batched import members_in, rows_without_members
from pyomo_odr.core.methods.loop import Method, Step, search, stop_at_limit
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.term import Term


class Unbatched(Method):
    """Each iteration solves a relaxation, which leaves out the constraints that the batch finds slack."""

    name = "unbatched"

    def cost(self, problem: Problem, run: Run) -> float:
        return math.inf if problem.batch is None or problem.integer.any() else 0.007 * len(problem.batch)

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        problem, run, batch = ledger.problem, ledger.run, ledger.problem.batch
        assert batch is not None
        rows = rows_without_members(problem)
        rows |= True if ledger.point is None else problem.inequalities(ledger.point) < 1e-3
        while True:
            members = members_in(problem, rows)
            nested = run.nested(rel_gap=0.9 * run.options.rel_gap)
            outcome = search(_relaxation(problem, batch, rows, members), nested)
            run.failure = nested.failure or run.failure
            _offer_bound(ledger, outcome, rows)
            broken = np.zeros_like(rows)
            if outcome.point is not None:
                point = outcome.point[: problem.size].copy()
                values = batch.upper_values(point)
                values[members] = np.minimum(values[members], point[batch.columns[members]])
                point[batch.columns] = values
                witnesses = [found.witness for found in outcome.terms[: len(problem.terms)]]
                ledger.offer_valued(point, [*witnesses, None])
                broken = ~rows & (problem.inequalities(point) < -TOLERANCE / 10)
            elif outcome.upper == -math.inf:
                broken = ~rows
                if rows.all():
                    ledger.offer_ray()
            stop_at_limit(outcome)
            yield Step()
            if not broken.any():
                return
            rows |= broken


def _offer_bound(ledger: Ledger, outcome: Outcome, rows: Mask) -> None:
    duals = outcome.duals
    if duals is not None:
        inequalities = np.zeros(len(rows))
        inequalities[rows] = duals.inequalities
        costs = None if duals.reduced_costs is None else duals.reduced_costs[: ledger.problem.size]
        duals = replace(duals, inequalities=inequalities, reduced_costs=costs)
    ledger.offer_bound(outcome.lower, duals)


def _relaxation(problem: Problem, batch: Batch, rows: Mask, members: Indices) -> Problem:
    """With a further variable for each CVaR's threshold, and the other members' columns held at 0."""
    tailed = batch.tails[members] < 1
    wide = replace(problem, batch=batch[members], inequalities=problem.inequalities[np.flatnonzero(rows)])
    wide = wide.widened(int(tailed.sum()))
    unused = np.delete(batch.columns, members)
    wide.lower[unused] = wide.upper[unused] = 0.0
    assert wide.batch is not None
    terms = _as_terms(wide.batch, problem.size - 1 + np.cumsum(tailed))
    return replace(wide, batch=None, terms=(*wide.terms, *terms))


def _as_terms(batch: Batch, thresholds: Indices) -> Iterator[Term]:
    """A batch's levels are taken at the mean, so each set is moved to have a mean of 0."""
    sets = [
        MomentAmbiguity(replace(each, mean=0 * each.mean, limits=each.limits - each.rows @ each.mean))
        for each in batch.entries.sets
    ]
    starts = np.cumsum([0, *(each.size for each in sets)])
    for index, at in enumerate(batch.set_of):
        levels, multiples = batch.pieces(index)
        own = np.flatnonzero(batch.owner == index)
        directions = batch.directions[own][:, starts[at] : starts[at + 1]]
        spreading = sp.csr_array(sp.kron(multiples[:, None], directions.T))
        slopes = batch.slopes[own].combined(spreading)
        term = Term("a term", sets[at], Maximum(levels, slopes), int(batch.columns[index]))
        tail = float(batch.tails[index])
        yield replace(term, threshold=int(thresholds[index]), tail=tail) if tail < 1 else term
