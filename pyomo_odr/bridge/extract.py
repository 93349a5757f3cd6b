"""A Pyomo model as a `Problem`, with what it takes to carry a solution back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge import cones
from pyomo_odr.bridge.batches import Members, read_batch, suits_batch
from pyomo_odr.bridge.losses import ReadLoss
from pyomo_odr.bridge.maxima import MaximaWalker, epigraph_rows, require_convex
from pyomo_odr.bridge.monomials import Monomials
from pyomo_odr.bridge.pieces import has_second_stage
from pyomo_odr.bridge.quadratic import factor, symmetric
from pyomo_odr.bridge.rows import read_constraints, read_domains
from pyomo_odr.bridge.stages import Stages
from pyomo_odr.bridge.survey import is_active, survey
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.bridge.terms import TermReader, widen_term
from pyomo_odr.bridge.walker import Walker
from pyomo_odr.components.base import DeclaredData
from pyomo_odr.components.chance import ChanceConstraintData
from pyomo_odr.components.guard import refuse_disjunct
from pyomo_odr.components.rewritten import Rewritten
from pyomo_odr.components.term import TermData
from pyomo_odr.core.affine import Affine, Indices
from pyomo_odr.core.outcome import Distribution, TermOutcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.errors import BOUND_THE_TERM, OTHER_SOLVER, InputError

# A constraint with no free variable holds within these, so that a solution can be fixed and solved again.
RELATIVE_SLACK, ABSOLUTE_SLACK = 1e-6, 1e-8
WRONG_SIDE = (
    "is not convex in {}. A worst-case cost (max_of, CVaR) may only be minimised or bounded above, and a "
    "worst-case reward (min_of) only maximised or bounded below. Check the sign, and use no equality or "
    "range."
)


@dataclass(frozen=True, eq=False)
class Origins:
    """Row i comes from constraint `source[i]` (none if -1), and grows by `rate[i]` with its bound."""

    source: Indices
    rate: Array


@dataclass(frozen=True, eq=False)
class Extraction:
    model: BlockData
    problem: Problem
    sense: float  # the user's objective is this times the problem's
    objective: ObjectiveData | None
    variables: list[VarData | None]  # by column
    terms: list[TermData]  # as in `problem.terms`
    batched: Members  # as in `problem.batch`
    idle_terms: list[TermData]  # active, but the solve need not find their values
    losses: dict[TermData, ReadLoss]  # of the terms that are no plain maximum
    constraints: list[ConstraintData]
    equalities: Origins
    inequalities: Origins
    without_dual: list[int]  # constraints that became a cone alone
    contradiction: str | None  # why the model is infeasible, where that is plain without a solve


def extract(model: Any, batched: bool = False) -> Extraction:
    """Read the active parts of a model at its current data. The model is not changed.

    If `batched`, many small terms may become the problem's batch, in place of its terms.
    """
    with PauseGC():
        extraction = _Extractor(model).extract(batched)
        suits = extraction.problem.batch is None or suits_batch(extraction.problem)
        return extraction if suits else _Extractor(model).extract(batched=False)


class _Rows:
    def __init__(self) -> None:
        self.parts: list[Affine] = []
        self._sources: list[Any] = [np.zeros(0, np.intp)]
        self._rates: list[Any] = [np.zeros(0)]

    def add(self, rows: Affine, source: Any = -1, rate: float = math.nan) -> None:
        self.parts.append(rows)
        self._sources.append(np.broadcast_to(source, len(rows)))
        self._rates.append(np.full(len(rows), rate))

    def origins(self) -> Origins:
        return Origins(np.concatenate(self._sources), np.concatenate(self._rates))


class _Extractor:
    def __init__(self, model: Any) -> None:
        self.model = model
        self.found = survey(model)
        self.symbols = Symbols(model)
        self.walker = MaximaWalker(self.symbols)
        self.stages = Stages(self.found.terms)
        self.found.constraints = self.stages.take_constraints(self.found.constraints)
        self.found.terms = self.stages.gather_robust(self.stages.take_robust(self.found.terms))
        self.epigraphs_read = 0
        self.equalities, self.inequalities = _Rows(), _Rows()
        self.second_order: list[Affine] = []
        self.without_dual: list[int] = []
        self.contradiction: str | None = None

    def extract(self, batched: bool) -> Extraction:
        objective, symbols = self.found.objective, self.symbols
        sense = 1.0 if objective is None or objective.is_minimizing() else -1.0
        cost, hessian = self._read_objective(objective, sense)
        self._read_constraints()
        self._read_conic_rows()
        psd = [cones.read_psd(Walker(symbols), cone) for cone in self.found.psd]
        self._read_epigraphs()

        declared = dict.fromkeys(self.found.terms)
        used = [term for term in {**declared, **symbols.terms} if term in symbols.terms]
        reader = TermReader(Walker(symbols), self.stages)
        batch, members = read_batch(reader, [term for term in used if term in declared] if batched else [])
        for term in {reader.set_of[term]: term for term in members}.values():
            self._require_active(reader.set_of[term], f"{term._title} uses its xi")
        used = [term for term in used if term not in members]
        terms = [self._read_term(reader, term) for term in used]
        self._read_epigraphs()
        self.stages.require_first_stage(symbols.variables, self.model)
        if not symbols.width:
            column = symbols.new_column()  # no back end takes a program without a variable
            self.equalities.add(cones.one_row([column], [1.0], 0.0, 1))

        width = symbols.width
        lower, upper, integer = read_domains(symbols.variables)
        for column in np.flatnonzero(lower > upper)[:1]:
            bounds = f"{lower[column]:.10g} and {upper[column]:.10g}"
            self.contradiction = f"Var '{symbols.name(column + 1)}' has the crossed bounds {bounds}."
        if hessian is not None:
            hessian.resize((width, width))
        problem = Problem(
            cost=cost.widened(width).matrix.toarray()[0],
            lower=lower,
            upper=upper,
            integer=integer,
            equalities=cones.stack(self.equalities.parts, width),
            inequalities=cones.stack(self.inequalities.parts, width),
            terms=tuple(
                _started(t, widen_term(arrays, width)) for t, arrays in zip(used, terms, strict=True)
            ),
            second_order=tuple(cone.widened(width) for cone in self.second_order),
            psd=tuple(cone.widened(width) for cone in psd),
            hessian=hessian,
            batch=None if batch is None else batch.mapped(lambda rows: rows.widened(width)),
            offset=float(cost.constant[0]),
            start=current_values(symbols.variables) if any(t._directions is not None for t in used) else None,
        )
        # Where such a term's constraint is slack, nothing presses the column of its first-stage maximum down.
        held = zip(used, problem.constrained_terms, strict=True) if reader.with_maxima else ()
        loose = [term for term, constrained in held if constrained and term in reader.with_maxima]
        return Extraction(
            model=self.model,
            problem=problem,
            sense=sense,
            objective=objective,
            variables=symbols.variables,
            terms=used,
            batched=members,
            idle_terms=[term for term in declared if term not in symbols.terms] + loose,
            losses=reader.losses,
            constraints=self.found.constraints,
            equalities=self.equalities.origins(),
            inequalities=self.inequalities.origins(),
            without_dual=self.without_dual,
            contradiction=self.contradiction,
        )

    def _read_objective(
        self, objective: ObjectiveData | None, sense: float
    ) -> tuple[Affine, sp.csr_array | None]:
        if objective is None:
            return cones.one_row([], [], 0.0, 0), None
        found = self.walker.expand([objective.arg(0)], lambda _: f"Objective '{objective.name}'")
        found = replace(found, value=sense * found.value)
        require_convex(found)
        linear, squares, weights = _split(found)
        weights.without(weights.value < 0, WRONG_SIDE)
        if not len(squares):
            return linear.affine(), None
        form, columns = symmetric(squares.low - 1, squares.high - 1, squares.value)
        if factor(form) is None:
            shape = "convex" if sense > 0 else "concave"
            crossed_or_negative = (squares.low != squares.high) | (squares.value < 0)
            squares.refuse(
                int(crossed_or_negative.argmax()),
                f"is quadratic but not {shape}: see {{}}. Minimise a convex quadratic, or maximise a "
                f"concave one. {OTHER_SOLVER}",
            )
        entries = form.tocoo()
        places = (columns[entries.row], columns[entries.col])
        return linear.affine(), sp.csr_array((2 * entries.data, places), (self.symbols.width,) * 2)

    def _read_constraints(self) -> None:
        constraints = self.found.constraints
        if not constraints:
            return
        found, low, high = read_constraints(
            self.walker, constraints, lambda i: f"Constraint '{constraints[i].name}'"
        )
        require_convex(found, np.isfinite(high), np.isfinite(low))
        self._add_rows(found, low, high, np.arange(len(constraints)))

    def _read_epigraphs(self) -> None:
        """The rows that hold each maximum's column above its pieces, one level of nesting at a time."""
        while columns := list(self.symbols.epigraphs)[self.epigraphs_read :]:
            self.epigraphs_read += len(columns)
            found = epigraph_rows(self.walker, columns)
            low, high = np.full(found.height, -np.inf), np.zeros(found.height)
            self._add_rows(found, low, high, np.full(found.height, -1))

    def _add_rows(self, found: Monomials, low: Array, high: Array, source: Indices) -> None:
        above, below = np.isfinite(high), np.isfinite(low)
        linear, squares, weights = _split(found)
        weights.without(np.where(weights.value > 0, below[weights.row], above[weights.row]), WRONG_SIDE)
        body = linear.affine()

        curved = np.bincount(squares.row, minlength=len(body)) > 0
        constant = ~curved & (np.diff(body.matrix.indptr) == 0)
        size = np.bincount(linear.row, abs(linear.value) * (linear.high == 0), len(body))
        slack = np.where(constant, np.maximum(RELATIVE_SLACK * size, ABSOLUTE_SLACK), np.inf)
        for i in np.flatnonzero((body.constant > high + slack) | (body.constant < low - slack))[:1]:
            self.contradiction = (
                f"{found.title(i)} has no free variable, and its value {body.constant[i]:.10g} lies outside "
                f"[{low[i]:.10g}, {high[i]:.10g}]."
            )

        def room(chosen: Any, side: float) -> Affine:
            """How far the bodies lie inside their upper (1) or lower (-1) bounds."""
            bound = (high if side > 0 else low)[chosen]
            return Affine(-side * body.matrix[chosen], side * (bound - body.constant[chosen]))

        plain, equal = ~curved & ~constant, low == high
        for rows, wanted, side in (
            (self.equalities, equal, -1.0),
            (self.inequalities, ~equal & below, -1.0),
            (self.inequalities, ~equal & above, 1.0),
        ):
            chosen = np.flatnonzero(plain & wanted)
            if len(chosen):
                rows.add(room(chosen, side), source[chosen], side)

        starts = np.searchsorted(squares.row, np.arange(len(body) + 1))
        with_terms = set(weights.row.tolist())
        for i in np.flatnonzero(curved & (above | below)).tolist():
            own = squares[starts[i] : starts[i + 1]]
            if above[i] and below[i]:
                own.refuse(0, f"is not convex: it holds {{}} in an equality or a range. {OTHER_SOLVER}")
            side = 1.0 if above[i] else -1.0
            own = replace(own, value=side * own.value)
            declared = self.found.constraints[source[i]] if source[i] >= 0 else None
            cone, row, rate = cones.bound_quadratic(own, room([i], side), i in with_terms, declared)
            self.second_order.append(cone)
            if row is not None:
                self.inequalities.add(row, source[i], side * rate)
            elif source[i] >= 0:
                self.without_dual.append(i)

    def _read_conic_rows(self) -> None:
        for block in self.found.second_order:
            cone, bound = cones.read_second_order(Walker(self.symbols), block)
            self.second_order.append(cone)
            if bound is not None:
                bound, _, weights = _split(bound)
                weights.without(weights.value > 0, WRONG_SIDE)
                self.inequalities.add(cones.plus_column(bound.affine(), self.symbols.width - 1, -1.0))
        columns = []
        for term in self.found.terms:
            if isinstance(term, ChanceConstraintData):
                columns.append(self.symbols.term_column(term))
            elif has_second_stage(term):  # whose rows must hold even if nothing uses its value
                self.symbols.term_column(term)
        if columns:
            none = Affine(sp.csr_array((len(columns), self.symbols.width)), np.zeros(len(columns)))
            self.inequalities.add(none.plus_column(np.array(columns), -1.0))

    def _read_term(self, reader: TermReader, term: TermData) -> Term:
        self._require_active(term, "its .expr is used in the objective or in a constraint")
        arrays = reader.read(term)
        self._require_active(reader.set_of[term], f"{term._title} uses its xi")
        return arrays

    def _require_active(self, block: DeclaredData, use: str) -> None:
        if block.parent_component() is None or block.model() is not self.model.model():
            name = "A deleted member of a term" if block.parent_component() is None else block._title
            raise InputError(f"{name} is not part of this model, but {use}. Declare that again.")
        refuse_disjunct(block)
        if not is_active(block, self.model):
            raise InputError(
                f"{block._title} is deactivated, but {use}. Activate it, or deactivate that too."
            )


def _split(found: Monomials) -> tuple[Monomials, Monomials, Monomials]:
    """The affine part of a model's own rows, their quadratic part, and their net weights on terms."""
    found = found.without(found.low < 0, cones.STRAY_XI)
    quadratic = found.low > 0
    squares, linear = found[quadratic], found[~quadratic]
    squares = squares.without(
        squares.has_term(),
        "holds {}, but a term may only be multiplied by a number or a Param. " + BOUND_THE_TERM,
    )
    has_term = linear.has_term()
    weights = linear[has_term].merged()
    return linear[~has_term].joined(weights), squares.merged(), weights


def current_values(variables: list[VarData | None]) -> Array:
    given = [None if variable is None else variable.value for variable in variables]
    return np.nan_to_num(np.array(given, dtype=float), posinf=0.0, neginf=0.0)


def _started(term: TermData, arrays: Term) -> Term:
    """The term in its transformed form, or else with the last solve's directions as a warm start."""
    if not isinstance(term.component("reformulation"), Rewritten | None):
        return term.reformulation.apply(arrays)
    directions, moments, last = term.directions, arrays.ambiguity.moments, term._previous
    if last is not None:
        distribution = None if last["atoms"] is None else Distribution(last["weights"], last["atoms"])
        last = TermOutcome(None, distribution, last["multipliers"])
    arrays = replace(arrays, previous=last, valued=not isinstance(term, ChanceConstraintData))
    if (
        directions is None
        or moments is None
        or len(directions) != moments.size
        or not directions.size
        or moments.certain
    ):
        return arrays
    basis = scipy.linalg.orth(moments.covariance.whiten(directions))
    return replace(arrays, basis=basis) if basis.size else arrays
