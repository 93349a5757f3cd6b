"""Many small terms in one cone program. Constraints and support rows join it only once they are broken."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.feasibility import TOLERANCE, backed_off
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.cones import ConeForm, WorstCases
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.methods.evidence import Solved, offer
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run

_FEWEST_JOINING = 40  # constraints in a round
_FEWEST_FOREIGN = 4  # support rows in a round, of entries that a term does not use
_NEAR_MISS = 1e-5
_LOPSIDED = 10.0  # a boost that is worth another solve


class Batched(Method):
    name = "batched"

    def cost(self, problem: Problem, run: Run) -> float:
        return math.inf if problem.batch is None or problem.integer.any() else 0.0

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        problem, working = ledger.problem, _WorkingSet(ledger.problem)
        tolerance, retries = 1e-8, 4
        while retries:
            solved = working.solve(problem, ledger.run, tolerance)
            grew = working.grow(solved)
            if grew and not ledger.run.is_limited:
                continue
            fits = solved.duals is None or solved.adversaries[-1].fit_support
            candidate = offer(ledger, replace(solved, relaxes=solved.relaxes and fits and not grew))
            yield Step(min(2, working.batch.directions.shape[1]))
            if candidate is None:
                if grew:
                    continue
                return
            slacks = ledger.problem.inequalities(candidate.point)
            inside = backed_off(ledger.problem, slacks)
            if grew:
                problem = inside if slacks.min(initial=0) > -_NEAR_MISS else problem
            elif not working.rebalance():
                if not fits and inside is ledger.problem:
                    return
                # Margins and digits take turns, since rows that just fit leave no room for a margin.
                if problem is not ledger.problem or inside is problem:
                    inside, tolerance = ledger.problem, max(tolerance / 1000, 1e-12)
                problem, retries = inside, retries - 1


def rows_without_members(problem: Problem) -> Mask:
    assert problem.batch is not None
    return np.diff(problem.inequalities.matrix[:, problem.batch.columns].indptr) == 0


def members_in(problem: Problem, rows: Mask) -> Indices:
    """The batch's terms that stand in the objective, or in one of these inequalities."""
    assert problem.batch is not None
    used = (abs(problem.inequalities.matrix).T @ rows > 0) | (problem.cost > 0)
    return np.flatnonzero(used[problem.batch.columns])


class _WorkingSet:
    """The inequalities in the program, and the pairs of a term and a support row that have multipliers."""

    def __init__(self, problem: Problem) -> None:
        assert problem.batch is not None
        self.problem, self.batch = problem, problem.batch
        decisions = problem.size - len(self.batch)
        self.rows = rows_without_members(problem)
        self.rows |= (~self.rows).sum() <= 2 * max(decisions, _FEWEST_JOINING)  # else most are slack
        self.joining = max(2 * decisions, _FEWEST_JOINING)
        self.pairs: Indices = np.zeros(0, np.intp)  # term · support rows + row
        self.members: Indices = np.zeros(0, np.intp)
        self.boost, self.rebalances = np.zeros(len(self.batch)), 3
        self.last: tuple[ConeForm, Array] | None = None

    def solve(self, problem: Problem, run: Run, tolerance: float) -> Solved:
        rows, batch = np.flatnonzero(self.rows), self.batch
        self.members = members = members_in(problem, self.rows)
        builder = Builder()
        model = add_feasible_set(builder, replace(problem, inequalities=problem.inequalities[rows]))
        forms = [term.write(builder, model.columns) for term in problem.terms]
        term, row = np.divmod(self.pairs, max(len(batch.entries.support), 1))
        pairs = np.searchsorted(members, term), row
        cones = ConeForm(builder, batch[members], model.columns, *pairs, self.boost[members])
        solution = run.solve(builder.build(), tolerance)
        self.last = None if solution.x is None or solution.dual is None else (cones, solution.x)
        solved = Solved.read(solution, model, forms)
        if solved.duals is None or solution.dual is None:
            return solved
        inequalities = np.zeros(len(self.rows))
        inequalities[rows] = solved.duals.inequalities
        witness = None if solution.x is None else replace(cones.witness(solution.x), term=term)
        return replace(
            solved,
            witnesses=(*solved.witnesses, witness),
            adversaries=(*solved.adversaries, cones.worst_cases(solution.dual)),
            duals=replace(solved.duals, inequalities=inequalities),
        )

    def grow(self, solved: Solved) -> bool:
        """Take in what the solution breaks. Return whether there was any."""
        if solved.duals is None:  # unbounded, or failed
            grew, self.rows = not self.rows.all(), np.ones_like(self.rows)
            return grew
        grew = self._add_support_rows(solved.adversaries[-1])
        return (solved.point is not None and self._add_rows(solved.point)) or grew

    def rebalance(self) -> bool:
        """Fit the cones to the last solution, if it left them lopsided. Return whether it did."""
        if self.last is None or not self.rebalances:
            return False
        boost = self.last[0].boost(self.last[1])
        if np.abs(np.arcsinh(boost) - np.arcsinh(self.boost[self.members])).max(initial=0) < np.log(
            _LOPSIDED
        ):
            return False
        self.boost[self.members], self.rebalances = boost, self.rebalances - 1
        return True

    def _add_rows(self, point: Array) -> bool:
        left_out = np.flatnonzero(~self.rows)
        if not len(left_out):
            return False
        point = point.copy()
        point[self.batch.columns] = self.batch.upper_values(point)
        slacks = self.problem.inequalities(point)[left_out]
        if slacks.min() >= -TOLERANCE / 10:
            return False
        self.rows[left_out[np.argsort(slacks)[: self.joining]]] = True
        self.joining += self.joining // 2
        return True

    def _add_support_rows(self, worst: WorstCases) -> bool:
        """Rows that an atom nearly reaches join with those that it crosses: each round costs a solve.

        The rows of a term's own entries come first, since they usually bring its atoms within the others.
        """
        (term, row, share), support = worst.overshoots, self.batch.entries.support
        term = self.members[term]
        pairs = term * len(support) + row
        new = ~np.isin(pairs, self.pairs)
        broken = new & (share > 1 + 1e-7)
        if not broken.any():
            return False
        used = self.batch.by_owner(np.ones(len(self.batch.owner))) @ abs(self.batch.directions)
        own = (used @ abs(support.matrix).T)[term, row] > 0
        foreign = np.flatnonzero(new & np.isin(term, np.setdiff1d(term[broken], term[broken & own])))
        foreign = foreign[np.lexsort((-share[foreign], term[foreign]))]
        rank = np.arange(len(foreign)) - np.searchsorted(term[foreign], term[foreign])
        so_far = np.bincount(self.pairs // len(support), minlength=len(self.batch))
        foreign = foreign[rank < np.maximum(so_far, _FEWEST_FOREIGN)[term[foreign]]]
        joining = np.append(pairs[own & np.isin(term, term[broken])], pairs[foreign])
        self.pairs = np.union1d(self.pairs, joining)
        return True
