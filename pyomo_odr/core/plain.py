"""One term as a program without a PSD cone, for a solver that is not ours."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array, ConicProgram, Status
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.forms.safe_cones import Curvature, add_safe_cones, curvature_at, turned
from pyomo_odr.core.forms.smooth import Products, smooth_form
from pyomo_odr.core.methods.table import new_run
from pyomo_odr.core.methods.tightening import solve_declared_at
from pyomo_odr.core.outcome import Distribution, Ending, Outcome
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.term import Term
from pyomo_odr.core.worst_case import ACCEPTABLE, ACCURACY
from pyomo_odr.errors import TooLargeError

_MOST_FOR_A_START = 2e5  # nonzeros; a start for more would take longer than it saves
_SLOWEST_RATE = 0.9  # of convergence, that a guess of the limit assumes


@dataclass(frozen=True, eq=False)
class PlainProgram:
    """Its first columns are the term's."""

    program: ConicProgram
    exact: bool
    start: Array | None = None
    products: Products | None = None


def valued_at(term: Term, point: Array, options: Options | None = None) -> Outcome:
    """The ledger's bounds on the term at a point. Its column holds a proven upper value, if one is finite."""
    accuracy = ACCURACY if term.loss.complete else ACCEPTABLE
    outcome = solve_declared_at(term, point, new_run(options or Options()), accuracy)[0]
    if outcome.ending is Ending.INTERRUPTED:
        raise KeyboardInterrupt
    return outcome


def cone_program(term: Term, *vectors: Array) -> PlainProgram:
    """Second-order cones. The vectors are those of `add_safe_cones`, for a term that `needs_psd_cones`."""
    builder, columns = _builder_for(term)
    if vectors:
        exact = add_safe_cones(builder, term, columns, *vectors).exact
    else:
        exact = term.write(builder, columns, semidefinite=False).exact
    return PlainProgram(builder.build(), exact)


def learned_vectors(term: Term, trail: list[Array]) -> Array:
    """Those that make the safe cones exact at the last of some points, and where the points are heading.

    Refining at the last point alone converges linearly, so Aitken's rule guesses the limit.
    """
    points, steps = [trail[-1]], np.diff(trail[-3:], axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    if len(steps) and lengths.all():
        rate = min(lengths[-1] / lengths[0], _SLOWEST_RATE) if len(steps) == 2 else 0.5
        points.append(trail[-1] + steps[-1] * max(rate / (1 - rate), 0.5))
    roots = [_curvature(term, point).root for point in points]
    if len(steps):  # the turn shrinks with the steps, as a trust region does
        turn = np.clip(3 * lengths[-1] / (np.linalg.norm(trail[-1]) or 1.0), 0.02, 0.3)
        roots.append(turned(roots[0], float(turn)))
    return np.hstack(roots)


def relaxed_program(term: Term, members: list[Distribution]) -> PlainProgram:
    """Rows below the term, and so not safe: its expectation under each of some members of its set."""
    builder, columns = _builder_for(term)
    for slope, constant in filter(None, map(term.cut, members)):
        row = builder.rows(Cone.NONNEGATIVE, np.array([-constant]))
        builder.put(row, columns, (columns == term.column) - slope)
    term.ambiguity.write_below(builder, term, columns, members[-1])
    return PlainProgram(builder.build(), exact=False)


def _builder_for(term: Term) -> tuple[Builder, Indices]:
    builder = Builder()
    return builder, builder.variables(term.loss.levels.matrix.shape[1])


def smooth_program(term: Term, point: Array, dimension: int | None, unit: float) -> PlainProgram:
    """For a term that `needs_psd_cones`. It starts from the exact evaluation at the point."""
    form = smooth_form(term, _curvature(term, point), dimension, unit)
    return PlainProgram(form.program, form.exact, form.start, form.products)


def started(plain: PlainProgram, term: Term, point: Array, unit: float) -> PlainProgram:
    """The cones with the best values of their own variables at the point, where those can be had."""
    if plain.program.matrix.nnz > _MOST_FOR_A_START:
        return plain
    return replace(plain, start=_least(plain.program, term, point, unit))


def value_range(plain: PlainProgram, term: Term, low: Array, high: Array, unit: float) -> tuple[float, float]:
    """Limits on the cones' least value over a box; they are infinite if none is found.

    That value is convex. So it is largest at a corner of a cross-polytope around the box, and its mirror
    image about the centre bounds it below.
    """
    if not np.isfinite([low, high]).all():
        return -math.inf, math.inf
    centre, moving = (low + high) / 2, np.flatnonzero(high > low)
    steps = np.eye(len(low))[moving] * len(moving) * (high - low) / 2
    values = []
    for point in centre, *(centre + steps), *(centre - steps):
        if (solved := _least(plain.program, term, point, unit)) is None:
            return -math.inf, math.inf
        values.append(solved[term.column])
    return 2 * values[0] - max(values) - unit, max(values) + unit


def _least(program: ConicProgram, term: Term, point: Array, unit: float) -> Array | None:
    x = np.pad(point, (0, len(program.cost) - len(point)))
    own: Mask = np.arange(len(x)) >= len(point)
    own[term.own_columns] = True
    x[own] = 0.0
    cost = (np.arange(len(x)) == term.column)[own].astype(float)
    constant = (program.constant + program.matrix @ x) / unit
    alone = ConicProgram(cost, sp.csc_array(program.matrix[:, np.flatnonzero(own)]), constant, program.cones)
    with contextlib.suppress(TooLargeError):
        solution = new_run(Options()).solve(alone, 1e-7, retry=False)
        if solution.status in (Status.OPTIMAL, Status.INACCURATE) and solution.x is not None:
            x[own] = unit * solution.x
            return x
    return None


def _curvature(term: Term, point: Array) -> Curvature:
    found = valued_at(term, point)
    multipliers = found.terms[0].witness if found.terms else None
    if multipliers is None:
        multipliers = np.zeros((term.pieces, len(term.moments.support)))
    return curvature_at(term, point if found.point is None else found.point, multipliers, new_run(Options()))
