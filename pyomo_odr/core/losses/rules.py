"""Decision rules: each y is affine in t, and in the squares of t along some directions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled, selection
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.lifting import lifted
from pyomo_odr.core.losses.own_rows import OwnRows
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.losses.stage import Stage
from pyomo_odr.core.losses.stage_solver import maximum_parts
from pyomo_odr.core.losses.two_stage import Rule
from pyomo_odr.core.losses.uncertain_rows import UncertainRows, constants, product, total
from pyomo_odr.core.losses.witness import ThroughMaxima
from pyomo_odr.core.sets.support import Region, ones_at
from pyomo_odr.core.term import AmbiguitySet, Term

_MOST_MULTIPLIERS = 200_000  # coefficients; beyond this, a rule uses only the bounds on single entries


@dataclass(frozen=True, eq=False)
class Features:
    """The entries and the squares that each variable follows, and where its rule must be feasible."""

    linear: sp.csr_array  # variables × entries
    squared: sp.csr_array  # variables × directions
    directions: sp.csr_array  # of length 1
    second_moments: Array  # the most that the expectation of each square can be
    region: Region

    def size(self, stage: Stage) -> int:
        """About the number of cones and multipliers."""
        links = abs(stage.form.matrix)
        rows = links @ self.linear + replace(stage.form.needs, size=self.region.size).pattern
        return int(ones_at(links @ self.squared).nnz + self.region.rows_near(rows).nnz // 4 + rows.nnz // 4)


def features_of(
    stage: Stage, ambiguity: AmbiguitySet, reach: int | None = None, chosen: Array | None = None
) -> Features:
    """A variable follows its part's entries, or those within `reach` rows, and every direction among them."""
    form, region, size = stage.form, stage.region, stage.region.size
    linear = ones_at(form.part_entries[form.variable_part]) if reach is None else stage.local_entries(reach)
    if region.count_coefficients(abs(form.matrix) @ linear + form.needs.pattern) > _MOST_MULTIPLIERS:
        region = region.box if len(form.cost) else region
    direct = maximum_parts(form)[form.variable_part]
    linear = region.entries_near(linear)
    if stage.sees is not None:
        linear = ones_at(linear * stage.sees)
    linear = ones_at(rescaled(linear, 1.0, (stage.deviations > 0).astype(float)))

    kinks, owners, varying = _kinks(stage, direct)
    follows_entries = ~direct | varying
    totals = ones_at(form.part_entries[np.unique(form.variable_part[~direct])])
    shared = [sp.eye_array(size, format="csr")[stage.entries], rescaled(totals, 1.0, stage.deviations)]
    shared += [] if chosen is None else [sp.csr_array(chosen)]
    candidates = sp.vstack(shared, format="csr")
    within = ones_at(rescaled(linear, follows_entries.astype(float))) @ ones_at(candidates).T
    row, direction, count = entries_of(within)
    whole = count == np.diff(ones_at(candidates).indptr)[direction]
    row, direction = (
        np.r_[row[whole], owners],
        np.r_[direction[whole], candidates.shape[0] + np.arange(len(owners))],
    )
    directions, position = _distinct(sp.vstack([candidates, kinks], format="csr"), direction)
    squared = ones_at(sp.csr_array((np.ones(len(row)), (row, position)), (len(direct), directions.shape[0])))
    return _with_moments(Features(linear, squared, directions, np.zeros(0), region), stage, ambiguity)


def lifted_features(stage: Stage, ambiguity: AmbiguitySet) -> Features | None:
    """The plain rule's, and the support's absolute values. None without those, or with squares."""
    plain = features_of(stage, ambiguity)
    region = None if stage.sees is not None or plain.squared.nnz else lifted(plain.region)
    if region is None:
        return None
    linear = region.entries_near(plain.linear @ sp.eye_array(plain.region.size, region.size, format="csr"))
    return replace(plain, linear=linear, region=region)


def _kinks(stage: Stage, direct: Mask) -> tuple[sp.csr_array, Indices, Mask]:
    """The directions in which maxima change pieces, their variables, and those where they are not fixed."""
    form = stage.form
    variable, row, value = entries_of(form.matrix.T)
    follows = np.flatnonzero((variable[1:] == variable[:-1]) & direct[variable[1:]])
    arguments = sp.csr_array((1 / value, (np.arange(len(row)), row)), (len(row), len(form.equality)))
    steps = form.needs.combined(arguments[follows + 1] - arguments[follows]).pruned()
    varying = np.zeros(len(direct), bool)
    varying[variable[follows][steps.row[abs(steps.slopes.matrix).sum(axis=1) > 0]]] = True
    if stage.sees is not None:
        varying |= ~stage.sees.all(axis=1)
    kinks = steps.spread_out(steps.slopes.constant)
    kept = np.flatnonzero(~varying[variable[follows]] & (abs(kinks).sum(axis=1) > 0))
    return kinks[kept], variable[follows][kept], varying


def _distinct(directions: sp.csr_array, used: Indices) -> tuple[sp.csr_array, Indices]:
    """The used directions at length 1, without repeats, and the position there of each use."""
    lengths = np.sqrt(directions.power(2).sum(axis=1))
    directions = rescaled(directions, 1 / np.where(lengths > 0, lengths, 1))
    marks = np.abs(directions @ np.random.default_rng(0).normal(size=directions.shape[1])).round(13)
    _, first, position = np.unique(marks[used], return_index=True, return_inverse=True)
    return directions[used[first]], position


def _with_moments(features: Features, stage: Stage, ambiguity: AmbiguitySet) -> Features:
    """Without the squares, unless the set limits them."""
    per_unit = 1 / np.where(stage.deviations > 0, stage.deviations, np.inf)
    limits = ambiguity.second_moments(rescaled(features.directions, 1.0, per_unit))
    if limits is None:
        return replace(features, squared=features.squared[:, :0], directions=features.directions[:0])
    return replace(features, second_moments=limits)


@dataclass(frozen=True, eq=False)
class DecisionRule(ThroughMaxima):
    stage: Stage
    features: Features
    plan: UncertainRows
    curvatures: UncertainRows
    level_rows: Indices  # in the program: their multipliers are the mean prices of the stage's rows

    def rule(self, solution: Array) -> Rule | None:
        if self.stage.sees is None:
            return None
        chosen, values = np.flatnonzero(~self.stage.sees.all(axis=1)), solution[self.rows.columns]
        levels, slopes = self.plan.widened(len(values)).at(values)
        curvatures = self.curvatures.widened(len(values)).at(values)[1][
            :, : self.features.directions.shape[0]
        ]
        directions = self.features.directions.toarray()
        curvatures = curvatures[:, : len(directions)]  # with no direction, it has one column all the same
        return self.stage.rule(
            chosen, levels[chosen], slopes[chosen].toarray(), curvatures[chosen].toarray(), directions
        )


def add_rule(
    builder: Builder, term: Term, columns: Indices, stage: Stage, features: Features, semidefinite: bool
) -> DecisionRule:
    """Bound the term's column by the worst expected cost of a rule that is feasible on the whole support."""
    form, pieces, multiples, tail = stage.form, stage.pieces, stage.multiples, term.tail
    price = stage.largest_price(term)
    if features.squared.nnz and (len(pieces) > 1 or tail is not None):  # the largest piece gets a rule too
        pieces, multiples = stage.outer(term)
        unit = price or 1.0
        form = form.with_epigraph(pieces.scaled(1 / unit), multiples / unit)
        features = _with_epigraph(features, pieces, stage, term.ambiguity)
        pieces, multiples, tail = (
            UncertainRows.certain(constants(np.zeros(1), len(columns)), pieces.size),
            np.array([unit]),
            None,
        )
    size = features.region.size
    if size > pieces.size:  # the set knows only t, so the cost gets a bound that is affine in t alone
        unit = float(np.abs(form.cost).max()) or 1.0
        nothing = UncertainRows.certain(constants(np.zeros(1), pieces.width), pieces.size)
        form, multiples = form.with_epigraph(nothing, np.array([1 / unit])), multiples * unit
        on_t = ones_at(np.pad(stage.deviations, (0, size - pieces.size))[None])
        features = replace(
            features,
            linear=sp.vstack([features.linear, on_t], format="csr"),
            squared=sp.csr_array((len(form.cost), 0)),
        )

    own = Builder()
    own.variables(len(columns))
    value, start = int(own.variables(1)[0]), own.variables(len(form.cost))
    linear, squared = (own.variables(pattern.nnz) for pattern in (features.linear, features.squared))
    width = own.width
    plan = UncertainRows(
        selection(start, width), selection(linear, width), *_positions(features.linear), size
    )
    curvatures = UncertainRows(
        constants(np.zeros(len(start)), width),
        selection(squared, width),
        *_positions(features.squared),
        max(features.squared.shape[1], 1),
    )
    rows = plan.combined(form.matrix) + form.needs.widened(width).scaled(-1.0)
    squares = (curvatures.combined(form.matrix), features.directions) if len(squared) else None
    counterpart = add_robust_rows(own, rows, np.arange(width), features.region, form.equality, squares)
    checked = OwnRows.joined(own, builder, columns)

    costs = (
        (pieces.widened(width) + replace(plan.combined(np.outer(multiples, form.cost)), size=pieces.size))
        .pruned()
        .widened(own.width)
    )
    weights = multiples[0] * form.cost[curvatures.row] * features.second_moments[curvatures.entry]
    level = product(weights[None], selection(squared, own.width))
    moments, maxima = term.ambiguity.moments, []
    if len(costs) == 1 and tail is None and (not len(costs.row) or (moments and not moments.gamma1)):
        level = total(level, costs.levels)
    else:
        threshold = None if tail is None else term.threshold
        inner = Term(term.name, term.ambiguity, stage.maximum(costs), value, threshold, tail)
        maxima.append((inner, inner.write(builder, checked.columns, semidefinite)))
    bound_by_sum(builder, term, checked.columns, level, [inner.column for inner, _ in maxima])
    priced = checked.places[counterpart.levels[-len(stage.form.equality) :]]
    return DecisionRule(term, checked, price, level, maxima, stage, features, plan, curvatures, priced)


def bound_by_sum(builder: Builder, term: Term, columns: Indices, level: Affine, others: list[int]) -> None:
    row = builder.constrain(Cone.NONNEGATIVE, level.scaled(-1.0), columns)
    builder.put(row, columns[[term.column, *others]], np.r_[1.0, -np.ones(len(others))])


def _positions(pattern: sp.csr_array) -> tuple[Indices, Indices]:
    row, column, _ = entries_of(pattern)
    return row.astype(np.intp), column.astype(np.intp)


def _with_epigraph(
    features: Features, pieces: UncertainRows, stage: Stage, ambiguity: AmbiguitySet
) -> Features:
    """The last variable follows every entry and square, the pieces' slopes, and the entries' sum."""
    entries = sp.eye_array(pieces.size, format="csr")[stage.entries]
    together = sp.csr_array((entries.sum(axis=0) * stage.deviations)[None])
    added = sp.vstack([entries, together, pieces.spread_out(pieces.slopes.constant)], format="csr")
    added = added[np.flatnonzero(abs(added).sum(axis=1))]
    known = features.directions.shape[0]
    directions, position = _distinct(
        sp.vstack([features.directions, added], format="csr"), np.arange(known + added.shape[0])
    )
    squared = features.squared @ selection(position[:known], directions.shape[0]).matrix
    linear = ones_at((features.linear.sum(axis=0) + abs(directions).sum(axis=0))[None])
    linear, squared = (
        sp.vstack([features.linear, linear]),
        sp.vstack([squared, sp.csr_array(np.ones((1, directions.shape[0])))]),
    )
    return _with_moments(
        Features(ones_at(linear), ones_at(squared), directions, np.zeros(0), features.region),
        stage,
        ambiguity,
    )
