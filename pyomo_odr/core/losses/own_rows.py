"""The rows of a safe form, kept apart from the program that they join so that a solution can be checked."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, Cones
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.builder import Builder, Cone

# The share of its own deviation by which a second-stage row may be missed. What is missed is charged.
SHORTFALL = 5e-7
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Linear rows and second-order cones over v, and then over the form's own variables."""

    rows: Affine
    cones: Cones
    columns: Indices  # of all those variables, in the program
    places: Indices  # of the rows there, by their numbers in the form

    @classmethod
    def joined(cls, own: Builder, builder: Builder, columns: Indices) -> OwnRows:
        """Add the rows of `own`, whose first variables are v, to the builder, where v is at `columns`."""
        program, columns = own.build(), np.r_[columns, builder.variables(own.width - len(columns))]
        matrix, constant, cones = sp.csr_array(program.matrix), program.constant, program.cones
        start, first = cones.zero + cones.nonnegative, builder.height
        builder.rows(Cone.ZERO, constant[: cones.zero])
        builder.rows(Cone.NONNEGATIVE, constant[cones.zero : start])
        for block in _cone_blocks(cones, constant):
            builder.rows(Cone.SECOND_ORDER, block)
        builder.add(np.arange(first, builder.height), matrix, columns)
        places = own.dual(np.arange(first, builder.height, dtype=float), np.arange(own.height))
        return cls(Affine(matrix, constant), cones, columns, places.astype(np.intp))

    def extended(self, point: Array, solution: Array) -> Array:
        """The point, followed by the form's own variables in a solution of the program."""
        return np.r_[point, solution[self.columns[len(point) :]]]

    def missed(self, extended: Array) -> float | None:
        """The sum of the violations, or None if one is beyond the tolerance."""
        values, zero = self.rows(extended), self.cones.zero
        errors = [np.abs(values[:zero]), -values[zero : zero + self.cones.nonnegative]]
        errors += [
            np.linalg.norm(block[:, 1:], axis=1) - block[:, 0] for block in _cone_blocks(self.cones, values)
        ]
        missed = np.maximum(np.concatenate(errors), 0)
        allowed = SHORTFALL + _ROUNDING * np.abs(extended).max(initial=0)
        return float(missed.sum()) if (missed <= allowed).all() else None


def _cone_blocks(cones: Cones, values: Array) -> list[Array]:
    """The values of the second-order cones, one line a cone, in runs of one size."""
    start, blocks = cones.zero + cones.nonnegative, []
    for size, run in groupby(cones.second_order):
        end = start + size * len(list(run))
        blocks.append(values[start:end].reshape(-1, size))
        start = end
    return blocks
