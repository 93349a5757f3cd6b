"""The certified subspace search: proximal steps on the lower SDP, in a basis that follows the worst case."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.certify.ledger import Candidate, Ledger
from pyomo_odr.core.forms.effort import lower_form_seconds
from pyomo_odr.core.methods.evidence import Solved, offer
from pyomo_odr.core.methods.loop import Method, Step
from pyomo_odr.core.methods.relaxation import Proximal, Relaxation
from pyomo_odr.core.methods.start import first_bounds
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.runtime.run import Run
from pyomo_odr.core.sets.moments.data import Adversary
from pyomo_odr.core.sets.moments.evaluation import Evaluation
from pyomo_odr.core.subspaces import leading_basis

_PROOF_INTERVAL = 6  # steps between lower bounds, while the steps still gain
_PATIENCE = 40  # steps in which the gap must shrink by a tenth
_STEP_TOLERANCE = 1e-7


class Subspace(Method):
    name = "subspace"

    def cost(self, problem: Problem, run: Run) -> float:
        if not problem.suits_odr:
            return math.inf
        return 0.02 if run.options.method == "subspace" else 10 * step_seconds(problem)

    def steps(self, ledger: Ledger) -> Iterator[Step]:
        relaxation = Relaxation(ledger.problem, ledger.run)
        if not ledger.adversaries:
            yield first_bounds(ledger, relaxation, quick=False)
        search = SubspaceSearch(ledger, relaxation)
        asked_for = ledger.run.options.method == "subspace"
        while not search.stalled:
            step = search.step()
            yield step._replace(cost=0.002) if asked_for and search.steps < 30 else step


def step_seconds(problem: Problem) -> float:
    """A step solves for all of the model's variables, however few its directions."""
    dimensions = (min(2 * term.pieces, term.moments.covariance.width) for term in problem.terms)
    return 2.5e-5 * problem.size + sum(
        0.008 + lower_form_seconds(term, most) for term, most in zip(problem.terms, dimensions, strict=True)
    )


class SubspaceSearch:
    """Each step draws the slopes Z towards the *centre*, the best point so far, with the strength ρ."""

    def __init__(self, ledger: Ledger, relaxation: Relaxation) -> None:
        self.ledger, self.relaxation = ledger, relaxation
        self.problem, self.run = ledger.problem, ledger.run
        self.centre = self.newest = ledger.best_candidate()
        self.model: Sequence[Adversary] = ledger.adversaries
        self.rho = 1.0
        self.steps = 0
        self._margins: Array = np.zeros(len(self.problem.terms))
        self._columns = [term.column for term in self.problem.terms]
        self._penalties = 1e-2 * (self.problem.term_weights > 0)
        self._progress = (0, math.inf, math.inf)  # the step, gap and merit when either last shrank

    @property
    def stalled(self) -> bool:
        return self.steps - self._progress[0] >= _PATIENCE

    def step(self, prove: bool = False) -> Step:
        """A lower bound costs a second solve, so it is sought only now and then, unless `prove` asks."""
        self.steps += 1
        bases = self._bases(self.centre, self.newest)
        proximals = [self._proximal(index, basis) for index, basis in enumerate(bases)]
        tolerance = min(_STEP_TOLERANCE, max(self.run.options.rel_gap / 100, 1e-9))
        relaxed = self.relaxation.solve_once(bases, proximals, tolerance)
        if relaxed.point is not None:
            settled = self._move(relaxed)
        else:
            settled = relaxed.status is Status.INFEASIBLE and not self._margins.any()
            self._margins = np.where(self._margins > 1e-9, self._margins / 10, 0.0)
            self.rho = min(2 * self.rho, 64.0)
            self.steps += _PATIENCE // 8
        if not self.ledger.closed and (prove or settled or self.steps % _PROOF_INTERVAL == 0):
            self._prove()
        self._note_progress()
        return Step(max(basis.shape[1] for basis in bases), step_seconds(self.problem))

    def _move(self, relaxed: Solved) -> bool:
        """Take the step if it gains. Return whether the model expects little more."""
        assert relaxed.point is not None and relaxed.duals is not None
        self.model = relaxed.adversaries
        self._penalties = np.maximum(self._penalties, 2 * relaxed.duals.inequalities * (self._penalties > 0))
        trial = self.ledger.offer_point(relaxed.point, relaxed.witnesses)
        if trial is None:
            return False
        self.newest = trial
        self._set_margins(trial.point - relaxed.point)
        if self.centre is None:
            self.centre = trial
            return False
        merit = self._merit(self.centre)
        predicted = merit - self.problem.objective(relaxed.point)
        achieved = (merit - self._merit(trial)) / max(predicted, 1e-12)
        candidates = [self.centre, trial]
        if achieved < 0.4:  # the minimum of the parabola through what is known
            shorter = self._between(self.centre, trial, max(0.5 / (1 - achieved), 0.1))
            candidates += [] if shorter is None else [shorter]
        self.centre = min(candidates, key=self._merit)
        settled = predicted < self.run.allowed_gap(merit)
        factor = 0.5 if settled or achieved > 0.6 else 2.0 if achieved < 0 else 1.0
        self.rho = min(max(self.rho * factor, 1e-6), 64.0)
        return settled

    def _prove(self) -> None:
        offer(self.ledger, self.relaxation.solve(self._bases(self.centre)))

    def _bases(self, *candidates: Candidate | None) -> list[Array]:
        """The last subproblem's own directions, whole, and the leading ones of the candidates."""
        bases = []
        for index, term in enumerate(self.problem.terms):
            own = np.zeros((term.moments.covariance.width, 0))
            if self.model:
                own = leading_basis(self.model[index].directions, tolerance=1e-7)
            found = [_evaluation(candidate, index) for candidate in candidates if candidate is not None]
            others = np.hstack([own[:, :0], *(Adversary(e.weights, e.shifts).directions for e in found)])
            most = min(3 * term.pieces, max(term.pieces + 5, 18)) - own.shape[1]
            left, sizes, _ = np.linalg.svd(others - own @ (own.T @ others), full_matrices=False)
            added = left[:, sizes > 1e-6 * term.moments.gamma2**0.5][:, :most]
            bases.append(np.linalg.qr(np.hstack([own, added]))[0])
        return bases

    def _proximal(self, index: int, basis: Array) -> Proximal:
        """The metric stands for the curvature that the basis leaves out."""
        term = self.problem.terms[index]
        covariance = term.moments.covariance
        explained = np.square(covariance.colour(basis)).sum(axis=1)
        unexplained = np.maximum(covariance.variances - explained, 1e-6 * covariance.variances)
        evaluation = None if self.centre is None else _evaluation(self.centre, index)
        centre = np.zeros((covariance.size, term.pieces)) if evaluation is None else evaluation.slopes
        strength = self.rho * max(self._prices()[index], 1e-3) * _curvatures(term, evaluation)
        return Proximal(np.outer(unexplained, strength), centre, float(self._margins[index]))

    def _prices(self) -> Array:
        """What a unit of each term costs the objective, directly or through its constraints."""
        if not self.model:
            return np.ones(len(self._columns))
        return np.array([adversary.weights.sum() for adversary in self.model])

    def _set_margins(self, understated: Array) -> None:
        """The lower SDP understates a term, so one in a constraint must keep a margin."""
        objective = self.problem.objective(self.newest.point) if self.newest else 0.0
        constrained = self.problem.constrained_terms
        affordable = self.run.allowed_gap(objective) / (4 * max(float(self._prices() @ constrained), 1e-3))
        # Until some point is feasible, the whole error is worth paying for.
        wanted = 2 * understated[self._columns] if self.ledger.point is None else 0.0
        self._margins = np.where(constrained, np.maximum(affordable, wanted), 0.0)

    def _merit(self, candidate: Candidate) -> float:
        shortfall = np.maximum(-self.problem.inequalities(candidate.point), 0)
        return self.problem.objective(candidate.point) + float(self._penalties @ shortfall)

    def _between(self, start: Candidate, end: Candidate, share: float) -> Candidate | None:
        pairs = zip(start.valuations, end.valuations, strict=True)
        multipliers = [old.witness + share * (new.witness - old.witness) for old, new in pairs]
        return self.ledger.offer_point(start.point + share * (end.point - start.point), multipliers)

    def _note_progress(self) -> None:
        gap = self.ledger.upper - self.ledger.lower
        merit = math.inf if self.centre is None else self._merit(self.centre)
        _, last_gap, last_merit = self._progress
        descending = gap == math.inf and merit + self.run.allowed_gap(merit) < last_merit and self.steps < 200
        if gap < 0.9 * last_gap or descending:
            self._progress = (self.steps, gap, merit)


def _evaluation(candidate: Candidate, index: int) -> Evaluation:
    found = candidate.valuations[index]
    assert isinstance(found, Evaluation)
    return found


def _curvatures(term: Term, evaluation: Evaluation | None) -> Array:
    """For each piece, about the second derivative of the term in a whitened slope."""
    if evaluation is None:
        return np.full(term.pieces, term.moments.gamma2**0.5 / term.pieces)
    squares = np.square(term.moments.covariance.project(evaluation.slopes)).sum(axis=0)
    weights = np.maximum(evaluation.weights, 1e-3)
    spread = math.sqrt(max(squares @ evaluation.weights, 1e-6 * squares.max()))
    return term.moments.gamma2**0.5 * weights / (spread if spread > 1e-7 else 1.0)
