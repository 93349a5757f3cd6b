"""ADMM's loop: one small SDP, then each term's Procrustes step and multiplier step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array, ConicSolution
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.forms.pieces import pieces_at
from pyomo_odr.core.forms.transformed import add_form, is_large
from pyomo_odr.core.methods.admm.splits import LowerSplit, RevisitedSplit, Split, UpperSplit
from pyomo_odr.core.outcome import Outcome, TermOutcome
from pyomo_odr.core.problem import Form, Problem
from pyomo_odr.core.runtime.run import Run

_TOLERANCE = 1e-7  # no bound rests on a subproblem


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate. It proves nothing until the model is solved at its bases, which are keyed by term."""

    bases: dict[int, Array]  # after the Procrustes step
    fitted: dict[int, Array]  # the same, or nearer to the iterate's slopes
    point: Array
    terms: tuple[TermOutcome, ...]
    residual: float


def admm_steps(
    problem: Problem, free: Sequence[int], start: Outcome | None, run: Run, warm: bool
) -> Iterator[Step]:
    """Iterate on the bases of the `free` terms, for as long as the back end solves the subproblems.

    `start`, a solution at the present bases, sets the scale of ρ, and with `warm` the first multipliers.
    """
    splits = {index: _split(problem, index, start, run, warm) for index in free}
    previous: ConicSolution | None = None
    while True:
        builder, pieces = Builder(), []
        columns = add_feasible_set(builder, problem).columns
        for index, term in enumerate(problem.terms):
            if index in splits:
                splits[index].write(builder, columns)
            pieces.append(
                splits[index].pieces if index in splits else add_form(builder, term, columns).pieces
            )
        program = builder.build()
        if previous is not None and (previous.x is None or len(previous.x) != len(program.cost)):
            previous = None
        previous = solution = run.solve(program, _TOLERANCE, warm_start=previous)
        if solution.x is None or solution.dual is None:
            if all(split.active.all() for split in splits.values()):
                return
            for split in splits.values():  # without its support a term may be too high for its constraint
                split.active = np.ones_like(split.active)
            continue
        residual = max(
            split.update(solution.x, solution.dual, solution.x[columns]) for split in splits.values()
        )
        yield Step(
            {index: split.basis for index, split in splits.items()},
            {index: split.fitted for index, split in splits.items()},
            solution.x[columns],
            tuple(TermOutcome(witness=added.multipliers(solution.x)) for added in pieces),
            residual,
        )


def _split(problem: Problem, index: int, start: Outcome | None, run: Run, warm: bool) -> Split:
    """ρ starts near the ratio of the multipliers' size to the target's; one is a slope, one a shift."""
    term, given = problem.terms[index], run.options.rho
    covariance, point = term.moments.covariance, np.clip(1.0, problem.lower, problem.upper)
    price, multipliers = problem.cost[term.column], np.zeros((term.pieces, len(term.moments.support)))
    if start is not None and start.point is not None:
        point, price = start.point, problem.prices(start.duals)[term.column]
        multipliers = start.terms[index].witness
    spread = float(np.linalg.norm(covariance.project(term.slopes_at(point)), axis=0).max())
    shifts = (price if price > 1e-6 else 1.0) * term.moments.gamma2**0.5
    ratio = shifts / (spread if spread > 1e-6 else 1.0)
    slopes = pieces_at(term, point, multipliers)[1]
    active = (
        multipliers > 1e-7 * multipliers.max(initial=1.0)
        if is_large(term)
        else np.ones(multipliers.shape, bool)
    )

    # The splitting is stated for the pieces as they are, with no shares.
    term = replace(term, given_shares=np.ones(term.pieces))
    if term.form is not Form.ODR_LOWER:
        rho = 2 * ratio if given is None else given * term.unit**2 / run.unit
        kind = UpperSplit if term.form is Form.ODR_UPPER else RevisitedSplit
        return kind(term, rho, given is None, slopes, active)
    rho = 2 / ratio if given is None else given * run.unit / term.unit**2
    split = LowerSplit(term, rho, given is None, slopes, active)
    if warm and start is not None and start.point is not None:
        split.multipliers = covariance.project(slopes)
    return split
