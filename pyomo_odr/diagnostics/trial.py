"""A copy of a model, in which any subset of the requirements can be tried."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, Constraint, Integers, Objective, Reals, Var
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.visitor import identify_variables, replace_expressions

from pyomo_odr.components.ambiguity_set import AmbiguitySetData
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.guard import Guard
from pyomo_odr.core.outcome import Ending
from pyomo_odr.errors import InputError
from pyomo_odr.solvers import pipeline
from pyomo_odr.solvers.report import Report


@dataclass(frozen=True, eq=False)
class Requirement:
    """A Constraint's member, one of our constraints, or one bound of a variable."""

    name: str
    family: str  # what the members of one indexed component share
    owner: Any  # the constraint, our block or the variable
    side: str | None = None  # "lb" or "ub", for a bound
    bound: float = math.nan

    def switch(self, on: bool) -> None:
        if self.side is not None:
            setattr(self.owner, self.side, self.bound if on else None)
        elif on:
            self.owner.activate()
        else:
            self.owner.deactivate()

    @property
    def row(self) -> Any:
        """The Constraint that stands for it, unless it is a bound."""
        return self.owner.guard if self.owner.ctype is Block else self.owner

    def __str__(self) -> str:
        if self.side is None:
            return self.name
        return f"{self.owner.name} {'>=' if self.side == 'lb' else '<='} {self.bound:.10g}"


class Trial:
    """The copy has no objective. Its solves share one deadline."""

    def __init__(self, model: Any, settings: Mapping[str, Any], deadline: float) -> None:
        # A Block's own clone would share the variables that lie outside it.
        whole = model.model().clone()
        self.model = whole if model is model.model() else whole.find_component(model)
        self._settings, self.deadline = settings, deadline
        self.sets: list[Any] = []
        self.requirements: list[Requirement] = []
        self._variables = ComponentMap()  # of the objective, each constraint and each guard
        for block in list(self.model.block_data_objects(active=True, descend_into=Block)):
            if isinstance(block, DeclaredData) and block.component("reformulation") is not None:
                block.reformulation.deactivate()  # the question is about the declared model
        for row in self.model.component_data_objects((Constraint, Objective), active=True):
            self._read(row)
        self.variables = self.variables_beside([])
        self.requirements += [bound for each in self.variables for bound in _free_bounds(each)]
        if empty := [variable for variable in self.variables if _has_no_value(variable)]:
            # A solve reads the bounds only of variables that some row holds.
            self.add(Constraint(expr=LinearExpression([MonomialTermExpression((0, x)) for x in empty]) <= 1))

    def _read(self, row: Any) -> None:
        block = row.parent_block()
        if isinstance(block, AmbiguitySetData):
            self.sets += [block] if isinstance(row, Guard) else []
            return
        held = identify_variables(row.expr, include_fixed=False)
        self._variables[row] = [
            variable for variable in held if not isinstance(variable.parent_block(), AmbiguitySetData)
        ]
        owner = block if isinstance(row, Guard) else row
        if row.ctype is Objective:
            row.deactivate()
        elif owner is row or block._constrains:
            self.requirements.append(Requirement(owner.name, owner.parent_component().name, owner))

    def variables_beside(self, dropped: Collection[Requirement]) -> ComponentSet:
        """The variables that are still in use without these constraints."""
        gone = ComponentSet(requirement.row for requirement in dropped)
        return ComponentSet(each for row, held in self._variables.items() if row not in gone for each in held)

    def named(self, names: Collection[str]) -> list[Requirement]:
        return [requirement for requirement in self.requirements if requirement.name in names]

    def keep(self, kept: Collection[Requirement]) -> None:
        chosen = set(kept)
        for requirement in self.requirements:
            requirement.switch(requirement in chosen)

    def solve(self) -> Report:
        seconds = max(self.deadline - time.perf_counter(), 0.0)
        limit = None if seconds == math.inf else seconds
        return pipeline.run("odr_admm", self.model, {**self._settings, "time_limit": limit})

    def feasible(self) -> bool | None:
        """None where the solve proves neither."""
        try:
            report = self.solve()
        except InputError:  # without some of its rows a second stage, for one, may have no least cost
            return None
        if report.outcome.ending is Ending.INFEASIBLE:
            return False
        return True if report.solution is not None else None

    def fix_at_mean(self) -> None:
        """Put its value, which is the mean, in the place of each random entry."""
        means = {id(entry): entry.value for each in self.sets for entry in each.xi.values()}
        for row in self.model.component_data_objects(Constraint, active=True):
            if not isinstance(row.parent_block(), AmbiguitySetData):
                low, body, high = row.to_bounded_expression()
                row.set_value((low, replace_expressions(body, means), high))

    def relax_integers(self) -> bool:
        """Whether there were any."""
        integers = [variable for variable in self.variables if variable.is_integer()]
        for variable in integers:
            bounds = variable.bounds
            variable.domain, variable.bounds = Reals, bounds
        return bool(integers)

    def slack(self, requirement: Requirement, least: float = 0.0) -> list[Any]:
        """Loosen each side of a requirement by a new variable, and return those."""
        if requirement.side is None:
            row = requirement.row
            low, body, high = row.to_bounded_expression()
        else:
            row, body = None, requirement.owner
            low, high = (requirement.bound, None) if requirement.side == "lb" else (None, requirement.bound)
            requirement.switch(False)
        signs = [sign for sign, side in ((1, low), (-1, high)) if side is not None]
        slacks = self.add(Var(range(len(signs)), bounds=(least, None)))
        loosened = (low, body + sum(sign * slacks[at] for at, sign in enumerate(signs)), high)
        if row is None:
            self.add(Constraint(expr=loosened))
        else:
            row.set_value(loosened)
        return list(slacks.values())

    def add(self, component: Any) -> Any:
        self.model.add_component(f"_odr_trial_{len(self.model.component_map())}", component)
        return component


def _has_no_value(variable: Any) -> bool:
    low, high = variable.bounds
    return low is not None and high is not None and (math.ceil(low) if variable.is_integer() else low) > high


def _free_bounds(variable: Any) -> Iterator[Requirement]:
    """Move the bounds out of the domain, so that they can be switched off. A binary keeps its own."""
    if variable.is_binary() and variable.bounds == (0, 1):
        return
    if not variable.is_continuous() and not variable.is_integer():
        return
    bounds = variable.bounds
    variable.domain, variable.bounds = Reals if variable.is_continuous() else Integers, bounds
    for side, bound in zip(("lb", "ub"), bounds, strict=True):
        if bound is not None:
            family = f"{variable.parent_component().name}.{side}"
            yield Requirement(f"{variable.name}.{side}", family, variable, side, bound)
