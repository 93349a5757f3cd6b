"""Seeded small two-stage models, and their optima by brute force in CVXPY.

`python -m tests.support.two_stage FIRST LAST` checks a range of seeds.
"""

import itertools
import sys
import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from unittest import mock

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from pyomo_odr.core.reductions import expansion


@dataclass
class Case:
    """The loss is d·ξ + the least (q + Cξ)·y with W·y ≥ or = h + T·x + (H + G·x)·ξ, for 0 ≤ x ≤ 3."""

    seed: int
    c: np.ndarray
    d: np.ndarray
    q: np.ndarray
    C: np.ndarray
    W: np.ndarray
    h: np.ndarray
    T: np.ndarray
    H: np.ndarray
    G: np.ndarray
    equal: np.ndarray
    low: np.ndarray
    high: np.ndarray
    factor: np.ndarray  # of the covariance; the mean is 0
    gamma1: float
    gamma2: float
    box: tuple | None
    tail: float | None
    limit: float | None  # on the term, which then stands in a constraint
    integer: bool  # whether x[0] is
    maxima: bool  # whether each y is written as a maximum


def draw(seed):
    rng = np.random.default_rng(seed)
    size, first, height = rng.integers(1, 4, 3)

    def sparse(*shape, share=0.7):
        return rng.normal(size=shape).round(1) * (rng.random(shape) < share)

    kind = rng.choice(["maxima", "slacks", "tight", "costs"], p=[0.2, 0.4, 0.3, 0.1])
    if kind == "maxima":
        W = np.repeat(np.eye(height), rng.integers(2, 4 if height < 3 else 3, height), axis=0)
        q, equal = rng.uniform(0.5, 3, height), np.zeros(len(W), bool)
        low, high = np.full(height, -np.inf), np.full(height, np.inf)
    else:
        count, equal = rng.integers(1, 3), rng.random(height) < 0.3
        slacks = np.c_[np.eye(height), -np.eye(height)[:, equal]]
        slacks = slacks[:, rng.random(slacks.shape[1]) < (0.6 if kind == "tight" else 1)]
        W, q = np.c_[sparse(height, count), slacks], np.r_[sparse(count), rng.uniform(2, 6, slacks.shape[1])]
        low, high = np.zeros(len(q)), np.full(len(q), np.inf)
        high[:count] = np.where(rng.random(count) < 0.5, rng.uniform(1, 8, count), np.inf)
        q[:count] = np.where(np.isfinite(high[:count]), q[:count], np.abs(q[:count]))
        if equal[0] and W[0, 0] and kind != "costs" and rng.random() < 0.5:  # a free copy of y[0]
            W = np.block([[W, np.zeros((height, 1))], [np.eye(1, len(q)), -np.ones((1, 1))]])
            W[0, [0, -1]], equal = W[0, [-1, 0]], np.r_[equal, True]
            q, low, high = np.r_[q, 0.0], np.r_[low, -np.inf], np.r_[high, np.inf]
    reached = (np.arange(len(W)) < height) | (kind == "maxima")
    moved = reached[:, None] * (kind != "costs")
    H, C = sparse(len(W), size) * moved, np.outer(np.isfinite(high) * (kind == "costs"), sparse(size))
    factor = rng.normal(size=(size, size - (size > 1 and rng.random() < 0.15))) * 0.7
    reach = np.linalg.norm(factor, axis=1) * rng.uniform(0.7, 3, (2, size))
    reach[1, rng.random(size) < 0.15] = np.inf
    return Case(
        seed,
        sparse(first, share=1),
        np.where(np.arange(size) == 0, 0.3, sparse(size, share=0.3)),
        q,
        C,
        W,
        sparse(len(W)) * reached,
        sparse(len(W), first) * reached[:, None],
        H,
        0.5 * sparse(len(W), size, first, share=0.4) * moved[..., None] * (rng.random() < 0.3),
        equal,
        low,
        high,
        factor,
        rng.choice([0, 0, 0.1]),
        rng.choice([1, 1.5]),
        (-reach[0], reach[1]) if rng.random() < (0.9 if kind == "tight" else 0.4) else None,
        rng.choice([0.3, 0.05]) if rng.random() < 0.3 else None,
        rng.uniform(1, 12) if rng.random() < 0.2 else None,
        rng.random() < 0.2,
        kind == "maxima",
    )


def prices(matrix, cost, equal):
    """The vertices and rays of {π: matrixᵀπ = cost, π ≥ 0 off the equalities}, from every subset of rows."""
    vertices, rays = [], []
    for count in range(matrix.shape[1] + 2):
        for rows in map(list, itertools.combinations(range(len(matrix)), count)):
            rank, found = np.linalg.matrix_rank(matrix[rows]) if rows else 0, np.zeros(len(matrix))
            if rank == count:
                found[rows] = np.linalg.lstsq(matrix[rows].T, cost)[0] if rows else 0
                if np.allclose(found @ matrix, cost, atol=1e-10) and (found[~equal] > -1e-10).all():
                    vertices.append(found)
            elif rank == count - 1:
                found[rows] = np.linalg.svd(matrix[rows].T)[2][-1]
                rays += [ray for ray in (found, -found) if (ray[~equal] > -1e-10).all()]
    return [np.unique(np.reshape(each, (-1, len(matrix))).round(12), axis=0) for each in (vertices, rays)]


def brute_force(case, fixed=None):
    """The optimum, or the objective at x = `fixed`; inf if infeasible."""
    x, value, size = cp.Variable(len(case.c)), cp.Variable(), len(case.d)
    slack = 0 if fixed is None else 1e-5
    rows = [x >= 0, x <= 3] if fixed is None else [x == fixed]
    below, above, eye = np.isfinite(case.low), np.isfinite(case.high), np.eye(len(case.q))
    matrix = np.vstack([case.W, eye[below], -eye[above]])
    levels = cp.hstack([case.h + case.T @ x, np.r_[case.low[below], -case.high[above], 0.0]])[:-1]
    equal = np.pad(case.equal, (0, len(matrix) - len(case.W)))
    limits = np.full(2 * size, np.inf) if case.box is None else np.r_[case.box[1], -case.box[0]]
    normals, limits = (
        np.vstack([np.eye(size), -np.eye(size)])[np.isfinite(limits)],
        limits[np.isfinite(limits)],
    )

    def on_support(level, slope):
        if not len(limits):
            return level, case.factor.T @ slope
        multipliers = cp.Variable(len(limits), nonneg=True)
        return level + multipliers @ limits, case.factor.T @ (slope - normals.T @ multipliers)

    def priced(price):
        own = price[: len(case.W)]
        return price @ levels, own @ case.H + np.einsum("r,rij->ij", own, case.G) @ x

    if case.C.any():
        y = cp.Variable(len(case.q))
        rows += [
            (matrix @ y - levels)[row] == 0 if equal[row] else (matrix @ y - levels)[row] >= -slack
            for row in range(len(matrix))
        ]
        pieces = [(case.q @ y, case.d + case.C.T @ y)]
    else:
        vertices, rays = prices(matrix, case.q, equal)
        pieces = [(level, case.d + slope) for level, slope in map(priced, vertices)]
        for level, slope in (on_support(*priced(ray)) for ray in rays):
            rows += [level <= slack, cp.abs(slope) <= slack if slack else slope == 0]
    if case.tail:
        t = cp.Variable()
        pieces = [(t, 0 * case.d), *((t + (a - t) / case.tail, b / case.tail) for a, b in pieces)]
    width = case.factor.shape[1]
    s, linear, quadratic = cp.Variable(), cp.Variable(width), cp.Variable((width, width), symmetric=True)
    for level, slope in itertools.starmap(on_support, pieces):
        side = cp.reshape(linear - slope, (width, 1), order="C") / 2
        rows.append(cp.bmat([[cp.reshape(s - level, (1, 1), order="C"), side.T], [side, quadratic]]) >> 0)
    rows.append(value >= s + case.gamma2 * cp.trace(quadratic) + case.gamma1**0.5 * cp.norm(linear))
    if case.limit is not None:
        rows.append(value <= case.limit + slack)
    objective, optima = cp.Minimize(case.c @ x + (value if case.limit is None else 0)), []
    for whole in [[x[0] == k] for k in range(4)] if case.integer and fixed is None else [[]]:
        with warnings.catch_warnings(action="ignore"):
            optima.append(cp.Problem(objective, rows + whole).solve("CLARABEL"))
    return min(optima)


def declare(case, other_units):
    """The Pyomo model, in which x, y, ξ, each row and the cost may have units and origins of their own."""
    rng = np.random.default_rng(case.seed)

    def units(*shape):
        return 10 ** rng.uniform(-3, 3, shape) if other_units else np.ones(shape)

    per_x, per_y, per_xi, per_row = (units(len(each)) for each in (case.c, case.q, case.d, case.W))
    per_x[0], money = 1.0 if case.integer else per_x[0], float(units(1)[0])
    mean = per_xi * rng.uniform(-100, 100, len(per_xi)) * other_units
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(per_x)), bounds=lambda _, j: (0, 3 * per_x[j]), initialize=0)
    m.x[0].domain = pyo.Integers if case.integer else pyo.Reals
    factor, box = case.factor * per_xi[:, None], case.box and tuple(mean + per_xi * side for side in case.box)
    m.set = odr.MomentSet(
        mean=mean, covariance=factor @ factor.T, gamma1=case.gamma1, gamma2=case.gamma2, bounds=box
    )
    x = np.array([m.x[j] / unit for j, unit in enumerate(per_x)])
    xi = np.array([(m.set.xi[i] - mean[i]) / unit for i, unit in enumerate(per_xi)])

    def dot(weights, values):
        return sum(weight * value for weight, value in zip(weights.tolist(), values, strict=True) if weight)

    needs = [
        h + dot(T, x) + dot(H, xi) + dot(G.ravel(), np.outer(xi, x).ravel())
        for h, T, H, G in zip(case.h, case.T, case.H, case.G, strict=True)
    ]
    if case.maxima:
        y, later = [odr.maximum(*(needs[row] for row in np.flatnonzero(own))) for own in case.W.T], {}
    else:
        m.y = pyo.Var(
            range(len(per_y)), bounds=lambda _, j: (case.low[j] * per_y[j], case.high[j] * per_y[j])
        )
        y, later = [m.y[j] / unit for j, unit in enumerate(per_y)], {"recourse": m.y}
        m.rows = pyo.ConstraintList()
        for weights, need, equal, unit in zip(case.W, needs, case.equal, per_row, strict=True):
            left = unit * (dot(weights, y) - need + 0 * m.y[0])
            m.rows.add(left == 0 if equal else left >= 0)
    cost = money * (dot(case.d, xi) + dot(case.q, y) + dot(case.C.ravel(), np.outer(y, xi).ravel()))
    m.term = (
        odr.WorstCaseCVaR(loss=cost, level=1 - case.tail, **later)
        if case.tail
        else odr.WorstCaseExpectation(cost=cost, **later)
    )
    if case.limit is not None:
        m.limit = pyo.Constraint(expr=m.term.expr <= money * case.limit)
    m.objective = pyo.Objective(expr=money * dot(case.c, x) + (m.term.expr if case.limit is None else 0))
    return SimpleNamespace(model=m, money=money, decision=lambda: np.array([pyo.value(each) for each in x]))


def without_enumeration():
    """Within this context, even a small second stage is left to the methods for large ones."""
    return mock.patch.object(expansion, "most_pieces", lambda term: 0)


def faults(case, exact, other_units, enumerate_pieces):
    """What is wrong with one solve. Without enumeration the gap may stay open, but the bounds must hold."""
    declared = declare(case, other_units)
    with mock.patch.dict({}) if enumerate_pieces else without_enumeration():
        results = pyo.SolverFactory("odr_admm").solve(declared.model)
    ending = str(results.solver.termination_condition)
    lower, upper = (
        bound / declared.money for bound in (results.problem.lower_bound, results.problem.upper_bound)
    )
    found = f"{ending} [{lower:.8g}, {upper:.8g}], for {exact:.8g}"
    if exact == np.inf:
        return [] if ending == "infeasible" or (ending == "other" and not enumerate_pieces) else [found]
    tolerance = 3e-6 * max(1, abs(exact))
    allowed = ["optimal"] if enumerate_pieces else ["optimal", "locallyOptimal", "other"]
    if ending not in allowed or not lower - tolerance <= exact <= upper + tolerance:
        return [found]
    if upper < np.inf and (attained := brute_force(case, declared.decision())) > upper + 10 * tolerance:
        return [f"the decision costs {attained:.8g}, above {upper:.8g}"]
    return []


def check(seed):
    """Odd seeds are enumerated in other units, and even seeds are left open in them."""
    case = draw(seed)
    exact = brute_force(case)
    return faults(case, exact, seed % 2 == 1, True) + faults(case, exact, seed % 2 == 0, False)


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]))
    wrong = [print(seed, found, flush=True) for seed in seeds if (found := check(seed))]
    print(f"{len(wrong)} of {len(seeds)} models have a fault")
