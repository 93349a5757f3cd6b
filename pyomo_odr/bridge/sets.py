"""Read a declared set into the arrays of its kind."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse as sp

from pyomo_odr.bridge.monomials import affine
from pyomo_odr.bridge.rows import read_constraints
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.moment_set import MomentSetData
from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import AmbiguitySet
from pyomo_odr.errors import InputError


@functools.singledispatch
def read_set(declared: AmbiguitySetData) -> AmbiguitySet:
    """The set at the present values of its data."""
    raise NotImplementedError


@read_set.register
def _moment_set(declared: MomentSetData) -> AmbiguitySet:
    return MomentAmbiguity(_read_moments(declared))


def _read_moments(moment_set: MomentSetData) -> Moments:
    symbols = Symbols(moment_set)
    first = symbols.first_code(moment_set)
    mean = moment_set.mean
    size = len(mean)
    constraints = [row for row in moment_set.support.values() if row.active]
    if not constraints:
        return moment_set._moments(sp.csr_array((0, size)), np.zeros(0))
    found, low, high = read_constraints(
        Walker(symbols), constraints, lambda i: f"{moment_set._title}: support row '{constraints[i].name}'"
    )
    own = (found.low <= first) & (found.low > first - size)
    found = found.without(
        (found.high != 0) | ~(own | (found.low == 0)),
        "holds {}. A support row must be linear in its own set's xi, with no variable.",
    )
    code = np.where(found.low < 0, first - found.low + 1, 0)
    body = affine(found.row, code, found.value, (len(constraints), size))
    at_mean = body(mean)
    slack = moment_set._slack(body.matrix) + 1e-12 * abs(body.constant)
    for i in np.flatnonzero((at_mean > high + slack) | (at_mean < low - slack))[:1]:
        raise InputError(
            f"{found.title(i)} puts the mean outside the support: there its body is {at_mean[i]:.10g}, "
            f"not in [{low[i]:.10g}, {high[i]:.10g}]. Widen the row, or change the mean."
        )
    varies = np.diff(body.matrix.indptr) > 0
    above, below = np.flatnonzero(varies & np.isfinite(high)), np.flatnonzero(varies & np.isfinite(low))
    rows = sp.csr_array(sp.vstack([body.matrix[above], -body.matrix[below]]))
    limits = np.r_[(high - body.constant)[above], (body.constant - low)[below]]
    return moment_set._moments(rows, np.maximum(limits, rows @ mean))
