"""How long a back end takes over a term's form. The constants were fitted to `benchmarks.sweep`."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.core.batch import has_closed_form
from pyomo_odr.core.forms.lower import is_norm
from pyomo_odr.core.forms.moment_cones import Layout
from pyomo_odr.core.term import Term

SECONDS_PER_WORK = 4e-8


def exact_work(term: Term) -> float:
    """The term's arithmetic in one factorisation of its exact form."""
    moments = term.moments
    covariance = moments.covariance
    if moments.certain:
        return 0.0
    if not is_norm(term) and not has_closed_form(moments, len(term.loss.levels), term.tail is not None):
        return lower_form_seconds(term, covariance.width) / SECONDS_PER_WORK
    dense = isinstance(covariance.factor, np.ndarray)
    if not dense and term.pieces > 4:
        return 0.0  # no method is quicker than this one, which is linear in m
    return float(covariance.factor.size) * (covariance.width if dense else 100) * (1 if is_norm(term) else 4)


def lower_form_seconds(term: Term, dimension: int) -> float:
    """For the lower SDP along so many directions. Small cones cost more than their arithmetic suggests."""
    pieces, size = float(term.pieces), term.moments.size
    if is_norm(term):
        return 1e-4 * pieces + 1e-8 * size * dimension**2
    layout, cones = _cone_seconds(term.pieces, dimension)
    coupled = pieces if layout is Layout.PER_PIECE else pieces**3  # stacked cones tie all slopes together
    return (
        4e-4 * pieces + cones + (3e-8 if len(term.moments.support) else 3e-9) * coupled * size * dimension**2
    )


@lru_cache(maxsize=256)
def _cone_seconds(pieces: int, dimension: int) -> tuple[Layout, float]:
    layout = Layout.cheapest(pieces, dimension)
    small = sum(packed_size(order) ** 1.8 for order in layout.orders(pieces, dimension))
    return layout, max(6e-6 * small, 1e-9 * layout.work(pieces, dimension))
