"""Upper bounds: solve the problem with each open term in a safe form, from the quickest form to the best."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_odr.backends.program import Array, Status
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.certify.feasibility import backed_off
from pyomo_odr.core.certify.ledger import Ledger
from pyomo_odr.core.forms.feasible_set import add_feasible_set, with_rows
from pyomo_odr.core.losses.plans import has_plans
from pyomo_odr.core.losses.relaxation import Relaxation, RelaxedForm
from pyomo_odr.core.losses.rules import DecisionRule, Features, add_rule, features_of, lifted_features
from pyomo_odr.core.losses.sampled import add_lipschitz, ball_of
from pyomo_odr.core.losses.separate import add_separate, is_sum_of_maxima
from pyomo_odr.core.methods.loop import search, stop_at_limit
from pyomo_odr.core.methods.recourse.directions import frequent_kinks
from pyomo_odr.core.methods.recourse.pricing import Pricer
from pyomo_odr.core.outcome import Outcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.term import Written

# Estimated seconds.
_PER_CONE, _PER_WORK, _PER_MAXIMUM = 3e-4, 4.5e-10, 0.01
QUICK, _LONGEST = 1.0, 25.0
_ACCURATE, _FINEST = 1e-9, 1e-11  # tolerances of the back end
_SLIGHTLY = 2e-3  # products that are broken by less have lowered a bound by under 0.1 %


@dataclass(frozen=True)
class Way:
    """One safe form of a term."""

    write: Callable[[Builder, Indices], Written]
    seconds: float
    tolerance: float = _ACCURATE


class Ladder:
    """The safe forms of one term."""

    def __init__(self, pricer: Pricer) -> None:
        self.pricer, self.term, self.stage = pricer, pricer.term, pricer.stage
        self.products: Mask | None = None

    @cached_property
    def relaxation(self) -> Relaxation | None:
        found = Relaxation.of(self.term, self.stage)
        return found if found is not None and found.work * _PER_WORK <= _LONGEST else None

    def _rule(self, features: Features) -> Way:
        return Way(
            lambda builder, columns: add_rule(builder, self.term, columns, self.stage, features, True),
            features.size(self.stage) * _PER_CONE,
        )

    @cached_property
    def rules(self) -> list[Way]:
        """Rules that follow ever more entries, up to the plain decision rule."""
        term, stage = self.term, self.stage
        if has_plans(stage):
            return [Way(term.write, 0.0)]
        rules: list[Way] = []
        if (ball := ball_of(term)) is not None and stage.sees is None:
            plans = len(ball.points) + 2 * len(stage.entries)
            seconds = plans * stage.form.matrix.nnz * _PER_CONE / 20
            rules.append(
                Way(lambda builder, columns: add_lipschitz(builder, term, columns, stage, ball), seconds)
            )
        reach = 1
        whole = self._rule(features_of(stage, term.ambiguity))
        while whole.seconds > 2 * QUICK and reach <= 64:
            local = self._rule(features_of(stage, term.ambiguity, reach))
            if local.seconds > whole.seconds / 2 or (rules and local.seconds == rules[-1].seconds):
                break
            rules, reach = [*rules, local], 2 * reach
        return [*rules, whole]

    def better(self, point: Array) -> list[Way]:
        """What may beat the first rule that was feasible, where no relaxation will."""
        term, stage, whole = self.term, self.stage, self.rules[-1]
        if self.relaxation is not None or has_plans(stage):
            return []
        ways = [whole] if len(self.rules) > 1 else []
        if (lifted := lifted_features(stage, term.ambiguity)) is not None:
            ways.append(self._rule(lifted))
        if is_sum_of_maxima(stage):
            ways += self._separate()
        elif (
            whole.seconds < _LONGEST / 2
            and features_of(stage, term.ambiguity).squared.nnz
            and stage.sees is None
        ):
            ways = [self._rule(features_of(stage, term.ambiguity, chosen=frequent_kinks(self.pricer, point)))]
        return [way for way in ways if way.seconds <= _LONGEST]

    def _separate(self) -> list[Way]:
        """Unless the rule has each maximum's own direction, and so is as good."""
        term, stage = self.term, self.stage
        if term.ambiguity.moments is not None and not stage.form.needs.slopes.matrix.nnz:
            return []
        samples = 1 if term.ambiguity.samples is None else len(term.ambiguity.samples)
        seconds = len(stage.form.cost) * _PER_MAXIMUM * (1 + samples * term.ambiguity.size / 50)
        return [Way(lambda builder, columns: add_separate(builder, term, columns, stage, True), seconds)]

    def relaxed(self) -> Way | None:
        relaxation = self.relaxation
        if relaxation is None:
            return None
        products = self.products = relaxation.first_products() if self.products is None else self.products
        seconds = relaxation.work * _PER_WORK
        loose = seconds > QUICK / 10 and not len(relaxation.rays)
        return Way(
            lambda builder, columns: RelaxedForm(builder, columns, relaxation, products),
            seconds,
            1e-5 if loose else 1e-8,
        )

    def add_products(self, form: Written, dual: Array) -> bool:
        """Return whether the solution of a relaxation breaks any that are worth another."""
        moments = form.moments(dual) if isinstance(form, RelaxedForm) else None
        if moments is None or self.relaxation is None or self.products is None:
            return False
        broken, worst = self.relaxation.broken_products(moments, self.products)
        self.products = self.products | broken
        return bool(broken.any()) and (worst > _SLIGHTLY or self.relaxation.work * _PER_WORK < QUICK)


class Upper:
    def __init__(self, ledger: Ledger, pricers: dict[int, Pricer]) -> None:
        self.ledger, self.problem, self.run = ledger, ledger.problem, ledger.run
        self.ladders = {index: Ladder(pricer) for index, pricer in pricers.items()}
        self.best: dict[int, Way] = {}  # the forms behind the best point
        self.value = math.inf  # of the last program, which need not be proven
        self.more_products = False

    def solve(self, within: Problem, ways: dict[int, Way], tolerance: float | None = None) -> bool:
        """Offer the solution of a continuous problem. Return whether the ledger could value it."""
        ledger, run, self.more_products, self.value = self.ledger, self.run, False, math.inf
        tolerance = tolerance or min(way.tolerance for way in ways.values())
        if self.problem.constrained_terms.any() or len(self.problem.cone_rows):
            tolerance = min(tolerance, 1e-8)
        for attempt in range(3):
            builder = Builder()
            columns, forms = self._write(builder, within, ways)
            program = builder.build()
            run.require_memory(
                program.size,
                self._title,
                "Raise memory_limit, or let each recourse variable see fewer entries of xi.",
            )
            solution = run.solve(program, tolerance, retry=attempt > 0)
            if solution.status is Status.UNBOUNDED:
                self.search(within, ways)
            if solution.status in (Status.UNBOUNDED, Status.INFEASIBLE):
                return False
            if solution.x is None or solution.dual is None:
                continue
            before, self.value = ledger.upper, solution.objective
            candidate = ledger.offer_point(solution.x[columns], [form.witness(solution.x) for form in forms])
            self.best = ways if ledger.upper < before else self.best
            for index, ladder in self.ladders.items():
                if isinstance(form := forms[index], DecisionRule):
                    ladder.pricer.mean_prices = builder.dual(solution.dual, form.level_rows)
            if candidate is not None and (
                ledger.upper < before
                or self.problem.objective(candidate.point) >= before - 1e-7 * abs(before)
            ):
                added = [ladder.add_products(forms[i], solution.dual) for i, ladder in self.ladders.items()]
                self.more_products = any(added)
                # Missed rows are charged at their highest price, which can cost more than the gap allows.
                proven, claimed = (
                    self.problem.objective(each) for each in (candidate.point, solution.x[columns])
                )
                if (
                    tolerance == _ACCURATE
                    and seconds_of(ways) < QUICK
                    and not run.closed(claimed, proven, 0.5)
                ):
                    self.solve(within, ways, _FINEST)
                return True
            if candidate is not None:
                within = backed_off(within, self.problem.inequalities(candidate.point))
            tolerance = max(min(tolerance / 100, 1e-7), _FINEST)
        return False

    def relaxed_point(self, relaxed: Problem) -> tuple[float, Array | None]:
        """The value and solution of the best forms without integers. They prove nothing."""
        if not self.best:
            return -math.inf, None
        builder = Builder()
        columns = self._write(builder, relaxed, self.best)[0]
        solution = self.run.solve(builder.build(), 1e-6, retry=False)
        if solution.x is None or solution.dual is None:
            return -math.inf, None
        return relaxed.objective(solution.x[columns]), solution.x[columns]

    def _write(
        self, builder: Builder, within: Problem, ways: dict[int, Way]
    ) -> tuple[Indices, list[Written]]:
        columns = add_feasible_set(builder, within).columns
        return columns, [
            ways[index].write(builder, columns) if index in ways else term.write(builder, columns)
            for index, term in enumerate(self.problem.terms)
        ]

    def search(self, within: Problem, ways: dict[int, Way]) -> Outcome:
        """The same by the loop, which can choose integers, and prove that the problem is unbounded."""
        builder = Builder()
        columns = builder.variables(within.size)
        for way in ways.values():
            way.write(builder, columns)
        others = tuple(term for term in within.terms if term.loss.complete)
        nested = self.run.nested(rel_gap=max(self.run.options.rel_gap, 1e-4))
        outcome = search(with_rows(replace(within, terms=others), builder), nested)
        if outcome.upper == -math.inf:
            self.ledger.offer_ray()
        return stop_at_limit(outcome)

    @property
    def _title(self) -> str:
        names = ", ".join(f"'{ladder.term.name}'" for ladder in self.ladders.values())
        return f"the decision rule for the second stage of {names}"


def rungs(ways: dict[int, Sequence[Way]]) -> list[dict[int, Way]]:
    """The terms' first forms together, then their second, and so on. A term that runs out keeps its last."""
    count = max(map(len, ways.values()))
    return [{index: own[min(rung, len(own) - 1)] for index, own in ways.items()} for rung in range(count)]


def seconds_of(ways: dict[int, Way]) -> float:
    return float(np.sum([way.seconds for way in ways.values()]))
