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
_FEWEST_ALONE = 100
_TRIALS, _MOST_ROUNDS = 6, 20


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
        for done in range(_MOST_ROUNDS):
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
                    poolings = {
                        index: _refined(pooling, needs[index], afresh=done < 2 and not np.any(own[index]))
                        for index, pooling in poolings.items()
                    }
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
    """Around the mean of some solutions on a few samples each, which prove nothing."""
    terms, random = ledger.problem.terms, np.random.default_rng(0)
    alone = {
        index: _count_alone(ball) for index, ball in balls.items() if _is_worth_pooling(terms[index], ball)
    }
    needs: dict[int, list[Array]] = {index: [] for index in alone}
    for _ in range(_TRIALS if alone else 0):
        few = {
            index: replace(
                balls[index], points=random.choice(balls[index].points, count // 2 + 1, replace=False)
            )
            for index, count in alone.items()
        }
        solution, _, _, shared = _solve(ledger, balls | few, dict.fromkeys(balls, False), {}, 1e-4)
        if solution.x is None or solution.dual is None:
            return {}
        for index in alone:
            needs[index].append(shared[index].needs(solution.x, balls[index].points))
    return {i: Pooling.at(np.mean(needs[i], axis=0), count, terms[i].tail) for i, count in alone.items()}


def _count_alone(ball: Ball) -> int:
    """Trials on n samples misplace a share of about √(entries/n). This makes that many about n."""
    count, size = ball.points.shape
    return max(round(0.45 * (count**2 * size) ** (1 / 3)), _FEWEST_ALONE)


def _refined(pooling: Pooling, needs: Array, afresh: bool) -> Pooling:
    """Pool anew around a good solution, or else free the misplaced samples and some that may follow."""
    misplaced, alone = pooling.misplaced(needs), int(pooling.alone.sum())
    if afresh and misplaced < alone / 8:
        return Pooling.at(needs, alone, None)
    return pooling.refined(needs, min(2 * misplaced + 20, alone))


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
