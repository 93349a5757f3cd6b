"""Rescale a problem so that its answer does not depend on the user's units.

Columns and rows are balanced by least squares on the logarithms of the coefficients (Curtis and Reid,
1972), which gives the same result for any units. That leaves one factor free in each connected part of
the model, which its right-hand sides and bounds then set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from pyomo_odr.backends.program import Array
from pyomo_odr.core.affine import Affine, Indices, Mask, entries_of, rescaled
from pyomo_odr.core.batch import Batch
from pyomo_odr.core.outcome import Duals, Outcome
from pyomo_odr.core.problem import Problem, Term
from pyomo_odr.core.reductions.chain import Reduction
from pyomo_odr.core.reductions.cone_balance import Sizes, balance_cones

TOKEN_BOUND, TOKEN_ROW = 1e-4, 1e-8  # the largest that may stand for 0, on one variable and on several
TOKEN_DISTANCE = 13  # powers of two
STRAY_DISTANCE = 26  # powers of two below the largest entries of both its row and its column
NOISE = 1e-14  # an entry this far below both is rounding, as cos(π/2) is
LEEWAY = 2  # powers of two by which a part's size may exceed its tightest limits


@dataclass(frozen=True, eq=False)
class Scaling(Reduction):
    """The variables before are `columns` times those after."""

    problem: Problem
    columns: Array
    unit: float
    row_scales: tuple[Array, Array]

    @classmethod
    def apply(cls, problem: Problem, vertex_is_far: bool = False) -> Scaling:
        """Integer columns keep their units. Every factor is a power of two, so no digit is lost."""
        problem = balance_cones(problem, _size_inequalities)
        sized = problem
        if vertex_is_far and problem.hessian is not None:
            sized = replace(problem, cost=np.where(problem.hessian.diagonal() > 0, 0.0, problem.cost))
        rows = _Magnitudes(sized)
        row_logs, column_logs = _balance(rows.row, rows.column, rows.logs, rows.count, problem.size)
        shift = np.nan_to_num(_anchor(sized, rows, row_logs, column_logs)[0])
        row_factors = np.exp2(np.round(row_logs - shift[: rows.count]))
        columns = np.where(problem.integer, 1.0, np.exp2(np.round(column_logs + shift[rows.count :])))
        return cls._by(problem, columns, *np.split(row_factors, rows.ends)[:-1])

    @classmethod
    def down_to(cls, problem: Problem, size: float) -> Scaling:
        """A scaled problem in units of about this size."""
        factor = float(np.exp2(-np.round(np.log2(size))))
        rows = problem.equalities, problem.inequalities, problem.second_order + problem.psd
        factors = (np.full(len(each), factor) for each in (*rows, problem.value_columns))
        return cls._by(problem, np.where(problem.integer, 1.0, 1 / factor), *factors)

    @classmethod
    def _by(cls, problem: Problem, columns: Array, *row_factors: Array) -> Scaling:
        equalities, inequalities, cones, terms = row_factors
        (terms, batched), batch = np.split(terms, [len(problem.terms)]), problem.batch
        for term, factor in zip(problem.terms, terms, strict=True):
            columns[term.own_columns] = 1 / factor
        if batch is not None:
            columns[batch.columns] = 1 / batched
            batch = batch.mapped(lambda rows: rows.scaled(1.0, columns)).rescaled(batched, 0.0)
        hessian = None if problem.hessian is None else rescaled(problem.hessian, columns, columns)
        sizes = (
            np.abs(problem.cost * columns)[~problem.integer]
            if problem.cost[~problem.integer].any()
            else np.abs(problem.cost)
        )
        unit = max(sizes.max(initial=0), 0.0 if hessian is None else _typical(hessian.diagonal()))
        unit = float(np.exp2(np.round(np.log2(unit)))) if unit else 1.0

        user_cones = [
            c.scaled(f, columns) for c, f in zip(problem.second_order + problem.psd, cones, strict=True)
        ]
        scaled = replace(
            problem,
            cost=problem.cost * columns / unit,
            hessian=None if hessian is None else hessian / unit,
            offset=problem.offset / unit,
            start=None if problem.start is None else problem.start / columns,
            lower=problem.lower / columns,
            upper=problem.upper / columns,
            equalities=problem.equalities.scaled(equalities, columns),
            inequalities=problem.inequalities.scaled(inequalities, columns),
            second_order=tuple(user_cones[: len(problem.second_order)]),
            psd=tuple(user_cones[len(problem.second_order) :]),
            batch=batch,
            terms=tuple(
                replace(
                    term,
                    loss=term.loss.mapped(lambda rows: rows.scaled(1.0, columns)).rescaled(f, 0.0),
                    unit=term.unit / f,
                    given_shares=_shares(term, f) if term.loss.complete else None,
                )
                for term, f in zip(problem.terms, terms, strict=True)
            ),
        )
        return cls(scaled, columns, unit, (1 / equalities, 1 / inequalities))

    def restored(self, point: Array) -> Array:
        return point * self.columns

    def invert(self, outcome: Outcome) -> Outcome:
        """A term's witness and variables all scale with its value. The multipliers of cones are dropped."""
        duals, gap, unit = outcome.duals, outcome.theoretical_gap, self.unit
        if duals is not None:
            duals = Duals(
                duals.equalities * unit / self.row_scales[0],
                duals.inequalities * unit / self.row_scales[1],
                reduced_costs=None
                if duals.reduced_costs is None
                else duals.reduced_costs * unit / self.columns,
            )
        terms = []
        for term, found in zip(self.problem.terms, outcome.terms, strict=False):
            size = self.columns[term.column]
            witness = found.witness * size if isinstance(found.witness, np.ndarray) else None
            variables = {name: value * size for name, value in found.variables.items()}
            terms.append(replace(found, witness=witness, variables=variables))
        return replace(
            super().invert(outcome),
            lower=outcome.lower * unit,
            upper=outcome.upper * unit,
            duals=duals,
            terms=tuple(terms),
            theoretical_gap=None if gap is None else gap * unit,
        )


def _shares(term: Term, factor: float) -> Array:
    """A piece that lies far below the others is unlikely, and its constant would swamp tolerances."""
    levels = term.standardised[0].constant * factor
    shares = (term.tail or 1.0) / np.maximum(1, (levels.max() - levels) / 30)
    return shares if term.tail is None else np.append(1.0, shares)


def _size_inequalities(problem: Problem) -> Sizes:
    rows = _Magnitudes(problem)
    row_logs, column_logs = _balance(rows.row, rows.column, rows.logs, rows.count, problem.size)
    shift, forced, part = _anchor(problem, rows, row_logs, column_logs)
    own = slice(rows.ends[0], rows.ends[1])
    return Sizes(shift[own] - row_logs[own], forced[own], part[own])


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0


class _Magnitudes:
    """One row of absolute coefficients for each constraint, cone and term, and one for the objective."""

    def __init__(self, problem: Problem) -> None:
        cones = problem.second_order + problem.psd
        parts = [problem.equalities, problem.inequalities]
        parts += [_row(_largest(cone), np.abs(cone.constant).max()) for cone in cones]
        parts += [term_magnitudes(problem), _row(problem.cost, 0.0)]
        whole = Affine.stack(*parts)
        row, column, value = entries_of(whole.matrix)
        self.count, self.constant = len(whole), whole.constant
        self.ends = np.cumsum([len(parts[0]), len(parts[1]), len(cones), len(problem.value_columns)])
        value, terms = np.abs(value), slice(self.ends[2], self.ends[3])
        by_row = _peaks(row, value, self.count)
        by_row[terms] = np.minimum(by_row[terms], self.constant[terms])  # a term's own 1 tells no size
        kept = value > NOISE * np.minimum(by_row[row], _peaks(column, value, problem.size)[column])
        self.row, self.column, self.logs = row[kept], column[kept], np.log2(value[kept])
        # A constant that keeps the origin out sets a size; any other may be a limit that never binds.
        self.forcing = np.ones(self.count, bool)
        self.forcing[self.ends[0] : self.ends[1]] = problem.inequalities.constant < 0
        self.forcing[self.ends[1] : self.ends[2]] = False
        # A term's constant always counts, but in a constraint that the origin meets it may be loose too.
        self.doubtful = np.zeros(self.count, bool)
        levels = [term.standardised[0].constant.max() for term in problem.terms]
        if problem.batch is not None:
            levels += list(problem.batch.level.constant + np.abs(problem.batch.gap.constant))
        self.doubtful[self.ends[2] : self.ends[3]] = (problem.cost[problem.value_columns] == 0) & (
            np.array(levels) <= 0
        )


def term_magnitudes(problem: Problem) -> Affine:
    """A row of sizes for each of `value_columns`."""
    batched = [] if problem.batch is None else [_batch_rows(problem.batch)]
    return Affine.stack(Affine.empty(problem.size), *map(_term_row, problem.terms), *batched)


def _row(coefficients: Array, constant: float) -> Affine:
    return Affine(sp.csr_array(coefficients[None]), np.array([constant]))


def _largest(rows: Affine) -> Array:
    largest = np.zeros(rows.matrix.shape[1])
    np.maximum.at(largest, rows.matrix.indices, np.abs(rows.matrix.data))
    return largest


def _term_row(term: Term) -> Affine:
    """What a unit of each variable does to the term's loss. A small tail must not coarsen its scale."""
    nominal, spread = term.standardised
    sizes, levels = np.maximum(_largest(nominal), _largest(spread)), nominal.constant
    constant = max(
        np.ptp(levels if term.tail is None else np.append(levels, 0)), np.abs(spread.constant).max()
    )
    sizes[term.column] = 1.0
    return _row(sizes, constant or (0.0 if np.count_nonzero(sizes) > 1 else np.abs(levels).max()))


def _batch_rows(batch: Batch) -> Affine:
    """The same for each term of a batch."""
    adding, spread = batch.by_owner(np.ones(len(batch.owner))), batch.spread
    matrix = abs(batch.level.matrix) + abs(batch.gap.matrix) + adding @ abs(spread.matrix)
    level = np.where(batch.paired & (batch.tails == 1), 2 * batch.gap.constant, batch.level.constant)
    if kinks := batch.kinks:
        means = kinks.adding(1 / np.bincount(kinks.owner)[kinks.owner], len(batch))
        matrix = matrix + means @ abs(kinks.offsets.matrix)
        own, apart = kinks.members, 2 * means @ np.abs(kinks.offsets.constant)
        level[own] = np.maximum(np.abs(level[own]) * (kinks.tails < 1), apart[own])
    constant = np.maximum(np.abs(level), np.sqrt(adding @ spread.constant**2))
    return Affine(matrix, constant).plus_column(batch.columns, 1.0)


def _balance(row: Indices, column: Indices, logs: Array, height: int, width: int) -> tuple[Array, Array]:
    """Logarithms of row and column factors that bring the entries near 1, and none far above it."""
    node = height + column
    shifts, weights = np.zeros(height + width), np.ones(len(logs))
    for attempt in range(3):  # reweighted, so that a stray 1e-17 does not drag its row and column along
        shifts = _least_squares(row, node, logs, weights, shifts)
        errors = logs + shifts[row] + shifts[node]
        if np.abs(errors).max(initial=0) < 4:
            break
        weights = 1 / (1 + (errors / 3) ** 2)
        if not attempt:  # any entry on a cycle could be the stray, so blame those that are tiny as written
            peaks = np.minimum(*(_peaks(side, logs, len(shifts))[side] for side in (row, node)))
            strays = (errors < -1) & (logs < peaks - STRAY_DISTANCE)
            weights = np.where(strays, 1e-4, 1.0) if strays.any() else weights
    for side in node, row:
        shifts -= np.nan_to_num(_peaks(side, logs + shifts[row] + shifts[node], len(shifts)), neginf=0.0)
    return shifts[:height], shifts[height:]


def _peaks(groups: Indices, values: Array, count: int) -> Array:
    peaks = np.full(count, -np.inf)
    np.maximum.at(peaks, groups, values)
    return peaks


def _least_squares(row: Indices, node: Indices, logs: Array, weights: Array, start: Array) -> Array:
    """Minimise Σ weights·(logs + shift[row] + shift[node])² by conjugate gradients."""
    size = len(start)

    def gather(values: Array) -> Array:
        return np.add(np.bincount(row, values, size), np.bincount(node, values, size), dtype=float)

    degree = np.maximum(gather(weights), 1e-12)
    normal = LinearOperator((size, size), lambda s: gather(weights * (s[row] + s[node])), dtype=float)
    jacobi = LinearOperator((size, size), lambda residual: residual / degree, dtype=float)
    return cg(normal, -gather(weights * logs), start, rtol=0, atol=0.02, maxiter=200, M=jacobi)[0]


def _anchor(
    problem: Problem, rows: _Magnitudes, row_logs: Array, column_logs: Array
) -> tuple[Array, Mask, Indices]:
    """For each row and column: the logarithm of its part's size or NaN, whether that is forced, and the part.

    It errs low: solvers' tolerances grow with a large solution, but do not shrink with a small one.
    """
    nodes = rows.count + problem.size
    graph = sp.csr_array((np.ones(len(rows.row)), (rows.row, rows.count + rows.column)), (nodes, nodes))
    count, part = connected_components(graph, directed=False)
    constants = np.concatenate([rows.constant, problem.lower, problem.upper])
    factors = np.concatenate([row_logs, -column_logs, -column_logs])
    owner = np.concatenate([part, part[rows.count :]])
    forcing = np.concatenate([rows.forcing, problem.lower > 0, problem.upper < 0])
    known = np.isfinite(constants) & (constants != 0)
    sizes = np.log2(np.abs(np.where(known, constants, 1.0))) + factors
    known &= ~_are_tokens(rows, constants, sizes, owner, count)
    limited, demanded = (_low_medians(sizes[use], owner[use], count) for use in (known, known & forcing))
    tightest = _tightest_limits(problem, rows, np.where(known, sizes, np.nan), part[rows.count :], count)
    certain = known & forcing
    certain[: rows.count] &= ~rows.doubtful
    forced = np.bincount(owner[certain], minlength=count) > 0
    anchor = np.fmin(np.fmin(limited, demanded), np.where(forced, np.nan, tightest + LEEWAY))
    if problem.hessian is not None:  # a quadratic meets its linear cost at a size of its own
        curvature = problem.hessian.diagonal()
        use = (curvature > 0) & (problem.cost != 0)
        meeting = np.log2(np.abs(problem.cost[use]) / curvature[use]) - column_logs[use]
        anchor = np.where(np.isnan(anchor), _low_medians(meeting, part[rows.count :][use], count), anchor)
    return anchor[part], forced[part], part


def _are_tokens(rows: _Magnitudes, constants: Array, sizes: Array, owner: Indices, count: int) -> Mask:
    """Constants that stand for 0, as in x ≥ 1e-9: small as written, and far below the rest of their part."""
    thresholds = np.full(len(constants), TOKEN_BOUND)
    thresholds[: rows.count] = np.where(
        np.bincount(rows.row, minlength=rows.count) > 1, TOKEN_ROW, TOKEN_BOUND
    )
    thresholds[rows.ends[1] : rows.count] = 0.0
    small = np.abs(constants) <= thresholds
    others = np.isfinite(constants) & ~small
    return small & (sizes < _low_medians(sizes[others], owner[others], count)[owner] - TOKEN_DISTANCE)


def _tightest_limits(problem: Problem, rows: _Magnitudes, sizes: Array, part: Indices, count: int) -> Array:
    """A variable stops at its first limit, so one budget or risk limit outweighs many bounds of 1e9."""
    tightest = np.fmin(*sizes[rows.count :].reshape(2, -1))
    np.fmin.at(tightest, rows.column, sizes[rows.row])
    limited = ~np.isnan(tightest)
    is_term = np.isin(np.arange(problem.size), problem.value_columns)
    return np.fmin(*(_low_medians(tightest[use], part[use], count) for use in (limited, limited & is_term)))


def _low_medians(values: Array, groups: Indices, count: int) -> Array:
    """Each group's lower median, or NaN if it is empty."""
    ordered = values[np.lexsort((values, groups))]
    sizes = np.bincount(groups, minlength=count)
    medians = np.full(count, np.nan)
    medians[sizes > 0] = ordered[(np.cumsum(sizes) - sizes + (sizes - 1) // 2)[sizes > 0]]
    return medians
