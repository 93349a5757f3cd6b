"""Move the origin to where the model lives, so that a large offset costs no digits and widens no tolerance.

In x ≥ 1e6 or (x − 1e6)·ξ, the constants say nothing of the size of what is decided. The centre is the point
that brings them nearest to 0, by least squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.chain import Reduction

_FAR = 100.0  # a centre counts if it is this many times larger than what it leaves of the constants
_DENSE_ENTRIES = 1e5


@dataclass(frozen=True, eq=False)
class Centring(Reduction):
    """The variables before are `centre` plus those after."""

    problem: Problem
    centre: Array

    @classmethod
    def apply(cls, problem: Problem) -> Centring | None:
        """The problem must be scaled, so that its rows weigh alike."""
        centre = _centre(problem)
        return None if centre is None else cls.at(problem, centre)

    @classmethod
    def at(cls, problem: Problem, centre: Array) -> Centring:
        for term in problem.terms:
            centre[term.own_columns] = centre[term.column]
        moved = problem.mapped(lambda rows: Affine(rows.matrix, rows(centre)))
        batch = moved.batch
        moved = replace(
            moved,
            batch=None if batch is None else batch.rescaled(np.ones(len(batch)), -centre[batch.columns]),
            terms=tuple(replace(t, loss=t.loss.rescaled(1.0, -centre[t.column])) for t in moved.terms),
            cost=problem.cost if problem.hessian is None else problem.cost + problem.hessian @ centre,
            offset=problem.objective(centre),
            lower=problem.lower - centre,
            upper=problem.upper - centre,
            start=None if problem.start is None else problem.start - centre,
        )
        return cls(moved, centre)

    def restored(self, point: Array) -> Array:
        return point + self.centre

    def invert(self, outcome: Outcome) -> Outcome:
        terms = list(outcome.terms)
        for index, found in enumerate(terms):
            if "s" in found.variables:  # the constant of a form's quadratic
                moved = found.variables["s"] + self.centre[self.problem.terms[index].column]
                terms[index] = replace(found, variables={**found.variables, "s": moved})
        return replace(super().invert(outcome), terms=tuple(terms))


def _centre(problem: Problem) -> Array | None:
    wanted, limits = _wanted_at_zero(problem), _limits(problem)
    moves = np.diff(wanted.matrix.indptr) > 0
    floor = max([np.abs(wanted.constant[~moves]).max(initial=0), *map(_steady_spread, problem.terms)])
    if max(np.abs(wanted.constant).max(initial=0), -limits.constant.min(initial=0)) <= _FAR * floor:
        return None
    wanted = wanted[np.flatnonzero(moves)]
    centre, held = np.zeros(problem.size), limits.constant < 0
    for _ in range(4):  # a limit that the centre breaks joins the rows
        rows = Affine.stack(wanted, limits[np.flatnonzero(held)]) if held.any() else wanted
        centre = centre + _least_squares(rows.matrix, -rows(centre))
        left, slacks = max(floor, np.abs(rows(centre)).max(initial=0)), limits(centre)
        largest = np.abs(centre).max()
        if largest <= _FAR * left:
            return None
        broken = slacks < -4 * left - 1e-9 * largest
        if not broken.any():
            break
        held |= broken
    if left < 1e-10 * largest:  # the rows agree, so the nearest limit is all that tells a size
        left = np.abs(slacks[np.abs(slacks) > 1e-10 * largest]).min(initial=np.inf)
    if problem.integer.any():  # whole numbers may keep the model far from where its rows agree
        left = max(left, -limits(np.where(problem.integer, centre.round(), centre)).min(initial=0))
    if broken.any() or largest <= _FAR * left:
        return None
    # A coarse centre leaves constants of the model's own size, and no noise that scaling would take for one.
    step = np.exp2(np.floor(np.log2(left)))
    step = np.where(problem.integer, max(step, 1.0), step)
    return np.where(np.abs(centre) > 10 * step, np.round(centre / step) * step, 0.0)


def _steady_spread(term: Term) -> float:
    """About how much a piece varies at any decision. Many small slopes add up."""
    nominal, spread = term.standardised
    steady = spread.constant[np.diff(spread.matrix.indptr) == 0]
    return float(np.linalg.norm(steady)) / max(len(nominal), 1) ** 0.5


def _wanted_at_zero(problem: Problem) -> Affine:
    """Equalities, cones' vectors, a term's slopes and its pieces less its value, a quadratic's gradient."""
    parts = [problem.equalities, *(cone[1:] for cone in problem.second_order)]
    for term in problem.terms:
        nominal, spread = term.standardised
        parts += [nominal.plus_column(term.column, -1.0), spread]
    if (batch := problem.batch) is not None:
        parts += [batch.level.plus_column(batch.columns, -1.0), batch.differences, batch.spread]
    if problem.hessian is not None:
        curved = np.flatnonzero(problem.hessian.diagonal() > 0)
        parts.append(
            Affine(problem.hessian, problem.cost)[curved].scaled(1 / problem.hessian.diagonal()[curved])
        )
    return Affine.stack(*parts)


def _limits(problem: Problem) -> Affine:
    below, above = np.flatnonzero(np.isfinite(problem.lower)), np.flatnonzero(np.isfinite(problem.upper))
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    layout = signs, np.concatenate([below, above]), np.arange(len(signs) + 1)
    constant = np.concatenate([-problem.lower[below], problem.upper[above]])
    return Affine.stack(
        problem.inequalities, Affine(sp.csr_array(layout, (len(signs), problem.size)), constant)
    )


def _least_squares(matrix: sp.csr_array, target: Array) -> Array:
    if matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES:
        return np.linalg.lstsq(matrix.toarray(), target, 1e-10)[0]
    rough = lsmr(matrix, target, atol=1e-3, btol=1e-4, maxiter=10)[0]
    rest = target - matrix @ rough
    if np.linalg.norm(rest) > 0.3 * np.linalg.norm(target) or np.abs(rough).max() < 3 * np.abs(rest).max():
        return rough  # no offset in sight
    return rough + lsmr(matrix, rest, atol=1e-6, btol=1e-10, maxiter=200)[0]
