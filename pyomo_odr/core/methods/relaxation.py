"""The lower SDP of a whole problem at given bases, with support rows that join as they are needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Array, Cones, ProgramSize, Status
from pyomo_odr.core.affine import Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.forms.lower import add_smallest_lower_form, factor_along
from pyomo_odr.core.forms.moment_cones import Layout
from pyomo_odr.core.forms.pieces import activate_violated, pieces_at
from pyomo_odr.core.methods.evidence import Solved
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.data import Adversary


@dataclass(frozen=True, eq=False)
class Proximal:
    """Adds ½ Σ metric·(Z − centre)² to the objective (both m × K), and `margin` to the term's value."""

    metric: Array
    centre: Array
    margin: float = 0.0


class Relaxation:
    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.active: list[Mask] = [np.zeros((t.pieces, len(t.moments.support)), bool) for t in problem.terms]

    def solve(self, bases: Sequence[Array]) -> Solved:
        """Solve until no support row is violated."""
        while True:
            solved = self.solve_once(bases)
            if solved.relaxes:
                return solved

    def _certifies_infeasibility(self, bases: Sequence[Array]) -> bool:
        return all(
            not constrained or active.all() or basis.shape[1] == 0
            for active, constrained, basis in zip(
                self.active, self.problem.constrained_terms, bases, strict=True
            )
        )

    def solve_once(
        self,
        bases: Sequence[Array],
        proximals: Sequence[Proximal] | None = None,
        tolerance: float = 1e-8,
    ) -> Solved:
        """Support rows that its worst case violates join for the next solve.

        Without margins, INFEASIBLE holds for the problem itself.
        """
        terms, builder = self.problem.terms, Builder()
        model = add_feasible_set(builder, self.problem)
        factors = [factor_along(term, basis) for term, basis in zip(terms, bases, strict=True)]
        forms = []
        for index, (term, factor) in enumerate(zip(terms, factors, strict=True)):
            columns = model.columns
            if proximals and proximals[index].margin:
                columns = columns.copy()
                columns[term.column] = builder.variables()
                row = builder.rows(Cone.ZERO, np.array([proximals[index].margin]))
                builder.put(row, [columns[term.column], model.columns[term.column]], [1.0, -1.0])
            forms.append(add_smallest_lower_form(builder, term, columns, factor, self.active[index]))
            if proximals:
                forms[-1].add_proximal(proximals[index].metric, proximals[index].centre)

        program = builder.build()
        solution = self.run.solve(program, tolerance, retry=proximals is None)
        if solution.status is Status.INFEASIBLE and not self._certifies_infeasibility(bases):
            # Without its support a term is overstated, so this proves nothing yet.
            for active, constrained in zip(self.active, self.problem.constrained_terms, strict=True):
                active |= constrained
            return self.solve_once(bases, proximals, tolerance)
        if solution.dual is None or (solution.x is None and proximals):
            return Solved(solution.status)
        x = np.zeros(builder.width) if solution.x is None else solution.x
        point = x[model.columns]
        multipliers = tuple(form.pieces.multipliers(x) for form in forms)
        adversaries, complete = [], True
        for index, (term, form, basis) in enumerate(zip(terms, forms, bases, strict=True)):
            covariance = term.moments.covariance
            weights, reduced = form.pieces.weights(solution.dual), form.shifts(solution.dual)
            displacements = factors[index] @ reduced
            if term.moments.certain:
                shifts = np.zeros((covariance.width, term.pieces))
            elif proximals:
                slopes = pieces_at(term, point, multipliers[index])[1]
                displacements += proximals[index].metric * (slopes - proximals[index].centre)
                shifts = covariance.whiten(displacements)
            else:
                shifts = basis @ reduced
            adversaries.append(Adversary(weights, shifts))
            complete &= not activate_violated(term, self.active[index], weights, displacements)
        found = None if solution.x is None else point
        relaxes = (complete and not proximals) or found is None
        return Solved(
            solution.status, found, multipliers, tuple(adversaries), model.duals(solution.dual), relaxes
        )


def exact_size(problem: Problem) -> ProgramSize:
    """The size of the exact form of the terms on moment sets, with the problem's own rows."""
    rows = problem.equalities.matrix.nnz + problem.inequalities.matrix.nnz
    variables, nonzeros, equalities, orders = problem.size, rows, len(problem.equalities), []
    for term in (term for term in problem.terms if term.suits_odr):
        covariance, support = term.moments.covariance, term.moments.support
        if term.moments.certain:
            continue
        single = not len(support) and term.common_slope is not None
        vectors = 1 if single else term.pieces
        if not single:
            orders += Layout.cheapest(term.pieces, covariance.width).orders(term.pieces, covariance.width)
        equalities += vectors * (covariance.size + covariance.width)
        variables += vectors * (covariance.size + covariance.width + len(support))
        nonzeros += vectors * (covariance.factor.size + support.matrix.nnz) + term.slopes.matrix.nnz
    packed = sum(map(packed_size, orders))
    return ProgramSize(variables + packed, nonzeros + packed, Cones(equalities, variables, (), tuple(orders)))
