"""Interior-point steps on the exact form, and the choice of when to turn an iterate into bounds."""

from __future__ import annotations

import math

import numpy as np

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.methods import loop
from pyomo_odr.core.methods.evidence import bound_by_cuts
from pyomo_odr.core.methods.interior import certificate
from pyomo_odr.core.methods.interior.correlation import Correlation
from pyomo_odr.core.methods.interior.model import Group
from pyomo_odr.core.methods.interior.partition import FACTORS, Partition
from pyomo_odr.core.methods.interior.start import first_iterate
from pyomo_odr.core.methods.interior.step import Step
from pyomo_odr.core.runtime.run import Stop
from pyomo_odr.core.sets.moments.data import Adversary

_PATIENCE = 12  # steps in which the error must halve
_FEW_TERMS = 4
_EXACT_ENTRIES = 3e7  # the largest array that an exact preconditioner may take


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
        self._safe: list[certificate.Valued] = []
        self._reserve = 1.5 * self.run.seconds  # the first bounds took about as long as the last will

    def step(self) -> loop.Step:
        self.steps += 1
        started = self.run.seconds
        try:
            with np.errstate(all="ignore"):  # a step that is not finite is refused
                trusted = self._step is not None and not self._step.system.iterations
                step = Step(self.parts, self.at, self.run.check_time)
                self.at, self._step = step.take(trusted), step
                error = self.at.complementarity + self.at.infeasibility
                self._note_progress(error)
                self._certify(error, self.stalled or self._is_last(self.run.seconds - started))
                self._improve_preconditioners(step.system.iterations)
        except np.linalg.LinAlgError:
            self.stalled = True
        except (Stop, KeyboardInterrupt):
            self.offer_bounds()
            raise
        terms = self.ledger.problem.terms
        return loop.Step(max(min(term.pieces, term.moments.covariance.rank) for term in terms))

    def offer_bounds(self, lower: bool = True) -> list[Adversary]:
        """From the last iterate, without the back end. Return its adversaries, if they are finite."""
        if self._step is None:
            return []
        try:
            with np.errstate(all="ignore"):
                projected = self._step.projected(self.at)
                certificate.offer_point(self.ledger, projected, self._safe)
                if not lower:
                    return []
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
        """Bounds cost a third of a step, so they are drawn only now and then once a point is safe."""
        ledger = self.ledger
        objective = ledger.problem.objective(self.at.primal[: ledger.problem.size])
        allowed = self.run.allowed_gap(objective)
        gained = error < min(self._offered_at / 10, ledger.upper - ledger.lower)
        if not (last or gained or error < 3 * allowed):
            if ledger.point is None and ledger.problem.constrained_terms.any():
                self.offer_bounds(lower=False)
            return
        self._offered_at = error
        # A lower bound projects each term's adversary in turn, which for many terms costs a whole step.
        cheap = len(ledger.problem.terms) <= _FEW_TERMS or ledger.lower == -math.inf
        adversaries = self.offer_bounds(lower=cheap or last or error < 3 * allowed)
        due = ledger.upper - objective < allowed and error < min(allowed / 2, self._cut_at / 3)
        if adversaries and not ledger.closed and (last or due):
            self._cut_at = error
            bound_by_cuts(ledger, adversaries)

    def _note_progress(self, error: float) -> None:
        if error < self._progress[1] / 2:
            self._progress = (self.steps, error)
        self.stalled = not error < 1e6 * self._progress[1] or self.steps - self._progress[0] >= _PATIENCE

    def _improve_preconditioners(self, iterations: int) -> None:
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
