"""One term as arrays, apart from the rest of its model. Its pieces may be nonlinear in the variables."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.var import VarData, VarList
from pyomo.core.expr.numvalue import value
from pyomo.core.expr.visitor import identify_variables

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.lifting import Lifter
from pyomo_odr.bridge.symbols import Epigraph
from pyomo_odr.bridge.terms import TermReader, read_alone
from pyomo_odr.bridge.trees import shown
from pyomo_odr.components.term import TermData
from pyomo_odr.core.term import Term
from pyomo_odr.errors import InputError


@dataclass(frozen=True, eq=False)
class Reading:
    term: TermData
    arrays: Term
    reader: TermReader
    variables: list[VarData | None]  # by column; None for the term's own
    lifts: list[tuple[VarData, Any]]  # new variables, and the nonlinear coefficient that each equals
    maxima: list[tuple[VarData, Epigraph]]  # new variables, and the maximum that each lies above

    @property
    def ambiguity(self) -> Any:
        """The component of its set."""
        return self.reader.set_of[self.term]

    @cached_property
    def defined(self) -> list[tuple[VarData, Any]]:
        """Each new variable and its value, as an expression of the model's and of those before it."""
        return self.lifts + [(variable, each.sign * each.node) for variable, each in self.maxima]

    @cached_property
    def inputs(self) -> list[VarData]:
        """The model's variables on which the term depends."""
        within = (each for _, body in self.defined for each in identify_variables(body, include_fixed=False))
        found = {id(each): each for each in (*self.variables, *within) if each is not None}
        lifted = {id(variable) for variable, _ in self.defined}
        return [variable for key, variable in found.items() if key not in lifted]

    def point(self, otherwise: Callable[[VarData], float] | None = None) -> Array:
        """The columns' current values, with 0 for the term's own. `otherwise` stands in for a missing one."""
        for variable in () if otherwise else self.inputs:
            if not has_value(variable):
                raise InputError(
                    f"{self.term._title}: worst_case() needs a finite value for '{variable.name}', which "
                    f"holds {variable.value}. Solve the model, or set the value."
                )
        for variable, body in self.defined:
            variable.set_value(value_or_none(body))
            if variable.value is None and not otherwise:
                raise InputError(
                    f"{self.term._title}: '{shown(body)}' is not defined at the variables' current values."
                )
        read = otherwise or value
        return np.array([0.0 if each is None else read(each) for each in self.variables], float)


def read_term(term: TermData, block: BlockData | None = None) -> Reading:
    """The new variables are declared on `block`. The model is not changed."""
    block = Block(concrete=True) if block is None else block
    lifter = Lifter(term, block)
    try:
        arrays, reader = read_alone(term)
    except InputError:  # any cause but a nonlinear coefficient will come up again
        arrays, reader = read_alone(term, lifter)
    variables, maxima = list(reader.symbols.variables), []
    if reader.symbols.epigraphs:
        block.maximum = VarList()
    for column, epigraph in reader.symbols.epigraphs.items():
        variables[column] = block.maximum.add()
        maxima.append((variables[column], epigraph))
    return Reading(term, arrays, reader, variables, lifter.lifts, maxima)


def has_value(variable: VarData) -> bool:
    return variable.value is not None and math.isfinite(variable.value)


def value_or_none(expression: Any) -> float | None:
    """None where a variable has no value, or a function is not defined."""
    try:
        number = float(value(expression, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
