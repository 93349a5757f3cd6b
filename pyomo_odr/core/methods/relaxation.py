"""The lower SDP of a whole problem at given bases, with support rows that join as they are needed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.accuracy import safe_bound
from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Array, Cones, ProgramSize, Status
from pyomo_odr.core.affine import Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.certify.ledger import Adversary
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.forms.lower import add_smallest_lower_form
from pyomo_odr.core.forms.moment_cones import Layout
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.runtime.run import Run


@dataclass(frozen=True, eq=False)
class Proximal:
    """Adds ½ Σ metric·(Z − centre)² to the objective (both m × K), and `margin` to the term's value."""

    metric: Array
    centre: Array
    margin: float = 0.0


@dataclass(frozen=True, eq=False)
class Relaxed:
    """`bound` is a lower bound on the problem, or None where this solve proves none."""

    status: Status
    point: Array | None = None
    multipliers: tuple[Array, ...] = ()
    adversaries: tuple[Adversary, ...] = ()
    duals: Duals | None = None
    bound: float | None = None
    complete: bool = True  # no support row that was left out is violated


class Relaxation:
    """A basis of None stands for the whole space, where the relaxation is exact."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        self.active: list[Mask] = [np.zeros((t.pieces, len(t.moments.support)), bool) for t in problem.terms]

    def activate_all(self) -> None:
        for active in self.active:
            active[:] = True

    def solve(self, bases: Sequence[Array | None], tolerance: float = 1e-8) -> Relaxed:
        """Solve until no support row is violated."""
        while True:
            relaxed = self.solve_once(bases, tolerance=tolerance)
            if relaxed.complete:
                return relaxed

    def _certifies_infeasibility(self, bases: Sequence[Array | None]) -> bool:
        return all(
            not constrained or active.all() or (basis is not None and basis.shape[1] == 0)
            for active, constrained, basis in zip(
                self.active, self.problem.constrained_terms, bases, strict=True
            )
        )

    def solve_once(
        self,
        bases: Sequence[Array | None],
        proximals: Sequence[Proximal] | None = None,
        tolerance: float = 1e-8,
    ) -> Relaxed:
        """Support rows that its worst case violates join for the next solve.

        Without margins, INFEASIBLE holds for the problem itself.
        """
        terms, builder = self.problem.terms, Builder()
        model = add_feasible_set(builder, self.problem)
        factors = [_factor(term, basis) for term, basis in zip(terms, bases, strict=True)]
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
        if (
            solution.x is None
            or solution.dual is None
            or solution.status not in (Status.OPTIMAL, Status.INACCURATE)
        ):
            return Relaxed(solution.status)
        point = solution.x[model.columns]
        multipliers = tuple(form.pieces.multipliers(solution.x) for form in forms)
        adversaries, complete = [], True
        for index, (term, form, basis) in enumerate(zip(terms, forms, bases, strict=True)):
            covariance = term.moments.covariance
            weights, reduced = form.pieces.weights(solution.dual), form.shifts(solution.dual)
            displacements = factors[index] @ reduced
            if term.moments.certain:
                shifts = np.zeros((covariance.width, term.pieces))
            elif proximals and basis is not None:
                slopes = pieces_at(term, point, multipliers[index])[1]
                displacements += proximals[index].metric * (slopes - proximals[index].centre)
                shifts = covariance.whiten(displacements)
            else:
                shifts = reduced if basis is None else basis @ reduced
            adversaries.append(Adversary(weights, shifts))
            complete &= not self._add_violated_rows(index, weights, displacements)
        proven = solution.status is Status.OPTIMAL and complete and not proximals
        bound = safe_bound(program, solution) if proven else None
        duals = model.duals(solution.dual)
        return Relaxed(solution.status, point, multipliers, tuple(adversaries), duals, bound, complete)

    def _add_violated_rows(self, index: int, weights: Array, displacements: Array) -> bool:
        support, active = self.problem.terms[index].moments.support, self.active[index]
        allowance = np.outer(weights, support.slack)
        excess = (support.matrix @ displacements).T - allowance
        violated = ((excess > 1e-9) & ~active).any(1, keepdims=True)
        # Rows that are nearly tight join too: each round costs a solve.
        active |= (excess > 1e-9 - 0.3 * allowance) & violated
        return bool(violated.any())


def _factor(term: Term, basis: Array | None) -> Array:
    covariance = term.moments.covariance
    if term.moments.certain:
        return np.zeros((covariance.size, 0))
    return covariance.factor if basis is None else covariance.colour(basis)


def exact_size(problem: Problem) -> ProgramSize:
    """The size of the relaxation over the whole space, with every support row."""
    rows = problem.equalities.matrix.nnz + problem.inequalities.matrix.nnz
    variables, nonzeros, equalities, orders = problem.size, rows, len(problem.equalities), []
    for term in problem.terms:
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
