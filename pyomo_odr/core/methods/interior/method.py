"""The interior-point method's row in the table: what it accepts, and what runs before its steps."""

from __future__ import annotations

import math
from collections.abc import Iterator

from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.lower import is_norm
from pyomo_odr.core.methods import loop
from pyomo_odr.core.methods.interior.lifting import with_cones_as_terms
from pyomo_odr.core.methods.interior.model import Model
from pyomo_odr.core.methods.interior.partition import Partition
from pyomo_odr.core.methods.interior.search import InteriorSearch
from pyomo_odr.core.methods.relaxation import Relaxation
from pyomo_odr.core.methods.start import first_bounds
from pyomo_odr.core.methods.subspace import SubspaceSearch
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.runtime.memory import available_memory
from pyomo_odr.core.runtime.run import Options, Run

_MOST_PIECES = 100
_MOST_PIECES_ALIKE = 4  # where all slopes are multiples of one, the subspace search needs no matrix cone
_MOST_CONES = 200
_MOST_WORK = 3e11
_USUAL_STEPS = 20
_FEW_VARIABLES = 300
# The multiples of the allowed gap within which each further subspace step is tried.
_NEARBY = (100, 30, 10, 4)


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
        seconds = 0.03 + sum(
            0.009 + 3.5e-7 * t.pieces**4 + 1.4e-6 * t.moments.size * t.pieces**2 for t in problem.terms
        )
        return seconds if few and all(len(cone) > 1 for cone in cones) else math.inf

    def steps(self, ledger: Ledger) -> Iterator[loop.Step]:
        problem, run = ledger.problem, ledger.run
        relaxation = Relaxation(problem, run)
        postponed = not (_first_bounds_help(problem, run) or _limit_is_near(run))
        if not postponed:
            yield first_bounds(ledger, relaxation, quick=True)
        # This method starts afresh, so cheap subspace steps do better on a gap that is nearly closed.
        nearby, cheap = None, len(problem.terms) <= 3 and all(term.pieces <= 3 for term in problem.terms)
        for allowance in _NEARBY:
            if cheap and run.closed(ledger.lower, ledger.upper, allowance):
                nearby = nearby or SubspaceSearch(ledger, relaxation)
                yield loop.Step(nearby.step(prove=True).dimension)
        parts = Partition(Model(with_cones_as_terms(problem)))
        search = InteriorSearch(ledger, parts) if _is_affordable(parts, run) else None
        while search and not search.stalled:
            yield search.step()
            if postponed and ledger.point is None and _limit_is_near(run):
                postponed = False
                yield first_bounds(ledger, relaxation, quick=True)
        if postponed:
            yield first_bounds(ledger, relaxation, quick=True)


def _first_bounds_help(problem: Problem, run: Run) -> bool:
    """They cost about three steps. They may end the solve, or size the variables of a constrained term."""
    if problem.size <= _FEW_VARIABLES or run.options.backend != Options.backend:  # a chosen one is to be used
        return True
    if problem.start is not None or problem.constrained_terms.any():
        return True
    return any(term.basis is not None or not term.loss.slopes.matrix.nnz for term in problem.terms)


def _limit_is_near(run: Run) -> bool:
    left, most = run.seconds_left, run.options.max_iterations
    return (left is not None and left < 10 * run.seconds) or (most is not None and most < _USUAL_STEPS)


def _is_affordable(parts: Partition, run: Run) -> bool:
    limit = run.options.memory_limit
    if limit is None:
        limit = math.inf if parts.memory < 1e7 else available_memory()
    return parts.memory <= limit and (parts.sparse or parts.dense_work <= _MOST_WORK)
