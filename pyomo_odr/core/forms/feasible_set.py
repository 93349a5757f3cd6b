"""The part of a problem that holds no uncertainty: objective, bounds, rows and cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_odr.backends.packing import unpack
from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.outcome import Duals
from pyomo_odr.core.problem import Problem


@dataclass(frozen=True)
class FeasibleSet:
    builder: Builder
    columns: Indices  # the problem's variables
    equalities: Indices
    inequalities: Indices
    shrinkage: Array

    def duals(self, dual: Array) -> Duals:
        inequalities = np.maximum(self.builder.dual(dual, self.inequalities), 0) * self.shrinkage
        return Duals(self.builder.dual(dual, self.equalities), inequalities)


def shrinkage(constant: Array) -> Array:
    """Row factors that tame loose limits such as x ≤ 1e9, which would swamp a solver's tolerances."""
    return 1 / np.maximum(1, constant / 100)


def add_feasible_set(builder: Builder, problem: Problem) -> FeasibleSet:
    """Add everything but the terms. Integrality is left to the caller."""
    columns = builder.variables(problem.size)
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
    for cone, members in (Cone.SECOND_ORDER, problem.second_order), (Cone.PSD, problem.psd):
        for member in members:
            builder.constrain(cone, member, columns)
    return FeasibleSet(builder, columns, equalities, inequalities, factor)


def violation(problem: Problem, point: Array) -> float:
    """The worst violation of a row or cone, relative to the size of its entries where that exceeds 1."""
    worst = [0.0]
    for rows, is_equality in (problem.equalities, True), (problem.inequalities, False):
        if len(rows):
            values = rows(point)
            size = np.maximum(1, abs(rows.matrix) @ np.abs(point))
            worst.append(((np.abs(values) if is_equality else -values) / size).max())
    for cone in problem.second_order:
        values = cone(point)
        worst.append((np.linalg.norm(values[1:]) - values[0]) / max(1, abs(values[0])))
    for cone in problem.psd:
        eigenvalues = np.linalg.eigvalsh(unpack(cone(point)))
        worst.append(-eigenvalues[0] / max(1, eigenvalues[-1]))
    return float(np.max(worst))
