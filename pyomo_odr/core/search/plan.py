"""Which method is likely to be quickest, judged by the sizes of a problem alone."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import packed_size
from pyomo_odr.core.formulations.moment_cones import Layout
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.subspaces import leading_basis, unit_columns

BEFORE_DIAGNOSIS = 8  # subspace steps
BEFORE_EXACT = 30

_QUICK_WORK = 3e6
_AFFORDABLE_WORK = 3e10


def exact_is_quick(problem: Problem) -> bool:
    return all(_exact_work(term) <= _QUICK_WORK for term in problem.terms)


def exact_is_affordable(problem: Problem) -> bool:
    return sum(map(_exact_work, problem.terms)) <= _AFFORDABLE_WORK


def _exact_work(term: Term) -> float:
    """The arithmetic that the term adds to one factorisation of the exact form, beyond what is linear in m."""
    covariance = term.moments.covariance
    if term.moments.certain:
        return 0.0
    single = not len(term.moments.support) and term.common_slope is not None
    if single:
        return 0.0 if sp.issparse(covariance.factor) else float(covariance.size * covariance.width**2)
    orders = Layout.cheapest(term.pieces, covariance.width).orders(term.pieces, covariance.width)
    cones = sum(float(packed_size(order)) ** 3 for order in orders)
    return cones + float(term.pieces) ** 3 * covariance.size * covariance.width**2


def first_bases(problem: Problem) -> list[Array]:
    """The last solve's directions, or else those of slopes that no variable moves. Often there are none."""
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
    return bases
