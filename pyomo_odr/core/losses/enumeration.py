"""All the pieces of a small second stage: one for each choice of a vertex of the prices in each part."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import selection
from pyomo_odr.core.losses.prices import price_set, vertices_and_rays
from pyomo_odr.core.losses.second_stage import StandardForm
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.stage_solver import maximum_parts
from pyomo_odr.core.losses.uncertain_rows import UncertainRows

_MOST_PRICES = 40
_MOST_RAYS = 2000


def enumerated(stage: Stage, most: int) -> tuple[UncertainRows, sp.csr_array] | None:
    """The loss's pieces, and the rays of the prices; None if there would be more than `most` pieces."""
    form, height = stage.form, len(stage.form.equality)
    most //= max(int(np.count_nonzero(stage.multiples)), 1)
    choices = np.bincount(form.row_part, minlength=form.parts)[maximum_parts(form)]
    if stage.sees is not None or np.log(choices).sum() > np.log(4 * most + 4):
        return None
    prices, rays = sp.csr_array((1, height)), [sp.csr_array((0, height))]
    for part in range(form.parts):
        own, rows, _ = form.within(np.arange(form.parts) == part)
        independent = price_set(own, _MOST_PRICES)
        found = (
            None if independent is None else vertices_and_rays(independent, min(4 * most + 200, _MOST_RAYS))
        )
        if found is None or not len(found[0]):
            return None
        vertices, place = _undominated(own, found[0]), selection(rows, height).matrix
        if len(vertices) * prices.shape[0] > most:
            return None
        before, now = np.divmod(np.arange(prices.shape[0] * len(vertices)), len(vertices))
        prices = prices[before] + (sp.csr_array(vertices) @ place)[now]
        rays.append(sp.csr_array(found[1]) @ place)
    outer, vertex = np.nonzero((stage.multiples[:, None] > 0) | (np.arange(prices.shape[0]) == 0))
    pieces = stage.pieces[outer] + form.needs.combined(prices[vertex]).scaled(stage.multiples[outer])
    return pieces.pruned(), sp.vstack(rays, format="csr")


def _undominated(form: StandardForm, vertices: Array) -> Array:
    """Of vertices that differ only in rows whose need is constant, one is always the best."""
    varying = form.needs.varying
    vertices = vertices[
        np.argsort(-vertices[:, ~varying] @ form.needs.levels.constant[~varying], kind="stable")
    ]
    sizes = np.abs(vertices[:, varying]).max(axis=0, initial=0)
    marks = np.round(vertices[:, varying] / np.where(sizes > 0, sizes, 1), 13) + 0.0
    return vertices[np.unique(np.c_[marks, np.zeros(len(marks))], axis=0, return_index=True)[1]]
