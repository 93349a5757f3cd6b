"""The whole problem as one conic program, with each term in its own dual form."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_odr.backends.program import Status
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.feasibility import backed_off
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.effort import SECONDS_PER_WORK
from pyomo_odr.core.forms.feasible_set import add_feasible_set
from pyomo_odr.core.methods.evidence import Solved, offer
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.methods.relaxation import exact_size
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.run import Run

_MOST_WORK = 3e10  # beyond this, a problem that other methods accept is left to them


class Direct(Method):
    name = "direct"

    def cost(self, problem: Problem, run: Run) -> float:
        if (
            problem.batch is not None
            or problem.integer.any()
            or not all(term.loss.complete for term in problem.terms)
        ):
            return math.inf
        work = sum(term.ambiguity.work(term) for term in problem.terms)
        return (
            math.inf
            if work > _MOST_WORK and problem.suits_odr
            else work * SECONDS_PER_WORK + 0.007 * len(problem.terms)
        )

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        """Solve again further inside the rows if the point breaks one, and else with more digits."""
        problem, run, tolerance = ledger.problem, ledger.run, 1e-9
        run.require_memory(exact_size(problem), "the exact form")
        ranks = [t.moments.covariance.rank if t.suits_odr else t.ambiguity.size for t in problem.terms]
        for _ in range(3):
            builder = Builder()
            model = add_feasible_set(builder, problem)
            forms = [term.write(builder, model.columns) for term in problem.terms]
            solved = Solved.read(run.solve(builder.build(), tolerance), model, forms)
            candidate = offer(ledger, solved)
            yield Step(max(ranks, default=0))
            if solved.status is not Status.OPTIMAL or candidate is None:
                return
            inside = backed_off(problem, ledger.problem.inequalities(candidate.point))
            if inside is problem and tolerance == 1e-12:
                return
            problem, tolerance = inside, 1e-12 if inside is problem else tolerance
