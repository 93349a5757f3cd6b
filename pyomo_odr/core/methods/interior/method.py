"""Newton steps on the exact form, and the choice of when to turn an iterate into bounds."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.lower import is_norm
from pyomo_odr.core.methods import loop
from pyomo_odr.core.methods.evidence import bound_by_cuts
from pyomo_odr.core.methods.interior import certificate
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.lifting import with_cones_as_terms
from pyomo_odr.core.methods.interior.model import Group, Model
from pyomo_odr.core.methods.interior.partition import FACTORS, Partition
from pyomo_odr.core.methods.interior.start import first_iterate
from pyomo_odr.core.methods.interior.step import Step
from pyomo_odr.core.methods.relaxation import Relaxation
from pyomo_odr.core.methods.start import first_bounds
from pyomo_odr.core.methods.subspace import SubspaceSearch
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.memory import available_memory
from pyomo_odr.core.runtime.run import Run, Stop
from pyomo_odr.core.sets.moments.data import Adversary

_PATIENCE = 12  # steps in which the error must halve
_EXACT_ENTRIES = 3e7  # the largest array that an exact stand-in may take
_MOST_PIECES = 100
_MOST_PIECES_ALIKE = 4  # where all slopes are multiples of one, the subspace search needs no matrix cone
_MOST_CONES = 200
_MOST_WORK = 3e11
_NEARBY = (
    100,
    30,
    10,
    4,
)  # the multiples of the allowed gap within which each further subspace step is tried


class Interior(loop.Method):
    name = "interior"

    def cost(self, problem: Problem, run: Run) -> float:
        cones = problem.second_order
        if (
            run.options.method == "subspace"
            or not problem.suits_odr
            or problem.psd
            or len(cones) > _MOST_CONES
        ):
            return math.inf
        few = all(t.pieces <= (_MOST_PIECES_ALIKE if is_norm(t) else _MOST_PIECES) for t in problem.terms)
        seconds = 0.02 + sum(5e-7 * term.pieces**4 for term in problem.terms if term.pieces > 12)
        return seconds if few and all(len(cone) > 1 for cone in cones) else math.inf

    def steps(self, ledger: Ledger) -> Iterator[loop.Step]:
        problem, run = ledger.problem, ledger.run
        relaxation = Relaxation(problem, run)
        yield first_bounds(ledger, relaxation, quick=True)
        # This method starts afresh, so cheap subspace steps do better on a gap that is nearly closed.
        nearby, cheap = None, len(problem.terms) <= 3 and all(term.pieces <= 3 for term in problem.terms)
        for allowance in _NEARBY:
            if cheap and run.closed(ledger.lower, ledger.upper, allowance):
                nearby = nearby or SubspaceSearch(ledger, relaxation)
                yield loop.Step(nearby.step(prove=True).dimension)
        parts, limit = Partition(Model(with_cones_as_terms(problem))), run.options.memory_limit
        fits = (
            parts.memory < 1e7 or parts.memory <= available_memory()
            if limit is None
            else parts.memory <= limit
        )
        if fits and (parts.sparse or parts.dense_work <= _MOST_WORK):
            search = InteriorSearch(ledger, parts)
            while not search.stalled:
                yield search.step()


class InteriorSearch:
    def __init__(self, ledger: Ledger, parts: Partition) -> None:
        model = parts.model
        self.ledger, self.run, self.parts = ledger, ledger.run, parts
        covariances = {id(group.moments.covariance): group.moments.covariance for group in model.groups}
        shared = {key: Correlation(covariance, FACTORS) for key, covariance in covariances.items()}
        correlations = [shared[id(group.moments.covariance)] for group in model.groups]
        point = np.zeros(model.problem.size)
        if ledger.first is not None:
            point[: ledger.problem.size] = ledger.first.point
        self.at = first_iterate(model, correlations, point)
        self.steps = 0
        self.stalled = False
        self._progress = (0, math.inf)  # the step and error when that last halved
        self._offered_at = self._cut_at = math.inf  # the errors at the last bounds, and at the back end's
        self._step: Step | None = None
        self._reserve = 1.5 * self.run.seconds  # the first bounds took about as long as the last will

    def step(self) -> loop.Step:
        self.steps += 1
        started = self.run.seconds
        try:
            with np.errstate(all="ignore"):  # a step that is not finite is refused
                step = Step(self.parts, self.at, self.run.check_time)
                self.at, self._step = step.take(), step
                error = self.at.complementarity + self.at.infeasibility
                self._note_progress(error)
                self._certify(error, self.stalled or self._is_last(self.run.seconds - started))
                self._improve_stand_ins(step.system.iterations)
        except np.linalg.LinAlgError:
            self.stalled = True
        except (Stop, KeyboardInterrupt):
            self.offer_bounds()
            raise
        terms = self.ledger.problem.terms
        return loop.Step(max(min(term.pieces, term.moments.covariance.rank) for term in terms))

    def offer_bounds(self) -> list[Adversary]:
        """From the last iterate, without the back end. Return its adversaries, if they are finite."""
        if self._step is None:
            return []
        try:
            with np.errstate(all="ignore"):
                projected = self._step.projected(self.at)
                certificate.offer_point(self.ledger, projected)
                adversaries = certificate.adversaries_of(projected)
                certificate.offer_lower(self.ledger, projected, adversaries)
        except np.linalg.LinAlgError:
            return []
        return adversaries[: len(self.ledger.problem.terms)]

    def _is_last(self, seconds: float) -> bool:
        """Whether a limit may end the search before the next step has given its bounds."""
        left = self.run.seconds_left
        if left is not None and left < 2 * seconds + self._reserve:
            return True
        return len(self.run.history) + 1 == self.run.options.max_iterations

    def _certify(self, error: float, last: bool) -> None:
        """Bounds cost a third of a step, so early ones are drawn only now and then."""
        ledger = self.ledger
        objective = ledger.problem.objective(self.at.primal[: ledger.problem.size])
        allowed = self.run.allowed_gap(objective)
        if not (
            last or error < 3 * allowed or error < min(self._offered_at / 10, ledger.upper - ledger.lower)
        ):
            return
        self._offered_at = error
        adversaries = self.offer_bounds()
        due = ledger.upper - objective < allowed and error < min(allowed / 2, self._cut_at / 3)
        if adversaries and not ledger.closed and (last or due):
            self._cut_at = error
            bound_by_cuts(ledger, adversaries)

    def _note_progress(self, error: float) -> None:
        if error < self._progress[1] / 2:
            self._progress = (self.steps, error)
        self.stalled = not error < 1e6 * self._progress[1] or self.steps - self._progress[0] >= _PATIENCE

    def _improve_stand_ins(self, iterations: int) -> None:
        """Factor with Σ itself once that costs less than the conjugate gradients did."""
        rough = [each for each in self.at.groups if not each.correlation.exact]
        spent = iterations * sum(_iteration_work(each.group) for each in rough)
        if sum(_exact_work(each.group) for each in rough) < spent:
            for each in rough:
                each.correlation.make_exact()


def _iteration_work(group: Group) -> float:
    """In floating-point operations of a large matrix product, which memory-bound work runs far below."""
    count, size, width = group.shape
    return (
        1e7
        + 2.0 * size * group.moments.covariance.width * (count * width + 20)
        + 500.0 * count * size * width**2
    )


def _exact_work(group: Group) -> float:
    count, size, width = group.shape
    order = group.moments.covariance.width * width
    entries = count * max(size * width, order) * float(order)
    return (
        math.inf
        if entries > _EXACT_ENTRIES
        else entries * (2 * order / max(width, 1) + 600) + count * float(order) ** 3
    )
