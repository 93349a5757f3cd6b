"""Write as ordinary variables, rows and pieces whatever of a second stage can be written so exactly.

It comes before the chain of reductions, so that the ledger checks its rows as it does the user's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.builder import Builder
from pyomo_odr.core.forms.feasible_set import with_rows
from pyomo_odr.core.losses.enumeration import enumerated
from pyomo_odr.core.losses.plans import are_plans_exact, has_plans, planned
from pyomo_odr.core.losses.recourse import Recourse
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.two_stage import Rule, joined
from pyomo_odr.core.losses.whitening import enclosing_moments
from pyomo_odr.core.outcome import Distribution, Duals, Outcome, TermOutcome
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.term import Loss, Term

_FEW_PIECES, _MOST_PIECES = 8, 1200
_MOST_CONE_ENTRIES = 1.2e6  # of all the pieces' cones, as an interior-point solver holds them
_MOST_SLOPES = 2e5  # pieces times entries times samples


@dataclass(frozen=True, eq=False)
class Expansion:
    original: Problem
    problem: Problem
    kept: list[int]  # the terms that are left: one that is only rows is gone
    static: dict[
        int, list[tuple[Stage, Indices, Indices]]
    ]  # by term: variables of a stage, and their columns

    @classmethod
    def apply(cls, problem: Problem) -> Expansion:
        builder, terms = Builder(), list(problem.terms)
        builder.variables(problem.size)
        static: dict[int, list[tuple[Stage, Indices, Indices]]] = {}
        for index, term in enumerate(terms):
            if isinstance(term.loss, Recourse):
                stage = _without_static(builder, term.loss.stage, static.setdefault(index, []))
                terms[index] = replace(term, loss=_loss_of(builder, stage, term), basis=None, previous=None)
        kept = [index for index, term in enumerate(terms) if index not in static or not _is_zero(term)]
        gone = [column for index in static.keys() - kept for column in terms[index].own_columns]
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[gone] = upper[gone] = 0.0
        wide = with_rows(replace(problem, lower=lower, upper=upper, terms=()), builder)
        wide = wide.widened(builder.width - wide.size) if builder.width > wide.size else wide
        widened = tuple(terms[index].mapped(lambda rows: rows.widened(wide.size)) for index in kept)
        return cls(problem, replace(wide, terms=widened), kept, static)

    def invert(self, outcome: Outcome) -> Outcome:
        original, duals, point = self.original, outcome.duals, outcome.point
        if duals is not None:
            duals = Duals(
                duals.equalities[: len(original.equalities)],
                duals.inequalities[: len(original.inequalities)],
                reduced_costs=None if duals.reduced_costs is None else duals.reduced_costs[: original.size],
            )
        found = dict(zip(self.kept, outcome.terms, strict=False))
        terms = [found.get(index, TermOutcome()) for index in range(len(original.terms))]
        for index in self.static:
            rule = None if point is None else self._rule(index, point, terms[index].rule)
            terms[index] = TermOutcome(distribution=self._shown(index, terms[index].distribution), rule=rule)
        return replace(
            outcome,
            point=None if point is None else point[: original.size],
            duals=duals,
            terms=tuple(terms) if outcome.terms or point is not None else (),
        )

    def _shown(self, index: int, found: Distribution | None) -> Distribution | None:
        """Without the atoms of no weight, and with nothing that speaks of pieces that the caller lacks."""
        if index not in self.kept:
            ambiguity = self.original.terms[index].ambiguity
            atoms = ambiguity.mean[None] if ambiguity.samples is None else ambiguity.samples
            found = Distribution(np.full(len(atoms), 1 / len(atoms)), atoms)
        if found is None:
            return None
        used = found.weights > 0
        return Distribution(found.weights[used], found.atoms[used], np.minimum(found.piece_of_atom[used], 1))

    def _rule(self, index: int, point: Array, found: Rule | None) -> Rule | None:
        rules = [] if found is None else [found]
        for stage, variables, columns in self.static[index]:
            if stage.declared.sees is None:
                return None
            limited, size = ~stage.declared.sees[stage.variables[variables]].all(axis=1), len(stage.centre)
            none = np.zeros((limited.sum(), size))
            rules.append(stage.rule(variables[limited], point[columns[limited]], none, none[:, :0], none[:0]))
        return joined(rules)


def _without_static(builder: Builder, stage: Stage, static: list[tuple[Stage, Indices, Indices]]) -> Stage:
    """A variable that sees nothing, or that ξ does not reach, is as good as chosen in advance."""
    while True:
        chosen, first = _static_variables(stage), builder.width
        static.append((stage, np.flatnonzero(chosen), builder.variables(int(chosen.sum()))))
        before, (stage, rows, done) = stage, stage.with_static(chosen, first)
        add_robust_rows(builder, rows, np.arange(rows.width), stage.region, before.form.equality[done])
        if not _static_variables(stage).any():
            return stage


def _static_variables(stage: Stage) -> Mask:
    form = stage.form
    reached = form.uncertain_parts.copy()
    reached[form.variable_part[np.diff(stage.cost_slopes.indptr) > 0]] = True
    blind = False if stage.sees is None else ~(stage.sees & (stage.deviations > 0)).any(axis=1)
    return ~reached[form.variable_part] | blind


def _loss_of(builder: Builder, stage: Stage, term: Term) -> Loss:
    if has_plans(stage):
        return planned(builder, stage) if are_plans_exact(stage, term) else Recourse.around(stage)
    found = enumerated(stage, most_pieces(term))
    if found is None:
        return Recourse.around(stage)
    pieces, rays = found
    add_robust_rows(builder, stage.form.needs.combined(-rays).pruned(), np.arange(pieces.width), stage.region)
    return stage.maximum(pieces)


def most_pieces(term: Term) -> int:
    """How many pieces the exact methods solve in a few seconds, on the term's set."""
    ambiguity, counts = term.ambiguity, np.arange(1, _MOST_PIECES + 1)
    if (moments := enclosing_moments(ambiguity)) is None:
        fit = (
            counts * ambiguity.size * (1 if ambiguity.samples is None else len(ambiguity.samples))
            <= _MOST_SLOPES
        )
    else:
        order = np.minimum(counts, moments.covariance.width) + 1
        fit = counts * (order * (order + 1) / 2) ** 2 <= _MOST_CONE_ENTRIES
    return max(int(fit.sum()), _FEW_PIECES)


def _is_zero(term: Term) -> bool:
    rows = term.loss.levels, term.loss.slopes
    return term.loss.complete and not any(each.matrix.data.any() or each.constant.any() for each in rows)
