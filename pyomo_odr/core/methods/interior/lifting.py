"""Second-order cones as terms, which is all that Newton's method knows.

With Σ = I, μ = 0 and both gammas 1, the worst expectation of vector·ξ − bound is ‖vector‖ − bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.core.affine import Affine
from pyomo_odr.core.covariance import LowRankCovariance
from pyomo_odr.core.losses.maximum import Maximum
from pyomo_odr.core.problem import Moments, Problem, Term
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity


def with_cones_as_terms(problem: Problem) -> Problem:
    """The new variables, rows and terms all come after the problem's own."""
    count = len(problem.second_order)
    if not count:
        return problem
    lifted = problem.widened(count)
    balls = {size: _unit_ball(size) for size in {len(cone) - 1 for cone in lifted.second_order}}
    terms = [
        Term("a cone", balls[len(cone) - 1], Maximum(cone[:1].scaled(-1.0), cone[1:]), problem.size + index)
        for index, cone in enumerate(lifted.second_order)
    ]
    at_most_zero = Affine(-sp.eye_array(count, lifted.size, k=problem.size, format="csr"), np.zeros(count))
    inequalities = Affine.stack(lifted.inequalities, at_most_zero)
    return replace(lifted, inequalities=inequalities, terms=(*lifted.terms, *terms), second_order=())


def _unit_ball(size: int) -> MomentAmbiguity:
    identity = LowRankCovariance(np.zeros((size, 0)), np.ones(size))
    return MomentAmbiguity(Moments(np.zeros(size), identity, 1.0, 1.0, sp.csr_array((0, size)), np.zeros(0)))
