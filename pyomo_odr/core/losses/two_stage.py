"""A loss with a second stage, as arrays: what the bridge builds, and what it costs at given outcomes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Mask, entries_of
from pyomo_odr.core.losses.second_stage import SecondStage
from pyomo_odr.core.losses.stage_solver import StageSolver
from pyomo_odr.core.losses.uncertain_rows import UncertainRows
from pyomo_odr.errors import InputError

_BLOCK_ENTRIES = 2_000_000  # outcomes times rows, held at once

Rule = dict[str, Any]  # plain arrays, since a model pickles it: see `followed`


@dataclass(frozen=True, eq=False)
class TwoStage:
    """The loss max_k pieces_k(v, ξ) + multiples_k·Q(v, ξ), where no multiple is negative.

    Q is the least (cost + cost_slopes·ξ)·y over the y that the stage allows.
    """

    pieces: UncertainRows
    multiples: Array
    cost: Array
    cost_slopes: sp.csr_array
    stage: SecondStage

    @classmethod
    def declared(
        cls,
        name: str,
        pieces: UncertainRows,
        rows: UncertainRows,
        equality: Mask,
        lower: Array,
        upper: Array,
        row_names: Sequence[str],
        variable_names: Sequence[str],
        entry_names: Sequence[str],
        sees: Mask | None = None,
    ) -> TwoStage:
        """The least, over lower ≤ y ≤ upper with rows ≥ 0 (= 0 where `equality`), of the largest piece.

        The columns of `pieces` and `rows` are v, then y. Variable j may see entry i if sees[j, i].
        """
        width, count = pieces.width - len(lower), len(lower)
        slope, variable, _ = entries_of(rows.slopes.matrix[:, width:])
        if len(slope):
            raise InputError(
                f"In {row_names[rows.row[slope[0]]]}, {entry_names[rows.entry[slope[0]]]} multiplies the "
                f"recourse variable {variable_names[variable[0]]} of {name}. In a row, xi may multiply only "
                "first-stage variables: choose that variable in advance, or move xi to the right-hand side."
            )
        first = _first_stage(pieces, width)
        needs = _first_stage(rows, width).scaled(-1.0)
        sees = None if sees is None or sees.all() else sees
        matrix = rows.levels.matrix[:, width:]
        stage = SecondStage(
            matrix, needs, equality, lower, upper, list(row_names), list(variable_names), sees, entry_names
        )
        costs = _recourse_costs(pieces, width)
        factored = _common_factor(costs)
        moved = [(int(at) // count - 1, int(at) % count) for at in costs.indices[costs.indices >= count][:1]]
        for entry, column in moved:
            _check_uncertain_costs(
                f"In {name}, {entry_names[entry]} moves the cost of {variable_names[column]}",
                stage,
                factored is not None,
            )
        if factored is None:
            stage = stage.with_epigraph(first, costs[:, :count], f"the largest piece of {name}")
            nothing = UncertainRows.certain(first.levels[:1].scaled(0.0), pieces.size)
            return cls(nothing, np.ones(1), np.eye(1, count + 1, count)[0], _zeros(count + 1, pieces), stage)
        multiples, common = factored
        table = sp.csr_array(common.reshape((pieces.size + 1, count))) if count else _zeros(0, pieces)
        if not count:
            return cls(first, multiples, np.zeros(0), table, stage)
        return cls(first, multiples, table[:1].toarray()[0], sp.csr_array(table[1:].T), stage)

    def responses(
        self,
        point: Array,
        outcomes: Array,
        keep_decisions: bool = False,
        on_progress: Callable[[int], object] | None = None,
        rule: Rule | None = None,
    ) -> tuple[Array, Array]:
        """The loss at each line of `outcomes` and, if kept, the y there.

        The variables of the `rule` follow it, within their bounds, and the others are chosen at their best.
        The loss is +inf where the second stage is infeasible, and −inf where it is unbounded.
        """
        stage, rule = self.stage, None if self.stage.sees is None else rule
        if stage.sees is not None and (rule is None or not np.array_equal(rule["sees"], stage.sees)):
            raise InputError(
                "A recourse variable that sees only some of xi follows the decision rule of a solve, and "
                "there is none for the term as it now stands. Solve the model first."
            )
        ruled = np.zeros(0, np.intp) if rule is None else rule["variables"]
        lower, upper = stage.lower.copy(), stage.upper.copy()
        lower[ruled] = upper[ruled] = 0.0  # what is left of them, once the rule's values are taken out
        largest = np.abs(outcomes).max(axis=0, initial=0)
        form = replace(stage, lower=lower, upper=upper).standard(self.cost, 0 * largest, largest)
        solver, losses, decisions = StageSolver(form), [np.zeros(0)], [np.zeros((0, len(self.cost)))]
        height, step = len(stage.equality), max(_BLOCK_ENTRIES // (sum(form.matrix.shape) + 1), 1)
        for start in range(0, len(outcomes), step):
            block = outcomes[start : start + step]
            fixed = np.clip(followed(rule, block), stage.lower[ruled], stage.upper[ruled])
            needs = form.needs.values(point, block)
            needs[:, :height] -= (form.matrix[:height, ruled] @ (fixed / form.units[ruled]).T).T
            costs = self.cost + (self.cost_slopes @ block.T).T if self.cost_slopes.nnz else self.cost[None]
            found = solver.solve(needs, costs * form.units if self.cost_slopes.nnz else None, on_progress)
            losses.append(self._losses(point, block, found.costs + (fixed * costs[:, ruled]).sum(axis=1)))
            if keep_decisions:
                decisions.append(found.decisions * form.units + 0.0)
                decisions[-1][:, ruled] += fixed
        return np.concatenate(losses), np.vstack(decisions)

    def _losses(self, point: Array, outcomes: Array, stage_costs: Array) -> Array:
        finite = np.isfinite(stage_costs)
        later = np.outer(np.where(finite, stage_costs, 0), self.multiples)
        return np.where(finite, (self.pieces.values(point, outcomes) + later).max(axis=1), stage_costs)


def joined(rules: Sequence[Rule]) -> Rule:
    """One rule for the variables of several."""
    stacked = ("variables", "constants", "slopes", "directions")
    whole = {key: np.concatenate([rule[key] for rule in rules]) for key in stacked}
    return rules[0] | whole | {"curvatures": block_diag(*(rule["curvatures"] for rule in rules))}


def followed(rule: Rule | None, outcomes: Array) -> Array:
    """The values of a rule's variables, one line an outcome."""
    if rule is None:
        return np.zeros((len(outcomes), 0))
    shifts = outcomes - rule["centre"]
    squares = np.square(shifts @ rule["directions"].T)
    return rule["constants"] + shifts @ rule["slopes"].T + squares @ rule["curvatures"].T


def _zeros(count: int, pieces: UncertainRows) -> sp.csr_array:
    return sp.csr_array((count, pieces.size))


def _first_stage(rows: UncertainRows, width: int) -> UncertainRows:
    return rows.mapped(lambda each: Affine(each.matrix[:, :width], each.constant)).pruned()


def _recourse_costs(pieces: UncertainRows, width: int) -> sp.csr_array:
    """One line a piece: the coefficients of y, then those of ξ[0]·y, and so on."""
    count = pieces.width - width
    row, column, value = entries_of(pieces.levels.matrix[:, width:])
    slope, moved, rate = entries_of(pieces.slopes.matrix[:, width:])
    positions = np.r_[row, pieces.row[slope]], np.r_[column, (pieces.entry[slope] + 1) * count + moved]
    return sp.csr_array((np.r_[value, rate], positions), (len(pieces), (pieces.size + 1) * count))


def _common_factor(costs: sp.csr_array) -> tuple[Array, sp.csr_array] | None:
    """One line, and the multiples of it, none negative, that the lines are; None if there is none."""
    sizes = abs(costs).sum(axis=1)
    largest = int(np.argmax(sizes))
    multiples = sizes / sizes.max() if costs.nnz else np.ones(len(sizes))
    # Only the columns in use: SciPy's work arrays are as wide as the matrix, which has entries × variables.
    used, position = np.unique(costs.indices, return_inverse=True)
    narrow = sp.csr_array((costs.data, position, costs.indptr), (len(sizes), len(used)))
    error = abs(narrow - sp.csr_array(multiples[:, None]) @ narrow[[largest]]) - 1e-12 * abs(narrow)
    return (multiples, costs[[largest]]) if (error.data <= 0).all() else None


def _check_uncertain_costs(fact: str, stage: SecondStage, one_cost: bool) -> None:
    if len(stage.needs.row):
        raise InputError(
            f"{fact}, and xi also stands in {stage.row_names[stage.needs.row[0]]}. It may move the second "
            "stage's costs or its rows, but not both: fix one of the two at its mean."
        )
    if stage.sees is not None:
        raise InputError(
            f"{fact}, which decision rules cannot price. Let every recourse variable see all of xi."
        )
    if not one_cost:
        raise InputError(
            f"{fact}, so every piece must hold the same second-stage cost, times a factor of at least 0. "
            "Write that cost once, and build each piece from it."
        )
