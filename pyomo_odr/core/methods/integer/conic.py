"""A problem without terms, solved again and again under other bounds on its variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.affine import Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import add_feasible_set, shrinkage
from pyomo_odr.core.methods.integer.rewrites import relaxed_in
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    status: Status
    bound: float = -math.inf  # proven; inf if infeasible
    point: Array | None = None
    cone_duals: Array | None = None  # second-order cones, then PSD cones; a certificate if infeasible


class ConicRelaxation:
    """The back end sees only what is not fixed. A ledger then judges its multipliers on the whole problem."""

    def __init__(self, problem: Problem, units: Array, run: Run) -> None:
        self.run, self.units, self.problem = run, units, relaxed_in(problem, units)
        builder, infinite = Builder(), np.full(problem.size, np.inf)
        self._model = add_feasible_set(builder, replace(self.problem, lower=-infinite, upper=infinite))
        self._program = builder.build()
        self._entries, cones = self._program.matrix.tocoo(), self._program.cones
        self._linear = cones.zero + cones.nonnegative
        self._lengths = np.array(cones.second_order, np.intp)

    def solve(self, lower: Array, upper: Array) -> ConicAnswer:
        """The bounds are those of the first variables."""
        least, most, units = self.problem.lower.copy(), self.problem.upper.copy(), self.units[: len(lower)]
        least[: len(lower)], most[: len(upper)] = lower / units, upper / units
        if (least > most).any():
            return ConicAnswer(Status.INFEASIBLE, math.inf)
        free = least < most
        free[0] |= not free.any()  # a back end needs a variable
        point = np.where(free, 0.0, least)
        program, kept = self._within(least, most, free, point)
        solution = self.run.solve(program)
        if solution.dual is None:
            return ConicAnswer(solution.status)
        dual = np.zeros(len(kept))
        bound_rows = program.cones.zero + np.arange(len(solution.dual) - kept.sum())
        dual[kept] = np.delete(solution.dual, bound_rows)
        duals, ledger = (
            self._model.duals(dual),
            Ledger(replace(self.problem, lower=least, upper=most), self.run),
        )
        if solution.x is None:
            ledger.offer_certificate(duals, ())
            return ConicAnswer(solution.status, ledger.lower, None, duals.cones)
        point[free] = solution.x
        ledger.offer_dual(point, duals, (), solution.status is Status.OPTIMAL)
        return ConicAnswer(solution.status, ledger.lower, point * self.units, duals.cones)

    def _within(self, lower: Array, upper: Array, free: Mask, fixed: Array) -> tuple[ConicProgram, Mask]:
        """The program, with its bounds as the first inequalities, and which of the other rows it keeps."""
        program, entries, cones = self._program, self._entries, self._program.cones
        constant, moving = program.constant + program.matrix @ fixed, free[entries.col]
        rows, columns, values = entries.row[moving], entries.col[moving], entries.data[moving]
        kept, kept_cones = self._needed(np.bincount(rows, minlength=cones.rows) > 0, constant)
        zero, linear = int(kept[: cones.zero].sum()), int(kept[: self._linear].sum())

        below, above = (np.flatnonzero(np.isfinite(bound) & free) for bound in (lower, upper))
        limits, count = np.concatenate([-lower[below], upper[above]]), len(below) + len(above)
        factor = shrinkage(limits)
        rows = (np.cumsum(kept) - 1)[rows] + count * (rows >= cones.zero)
        rows = np.concatenate([rows, zero + np.arange(count)])
        columns = (np.cumsum(free) - 1)[np.concatenate([columns, below, above])]
        values = np.concatenate([values, factor[: len(below)], -factor[len(below) :]])
        cost, hessian = program.cost, program.hessian
        if hessian is not None:
            cost, hessian = cost + hessian @ fixed, hessian[:, free][free]
        second_order = tuple(self._lengths[kept_cones].tolist())
        return ConicProgram(
            cost[free],
            sp.csc_array((values, (rows, columns)), (kept.sum() + count, free.sum())),
            np.insert(constant[kept], zero, limits * factor),
            replace(cones, zero=zero, nonnegative=linear - zero + count, second_order=second_order),
            hessian,
            self.problem.objective(fixed),
        ), kept

    def _needed(self, moving: Mask, constant: Array) -> tuple[Mask, Mask]:
        """The rows, and the second-order cones, other than those that are constant and hold."""
        zero, linear, lengths = self._program.cones.zero, self._linear, self._lengths
        kept = moving | (constant < -_ROUNDING)
        kept[:zero] |= constant[:zero] > _ROUNDING
        owner = np.repeat(np.arange(len(lengths)), lengths)
        own = slice(linear, linear + len(owner))
        heads = constant[own][np.cumsum(lengths) - lengths]
        cones = np.bincount(owner, moving[own], len(lengths)) > 0
        cones |= np.sqrt(np.bincount(owner, constant[own] ** 2 / 2, len(lengths))) > heads + _ROUNDING
        kept[own], kept[own.stop :] = cones[owner], True
        return kept, cones
