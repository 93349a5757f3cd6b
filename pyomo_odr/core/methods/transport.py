"""For a Wasserstein ball on a support: samples share multipliers until the support holds them back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from pyomo_odr.backends.program import Status
from pyomo_odr.core.affine import Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.methods.direct import Direct
from pyomo_odr.core.methods.evidence import Solved, offer
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.wasserstein.ambiguity import WassersteinAmbiguity
from pyomo_odr.core.sets.wasserstein.ball import Ball
from pyomo_odr.core.sets.wasserstein.form import TransportForm, sharing_is_exact

_FEWEST_SLOPES = 2000  # with fewer, one solve of the whole form is quicker
_MOST_ROUNDS = 12


class Transport(Method):
    """Every round is safe. The last is exact, since no sample with any weight wants other multipliers."""

    name = "transport"

    def cost(self, problem: Problem, run: Run) -> float:
        whole = Direct().cost(problem, run)
        return whole / 10 if whole < math.inf and _balls(problem) else math.inf

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        problem, balls = ledger.problem, _balls(ledger.problem)
        own: dict[int, Mask | bool] = dict.fromkeys(balls, False)
        for _ in range(_MOST_ROUNDS):
            builder = Builder()
            model = add_feasible_set(builder, problem)
            shared = {
                index: TransportForm(builder, problem.terms[index], model.columns, ball, own[index])
                for index, ball in balls.items()
            }
            forms = [
                shared.get(index) or term.write(builder, model.columns)
                for index, term in enumerate(problem.terms)
            ]
            solution = ledger.run.solve(builder.build(), 1e-9)
            if solution.dual is None:
                return
            solved = Solved.read(solution, model, forms)
            settled = not any(form.wanted.any() for form in shared.values())
            offer(ledger, replace(solved, relaxes=settled))
            yield Step(max(term.ambiguity.size for term in problem.terms))
            if settled or solution.status not in (Status.OPTIMAL, Status.INACCURATE, Status.INFEASIBLE):
                return
            own = {index: form.next_own(solution.dual) for index, form in shared.items()}


def _balls(problem: Problem) -> dict[int, Ball]:
    """Those of the terms whose whole form has many multipliers."""
    return {
        index: term.ambiguity.ball
        for index, term in enumerate(problem.terms)
        if isinstance(term.ambiguity, WassersteinAmbiguity)
        and term.ambiguity.samples.size * len(term.loss.levels) >= _FEWEST_SLOPES
        and not sharing_is_exact(term.ambiguity.ball, term)
    }
