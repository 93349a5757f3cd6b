"""The paper's other baseline: Burer and Monteiro's low-rank method, on the dual of the full SDP.

That dual has a moment matrix [[t, pᵀ], [p, P]] ⪰ 0 for each piece, in whitened coordinates, and an optimum at
which each has rank one. Writing them as (a, v)(a, v)ᵀ leaves a smooth problem that is not convex. An
augmented Lagrangian holds its constraints, with x as a multiplier, and L-BFGS minimises that. The last point
is only nearly feasible, so its value proves nothing.
"""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from benchmarks.arrays import Arrays
from benchmarks.records import OPTIMAL, TIME_LIMIT, Result

TOLERANCE = 1e-4  # on the scaled constraints, and on the relative change of the value
FIRST_PENALTY = 1.0
GROWTH = 1.3  # of the penalty, after a round that did not halve the violation
STEPS = 100  # of L-BFGS in a round
MEMORY = 10


@dataclass(frozen=True)
class Multipliers:
    x: np.ndarray
    weights: np.ndarray  # of sum(t) = 1
    mean: np.ndarray  # of ‖sum(p)‖ ≤ √γ₁
    second: np.ndarray  # of VᵀV ⪯ γ₂I, which says the same as sum(P) ⪯ γ₂I
    support: np.ndarray

    def distance(self, other: "Multipliers") -> float:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return float(np.sqrt(sum(np.sum((mine - theirs) ** 2) for mine, theirs in pairs)))


class Lagrangian:
    """The problem in units where the risk, each variable's effect and each row are of size 1."""

    def __init__(self, problem: Arrays) -> None:
        moments, pieces = problem.moments, problem.pieces
        assert moments.covariance is not None
        self.root = np.linalg.cholesky(moments.covariance)
        self.radius, self.gamma2 = np.sqrt(moments.gamma1), moments.gamma2
        self.count, self.size = len(pieces), len(moments.mean)
        support, slack = moments.support()
        spread = np.linalg.norm(support @ self.root, axis=1)
        self.support, self.slack = sp.diags_array(1 / spread) @ support, slack / spread
        self.support_t = self.support.T.tocsr()

        levels, constants = map(np.array, zip(*(piece.at(moments.mean) for piece in pieces), strict=True))
        coupling = sp.vstack([piece.coupling for piece in pieces], format="csr")
        slopes = np.concatenate([piece.slope for piece in pieces])
        deviation = np.tile(np.sqrt(moments.covariance.diagonal()), self.count)
        effect = np.sqrt(problem.cost**2 + (levels**2).sum(axis=0) + coupling.power(2).T @ deviation**2)
        self.unit = max(np.linalg.norm(deviation * slopes), np.median(effect))
        column = sp.diags_array(1 / effect)
        self.cost, self.levels, self.coupling = problem.cost / effect, levels / effect, coupling @ column
        self.constants, self.slopes = constants / self.unit, slopes / self.unit
        self.low, self.high = problem.low * effect / self.unit, problem.high * effect / self.unit
        rows = problem.rows @ column
        length = np.sqrt(rows.power(2).sum(axis=1))
        self.rows, self.rhs = sp.diags_array(1 / length) @ rows, problem.rhs / length / self.unit
        self.coupling_t, self.rows_t = self.coupling.T.tocsr(), self.rows.T.tocsr()

    def start(self) -> tuple[np.ndarray, Multipliers]:
        count, size = self.count, self.size
        factors = np.random.default_rng(0).normal(size=count * size) / np.sqrt(count * size)
        point = np.r_[np.full(count, count**-0.5), factors, np.zeros(len(self.rhs))]
        shapes: list[tuple[int, ...]] = [(1,), (size,), (count, count), (len(self.slack), count)]
        return point, Multipliers(np.clip(0.0, self.low, self.high), *map(np.zeros, shapes))

    def evaluate(
        self, point: np.ndarray, old: Multipliers, penalty: float
    ) -> tuple[float, np.ndarray, Multipliers]:
        """The function to minimise (minus the value), its gradient, and the next multipliers."""
        count, size = self.count, self.size
        a, row_prices = point[:count], point[count + count * size :]
        v = point[count : count + count * size].reshape(count, size)
        t, p = a * a, a[:, None] * v
        shifts = p @ self.root.T

        reduced_cost = self.cost + t @ self.levels + self.coupling_t @ shifts.ravel()
        reduced_cost += self.rows_t @ row_prices
        x = np.clip(old.x - penalty * reduced_cost, self.low, self.high)
        mean = old.mean + penalty * p.sum(axis=0)
        mean *= max(0.0, 1 - penalty * self.radius / max(float(np.linalg.norm(mean)), 1e-300))
        values, vectors = np.linalg.eigh(old.second + penalty * (v @ v.T - self.gamma2 * np.eye(count)))
        second = (vectors * np.maximum(values, 0)) @ vectors.T
        excess = self.support @ shifts.T - self.slack[:, None] * t
        support = np.maximum(old.support + penalty * excess, 0)
        new = Multipliers(x, old.weights + penalty * (t.sum() - 1), mean, second, support)

        value = reduced_cost @ x + self.constants @ t + self.slopes @ shifts.ravel() - self.rhs @ row_prices
        value -= new.weights[0] * (t.sum() - 1) + mean @ p.sum(axis=0) - self.radius * np.linalg.norm(mean)
        value -= np.vdot(second @ v, v) - self.gamma2 * second.trace() + np.vdot(support, excess)
        value += new.distance(old) ** 2 / (2 * penalty)

        by_t = self.levels @ x + self.constants - new.weights + self.slack @ support
        by_shift = (self.coupling @ x + self.slopes).reshape(count, size) - (self.support_t @ support).T
        by_p = by_shift @ self.root - mean
        by_a, by_v = 2 * a * by_t + (by_p * v).sum(axis=1), a[:, None] * by_p - 2 * second @ v
        return -value, -np.concatenate([by_a, by_v.ravel(), self.rows @ x - self.rhs]), new


def solve(problem: Arrays, limit: float) -> Result:
    deadline = perf_counter() + limit
    lagrangian = Lagrangian(problem)
    point, multipliers = lagrangian.start()
    penalty, last_value, last_violation = FIRST_PENALTY, np.inf, np.inf
    while True:
        point = minimize(
            lambda *arguments: lagrangian.evaluate(*arguments)[:2],
            point,
            args=(multipliers, penalty),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": STEPS, "maxcor": MEMORY, "ftol": 1e-12, "gtol": TOLERANCE / 10},
        ).x
        minimum, _, updated = lagrangian.evaluate(point, multipliers, penalty)
        value, violation = float(-minimum * lagrangian.unit), updated.distance(multipliers) / penalty
        if violation <= TOLERANCE and abs(value - last_value) <= TOLERANCE * abs(value):
            return Result(OPTIMAL, value=value)
        if perf_counter() > deadline:
            return Result(TIME_LIMIT, value=value)
        if violation > max(last_violation / 2, TOLERANCE):
            penalty *= GROWTH
        multipliers, last_value, last_violation = updated, value, violation
