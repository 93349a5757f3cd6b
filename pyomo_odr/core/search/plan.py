"""Which method is likely to be quickest, judged by the sizes of a problem alone."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import packed_size
from pyomo_odr.core.formulations.moment_cones import Layout
from pyomo_odr.core.memory import available_memory
from pyomo_odr.core.newton.model import Model
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.run import Options
from pyomo_odr.core.search.interior import FACTORS
from pyomo_odr.core.subspaces import leading_basis, unit_columns

BEFORE_DIAGNOSIS = 8  # subspace steps
BEFORE_EXACT = 30
NEARBY = (100, 30, 10, 4)  # the multiples of the allowed gap within which each further subspace step is tried

_NEWTON_PIECES = 50
_NEWTON_PIECES_ALIKE = 4  # where all slopes are multiples of one, the subspace search needs no matrix cone
_NEWTON_CORE = 4000
_QUICK_WORK = 3e6
_AFFORDABLE_WORK = 3e10


def exact_is_quick(problem: Problem) -> bool:
    return all(_exact_work(term) <= _QUICK_WORK for term in problem.terms)


def exact_is_affordable(problem: Problem) -> bool:
    return sum(map(_exact_work, problem.terms)) <= _AFFORDABLE_WORK


def _exact_work(term: Term) -> float:
    """The term's arithmetic in one factorisation of the exact form, beyond what is linear in m."""
    covariance = term.moments.covariance
    if term.moments.certain:
        return 0.0
    single = not len(term.moments.support) and term.common_slope is not None
    if single:
        return 0.0 if sp.issparse(covariance.factor) else float(covariance.size * covariance.width**2)
    cones = min(layout.work(term.pieces, covariance.width) for layout in Layout)
    return cones + float(term.pieces) ** 3 * covariance.size * covariance.width**2


def newton_model(problem: Problem, options: Options) -> Model | None:
    """The problem as Newton's method takes it, unless its dense matrices would be too large."""
    if options.method == "subspace" or problem.second_order or problem.psd:
        return None
    room = available_memory() if options.memory_limit is None else options.memory_limit
    entries = 0.0
    for term in problem.terms:
        pieces, size = term.pieces, term.moments.size
        if pieces > (
            _NEWTON_PIECES if term.common_slope is None or len(term.moments.support) else _NEWTON_PIECES_ALIKE
        ):
            return None
        entries += size * pieces * float(packed_size(pieces) + FACTORS * pieces + 40)
    if 8 * 4 * entries > room:
        return None
    model = Model(problem)
    borders = sum(packed_size(term.pieces) + FACTORS * term.pieces for term in problem.terms)
    entries += model.core_size * float(model.core_size + borders)
    return model if model.core_size <= _NEWTON_CORE and 8 * 4 * entries <= room else None


def steps_are_quick(problem: Problem) -> bool:
    """Whether a subspace step costs no more than a few of Newton's."""
    return len(problem.terms) <= 3 and all(term.pieces <= 3 for term in problem.terms)


def first_bases(problem: Problem, frugal: bool) -> list[Array]:
    """The last solve's directions, or else those of slopes that no variable moves. Often there are none.

    A `frugal` basis keeps the lower SDP cheaper than Newton's method, which will do the rest.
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
        if frugal and term.slopes.matrix.nnz:
            bases[-1] = bases[-1][:, : max(12 // term.pieces, 1)]
    return bases
