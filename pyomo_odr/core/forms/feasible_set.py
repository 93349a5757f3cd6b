"""The part of a problem that holds no uncertainty: objective, bounds, rows and cones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem


@dataclass(frozen=True)
class FeasibleSet:
    builder: Builder
    columns: Indices  # the problem's variables
    equalities: Indices
    inequalities: Indices
    cones: Indices
    shrinkage: Array

    def duals(self, dual: Array) -> Duals:
        inequalities = np.maximum(self.builder.dual(dual, self.inequalities), 0) * self.shrinkage
        equalities, cones = (self.builder.dual(dual, rows) for rows in (self.equalities, self.cones))
        return Duals(equalities, inequalities, cones)


def shrinkage(constant: Array) -> Array:
    """Row factors that tame loose limits such as x ≤ 1e9, which would swamp a solver's tolerances."""
    return 1 / np.maximum(1, constant / 100)


def add_feasible_set(builder: Builder, problem: Problem) -> FeasibleSet:
    """Add everything but the terms. Integrality is left to the caller."""
    columns = builder.variables(problem.size)
    builder.note_bounds(columns, problem.lower, problem.upper)
    builder.add_cost(columns, problem.cost)
    builder.offset += problem.offset
    if problem.hessian is not None:
        builder.add_hessian(problem.hessian, columns)

    fixed = problem.lower == problem.upper
    builder.put(builder.rows(Cone.ZERO, -problem.lower[fixed]), columns[fixed])
    for sign, bound in (1, problem.lower), (-1, problem.upper):
        finite = np.isfinite(bound) & ~fixed
        constant = -sign * bound[finite]
        factor = shrinkage(constant)
        builder.put(builder.rows(Cone.NONNEGATIVE, constant * factor), columns[finite], sign * factor)

    factor = shrinkage(problem.inequalities.constant)
    equalities = builder.constrain(Cone.ZERO, problem.equalities, columns)
    inequalities = builder.constrain(Cone.NONNEGATIVE, problem.inequalities.scaled(factor), columns)
    first = builder.height
    for cone, members in (Cone.SECOND_ORDER, problem.second_order), (Cone.PSD, problem.psd):
        for member in members:
            builder.constrain(cone, member, columns)
    return FeasibleSet(builder, columns, equalities, inequalities, np.arange(first, builder.height), factor)


def with_rows(problem: Problem, builder: Builder) -> Problem:
    """The problem with the builder's rows and cones, whose first variables are the problem's own."""
    if not builder.height:
        return problem
    wide, program = problem.widened(builder.width - problem.size), builder.build()
    cones, rows = program.cones, Affine(sp.csr_array(program.matrix), program.constant)
    ends = np.cumsum([0, cones.zero, cones.nonnegative, *cones.second_order, *map(packed_size, cones.psd)])
    equalities, inequalities, *members = (rows[start:end] for start, end in pairwise(ends))
    return replace(
        wide,
        equalities=Affine.stack(wide.equalities, equalities),
        inequalities=Affine.stack(wide.inequalities, inequalities),
        second_order=(*wide.second_order, *members[: len(cones.second_order)]),
        psd=(*wide.psd, *members[len(cones.second_order) :]),
    )
