"""What is known to lie below one term: its value at the mean, and cuts under members of its set."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, entries_of
from pyomo_odr.core.builder import Builder, Cone
from pyomo_odr.core.losses.robust_rows import add_robust_rows
from pyomo_odr.core.methods.recourse.pricing import Pieces, Pricer
from pyomo_odr.core.outcome import Distribution

_MOST_COEFFICIENTS = 10_000  # of one pass's cuts
_KEPT_MODELS = 3


@dataclass(eq=False)
class Model:
    """The L-shaped model of one distribution. Each run of atoms has its own cuts for each part."""

    distribution: Distribution
    starts: Indices
    cuts: list[Affine] = field(default_factory=list)


class Cuts:
    def __init__(self, pricer: Pricer) -> None:
        self.pricer, self.term, self.stage = pricer, pricer.term, pricer.stage
        self.whole = Affine.empty(self.stage.pieces.width)  # one cut under each distribution so far
        self.members: dict[int, Distribution] = {}  # behind some of those cuts
        self.models: list[Model] = []

    def add(self, distribution: Distribution) -> None:
        cut = self.term.cut(distribution)
        if cut is not None and np.isfinite(cut[1]):
            self.members[len(self.whole)] = distribution
            self.whole = Affine.stack(self.whole, Affine(sp.csr_array(cut[0][None]), np.array([cut[1]])))

    def best(self, point: Array) -> Distribution | None:
        """The member whose cut is highest at the point. Only it and the newest are kept."""
        if not self.members:
            return None
        values = self.whole(point)
        best = max(self.members, key=lambda index: values[index])
        self.members = {index: self.members[index] for index in sorted({best, max(self.members)})}
        return self.members[best]

    def start_model(self, distribution: Distribution, keep_others: bool) -> None:
        rows, count = self.pricer.rows, len(distribution.weights)
        coefficients = (
            self._parts.max() + 1 + rows.levels.matrix.nnz + len(np.unique(rows.slopes.matrix.indices))
        )
        runs = int(np.clip(_MOST_COEFFICIENTS // coefficients, 1, count))
        model = Model(distribution, np.arange(runs) * count // runs)
        self.models = [*self.models[1 - _KEPT_MODELS :] * keep_others, model]
        self._add_to_model(distribution)

    @cached_property
    def _is_split(self) -> bool:
        """Whether each atom keeps its outer piece, so that each part of the stage can have its own cuts."""
        return len(self.stage.pieces) == 1 or self.term.tail is not None

    @cached_property
    def _parts(self) -> Indices:
        """Of each of the pricer's rows. The outer pieces go with the first."""
        parts = np.unique(self.stage.form.row_part[self.stage.priced], return_inverse=True)[1]
        return np.pad(parts * self._is_split, (len(self.pricer.outer), 0))

    def refine(self, point: Array) -> tuple[float, bool]:
        """Price the newest model's atoms at the point. Return their cut there, and whether a ray is new."""
        model = self.models[-1]
        known, atoms = model.distribution, self.stage.standard(model.distribution.atoms)
        pieces, costs = self.pricer.at(point, atoms, known.piece_of_atom if self._is_split else None)
        broken = np.flatnonzero(costs == np.inf)[:50]
        learnt = len(broken) > 0 and self.pricer.add_rays(point, atoms[broken])
        if (costs == -np.inf).any():
            return -np.inf, learnt
        model.distribution = replace(known, pieces=pieces.outer, prices=pieces.prices)
        self.add(model.distribution)
        self._add_to_model(model.distribution)
        return float(self.whole(point)[-1]) if len(self.whole) else -np.inf, learnt

    def _add_to_model(self, priced: Distribution) -> None:
        model, pricer, atoms = self.models[-1], self.pricer, self.stage.standard(priced.atoms)
        pieces, rows = Pieces(priced.piece_of_atom, priced.prices), self.pricer.rows
        multipliers, parts = pricer.multipliers(pieces) * priced.weights[:, None], self._parts
        runs = [
            rows.expected(multipliers[run], atoms[run])
            for run in np.split(np.arange(len(atoms)), model.starts[1:])
        ]
        count, by_group = int(parts.max()) + 1, []
        for weights, part in zip(
            map(np.array, zip(*runs, strict=True)), (parts, parts[rows.row]), strict=True
        ):
            run, row, value = entries_of(weights)
            by_group.append(
                sp.csr_array((value, (run * count + part[row], row)), (len(runs) * count, len(part)))
            )
        model.cuts.append(rows.weighted(*by_group).scaled(len(runs)))

    def write_feasibility(self, builder: Builder, columns: Indices) -> None:
        add_robust_rows(builder, self.pricer.ray_rows, columns, self.stage.region)

    def write(self, builder: Builder, columns: Indices) -> None:
        value = columns[self.term.column]
        if self.stage.cost_slopes.nnz:  # its form is exact, and so a relaxation too
            self.term.write(builder, columns)
            return
        self._write_mean(builder, columns)
        builder.put(builder.constrain(Cone.NONNEGATIVE, self.whole.scaled(-1.0), columns), value)
        for model in self.models:
            groups = builder.variables(len(model.cuts[0]))
            row = builder.rows(Cone.NONNEGATIVE, np.zeros(1))
            builder.put(row, value)
            builder.put(row, groups, -1 / len(model.starts))
            for cuts in model.cuts:
                builder.put(builder.constrain(Cone.NONNEGATIVE, cuts.scaled(-1.0), columns), groups)

    def _write_mean(self, builder: Builder, columns: Indices) -> None:
        """The second stage at the mean. By Jensen's inequality, a convex loss is no more than that."""
        stage, form = self.stage, self.stage.form
        plan = builder.variables(len(form.cost))
        for cone, chosen in (Cone.ZERO, form.equality), (Cone.NONNEGATIVE, ~form.equality):
            rows = np.flatnonzero(chosen)
            needs = form.needs.levels[rows]
            tamed = 1 / np.maximum(1, -needs.constant / 100)
            builder.add(
                builder.constrain(cone, needs.scaled(-tamed), columns),
                form.matrix[rows] * tamed[:, None],
                plan,
            )
        rows = builder.constrain(Cone.NONNEGATIVE, stage.pieces.levels.scaled(-1.0), columns)
        builder.add(rows, -np.outer(stage.multiples, form.cost), plan)
        builder.put(rows, columns[self.term.column])
