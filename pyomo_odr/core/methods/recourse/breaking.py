"""Say why a problem is infeasible, if its second stages are the cause: show an outcome that breaks one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.losses.enumeration import enumerated
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.pricing import Pricer
from pyomo_odr.core.outcome import Ending, Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Run

_RADII = 4.0, 16.0, 64.0, 1e3, 1e5, 1e7  # in deviations
_CLEARLY = 1e-6
_LISTED = 8


def breaking_outcome(problem: Problem, run: Run) -> str:
    """An outcome that the decision which comes closest cannot meet; empty if none is found."""
    pricers = [Pricer(term, run) for term in problem.terms if isinstance(term.loss, Recourse)]
    pricers = [pricer for pricer in pricers if not pricer.stage.always_feasible]
    for pricer in pricers:
        found = None if pricer.stage.cost_slopes.nnz else enumerated(replace(pricer.stage, sees=None), 300)
        pricer.rays = pricer.rays if found is None else found[1].toarray()
    random = np.random.default_rng(0)
    for _ in range(20 if pricers else 0):
        point = _closest(problem, pricers, run, _RADII[0]).point
        if point is None:
            return ""
        point = point[: problem.size]
        learnt = [
            each.add_rays(point, each.extremes(point, 20, radius, random))
            for each in pricers
            for radius in _RADII[::3]
        ]
        if not any(learnt):
            break
    if not pricers or _closest(problem, pricers, run, None).ending is not Ending.INFEASIBLE:
        return ""  # a limit on a term is at fault
    assert point is not None
    return next(
        (said for radius in _RADII for pricer in pricers if (said := _describe(pricer, point, radius))), ""
    )


def _closest(problem: Problem, pricers: list[Pricer], run: Run, radius: float | None) -> Outcome:
    """Minimise by how much the rays' rows fail within the radius. With none, they may not fail."""
    plain = np.flatnonzero(problem.term_weights == 0)
    base = replace(problem.without_objective(), inequalities=problem.inequalities[plain], terms=()).widened(1)
    base.cost[-1], base.lower[-1], base.upper[-1] = 1.0, 0.0, 0.0 if radius is None else np.inf
    builder = Builder()
    columns = builder.variables(base.size)
    for pricer in pricers:
        rows, region = pricer.ray_rows.widened(base.size), pricer.stage.region
        rows = replace(rows, levels=rows.levels.plus_column(problem.size, 1.0))
        add_robust_rows(builder, rows, columns, region if radius is None else region.within(radius))
    return stop_at_limit(search(reduced(with_rows(base, builder)), run.nested(rel_gap=1e-3, abs_gap=None)))


def _describe(pricer: Pricer, point: Array, radius: float) -> str:
    stage, (levels, slopes) = pricer.stage, pricer.ray_rows.at(point)
    directions = -slopes.toarray()
    outcomes = stage.region.within(radius).farthest(directions, pricer.run) if len(levels) else None
    if outcomes is None:
        return ""
    shortfalls = np.einsum("ki,ki->k", directions, outcomes) - levels
    worst = int(np.argmax(shortfalls))
    if shortfalls[worst] <= _CLEARLY:
        return ""
    declared, outcome = stage.declared, stage.outcomes(outcomes[worst])
    names = declared.entry_names or [f"entry {index}" for index in range(len(outcome))]
    moved = np.flatnonzero((np.abs(outcomes[worst]) > 1e-6) & (stage.deviations > 0))
    moved = moved[np.argsort(-np.abs(directions[worst, moved]), kind="stable")]
    where = _listed([f"{names[int(index)]} = {outcome[index]:.6g}" for index in moved]) or "the mean"
    rows = _listed(
        list(
            dict.fromkeys(
                declared.row_name(int(row)) for row in stage.rows[np.flatnonzero(pricer.rays[worst])]
            )
        )
    )
    rest = ", with the other entries at their means" if 0 < len(moved) < len(outcome) else ""
    return (
        f"No decision keeps the constraints of '{pricer.term.name}' feasible on the whole support. The "
        f"one that comes closest fails at {where}{rest}, where it cannot meet {rows}. Narrow the support "
        "with bounds=, give these constraints a slack with a penalty, or name in recourse= every variable "
        "that follows the outcome."
    )


def _listed(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more} more" if more > 0 else "")
