"""Many small terms in one cone program. Constraints and support rows join it only once they are broken."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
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


class Batched(Method):
    name = "batched"

    def cost(self, problem: Problem, run: Run) -> float:
        return math.inf if problem.batch is None or problem.integer.any() else 0.0

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        problem, working = ledger.problem, _WorkingSet(ledger.problem)
        tolerance, retries = 1e-8, 3
        while retries:
            solved = working.solve(problem, ledger.run, tolerance)
            grew = working.grow(solved)
            if grew and not ledger.run.is_limited:
                continue
            candidate = offer(ledger, replace(solved, relaxes=solved.relaxes and not grew))
            yield Step(min(2, working.batch.directions.shape[1]))
            if grew:
                continue
            if candidate is None:
                return
            inside = backed_off(problem, ledger.problem.inequalities(candidate.point))
            problem, tolerance, retries = inside, tolerance / (100 if inside is problem else 1), retries - 1


class _WorkingSet:
    """The inequalities in the program, and the pairs of a term and a support row that have multipliers."""

    def __init__(self, problem: Problem) -> None:
        assert problem.batch is not None
        self.problem, self.batch = problem, problem.batch
        self.held = abs(problem.inequalities.matrix[:, self.batch.columns])  # the terms in each inequality
        decisions = problem.size - len(self.batch)
        self.rows = np.diff(self.held.indptr) == 0
        self.rows |= (~self.rows).sum() <= 2 * max(decisions, _FEWEST_JOINING)  # else most are slack
        self.joining = max(2 * decisions, _FEWEST_JOINING)
        self.pairs: Indices = np.zeros(0, np.intp)  # term · support rows + row
        self.members: Indices = np.zeros(0, np.intp)

    def solve(self, problem: Problem, run: Run, tolerance: float) -> Solved:
        rows, batch = np.flatnonzero(self.rows), self.batch
        self.members = members = np.flatnonzero(
            (self.held.T @ self.rows > 0) | (problem.cost[batch.columns] > 0)
        )
        builder = Builder()
        model = add_feasible_set(builder, replace(problem, inequalities=problem.inequalities[rows]))
        forms = [term.write(builder, model.columns) for term in problem.terms]
        term, row = np.divmod(self.pairs, max(len(batch.entries.support), 1))
        cones = ConeForm(builder, batch[members], model.columns, np.searchsorted(members, term), row)
        solution = run.solve(builder.build(), tolerance)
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
        """Rows that an atom nearly reaches join with those that it crosses: each round costs a solve."""
        term, row, share = worst.overshoots
        pairs = self.members[term] * len(self.batch.entries.support) + row
        broken = term[(share > 1 + 1e-7) & ~np.isin(pairs, self.pairs)]
        self.pairs = np.union1d(self.pairs, pairs[np.isin(term, broken)])
        return bool(len(broken))
