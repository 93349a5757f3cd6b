"""The copy of a model that another solver sees: a minimisation, rewritten and rescaled."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import polynomial_degree

from pyomo_odr.bridge.reading import has_value, read_term, value_or_none
from pyomo_odr.bridge.survey import check_model, survey
from pyomo_odr.bridge.trees import is_data, parts
from pyomo_odr.bridge.typical import Typical, addends, power_of_two, spread_at
from pyomo_odr.bridge.uses import first_stage, name_every_use
from pyomo_odr.components.recourse import recourse_variables
from pyomo_odr.components.rewritten import Rewritten
from pyomo_odr.components.term import TermData
from pyomo_odr.core.certify.offsets import reading_error
from pyomo_odr.core.outcome import Distribution
from pyomo_odr.core.plain import valued_at
from pyomo_odr.core.runtime.run import Options
from pyomo_odr.core.sets.moments.ambiguity import needs_psd_cones
from pyomo_odr.errors import InputError
from pyomo_odr.solvers.external import check
from pyomo_odr.solvers.external.check import Fault, Row
from pyomo_odr.solvers.external.solution import CheckedPoint
from pyomo_odr.solvers.report import Summary
from pyomo_odr.transforms.plain import PlainRewrite, Style

_TERM_ERROR = 2e-7  # in a term's unit: what our own evaluation may overstate
_MOST_MISJUDGED = 30  # the factor by which a scale may be off, before a solve is worth repeating


@dataclass(frozen=True, eq=False)
class Verdict:
    point: CheckedPoint | None
    fault: Fault | None  # the worst one, if there is no point
    misjudged: bool = False  # whether the scales that the solver saw were far from those at this point


def _is_cone(row: Any) -> bool:
    """Whether an earlier rewrite wrote it for a cone."""
    return isinstance(row.parent_block(), Rewritten) and row.parent_component().local_name == "cones"


class Workspace:
    """Nothing here changes the user's model. `names` are those of the Suffixes to import."""

    def __init__(self, model: Any, options: Options, names: Iterable[str]) -> None:
        check_model(model)
        memo: dict[Any, Any] = {}
        self._root = model.model().clone(memo)  # a block may use variables that lie outside it
        self.original, self.model, self._options = model, memo[id(model)], options
        components = model.model().component_data_objects((pyo.Var, pyo.Constraint, pyo.Block, pyo.Objective))
        self._originals = {id(memo[id(each)]): each for each in components if id(each) in memo}

        found = survey(self.model, with_sos=True)
        for term in found.terms:
            term.del_component("reformulation")  # an SDP form; the declared term is what is solved
        first = first_stage(self.model, with_forms=True)
        self._uses, self._typical = first.uses(), Typical(first.rows)
        self.terms = self._needed_terms([term for term in found.terms if term in set(first.declared)])
        name_every_use(self._uses)
        self._readings = {term: read_term(term) for term in self.terms}
        self._cones, self._sos = found.second_order, found.sos
        self._targets = [*found.second_order, *found.psd]  # the rows of an earlier rewrite stay as they are
        constraints = [row for row in first.rows if row.ctype is pyo.Constraint]
        self._rows = {row: Row(row.name, row.lb, row.body, row.ub) for row in constraints}
        self.variables = self._free_variables([row.expr for row in first.rows])
        integers = sum(variable.is_integer() for variable in self.variables)
        objective = self._originals.get(id(found.objective))
        self.summary = Summary(
            objective, len(self.variables), integers, len(found.constraints), len(found.terms)
        )
        self._cost = 0 if found.objective is None else self.summary.sense * found.objective.expr
        self._add_scales(found.objective, names)
        for variable in (each for reading in self._readings.values() for each in reading.inputs):
            variable.set_value(self._typical.start(variable), skip_validation=True)
        self._members: dict[TermData, list[Distribution]] = {}  # the worst case at each point checked
        self.margins: dict[TermData, float] = {}  # by which a term in a constraint is overstated
        self._shortfalls: dict[TermData, float] = {}  # of each form below its term, at the last point checked
        self._scales: dict[TermData, float] = {}  # of each term's tolerance, at the last point

    def _needed_terms(self, declared: list[TermData]) -> list[TermData]:
        for term in self._uses.keys() - declared:
            raise InputError(
                f"{term._title} is deactivated or lies outside the model that is solved, but its .expr is "
                "used in the objective or in a constraint. Activate it, or deactivate that too."
            )
        for term in declared:
            if term not in self._uses and not term._constrains and not term._recourse:
                term.deactivate()
        return [term for term in declared if term.active]

    def _free_variables(self, expressions: list[Any]) -> list[VarData]:
        expressions += [side for cone in self._cones for side in cone._holders()]
        expressions += [variable for each in self._sos for variable in each.get_variables()]
        expressions += [variable for reading in self._readings.values() for variable in reading.inputs]
        leaves = {id(part): part for each in expressions for part in parts(each) if part.is_variable_type()}
        return [variable for variable in leaves.values() if not variable.fixed]

    def _add_scales(self, objective: Any, names: Iterable[str]) -> None:
        """Solvers have absolute tolerances, so the objective and the rows that hold a term get a factor."""
        own = self._own = pyo.Block(concrete=True)
        self.model.add_component(unique_component_name(self.model, "dro_solver"), own)
        self._held: dict[Any, list[Any]] = {}  # the uses of terms, by row or cone
        for use in (use for uses in self._uses.values() for use in uses if use.row is not objective):
            self._held.setdefault(use.row, []).append(use)
        self._limited = {use.term for uses in self._held.values() for use in uses}  # those with a margin
        self._limited.update(term for term in self.terms if term._constrains and term._tail() is not None)
        scaled = [row for row in self._held if row in self._rows]
        own.factors = pyo.Param(range(len(scaled)), mutable=True, initialize=1.0)
        self._factors = dict(zip(scaled, own.factors.values(), strict=True))
        for row, factor in self._factors.items():
            low, body, high = row.lb, row.body, row.ub
            row.set_value(factor * (body - high) <= 0 if low is None else factor * (body - low) >= 0)
        own.factor, own.relief = pyo.Param(mutable=True, initialize=1.0), pyo.Var(bounds=(-0.01, None))
        own.relief.fix(0)
        if objective is not None:
            objective.deactivate()
        own.objective, own.least_relief = (
            pyo.Objective(expr=own.factor * self._cost),
            pyo.Objective(expr=own.relief),
        )
        own.least_relief.deactivate()
        for name in names:
            self.model.del_component(name)
            self.model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
        self._first_size: float | None = None

    @property
    def factor(self) -> float:
        """The solver's objective is this times ours."""
        return float(self._own.factor.value)

    @property
    def has_directions(self) -> bool:
        """Whether some term's form depends on the point at which it is written."""
        return any(needs_psd_cones(reading.arrays) for reading in self._readings.values())

    @cached_property
    def is_conic(self) -> bool:
        """Whether the model's own rows and pieces are linear, once it is rewritten."""
        bodies = [self._own.objective.expr, *(row.body for row in self._rows if not _is_cone(row))]
        is_lifted = any(reading.lifts for reading in self._readings.values())
        return not is_lifted and all(polynomial_degree(body) in (0, 1) for body in bodies)

    @property
    def only_overstates(self) -> bool:
        """Whether each inexact form has a finite value at every point, as safe cones do."""
        inexact = [
            (term, each.arrays) for term, each in self._readings.items() if not term.reformulation.exact
        ]
        return all(
            needs_psd_cones(each) and each.loss.complete and not term._recourse for term, each in inexact
        )

    @property
    def is_relaxable(self) -> bool:
        """Whether some form is inexact, and each such term has cuts."""
        inexact = {term for term in self.terms if not term.reformulation.exact}
        return bool(inexact) and inexact <= self._members.keys()

    def rewrite(self, style: Style, relax: bool = False) -> bool:
        """Write the terms at the variables' present values. Return whether every form is exact.

        To `relax` is to write cuts in place of each safe form.
        """
        self._units = units = self._present_units()
        shifts = {
            term: self.margins.get(term, 0.0) - units[term] * self._own.relief for term in self._limited
        }
        changes: dict[str, Any] = {"relaxed": self._members} if relax else {"shifts": shifts}
        PlainRewrite(self.model, style, **changes).apply(self.terms, self._targets)
        for row, factor in self._factors.items():
            factor.value = 1 / power_of_two(self._term_size(row, self._units) or 1.0)
        self._own.factor.value = self._objective_factor()
        return all(term.reformulation.exact for term in self.terms)

    def widen_margins(self) -> None:
        """Make up for what the solver gained from its tolerances at the last point, and a little more."""
        for term, shortfall in self._shortfalls.items():
            if shortfall > 0 and term in self._limited:
                least = _TERM_ERROR * self._scales[term]
                self.margins[term] = 1.5 * (self.margins.get(term, 0.0) + shortfall) + least

    def _present_units(self) -> dict[TermData, float]:
        return {
            term: self._typical.unit(each.arrays, each.point(self._typical.start), each.variables)
            for term, each in self._readings.items()
        }

    def _term_size(self, row: Any, units: dict[TermData, float]) -> float:
        return sum(pyo.value(use.weight) * units[use.term] for use in self._held.get(row, ()))

    def _objective_factor(self) -> float:
        """It brings the largest of the objective's summands to about 10, unless that is moderate already."""
        sizes = [abs(weight * self._size(part)) for weight, part in addends(self._cost)]
        for term, uses in self._uses.items():
            sizes += [
                pyo.value(use.weight) * self._units[term] for use in uses if use.row.ctype is pyo.Objective
            ]
        largest = max(sizes, default=0.0)
        self._first_size = self._first_size or largest or 1.0
        largest = max(largest, 1e-6 * self._first_size) if largest else self._first_size
        return 1.0 if 1 <= largest <= 1e3 else power_of_two(10 / largest)

    def _size(self, part: Any) -> float:
        """Before the first solve, a variable that is 0 or unset counts at its typical size."""
        if is_data(part):
            return 0.0
        unsolved = self._first_size is None and part.is_variable_type() and not part.fixed
        return value_or_none(part) or (self._typical.size(part) if unsolved else 0.0)

    def values(self) -> list[float | None]:
        return [variable.value for variable in self.variables]

    def set_values(self, values: Iterable[float | None]) -> None:
        for variable, number in zip(self.variables, values, strict=True):
            variable.set_value(number, skip_validation=True)

    def start_from(self, pairs: Iterable[tuple[VarData, float]]) -> None:
        """Take values of the user's own variables."""
        given = {id(variable): number for variable, number in pairs}
        self.set_values(given.get(id(self._originals[id(each)]), each.value) for each in self.variables)

    @contextlib.contextmanager
    def integers_fixed(self) -> Iterator[None]:
        integers = [each for each in self.variables if each.is_integer() and not each.fixed]
        for variable in integers:
            variable.fix()
        yield
        for variable in integers:
            variable.unfix()

    @contextlib.contextmanager
    def relieved(self) -> Iterator[VarData]:
        """Minimise how far the terms must be understated for the constraints to hold."""
        own = self._own
        own.relief.unfix()
        own.objective.deactivate()
        own.least_relief.activate()
        yield own.relief
        own.relief.fix(0)
        own.objective.activate()
        own.least_relief.deactivate()

    @contextlib.contextmanager
    def without_objective(self) -> Iterator[None]:
        before, self._own.factor.value = self.factor, 0.0
        yield
        self._own.factor.value = before

    def verdict(self) -> Verdict:
        """Check the variables' present values, with each term at its own proven value."""
        faults: list[Fault | None] = list(check.moved_into_domains(self.variables))
        if faults:
            return Verdict(None, faults[0])
        units, scales, values = self._present_units(), self._scales, {}
        for term, reading in self._readings.items():
            try:
                found = valued_at(reading.arrays, reading.point(), self._options)
            except InputError:
                return Verdict(None, Fault(f"leaves {term._title} undefined"))
            if found.point is None:
                return Verdict(None, Fault(f"breaks a row that {term._title} needs for every outcome"))
            if needs_psd_cones(reading.arrays) and found.terms[0].distribution is not None:
                self._members.setdefault(term, []).append(found.terms[0].distribution)
            upper = float(found.point[reading.arrays.column]) + reading_error(reading.arrays, found.point)
            values[term], scales[term] = (
                upper,
                min(units[term], spread_at(reading.arrays, found.point) or math.inf),
            )
            self._shortfalls[term] = upper - (0.0 if term._constrains else term._sign * pyo.value(term.expr))
            if term._constrains:
                faults.append(check.beyond(term._title, upper, _TERM_ERROR * scales[term]))
            else:
                term.reformulation._variable.set_value(upper / term.reformulation.unit, skip_validation=True)
        faults += [each.fault(_TERM_ERROR * self._term_size(row, scales)) for row, each in self._rows.items()]
        faults += [
            check.cone_fault(cone, _TERM_ERROR * self._term_size(cone, scales)) for cone in self._cones
        ]
        faults += map(check.sos_fault, self._sos)
        cost = value_or_none(self._cost)
        if cost is None or any(faults):
            undefined = Fault("leaves the objective undefined")
            return Verdict(None, max(filter(None, faults), key=lambda fault: fault.excess, default=undefined))
        ratios = [self._objective_factor() / self.factor, *(units[t] / self._units[t] for t in units)]
        misjudged = max(abs(math.log(ratio)) for ratio in ratios) > math.log(_MOST_MISJUDGED)
        return Verdict(self._checked_point(cost, values), None, misjudged)

    def _response(self, term: TermData) -> list[tuple[VarData, float]]:
        """The user's recourse variables, with their response to the mean."""
        term.respond(self._readings[term].arrays.ambiguity.mean)
        variables = (variable for variable, _ in recourse_variables(term._recourse))
        return [(self._originals[id(each)], each.value) for each in variables if has_value(each)]

    def _checked_point(self, cost: float, values: dict[TermData, float]) -> CheckedPoint:
        own, sense = self._originals, self.summary.sense
        duals, costs = (self.model.component(name) or pyo.ComponentMap() for name in ("dual", "rc"))
        factors = {row: pyo.value(self._factors.get(row, 1.0)) for row in self._rows}
        prices = {own[id(row)]: duals[row] * factor for row, factor in factors.items() if row in duals}
        for term in self.terms:
            form = term.reformulation
            if term._constrains and form.link in duals:
                prices[own[id(term)]] = duals[form.link] / form.unit
        responses = [pair for term in self.terms if term._recourse for pair in self._response(term)]
        return CheckedPoint(
            self.original,
            sense * cost,
            [(own[id(variable)], variable.value) for variable in self.variables] + responses,
            {own[id(term)]: term._sign * upper for term, upper in values.items()},
            {row: sense * price / self.factor + 0.0 for row, price in prices.items()},
            [(own[id(x)], sense * costs[x] / self.factor + 0.0) for x in self.variables if x in costs],
        )
