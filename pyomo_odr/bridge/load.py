"""Carry an outcome back to the model."""

from __future__ import annotations

import contextlib
import functools
import itertools
import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import Block
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.batches import LazyDirection, batch_values
from pyomo_odr.bridge.evaluate import evaluate
from pyomo_odr.bridge.extract import Extraction
from pyomo_odr.bridge.owners import term_rows
from pyomo_odr.bridge.responses import remember_rule, response
from pyomo_odr.components.term import TermData
from pyomo_odr.core.outcome import Ending, Outcome, TermOutcome
from pyomo_odr.core.problem import Term
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.subspaces import leading_basis
from pyomo_odr.errors import ODRError

logger = logging.getLogger("pyomo.odr")


class Solution:
    """An outcome that has a point, in the model's own terms. Nothing changes until it is loaded."""

    def __init__(self, extraction: Extraction, outcome: Outcome, options: Options) -> None:
        assert outcome.point is not None
        self.extraction, self.outcome = extraction, outcome
        self._options = Options(options.backend, options.backend_options, memory_limit=options.memory_limit)
        problem = extraction.problem
        # Rounding error must not put a value outside its domain; adding 0 turns -0.0 into 0.0.
        inside = np.clip(outcome.point, problem.lower, problem.upper)
        self.point: Array = np.where(problem.integer, np.round(inside), inside) + 0.0

    @property
    def objective(self) -> float:
        return self.extraction.sense * self.extraction.problem.objective(self.point)

    def values(self) -> Iterator[tuple[VarData, float]]:
        pairs = zip(self.extraction.variables, self.point.tolist(), strict=True)
        return (pair for pair in itertools.chain(pairs, self._responses) if pair[0] is not None)

    @functools.cached_property
    def _responses(self) -> list[tuple[VarData, float]]:
        """The recourse variables' response to the mean."""
        extraction, values = self.extraction, []
        for position, term in enumerate(extraction.terms):
            if term._recourse:
                loss, mean = extraction.losses[term], extraction.problem.terms[position].ambiguity.mean
                cost, found = response(loss, self._first_stage(term), mean, self._rule(position))
                values += found
                if not math.isfinite(cost):
                    logger.warning(
                        "%s: the second stage is %s at the mean of xi, so its recourse variables were not "
                        "loaded, and keep their former values. Call respond() with another outcome, and "
                        "check its constraints for numbers of very different sizes.",
                        term._title,
                        "infeasible" if cost > 0 else "unbounded",
                    )
        return values

    def _first_stage(self, term: TermData) -> Array:
        """The columns that there were when the term was read."""
        return self.point[: self.extraction.losses[term].arrays.pieces.width]

    def _rule(self, position: int) -> dict[str, Array] | None:
        return self.outcome.terms[position].rule if self.outcome.terms else None

    def duals(self) -> dict[Any, float] | None:
        """How fast the objective grows with each constraint's bound, or None if the solve gave no duals."""
        extraction, duals = self.extraction, self.outcome.duals
        if duals is None:
            return None
        total = np.zeros(len(extraction.constraints))
        for origins, dual in (
            (extraction.equalities, duals.equalities),
            (extraction.inequalities, duals.inequalities),
        ):
            own = origins.source >= 0
            total -= np.bincount(origins.source[own], (origins.rate * dual)[own], len(total))
        total[extraction.without_dual] = np.nan
        pairs = zip(extraction.constraints, (extraction.sense * total + 0.0).tolist(), strict=True)
        found = {constraint: dual for constraint, dual in pairs if dual == dual}
        for row, term in term_rows(extraction).items():
            if term._constrains:
                found[term] = 0.0 - extraction.sense * float(duals.inequalities[row])
        return found

    def reduced_costs(self) -> ComponentMap | None:
        """How fast the objective grows with the bound that each variable lies on, or None."""
        duals = self.outcome.duals
        if duals is None or duals.reduced_costs is None:
            return None
        costs = (self.extraction.sense * duals.reduced_costs + 0.0).tolist()
        pairs = zip(self.extraction.variables, costs, strict=True)
        return ComponentMap(pair for pair in pairs if pair[0] is not None and not math.isnan(pair[1]))

    def load(self) -> None:
        """Load the variables and the terms."""
        try:
            self._load_point()
        except KeyboardInterrupt:
            self._load_point()  # half of a solution is worse than the wait
        self._evaluate_idle_terms()

    def load_terms(self) -> None:
        """Load the terms, once the variables hold this solution."""
        self._load_used_terms()
        self._evaluate_idle_terms()

    def _load_point(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self.values():
            if not variable._fixed:
                variable.set_value(value, True)  # without validation
        self._load_used_terms()
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def _load_used_terms(self) -> None:
        extraction, outcomes = self.extraction, self.outcome.terms
        for block in extraction.model.block_data_objects(descend_into=Block):
            if isinstance(block, TermData):
                block._value = None  # it belonged to the point before
        if (batch := extraction.problem.batch) is not None:
            slopes, values = batch.slopes_at(self.point), self.point[batch.columns].tolist()
            for position, (term, (moments, start)) in enumerate(extraction.batched.items()):
                lazy = LazyDirection(moments, slopes, position, start)
                term.__dict__.update(_value=term._sign * values[position], _directions=lazy, _previous=None)
        for position, (term, arrays) in enumerate(
            zip(extraction.terms, extraction.problem.terms, strict=True)
        ):
            term._value = float(term._sign * self.point[arrays.column])
            if term._recourse:
                remember_rule(term, extraction.losses[term], self._first_stage(term), self._rule(position))
            if not outcomes:
                continue
            term._directions = _directions(arrays, outcomes[position], self.point)
            found = outcomes[position]
            term._previous = _start_from(found)
            if arrays.form is not None:
                term.reformulation.load(arrays, outcomes[position])

    def _evaluate_idle_terms(self) -> None:
        """A term that nothing uses gets a value where it can, and never spoils the solve."""
        if self.outcome.ending in (Ending.TIME_LIMIT, Ending.INTERRUPTED):
            return  # each takes a solve of its own
        with contextlib.suppress(KeyboardInterrupt):
            known = batch_values(self.extraction.model, self.extraction.idle_terms)
            for term in self.extraction.idle_terms:
                with contextlib.suppress(ODRError):
                    term._value = (
                        known[term] if term in known else term._guaranteed(evaluate(term, self._options))
                    )


def _start_from(found: TermOutcome) -> dict[str, Any]:
    """Plain data, since the model keeps it."""
    weights, atoms = (
        (None, None) if found.distribution is None else (found.distribution.weights, found.distribution.atoms)
    )
    return {"weights": weights, "atoms": atoms, "multipliers": found.witness}


def _directions(term: Term, outcome: TermOutcome, point: Array) -> Array | None:
    """An exact form has no basis, but its worst case lies along the slopes, net of the support's prices."""
    if not term.suits_odr:
        return None
    covariance, basis = term.moments.covariance, outcome.basis
    if basis is None:
        slopes = term.slopes_at(point)
        if outcome.witness is not None:
            slopes = slopes - term.moments.support.matrix.T @ outcome.witness.T
        basis = leading_basis(covariance.project(slopes))
    return np.asarray(covariance.colour(basis))
