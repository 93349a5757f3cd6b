"""For a large Wasserstein ball: give rows and multipliers only to the samples that turn out to need them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_odr.backends.program import Array, ConicSolution, Status
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import FeasibleSet, add_feasible_set
from pyomo_odr.core.methods.direct import Direct
from pyomo_odr.core.methods.evidence import Solved, offer
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.wasserstein.ambiguity import WassersteinAmbiguity
from pyomo_odr.core.sets.wasserstein.ball import Ball
from pyomo_odr.core.sets.wasserstein.form import TransportForm, sharing_is_exact
from pyomo_odr.core.sets.wasserstein.pooling import Pooling
from pyomo_odr.core.term import Term, Written

# With fewer, one solve of the whole form is quicker.
_FEWEST_SLOPES, _FEWEST_POOLED_SLOPES, _FEWEST_POOLED = 2000, 50_000, 1000
_FEWEST_KEPT = 100  # samples in the first solve
_MOST_ROUNDS = 20


class Transport(Method):
    """Pooled samples lower a term, and shared multipliers raise it. Each is undone where it matters."""

    name = "transport"

    def cost(self, problem: Problem, run: Run) -> float:
        whole = Direct().cost(problem, run)
        return whole / 10 if whole < math.inf and _balls(problem) else math.inf

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        problem, balls = ledger.problem, _balls(ledger.problem)
        own: dict[int, Mask | bool] = dict.fromkeys(balls, False)
        poolings = _first_poolings(ledger, balls)
        for _ in range(_MOST_ROUNDS):
            cells = {index: pooling.cell for index, pooling in poolings.items()}
            solution, model, forms, shared = _solve(ledger, balls, own, cells, 1e-9)
            if solution.dual is None:
                if not poolings:
                    return
                poolings = {}  # a relaxation may be unbounded
                continue
            solved = Solved.read(solution, model, forms)
            settled = not any(form.wanted.any() for form in shared.values())
            offer(ledger, replace(solved, relaxes=settled))
            yield Step(max(term.ambiguity.size for term in problem.terms))
            if solution.status not in (Status.OPTIMAL, Status.INACCURATE, Status.INFEASIBLE):
                return
            if poolings and solution.x is not None:
                needs = {index: shared[index].needs(solution.x, balls[index].points) for index in poolings}
                if not all(pooling.holds(needs[index]) for index, pooling in poolings.items()):
                    poolings = {index: _refined(pooling, needs[index]) for index, pooling in poolings.items()}
                    continue
            if settled:
                return
            own = {index: form.next_own(solution.dual) for index, form in shared.items()}
            poolings = {
                index: replace(pooling, alone=pooling.alone | np.any(own[index], axis=1))
                for index, pooling in poolings.items()
            }


def _solve(
    ledger: Ledger,
    balls: dict[int, Ball],
    own: dict[int, Mask | bool],
    cells: dict[int, Indices],
    tolerance: float,
) -> tuple[ConicSolution, FeasibleSet, list[Written], dict[int, TransportForm]]:
    builder, terms = Builder(), ledger.problem.terms
    model = add_feasible_set(builder, ledger.problem)
    shared = {
        index: TransportForm(builder, terms[index], model.columns, ball, own[index], cells.get(index))
        for index, ball in balls.items()
    }
    forms = [shared.get(index) or term.write(builder, model.columns) for index, term in enumerate(terms)]
    return ledger.run.solve(builder.build(), tolerance), model, forms, shared


def _first_poolings(ledger: Ledger, balls: dict[int, Ball]) -> dict[int, Pooling]:
    """From a solve on a few of the samples, which proves nothing."""
    random, few = np.random.default_rng(0), {}
    for index, ball in balls.items():
        if _is_worth_pooling(ledger.problem.terms[index], ball):
            # More samples here leave fewer to misplace, by the square root. This balances the two.
            count, size = ball.points.shape
            kept = max(round(0.45 * (count**2 * size) ** (1 / 3)), _FEWEST_KEPT)
            few[index] = replace(ball, points=ball.points[random.choice(count, kept, replace=False)])
    if not few:
        return {}
    solution, _, _, shared = _solve(ledger, balls | few, dict.fromkeys(balls, False), {}, 1e-5)
    if solution.x is None or solution.dual is None:
        return {}
    return {
        index: Pooling.at(shared[index].needs(solution.x, balls[index].points), len(ball.points))
        for index, ball in few.items()
    }


def _refined(pooling: Pooling, needs: Array) -> Pooling:
    """The misplaced samples and some that may follow them. A wild solution can at most double the rows."""
    return pooling.refined(needs, min(2 * pooling.misplaced(needs) + 20, int(pooling.alone.sum())))


def _is_worth_pooling(term: Term, ball: Ball) -> bool:
    slopes = ball.points.size * len(term.loss.levels)
    return slopes >= _FEWEST_POOLED_SLOPES and len(ball.points) >= max(_FEWEST_POOLED, 10 * ball.shape.size)


def _balls(problem: Problem) -> dict[int, Ball]:
    """Those of the terms whose whole form has many rows or many multipliers."""
    return {
        index: ball
        for index, term in enumerate(problem.terms)
        if isinstance(term.ambiguity, WassersteinAmbiguity)
        and (ball := term.ambiguity.ball).points.size * len(term.loss.levels) >= _FEWEST_SLOPES
        and (_is_worth_pooling(term, ball) or not sharing_is_exact(ball, term))
    }
