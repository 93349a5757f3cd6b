"""Seeded small two-stage models, and their optima by brute force in CVXPY.

`python -m tests.support.two_stage FIRST LAST` checks a range of seeds on a MomentSet with a covariance, and
`--sets` after them checks it on the other sets and supports.
"""

import contextlib
import itertools
import sys
import warnings
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr
from pyomo_odr.core.outcome import Ending
from pyomo_odr.core.reductions import expansion
from pyomo_odr.core.runtime.run import Run, Stop

DUAL = {1: "inf", 2: 2, np.inf: 1}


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
    known: str = "covariance"  # or "variances", "range", "range and mean", "samples"
    curve: tuple | None = None  # (norm, reaches): the support has ‖ξ/reaches‖ ≤ 1 too
    samples: np.ndarray | None = None
    radius: float = 0.0
    norm: float = 1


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


def on_another_set(case):
    rng, size = np.random.default_rng([case.seed, 1]), len(case.d)
    known = rng.choice(["covariance", "variances", "range", "range and mean", "samples", "samples"])
    deviations, curve = np.linalg.norm(case.factor, axis=1), None
    unlimited = case.box is None or np.isinf(case.box).any()
    if known == "covariance" or (unlimited and "range" in known) or rng.random() < 0.25:
        curve = int(rng.choice([1, 2])), deviations * rng.uniform(1, 4, size)
    samples = rng.normal(size=(rng.integers(1, 6), size)) * deviations
    if case.box:
        samples = np.clip(samples, *case.box)
    if curve:
        samples /= np.maximum(np.linalg.norm(samples / curve[1], curve[0], axis=1, keepdims=True) * 1.01, 1)
    return replace(
        case,
        known=str(known),
        factor=case.factor if known == "covariance" else np.diag(deviations),
        curve=curve,
        samples=samples,
        radius=rng.choice([0, 0.03, 0.3, 2]),
        norm=rng.choice([1, 2, np.inf]),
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


def worst_expectation(case, pieces, rows):
    """The dual of the largest expected maximum of `pieces()`. Its constraints join `rows`."""
    if case.known == "samples":
        tops, steepest = cp.Variable(len(case.samples)), cp.Variable(nonneg=True)
        for top, sample in zip(tops, case.samples, strict=True):
            for level, slope in pieces():
                rows += [top >= level + slope @ sample, cp.norm(slope, DUAL[case.norm]) <= steepest]
        return cp.mean(tops) + case.radius * steepest
    width = case.factor.shape[1]
    s, linear = cp.Variable(), cp.Variable(width)
    if "range" in case.known:
        for level, slope in pieces():
            rows += [s >= level, slope == ("mean" in case.known) * linear]
        return s
    whole = case.known == "covariance"
    quadratic = cp.Variable((width, width), symmetric=True) if whole else cp.diag(cp.Variable(width))
    for level, slope in pieces():
        side = cp.reshape(linear - case.factor.T @ slope, (width, 1), order="C") / 2
        rows.append(cp.bmat([[cp.reshape(s - level, (1, 1), order="C"), side.T], [side, quadratic]]) >> 0)
    return s + case.gamma2 * cp.trace(quadratic) + case.gamma1**0.5 * cp.norm(linear, 2 if whole else 1)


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
        """A piece that is at least as high on the support, by its multipliers."""
        if len(limits):
            multipliers = cp.Variable(len(limits), nonneg=True)
            level, slope = level + multipliers @ limits, slope - normals.T @ multipliers
        if case.curve:
            taken, length = cp.Variable(size), cp.Variable()
            rows.append(cp.norm(taken, DUAL[case.curve[0]]) <= length)
            level, slope = level + length, slope - taken / case.curve[1]
        return level, slope

    def priced(price):
        own = price[: len(case.W)]
        return price @ levels, own @ case.H + np.einsum("r,rij->ij", own, case.G) @ x

    def planned():
        y = cp.Variable(len(case.q))
        excess = matrix @ y - levels
        rows.extend(excess[row] == 0 if equal[row] else excess[row] >= -slack for row in range(len(matrix)))
        return [(case.q @ y, case.d + case.C.T @ y)]

    if not case.C.any():
        vertices, rays = prices(matrix, case.q, equal)
        listed = [(level, case.d + slope) for level, slope in map(priced, vertices)]
        for level, slope in (on_support(*priced(ray)) for ray in rays):
            slope = case.factor.T @ slope
            rows += [level <= slack, cp.abs(slope) <= slack if slack else slope == 0]
    t = cp.Variable()

    def pieces():
        found = planned() if case.C.any() else listed
        if case.tail:
            found = [(t, 0 * case.d), *((t + (a - t) / case.tail, b / case.tail) for a, b in found)]
        return itertools.starmap(on_support, found)

    rows.append(value >= worst_expectation(case, pieces, rows))
    if case.limit is not None:
        rows.append(value <= case.limit + slack)
    objective, optima = cp.Minimize(case.c @ x + (value if case.limit is None else 0)), []
    for whole in [[x[0] == k] for k in range(4)] if case.integer and fixed is None else [[]]:
        with warnings.catch_warnings(action="ignore"):
            optima.append(cp.Problem(objective, rows + whole).solve("CLARABEL"))
    return min(optima)


def set_of(case, mean, per_xi):
    box = case.box and tuple(mean + per_xi * side for side in case.box)
    if case.known == "samples":
        samples = mean + per_xi * case.samples
        return odr.WassersteinSet(samples, radius=case.radius * per_xi[0], norm=case.norm, bounds=box)
    if "range" in case.known:
        return odr.UncertaintySet(
            over=range(len(mean)), bounds=box, mean=mean if "mean" in case.known else None
        )
    factor = case.factor * per_xi[:, None]
    spread = (
        {"covariance": factor @ factor.T}
        if case.known == "covariance"
        else {"variance": factor.diagonal() ** 2}
    )
    return odr.MomentSet(mean=mean, gamma1=case.gamma1, gamma2=case.gamma2, bounds=box, **spread)


def declare(case, other_units):
    """The Pyomo model, in which x, y, ξ, each row and the cost may have units and origins of their own."""
    rng = np.random.default_rng(case.seed)

    def units(*shape):
        return 10 ** rng.uniform(-3, 3, shape) if other_units else np.ones(shape)

    per_x, per_y, per_xi, per_row = (units(len(each)) for each in (case.c, case.q, case.d, case.W))
    per_x[0], money = 1.0 if case.integer else per_x[0], float(units(1)[0])
    if case.known == "samples":  # its distance adds the entries up
        per_xi[:] = per_xi[0]
    mean = per_xi * rng.uniform(-100, 100, len(per_xi)) * other_units
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(per_x)), bounds=lambda _, j: (0, 3 * per_x[j]), initialize=0)
    m.x[0].domain = pyo.Integers if case.integer else pyo.Reals
    m.set = set_of(case, mean, per_xi)
    x = np.array([m.x[j] / unit for j, unit in enumerate(per_x)])
    xi = np.array([(m.set.xi[i] - mean[i]) / unit for i, unit in enumerate(per_xi)])
    if case.curve:
        norm, reaches = case.curve
        m.set.support.add(sum(abs(each) if norm == 1 else each**2 for each in xi / reaches) <= 1)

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


def stopped(after, by_user):
    """A context in which the time is up, or Ctrl-C comes, after so many looks at the clock."""
    looks = itertools.count()

    def check_time(run):
        look = next(looks)
        if by_user and look == after:
            raise KeyboardInterrupt
        if not by_user and look >= after:
            raise Stop(Ending.TIME_LIMIT)

    return mock.patch.object(Run, "check_time", check_time)


def faults(case, exact, other_units, enumerate_pieces, stop=None):
    """What is wrong with one solve. Without enumeration the gap may stay open, but the bounds must hold."""
    declared = declare(case, other_units)
    nothing = contextlib.nullcontext()
    with nothing if enumerate_pieces else without_enumeration(), stop or nothing:
        results = pyo.SolverFactory("odr_admm").solve(declared.model)
    ending = str(results.solver.termination_condition)
    lower, upper = (
        bound / declared.money for bound in (results.problem.lower_bound, results.problem.upper_bound)
    )
    found = f"{ending} [{lower:.8g}, {upper:.8g}], for {exact:.8g}"
    early = ["maxTimeLimit", "userInterrupt"] * bool(stop) + ["other"] * (not enumerate_pieces)
    if exact == np.inf:
        return [] if ending in ["infeasible", *early] and upper == np.inf else [found]
    tolerance = 3e-6 * max(1, abs(exact))
    allowed = ["optimal", *early] + ["locallyOptimal"] * (not enumerate_pieces)
    if ending not in allowed or not lower - tolerance <= exact <= upper + tolerance:
        return [found]
    if upper < np.inf and (attained := brute_force(case, declared.decision())) > upper + 10 * tolerance:
        return [f"the decision costs {attained:.8g}, above {upper:.8g}"]
    return []


def check(seed, other_sets=False):
    """Odd seeds are enumerated in other units, and even seeds are left open in them."""
    case = on_another_set(draw(seed)) if other_sets else draw(seed)
    exact = brute_force(case)
    return faults(case, exact, seed % 2 == 1, True) + faults(case, exact, seed % 2 == 0, False)


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[2]))
    wrong = [print(seed, found, flush=True) for seed in seeds if (found := check(seed, "--sets" in sys.argv))]
    print(f"{len(wrong)} of {len(seeds)} models have a fault")
