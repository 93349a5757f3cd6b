"""Seeded models on every kind of set and support, with answers from CVXPY that share nothing with ours.

A case is drawn in units of about 1, where the oracle solves it. Its Pyomo model has other units and origins.
"""

import math
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_odr as odr

KINDS = "range", "mean", "variance", "wasserstein", "covariance"
SHAPES = "none", "box", "half", "ball", "ellipsoid", "budget", "polytope", "flat", "nested", "paraboloid"


@dataclass
class Algebra:
    """The functions that a support row needs, in one modelling language."""

    abs: object
    maximum: object
    square: object


CVXPY = Algebra(cp.abs, cp.maximum, cp.square)
PYOMO = Algebra(abs, odr.maximum, lambda each: each**2)
NUMBERS = Algebra(abs, max, lambda each: each**2)


class Case:
    def __init__(self, seed, kind=None, shape=None, units=True, samples=None, entries=None):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = kind or KINDS[seed % len(KINDS)]
        self.shape = shape or SHAPES[seed // len(KINDS) % len(SHAPES)]
        self.m, self.n, pieces = int(rng.integers(2, 6)), int(rng.integers(2, 5)), int(rng.integers(1, 4))
        self.m = entries or self.m
        self._draw_support()
        self._draw_knowledge(samples or int(rng.integers(1, 7)))
        self.tail = rng.choice([None, None, 0.3, 0.05, 1e-3])
        self.levels = rng.normal(size=(pieces, self.n + 1))
        self.slopes = rng.normal(size=(pieces, self.m, self.n + 1)) * (rng.random((pieces, self.m, 1)) < 0.85)
        self.cost = rng.normal(size=self.n)
        self.integer = rng.random() < 0.15
        self.as_limit = rng.random() < 0.3  # whether the term is bounded by a variable
        self.scale, self.shift, self.x_unit, self.money = np.ones(self.m), np.zeros(self.m), 1.0, 1.0
        if units:
            spread = 0.3 if self.kind == "wasserstein" else 3
            self.common = 10 ** rng.uniform(-4, 4)
            self.scale = self.common * 10 ** rng.uniform(-spread, spread, self.m)
            self.shift = self.scale * rng.normal(size=self.m) * rng.choice([0, 10, 1e4])
            self.x_unit, self.money = (
                1.0 if self.integer else 10 ** rng.uniform(-3, 3),
                10 ** rng.uniform(-3, 5),
            )
        self.metric = self.scale / (self.common if units else 1.0)

    def _draw_support(self):
        rng, m, bounded = self.rng, self.m, self.kind in ("range", "mean")
        self.low, self.high = -rng.uniform(0.5, 3, m), rng.uniform(0.5, 3, m)
        limits_itself = self.shape in ("ball", "ellipsoid", "budget", "polytope")
        if (
            self.shape != "box"
            and (limits_itself or not bounded)
            and (self.shape == "none" or rng.random() < 0.6)
        ):
            self.low, self.high = np.full(m, -np.inf), np.full(m, np.inf)
        if self.shape == "half":
            self.low = np.where(rng.random(m) < 0.3, 0.0, -rng.uniform(0.5, 2, m))
            self.high = self.high if bounded else np.full(m, np.inf)
        self.centre = rng.normal(size=m) * 0.1
        self.matrix = np.linalg.qr(rng.normal(size=(m, m)))[0] * rng.uniform(0.5, 2, (m, 1))
        self.size = rng.uniform(1.5, 3)

    def rows(self, u, algebra):
        """The support beside its bounds: expressions that are at most 0, and expressions that are 0."""
        d = [u[j] - self.centre[j] for j in range(self.m)]
        turned = [sum(float(a) * each for a, each in zip(line, d, strict=True)) for line in self.matrix]
        size, f = self.size, algebra
        return {
            "ball": lambda: ([sum(map(f.square, d)) - size**2], []),
            "ellipsoid": lambda: ([sum(map(f.square, turned)) - size**2], []),
            "budget": lambda: ([sum(map(f.abs, d)) - size], []),
            "polytope": lambda: ([each - size for each in turned] + [-sum(turned) - size], []),
            "flat": lambda: ([turned[0] - size], [u[0] - 0.7 * u[1]]),
            "nested": lambda: (
                [f.maximum(f.abs(d[0]) + f.abs(turned[1]), 2 * d[1]) + f.maximum(d[1], 0) - size],
                [],
            ),
            "paraboloid": lambda: ([f.square(turned[0]) + turned[1] + f.abs(d[0]) - size], []),
        }.get(self.shape, lambda: ([], []))()

    def excess(self, u):
        below, equal = self.rows(u, NUMBERS)
        return max([*below, *np.abs(equal), *(self.low - u), *(u - self.high)])

    def _draw_knowledge(self, count):
        rng, m = self.rng, self.m
        self.gamma1, self.gamma2 = rng.choice([0, 0, 0.05, 0.5]), rng.choice([1, 2.5])
        self.variance = rng.uniform(0.2, 2, m) * (rng.random(m) < 0.9)
        self.root = rng.normal(size=(m, m - (rng.random() < 0.2))) * 0.7
        self.radius, self.norm = rng.choice([0, 0.05, 0.5, 3]), rng.choice([1, 2, math.inf])
        self.samples = np.clip(rng.normal(size=(count, m)), self.low, self.high)
        for sample in self.samples:
            sample[0] = 0.7 * sample[1] if self.shape == "flat" else sample[0]
            while self.excess(sample) > 0:
                sample *= 0.8

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n), bounds=(-2 * self.x_unit, 2 * self.x_unit))
        if self.integer:
            m.x[0].domain = pyo.Integers
        u = self.declare(m)
        x = [each / self.x_unit for each in m.x.values()] + [1.0]

        def dot(numbers):
            return sum(float(number) * each for number, each in zip(numbers, x, strict=False))

        pieces = [
            self.money * (dot(level) + sum(dot(line) * each for line, each in zip(slope, u, strict=True)))
            for level, slope in zip(self.levels, self.slopes, strict=True)
        ]
        if self.tail is None:
            m.risk = odr.WorstCaseExpectation(max_of=pieces)
        else:
            m.risk = odr.WorstCaseCVaR(loss=pieces, level=1 - self.tail)
        risk = m.risk.expr
        if self.as_limit:
            m.limit = pyo.Var()
            m.capped, risk = pyo.Constraint(expr=risk <= m.limit), m.limit
        m.total = pyo.Objective(expr=self.money * dot(self.cost) + risk)
        return m

    def declare(self, m):
        """Add the set as `knowledge`, and return its entries in the oracle's units."""
        m.knowledge = self._component()
        u = [(m.knowledge.xi[j] - float(self.shift[j])) / float(self.scale[j]) for j in range(self.m)]
        below, equal = self.rows(u, PYOMO)
        for row in [each <= 0 for each in below] + [each == 0 for each in equal]:
            m.knowledge.support.add(row)
        return u

    def _component(self):
        scale, mean = self.scale, self.shift
        bounds = mean + scale * self.low, mean + scale * self.high
        if self.kind in ("range", "mean"):
            return odr.UncertaintySet(bounds=bounds, mean=mean if self.kind == "mean" else None)
        if self.kind == "wasserstein":
            radius = self.radius * scale[0] / self.metric[0]
            return odr.WassersteinSet(
                mean + scale * self.samples, radius=radius, norm=self.norm, bounds=bounds
            )
        root = scale[:, None] * self.root
        spread = self.variance * scale**2 if self.kind == "variance" else root @ root.T
        return odr.MomentSet(
            mean=mean, **{self.kind: spread}, gamma1=self.gamma1, gamma2=self.gamma2, bounds=bounds
        )

    def optimum(self):
        x, fixed = cp.Variable(self.n, bounds=[-2, 2]), cp.Parameter()
        point = cp.hstack([x, 1.0])
        pieces = [
            (level @ point, slope @ point) for level, slope in zip(self.levels, self.slopes, strict=True)
        ]
        value, constraints = self.worst(pieces, self.tail)
        problem = cp.Problem(
            cp.Minimize(self.cost @ x + value), constraints + [x[0] == fixed] * int(self.integer)
        )
        found = []
        for fixed.value in range(-2, 3) if self.integer else [0]:
            found.append(least(problem))
        return self.money * min(found)

    def worst(self, pieces, tail=None):
        """A term and its constraints in CVXPY, by the textbook's duals. A piece is (level, slope)."""
        if tail is None:
            return self._dual(pieces)
        threshold = cp.Variable()  # the tail times the CVaR is tail·threshold + E(loss − threshold)⁺
        pieces = [(level - threshold, slope) for level, slope in pieces] + [(0.0, np.zeros(self.m))]
        value, constraints = self._dual(pieces)
        return threshold + value / tail, constraints

    def always(self, level, slope):
        """Constraints that keep a piece at most 0 on the support, within the range of any moments."""
        paid, rest = self._splitter()(slope)
        root = {"variance": np.diag(self.variance), "covariance": self.root}.get(self.kind, np.eye(self.m))
        return [level + paid <= 0, root.T @ rest == 0]

    def _splitter(self):
        """With CVXPY's own support function."""
        u = cp.Variable(self.m)
        below, equal = self.rows(u, CVXPY)
        inside = [each <= 0 for each in below] + [each == 0 for each in equal]
        inside += [u[j] >= end for j, end in enumerate(self.low) if end > -np.inf]
        inside += [u[j] <= end for j, end in enumerate(self.high) if end < np.inf]
        sigma = cp.suppfunc(u, inside) if inside else None

        def split(slope):
            """(σ(v), slope − v) for a free v."""
            if sigma is None:
                return 0.0, slope
            v = cp.Variable(self.m)
            return sigma(v), slope - v

        return split

    def _dual(self, pieces):
        split, constraints = self._splitter(), []
        if self.kind == "wasserstein":
            price, values = cp.Variable(), cp.Variable(len(self.samples))
            dual = {1: "inf", 2: 2, math.inf: 1}[self.norm]
            for sample, value in zip(self.samples, values, strict=True):
                for level, slope in pieces:
                    paid, rest = split(slope) if self.radius else (0.0, slope)
                    constraints += [
                        value >= level + paid + rest @ sample,
                        cp.norm(rest / self.metric, dual) <= price,
                    ]
            return self.radius * price + cp.mean(values), constraints
        root = np.diag(self.variance**0.5) if self.kind == "variance" else self.root
        cover, linear, width = cp.Variable(), cp.Variable(self.m), root.shape[1]
        if self.kind in ("range", "mean"):
            for level, slope in pieces:
                paid, rest = split(slope)
                constraints += [cover >= level + paid, rest == (linear if self.kind == "mean" else 0)]
            return cover, constraints
        quadratic = (
            cp.diag(cp.Variable(width)) if self.kind == "variance" else cp.Variable((width, width), PSD=True)
        )
        for level, slope in pieces:
            paid, rest = split(slope)
            corner, side, matrix = (
                cp.Variable(),
                root.T @ (linear - rest) / 2,
                cp.Variable((width + 1,) * 2, PSD=True),
            )
            constraints += [corner <= cover - level - paid, matrix[0, 0] == corner, matrix[0, 1:] == side]
            constraints.append((matrix[1:, 1:] - quadratic)[np.triu_indices(width)] == 0)
        drift = self.gamma1**0.5 * cp.norm(root.T @ linear, 1 if self.kind == "variance" else 2)
        return cover + self.gamma2 * cp.trace(quadratic) + drift, constraints

    def outside(self, weights, atoms):
        """By how much a distribution, in the model's units, fails to belong to the set."""
        u, faults = (atoms - self.shift) / self.scale, [abs(weights.sum() - 1), -weights.min()]
        faults += [self.excess(each) / max(1, np.abs(each).max()) for each in u]
        mean = weights @ u
        if self.kind == "mean":
            faults += [*np.abs(mean)]
        if self.kind == "variance":
            faults += [*(np.abs(mean) - (self.gamma1 * self.variance) ** 0.5)]
            faults += [*(weights @ u**2 - self.gamma2 * self.variance)]
        if self.kind == "covariance":
            whitened = u @ np.linalg.pinv(self.root).T
            faults += [np.linalg.norm(weights @ whitened) - self.gamma1**0.5]
            faults += [np.linalg.norm(whitened * np.sqrt(weights)[:, None], 2) ** 2 - self.gamma2]
            faults += [np.abs(weights @ np.abs(whitened @ self.root.T - u)).max()]
        if self.kind == "wasserstein":
            faults.append(
                distance(self.samples * self.metric, weights, u * self.metric, self.norm) - self.radius
            )
        return max(faults)

    def attained(self, x, weights, atoms):
        """The term under a distribution, in the model's units."""
        point, u = np.r_[x / self.x_unit, 1.0], (atoms - self.shift) / self.scale
        losses = (self.levels @ point + u @ (self.slopes @ point).T).max(axis=1)
        return self.money * (weights @ losses if self.tail is None else cvar(losses, self.tail, weights))


def least(problem):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # at far more digits than a test uses
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def cvar(losses, tail, weights=None):
    weights = np.full(len(losses), 1 / len(losses)) if weights is None else weights
    return min(each + weights @ np.maximum(losses - each, 0) / tail for each in losses)


def distance(samples, weights, atoms, norm):
    """The Wasserstein distance. The variables are the shares of each atom's weight, so light ones count."""
    costs = np.linalg.norm(samples[:, None] - atoms, norm, axis=2) * weights
    count = len(samples)
    shared, received = np.kron(np.ones(count), np.eye(len(atoms))), np.kron(np.eye(count), weights)
    return linprog(costs.ravel(), received, np.full(count, 1 / count + 1e-9), shared, np.ones(len(atoms))).fun
