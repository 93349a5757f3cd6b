"""The assignments of the integer variables that are still open."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array


@dataclass(eq=False)
class Region:
    """A box of assignments, less those with signs·assignment < least for one of the `exclusions`."""

    lower: Array
    upper: Array
    bound: float  # on the objective
    exclusions: tuple[tuple[Array, float], ...] = ()

    def __contains__(self, assignment: Array) -> bool:
        inside = (self.lower <= assignment).all() and (assignment <= self.upper).all()
        return bool(inside) and all(signs @ assignment >= least for signs, least in self.exclusions)

    def exclude(self, assignment: Array) -> list[Region]:
        """Remove one assignment, and return the regions split off on the way.

        A row can cut off only a corner of a box. Splitting makes any assignment one.
        """
        parts = []
        for index in np.flatnonzero((self.lower < assignment) & (assignment < self.upper)):
            beyond = replace(self, lower=self.lower.copy(), upper=self.upper.copy())
            beyond.lower[index] = assignment[index] + 1
            self.upper[index] = assignment[index]
            parts.append(beyond)
        signs = np.where(assignment <= self.lower, 1.0, -1.0)
        self.exclusions += ((signs, float(signs @ assignment) + 1),)
        return parts
