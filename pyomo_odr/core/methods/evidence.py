"""Hand the solution of a conic program to the ledger."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, ConicSolution, Status
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.certify.ledger import Candidate, Ledger
from pyomo_odr.core.forms.feasible_set import FeasibleSet, add_feasible_set
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.term import Written


@dataclass(frozen=True, eq=False)
class Solved:
    """A program's answer in the problem's terms. If it is infeasible, the duals are its certificate."""

    status: Status
    point: Array | None = None
    witnesses: tuple[Any, ...] = ()
    adversaries: tuple[Any, ...] = ()
    duals: Duals | None = None
    relaxes: bool = True  # whether the program is the problem, or a relaxation of it

    @classmethod
    def read(cls, solution: ConicSolution, model: FeasibleSet, forms: Sequence[Written]) -> Solved:
        if solution.dual is None:
            return cls(solution.status)
        x = np.zeros(model.builder.width) if solution.x is None else solution.x
        return cls(
            solution.status,
            None if solution.x is None else x[model.columns],
            tuple(form.witness(x) for form in forms),
            tuple(form.adversary(x, solution.dual) for form in forms),
            model.duals(solution.dual),
            all(form.exact for form in forms),
        )


def offer(ledger: Ledger, solved: Solved, quick: bool = False) -> Candidate | None:
    """Offer its point and its multipliers. Return the point, valued."""
    if solved.duals is None:
        return None
    if solved.point is None:
        ledger.offer_certificate(solved.duals, solved.adversaries)
        return None
    optimal = solved.status is Status.OPTIMAL and solved.relaxes
    proven = ledger.offer_dual(solved.point, solved.duals, solved.adversaries, optimal)
    candidate = ledger.offer_point(solved.point, solved.witnesses, quick)
    # Moving the adversaries into their sets may have left the multipliers unsuited to them.
    promised = ledger.problem.objective(solved.point)
    if (
        ledger.problem.terms
        and not ledger.closed
        and max(proven, ledger.lower) < promised - ledger.run.allowed_gap(promised) / 2
    ):
        bound_by_cuts(ledger, solved.adversaries)
    return candidate


def bound_by_cuts(ledger: Ledger, adversaries: Sequence[Any]) -> None:
    """Solve the problem with each term replaced by its cut, and by its pieces at the mean."""
    problem, cuts = ledger.problem, ledger.cuts(adversaries)[1]
    if cuts is None:
        return
    builder = Builder()
    model, rows = add_feasible_set(builder, problem), []
    for term, (slope, constant) in zip(problem.terms, cuts, strict=False):
        below = Affine(sp.csr_array(slope[None]), np.array([constant]))
        below = Affine.stack(below, term.standardised[0]) if term.loss.complete else below
        rows.append(builder.constrain(Cone.NONNEGATIVE, below.scaled(-1.0), model.columns))
        builder.put(rows[-1], model.columns[term.column])
    if problem.batch is not None:
        own = builder.constrain(Cone.NONNEGATIVE, cuts[-1].scaled(-1.0), model.columns)
        builder.put(own, model.columns[problem.batch.columns])
    program, run = builder.build(), ledger.run
    # Where variables can go far, the multipliers' last digits are worth the gap.
    for tolerance in 1e-8, 1e-12:
        solution = run.solve(program, tolerance, retry=tolerance == 1e-8)
        if solution.x is None or solution.dual is None:
            return
        mixtures = [builder.dual(solution.dual, own) for own in rows]
        point, duals = solution.x[model.columns], model.duals(solution.dual)
        ledger.offer_dual(point, duals, adversaries, solution.status is Status.OPTIMAL, mixtures)
        if ledger.closed or not run.closed(solution.objective, ledger.upper):
            return
