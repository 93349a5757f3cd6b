"""Small integer models of every shape, and their optima by enumeration."""

import itertools
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tests.support import oracle
from tests.support.cases import Ambiguity, Case, Risk, as_problem, random_ambiguity, random_risk


@dataclass
class Curved:
    """A case with ½ xᵀ·hessian·x in its objective, and cones whose last axis multiplies (x, 1)."""

    case: Case
    hessian: np.ndarray = None
    norms: list = field(default_factory=list)  # rows (bound, vector)
    matrices: list = field(default_factory=list)  # symmetric in the first two axes

    def problem(self):
        from pyomo_odr.core.affine import Affine

        problem = as_problem(self.case)

        def affine(rows):
            return Affine(sp.csr_array(rows[:, :-1]), rows[:, -1]).widened(problem.size)

        def packed(matrix):
            column, row = np.tril_indices(len(matrix))
            return affine(matrix[row, column] * np.where(row == column, 1, 2**0.5)[:, None])

        hessian = (
            None if self.hessian is None else sp.csr_array(np.pad(self.hessian, (0, len(problem.terms))))
        )
        cones = {"second_order": tuple(map(affine, self.norms)), "psd": tuple(map(packed, self.matrices))}
        return replace(problem, hessian=hessian, **cones)

    def value_at(self, assignment):
        """The independent optimum over the continuous variables."""
        lower, upper = self.case.lower.copy(), self.case.upper.copy()
        lower[self.case.integer] = upper[self.case.integer] = assignment
        return oracle.full_sdp(replace(self.case, lower=lower, upper=upper), self._extend)

    def _extend(self, x):
        point = cp.hstack([x, np.ones(1)])
        cones = [cp.norm(rows[1:] @ point) <= rows[0] @ point for rows in self.norms]
        for matrix in self.matrices:
            entries = matrix.reshape(-1, matrix.shape[-1]) @ point
            cones.append(cp.reshape(entries, matrix.shape[:2], order="C") >> 0)
        return 0 if self.hessian is None else cp.quad_form(x, cp.psd_wrap(self.hessian)) / 2, cones


def random_curved(seed, features, support="box"):
    """Three integers, with 12 assignments, and two continuous variables.

    `features` holds any of: objective, limit (a term in each place), shared (their pieces share a slope),
    quadratic, norm, matrix, free (no bounds on the continuous variables) and pure (none of those).
    """
    rng, features = np.random.default_rng(seed), features.split()
    size = 3 if "pure" in features else 5
    reach = np.inf if "free" in features else 1.5
    lower, upper = np.array([0, 0, -1, -reach, -reach])[:size], np.array([1, 1, 1, reach, reach])[:size]
    inside = np.append(rng.uniform(np.maximum(lower, -1), np.minimum(upper, 1)), 1.0)

    def risk(**placement):
        ambiguity = random_ambiguity(rng, 4, support=support, gamma1=rng.choice([0, 0.3]))
        drawn = random_risk(rng, ambiguity, int(rng.integers(2, 4)), size, **placement)
        if "shared" in features:
            drawn.slopes = [multiple * drawn.slopes[0] for multiple in rng.normal(size=len(drawn.slopes))]
        return drawn

    risks = [risk()] if "objective" in features else []
    for _ in range(features.count("limit")):
        risks.append(risk(weight=0.0))
        risks[-1].limit = oracle.risk_value(risks[-1], inside[:-1]) + rng.uniform(0, 1)
    row = rng.normal(size=size + 1)
    row[-1] += 0.5 - row @ inside
    curved = Curved(Case(risks, lower, upper, rng.normal(size=size), inequalities=[row], integer=[0, 1, 2]))
    if "quadratic" in features:
        root = rng.normal(size=(size, size - 1))
        curved.hessian = root @ root.T
    if "norm" in features:
        rows = rng.normal(size=(4, size + 1))
        rows[0] /= 4
        rows[0, -1] += np.linalg.norm(rows[1:] @ inside) - rows[0] @ inside + 0.3
        curved.norms.append(rows)
    if "matrix" in features:
        matrix = rng.normal(size=(3, 3, size + 1)) / 2
        matrix += matrix.transpose(1, 0, 2)
        matrix[:, :, -1] += (0.7 - np.linalg.eigvalsh(matrix @ inside)[0]) * np.eye(3)
        curved.matrices.append(matrix)
    return curved


def market(size, seed=0, reach=None):
    """Returns with one common factor, within `reach` standard deviations of their mean."""
    rng = np.random.default_rng(seed)
    loadings, mean = rng.normal(0.03, 0.01, size), rng.normal(0.008, 0.004, size)
    covariance = np.outer(loadings, loadings) + np.diag(rng.uniform(0.03, 0.06, size) ** 2)
    if reach is None:
        return Ambiguity(mean, covariance)
    width = reach * np.sqrt(np.diag(covariance))
    return Ambiguity(mean, covariance, low=mean - width, high=mean + width)


def few_assets(ambiguity, most, big=1.0):
    """The least CVaR at 0.95 of a long portfolio; x is (weights, the threshold, whether each is held)."""
    size = len(ambiguity.mean)
    zeros, ones, identity = np.zeros(size), np.ones(size), np.eye(size)
    levels = np.zeros((2, 2 * size + 2))
    levels[:, size] = 1, -19
    slopes = [np.zeros((size, 2 * size + 2)), -20 * np.eye(size, 2 * size + 2)]
    return Case(
        [Risk(ambiguity, levels, slopes)],
        np.r_[zeros, -np.inf, zeros],
        np.r_[ones * np.inf, np.inf, ones],
        equalities=[np.r_[ones, 0, zeros, -1]],
        inequalities=np.vstack(
            [np.c_[-identity, zeros, big * identity, zeros], np.r_[zeros, 0, -ones, most]]
        ),
        integer=list(range(size + 1, 2 * size + 1)),
    )


def best_pair(ambiguity):
    """The optimum of `few_assets(ambiguity, 2)` with no support, by the closed form on a fine grid."""
    share = np.linspace(0, 1, 4001)
    weights, factor = np.c_[share, 1 - share], oracle.cvar_factor(0.95, ambiguity.gamma1, ambiguity.gamma2)

    def least(pair):
        variances = (weights @ ambiguity.covariance[np.ix_(pair, pair)] * weights).sum(axis=1)
        return (factor * np.sqrt(variances) - weights @ ambiguity.mean[list(pair)]).min()

    return min(map(least, itertools.combinations(range(len(ambiguity.mean)), 2)))


def example2():
    """Example 2 of Jiang, Cheng, Pan and Shen, with x₂ = 8·binary − 7. Its optimum is 5.9882."""
    slopes = [np.c_[np.diag(w), np.zeros((4, 2))] for w in ([1, 0, 0, 1], [0, 1, 0, 2], [0, 0, 1, 1])]
    risk = Risk(Ambiguity(np.ones(4), np.eye(4), 1.0, 2.0), np.zeros((3, 6)), slopes)
    return Case([risk], [1, -7, 1, 1, 0], np.ones(5), equalities=[[0, 1, 0, 0, -8, 7]], integer=[4])


def market_split(rows=4, size=30):
    """Cornuéjols and Dawande's equality knapsacks with a cost on each miss, too hard to finish in a test.

    A planted solution makes the optimum 0.
    """
    rng = np.random.default_rng(0)
    weights, identity = rng.integers(0, 100, (rows, size)), np.eye(rows)
    equalities = np.c_[weights, identity, -identity, -weights @ rng.integers(0, 2, size)]
    upper, cost = np.r_[np.ones(size), np.full(2 * rows, np.inf)], np.r_[np.zeros(size), np.ones(2 * rows)]
    return Case([], np.zeros(len(cost)), upper, cost, equalities, integer=list(range(size)))


def assert_encloses(outcome, optimum, error=0.0):
    """`error` is that of the optimum's own digits."""
    error += 2e-7 * max(1, abs(optimum))
    assert outcome.lower <= optimum + error and optimum - error <= outcome.upper


def assert_proven(outcome, optimum, rel_gap=1e-4, error=0.0):
    assert outcome.ending.value == "optimal", outcome.message
    assert_encloses(outcome, optimum, error)
    assert 0 <= outcome.upper - outcome.lower <= max(rel_gap * abs(outcome.upper), 1e-7)
