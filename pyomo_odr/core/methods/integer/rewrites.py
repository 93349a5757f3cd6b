"""The continuous problems that an integer problem gives rise to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, entries_of, rescaled
from pyomo_odr.core.batch import Batch
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.chain import Reduction

_INTEGRALITY = 1e-9  # a bound this near a whole number admits it
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Restriction(Reduction):
    """The same variables and rows within other bounds, so that a ledger still checks the user's rows."""

    problem: Problem

    @classmethod
    def apply(cls, problem: Problem) -> Restriction:
        """Round the integers' bounds inwards."""
        lower = np.where(problem.integer, np.ceil(problem.lower - _INTEGRALITY) + 0.0, problem.lower)
        upper = np.where(problem.integer, np.floor(problem.upper + _INTEGRALITY), problem.upper)
        return cls(replace(problem, lower=lower, upper=upper))

    def restored(self, point: Array) -> Array:
        return point


def natural_units(problem: Problem) -> Array:
    """A typical size for each integer variable that counts in hundreds or more, and 1 for any other column.

    Scaling has to leave integers in their own units, so one that counts in millions has tiny coefficients.
    """
    parts = [problem.equalities, problem.inequalities, *problem.second_order, *problem.psd]
    parts += [rows for term in problem.terms for rows in term.standardised]
    if problem.batch is not None:
        parts += [problem.batch.level, problem.batch.differences, problem.batch.spread]
    largest = np.zeros(problem.size)
    for rows in parts:
        np.maximum.at(largest, rows.matrix.indices, np.abs(rows.matrix.data))
    reach = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    units = np.minimum(1 / np.where(largest > 0, largest, 1.0), reach)
    return np.exp2(np.round(np.log2(np.where(problem.integer & (units >= 100), units, 1.0))))


def relaxed_in(problem: Problem, units: Array) -> Problem:
    """The continuous relaxation, over the variables divided by their units."""
    return replace(
        problem.mapped(lambda rows: rows.scaled(1.0, units)),
        cost=problem.cost * units,
        hessian=None if problem.hessian is None else rescaled(problem.hessian, units, units),
        lower=problem.lower / units,
        upper=problem.upper / units,
        integer=np.zeros(problem.size, bool),
    )


def shortened(batch: Batch) -> Batch:
    """The same terms, with one row for all slopes or directions in proportion, as in a summed error.

    Each row is an entry of a cone, and a short cone needs far fewer cuts.
    """
    slopes = batch.slopes
    kept, adding = _proportional(slopes.matrix, batch.owner)
    if len(kept) == len(slopes):
        return batch
    moving = Affine(slopes.matrix[kept], np.zeros(len(kept)))
    batch = replace(
        batch,
        owner=np.concatenate([batch.owner[kept], batch.owner]),
        slopes=Affine.stack(moving, Affine(sp.csr_array(slopes.matrix.shape), slopes.constant)),
        directions=sp.vstack([adding @ batch.directions, batch.directions], format="csr"),
    ).compressed()
    kept, adding = _proportional(batch.directions, batch.owner)
    slopes = batch.slopes.combined(adding)
    return replace(batch, owner=batch.owner[kept], slopes=slopes, directions=batch.directions[kept])


def _proportional(rows: sp.csr_array, owner: Indices) -> tuple[Indices, sp.csr_array]:
    """A few of each owner's rows, and the multiples of them that make up all: rows = addingᵀ·rows[kept]."""
    probes = rows @ np.random.default_rng(0).uniform(1, 2, (rows.shape[1], 2))
    probes[(probes == 0).any(axis=1)] = 1.0
    keys = owner + 1j * np.round(probes[:, 0] / probes[:, 1], 9)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    like = first[group]
    ratio = probes[:, 0] / probes[like, 0]
    row, _, excess = entries_of(abs(rows - rescaled(rows[like], ratio)) - _ROUNDING * abs(rows))
    unlike = row[excess > 0]
    like[unlike], ratio[unlike] = unlike, 1.0
    kept, place = np.unique(like, return_inverse=True)
    return kept, sp.csr_array((ratio, (place, np.arange(len(like)))), (len(kept), len(like)))


def fixed_at(problem: Problem, assignment: Array) -> Problem:
    return within(problem, assignment, assignment)


def within(problem: Problem, least: Array, most: Array) -> Problem:
    """Bound the integers, and fix each variable that a row then holds at a bound, as x ≤ M·0 does."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    lower[problem.integer], upper[problem.integer] = least, most
    rows = Affine.stack(problem.inequalities, problem.equalities, problem.equalities.scaled(-1.0))
    row, column, value = entries_of(rows.matrix)
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    for _ in range(3):
        best = np.where(value > 0, upper[column], lower[column])
        forcing = np.bincount(row, value * best, len(rows)) + rows.constant <= 0
        held = forcing[row] & (lower < upper)[column]
        if not held.any():
            break
        lower[column[held]] = upper[column[held]] = best[held]
    return replace(problem, lower=lower, upper=upper)


def total_violation(problem: Problem) -> Problem:
    """Minimise the sum of the amounts by which rows that hold a term fall short, so that each gets a cut."""
    rows, weights = problem.inequalities, problem.term_weights
    held = np.flatnonzero(weights)
    slack = sp.csr_array((weights[held], (held, np.arange(len(held)))), (len(rows), len(held)))
    relaxed = problem.without_objective().widened(len(held))
    relaxed.cost[problem.size :], relaxed.lower[problem.size :] = 1.0, 0.0
    return replace(relaxed, inequalities=Affine(sp.hstack([rows.matrix, slack], format="csr"), rows.constant))
