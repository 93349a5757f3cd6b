"""Entries × pieces × terms, with and without a support: the default beside the quickest forced method."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from benchmarks.cells import figure
from benchmarks.families import correlated
from benchmarks.suite import Row, Timed, main, solved
from pyomo_odr.bridge import batches
from pyomo_odr.bridge.extract import extract
from pyomo_odr.core.methods import table
from pyomo_odr.core.reductions.standard import reduced
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.errors import TooLargeError

METHODS = ("direct", "interior", "subspace")
_MOST_SLOPES = 40_000  # entries × pieces × terms, beyond which a case takes minutes


class Mixed:
    """Terms of unrelated pieces over ten shared variables. Each variable moves a few slopes."""

    variables = 10

    def __init__(self, entries: int, pieces: int, terms: int, support: bool, *, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.deviation = rng.uniform(0.5, 2, entries)
        self.covariance = correlated(rng, self.deviation)
        self.box = (-1.5 * self.deviation, 1.5 * self.deviation) if support else None
        self.levels = rng.normal(size=(terms, pieces, self.variables + 1))
        self.slopes = rng.normal(size=(terms, pieces, entries, 2)) / entries**0.5
        self.mover = rng.integers(self.variables, size=(terms, pieces, entries))

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.variables), bounds=(-1, 1))
        m.random = odr.MomentSet(mean=0 * self.deviation, covariance=self.covariance, bounds=self.box)

        def piece(term: int, k: int) -> object:
            level, slopes = self.levels[term, k], zip(self.slopes[term, k], self.mover[term, k], strict=True)
            random = sum((a + b * m.x[j]) * m.random.xi[i] for i, ((a, b), j) in enumerate(slopes))
            return level[-1] + sum(level[j] * m.x[j] for j in m.x) + random

        terms, pieces = map(range, self.levels.shape[:2])
        m.cost = odr.WorstCaseExpectation(terms, max_of=lambda m, term: [piece(term, k) for k in pieces])
        m.objective = pyo.Objective(expr=sum(m.cost[term].expr for term in terms))
        return m


def _forced(name: str, declare: Callable[[], pyo.ConcreteModel], time_limit: float) -> Timed | None:
    """Solve with one method alone, unless it declines the model or one of its steps may take minutes."""
    method = next(each for each in table.METHODS if each.name == name)
    problem = reduced(extract(declare()).problem).problem
    if method.cost(problem, table.new_run(Options())) > 30 * time_limit:
        return None
    with mock.patch.object(table, "METHODS", (method,)), mock.patch.object(batches, "FEWEST", math.inf):
        try:
            return solved(declare, time_limit=time_limit)
        except TooLargeError:
            return None


def _against_best(entries: int, pieces: int, terms: int, support: bool, seed: int) -> Row:
    declare = Mixed(entries, pieces, terms, support, seed=seed).model
    ours = solved(declare, time_limit=60)
    finished: dict[str, Timed] = {}
    notes = []
    for method in METHODS:
        run = _forced(method, declare, ours.seconds + 0.2)  # a slower method cannot decide the row
        if run is None:
            continue
        if run.ending == "optimal":
            finished[method] = run
        notes.append(f"{method} {figure(run.seconds) if method in finished else 'open'}")
    if not finished:
        return Row(ours, replace(ours, value=None), "itself", 3, ", ".join(notes))
    best = min(finished, key=lambda method: finished[method].seconds)
    return Row(ours, finished[best], best, 3, ", ".join(notes))


CASES = {
    f"mixed({entries}, {pieces}, {terms}{', box' * support})": partial(
        _against_best, entries, pieces, terms, support
    )
    for entries, pieces, terms, support in product(
        (2, 6, 30, 200), (2, 5, 16, 40, 64, 128), (1, 10, 100), (False, True)
    )
    if entries * pieces * terms <= _MOST_SLOPES and (terms < 100 or pieces <= 16)
}

if __name__ == "__main__":
    main(CASES)
