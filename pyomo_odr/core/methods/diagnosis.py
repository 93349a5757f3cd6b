"""Two bounded, feasible problems whose optima tell whether another is infeasible or unbounded."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Affine
from pyomo_odr.core.problem import Problem


def least_violation(problem: Problem) -> Problem:
    """Minimise a new last variable: the amount by which the rows that hold a term fall short, down to −1."""
    relaxed, rows = problem.without_objective().widened(1), problem.inequalities
    matrix = sp.hstack([rows.matrix, sp.csr_array(problem.term_weights[:, None])], format="csr")
    relaxed.cost[-1], relaxed.lower[-1] = 1.0, -1.0
    return replace(relaxed, inequalities=Affine(matrix, rows.constant))


def steepest_ray(problem: Problem) -> Problem:
    """Minimise the objective's slope along the directions that stay feasible for ever, within a unit box.

    A term is positively homogeneous in its pieces, so dropping their constants gives its own slope.
    """
    rays = problem.mapped(lambda rows: Affine(rows.matrix, np.zeros(len(rows))))
    reach = np.ones(problem.size)
    reach[[term.column for term in problem.terms]] = np.inf
    reach[[term.threshold for term in problem.terms if term.threshold is not None]] = np.inf
    equalities = rays.equalities
    if problem.hessian is not None:
        equalities = Affine.stack(equalities, Affine(problem.hessian, np.zeros(problem.size)))
    return replace(
        rays,
        lower=np.where(np.isfinite(problem.lower), 0.0, -reach),
        upper=np.where(np.isfinite(problem.upper), 0.0, reach),
        equalities=equalities,
        hessian=None,
        offset=0.0,
        start=None,
    )
