"""First bounds for the iterative methods, so that a limit finds a point and both bounds."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods.evidence import bound_by_cuts, offer
from pyomo_odr.core.methods.loop import Step
from pyomo_odr.core.methods.relaxation import Relaxation
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.sets.moments.data import Adversary
from pyomo_odr.core.subspaces import leading_basis, unit_columns


def first_bounds(ledger: Ledger, relaxation: Relaxation, quick: bool) -> Step:
    """One cheap solve, and the answer of the last solve."""
    bases = _first_bases(ledger.problem, quick)
    offer(ledger, relaxation.solve_once(bases), quick)
    _offer_previous(ledger)
    return Step(max(basis.shape[1] for basis in bases))


def _first_bases(problem: Problem, quick: bool) -> list[Array]:
    """The last solve's directions, or else those of slopes that no variable moves. Often there are none.

    A `quick` basis keeps the lower SDP cheaper than the interior-point method, which will do the rest.
    """
    bases = []
    for term in problem.terms:
        covariance = term.moments.covariance
        if term.basis is not None and len(term.basis) == covariance.width:
            bases.append(term.basis)
        elif term.slopes.matrix.nnz:
            bases.append(np.zeros((covariance.width, 0)))
        else:
            slopes = covariance.project(term.slopes_at(np.zeros(problem.size)))
            bases.append(leading_basis(unit_columns(slopes)))
        if quick and (term.slopes.matrix.nnz or term.pieces > 6):
            bases[-1] = bases[-1][:, : max(12 // term.pieces, 1)]
    return bases


def _offer_previous(ledger: Ledger) -> None:
    """A small change of the data leaves the last answer nearly right."""
    problem = ledger.problem
    if problem.start is None or len(problem.start) != problem.size or ledger.closed:
        return
    witnesses, adversaries = [], []
    for term in problem.terms:
        witness = None if term.previous is None else term.previous.witness
        witnesses.append(None if witness is None else witness / term.unit)
        last = None if term.previous is None else term.previous.distribution
        if last is not None and last.atoms.shape == (term.pieces, term.moments.size):
            displacements = (last.atoms - term.moments.mean).T * last.weights
            adversaries.append(Adversary(last.weights, term.moments.covariance.whiten(displacements)))
    ledger.offer_point(problem.start, witnesses)
    if not ledger.closed and len(adversaries) == len(problem.terms):
        bound_by_cuts(ledger, adversaries)
