"""Which method is likely to be quickest, judged by the sizes of a problem alone."""

from __future__ import annotations

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.forms.moment_cones import Layout
from pyomo_odr.core.methods.interior.lifting import with_cones_as_terms
from pyomo_odr.core.methods.interior.model import Model
from pyomo_odr.core.methods.interior.partition import Partition
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.runtime.memory import available_memory
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.subspaces import leading_basis, unit_columns

BEFORE_DIAGNOSIS = 8  # subspace steps
BEFORE_EXACT = 30
NEARBY = (100, 30, 10, 4)  # the multiples of the allowed gap within which each further subspace step is tried

_NEWTON_PIECES = 100
_NEWTON_PIECES_ALIKE = 4  # where all slopes are multiples of one, the subspace search needs no matrix cone
_NEWTON_CONES = 200
_NEWTON_WORK = 3e11
_QUICK_WORK = 5e5
_AFFORDABLE_WORK = 3e10


def exact_is_quick(problem: Problem) -> bool:
    return sum(map(_exact_work, problem.terms)) <= _QUICK_WORK


def exact_is_affordable(problem: Problem) -> bool:
    return sum(map(_exact_work, problem.terms)) <= _AFFORDABLE_WORK


def _exact_work(term: Term) -> float:
    """The term's arithmetic in one factorisation of the exact form."""
    covariance = term.moments.covariance
    if term.moments.certain:
        return 0.0
    if _is_norm(term):
        dense = isinstance(covariance.factor, np.ndarray)
        if dense or term.pieces <= _NEWTON_PIECES_ALIKE:
            return float(covariance.factor.size) * (covariance.width if dense else 100)
        return 0.0  # no method is quicker than this one, which is linear in m
    cones = min(layout.work(term.pieces, covariance.width) for layout in Layout)
    return cones + float(term.pieces) ** 3 * covariance.size * covariance.width**2


def suits_newton(problem: Problem, options: Options) -> bool:
    cones = problem.second_order
    if options.method == "subspace" or problem.psd or len(cones) > _NEWTON_CONES:
        return False
    few = all(t.pieces <= (_NEWTON_PIECES_ALIKE if _is_norm(t) else _NEWTON_PIECES) for t in problem.terms)
    return few and all(len(cone) > 1 for cone in cones)


def for_newton(problem: Problem, options: Options) -> Partition | None:
    """The problem as Newton's method takes it, unless a step would be too slow or too large."""
    parts = Partition(Model(with_cones_as_terms(problem)))
    if not parts.sparse and parts.dense_work > _NEWTON_WORK:
        return None
    if options.memory_limit is None:
        return parts if parts.memory < 1e7 or parts.memory <= available_memory() else None
    return parts if parts.memory <= options.memory_limit else None


def _is_norm(term: Term) -> bool:
    """Whether its slopes matter through one norm alone."""
    return not len(term.moments.support) and term.common_slope is not None


def steps_are_quick(problem: Problem) -> bool:
    """Whether a subspace step costs no more than a few of Newton's."""
    return len(problem.terms) <= 3 and all(term.pieces <= 3 for term in problem.terms)


def steps_are_slow(problem: Problem) -> bool:
    """Whether a subspace step may cost more than all of Newton's."""
    return any(term.pieces > 6 and not _is_norm(term) for term in problem.terms)


def first_bases(problem: Problem, hurried: bool) -> list[Array]:
    """The last solve's directions, or else those of slopes that no variable moves. Often there are none.

    A `hurried` basis keeps the lower SDP cheaper than Newton's method, which will do the rest.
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
        if hurried and (term.slopes.matrix.nnz or term.pieces > 6):
            bases[-1] = bases[-1][:, : max(12 // term.pieces, 1)]
    return bases
