"""The reductions that every solve begins with."""

from __future__ import annotations

from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.centring import Centring
from pyomo_odr.core.reductions.chain import Chain
from pyomo_odr.core.reductions.scaling import Scaling


def reduced(problem: Problem | Chain) -> Chain:
    """Scale, centre, and scale again by the constants that are left."""
    scaled = Chain.of(problem).then(Scaling.apply)
    centred = scaled.then(Centring.apply)
    return scaled if centred is scaled else centred.then(Scaling.apply)
