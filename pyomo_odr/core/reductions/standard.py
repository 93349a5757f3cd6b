"""The reductions that every solve begins with."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.centring import Centring
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.scaling import Scaling


def reduced(problem: Problem | Chain) -> Chain:
    """Scale, centre, and scale again by the constants that are left."""
    scaled = Chain.of(problem).then(Scaling.apply)
    centred = scaled.then(Centring.apply)
    if centred is scaled and _has_far_vertex(scaled.problem):
        probe = Chain.of(problem).then(partial(Scaling.apply, vertex_is_far=True))
        centred = probe.then(Centring.apply)
        centred = scaled if centred is probe else centred
    return scaled if centred is scaled else centred.then(Scaling.apply)


def magnified(chain: Chain, point: Array, size: float) -> Chain:
    """Centre on a point, and take a smaller size as the unit."""
    centred = chain.then(partial(Centring.at, centre=point.copy()))
    return centred.then(partial(Scaling.down_to, size=size))


def _has_far_vertex(problem: Problem) -> bool:
    """In (x − 1e7)², the linear cost comes from the offset, and would hide it by shrinking x's unit."""
    if problem.hessian is None:
        return False
    curvature = problem.hessian.diagonal()
    return bool(((curvature > 0) & (np.abs(problem.cost) > 1e4 * curvature)).any())
