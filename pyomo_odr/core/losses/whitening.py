"""The whitened coordinates ζ of a moment set, as far as a second stage can tell them apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import rescaled
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.core.sets.curved_moments import CurvedMomentAmbiguity
from pyomo_odr.core.sets.moments.data import Moments
from pyomo_odr.core.term import AmbiguitySet


@dataclass(frozen=True, eq=False)
class Whitening:
    """t = factor·ζ, where E ζζᵀ ⪯ γ₂I and ‖E ζ‖² ≤ γ₁. The support has the rows normals·ζ ≤ slack."""

    factor: Array
    normals: Array
    slack: Array

    @property
    def width(self) -> int:
        return int(self.factor.shape[1])


def enclosing_moments(ambiguity: AmbiguitySet) -> Moments | None:
    """Those of a set with a covariance, up to their mean, and without the support's curved rows."""
    return ambiguity.inner.moments if isinstance(ambiguity, CurvedMomentAmbiguity) else ambiguity.moments


def whitening_of(stage: Stage, moments: Moments, inner_rows: bool) -> Whitening:
    """An upper bound needs `inner_rows`: only those of the support that are on the stage's entries."""
    covariance, support = moments.covariance, moments.support
    rows, slack = rescaled(support.matrix, 1.0, stage.deviations), support.slack
    if inner_rows:
        outside = np.ones(moments.size)
        outside[stage.entries] = 0.0
        kept = np.flatnonzero(abs(rows) @ outside == 0)
        rows, slack = rows[kept], slack[kept]
    held = sp.eye_array(moments.size, format="csr")[stage.entries]
    every = UncertainRows.stack(stage.pieces, stage.priced_needs)
    if not len(slack) and not every.slopes.matrix.nnz and len(np.unique(every.row)) < len(stage.entries):
        held = every.spread_out(every.slopes.constant)[np.unique(every.row)]
    per_unit = sp.diags_array(1 / np.where(stage.deviations > 0, stage.deviations, np.inf))
    factor = per_unit @ covariance.factor
    if held.shape[0] < covariance.width:
        spanned = held @ factor
        factor = factor @ np.linalg.qr((spanned.toarray() if sp.issparse(spanned) else spanned).T)[0]
    factor = factor.toarray() if sp.issparse(factor) else factor
    return Whitening(factor, rows @ factor, slack)
