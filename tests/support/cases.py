"""Test problems as plain arrays, and their translation to Pyomo and to the core's `Problem`."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp


@dataclass
class Ambiguity:
    """A moment set on the support low ≤ ξ ≤ high, rows·ξ ≤ limits."""

    mean: np.ndarray
    covariance: np.ndarray
    gamma1: float = 0.0
    gamma2: float = 1.0
    low: np.ndarray = None
    high: np.ndarray = None
    rows: np.ndarray = None
    limits: np.ndarray = None

    def __post_init__(self):
        self.mean, self.covariance = np.array(self.mean, float), np.array(self.covariance, float)
        size = len(self.mean)
        self.low = np.full(size, -np.inf) if self.low is None else np.array(self.low, float)
        self.high = np.full(size, np.inf) if self.high is None else np.array(self.high, float)
        if self.rows is None:
            self.rows, self.limits = np.zeros((0, size)), np.zeros(0)

    def support(self):
        """Every finite row, as (matrix, limits)."""
        identity = sp.eye_array(len(self.mean))
        matrix = sp.vstack([identity, -identity, sp.csr_array(self.rows)], format="csr")
        limits = np.concatenate([self.high, -self.low, self.limits])
        return matrix[np.flatnonzero(np.isfinite(limits))], limits[np.isfinite(limits)]


@dataclass
class Risk:
    """sup E[max_k levels[k]·(x, 1) + ξ·slopes[k]·(x, 1)], with a weight in the objective and a limit."""

    ambiguity: Ambiguity
    levels: np.ndarray  # K × (n + 1)
    slopes: list  # K matrices, m × (n + 1)
    weight: float = 1.0
    limit: float = None

    def pieces_at(self, x):
        """(K levels, K × m slopes)."""
        point = np.append(x, 1.0)
        return self.levels @ point, np.array([slope @ point for slope in self.slopes])


@dataclass
class Case:
    """Minimise cost·x + the weighted risks, with equalities·(x, 1) = 0 and inequalities·(x, 1) ≥ 0."""

    risks: list
    lower: np.ndarray
    upper: np.ndarray = None
    cost: np.ndarray = None
    equalities: object = None
    inequalities: object = None
    integer: list = field(default_factory=list)

    def __post_init__(self):
        self.lower = np.array(self.lower, float)
        self.size = len(self.lower)
        self.upper = np.full(self.size, np.inf) if self.upper is None else np.array(self.upper, float)
        self.cost = np.zeros(self.size) if self.cost is None else np.array(self.cost, float)
        for name in "equalities", "inequalities":
            rows = getattr(self, name)
            setattr(self, name, sp.csr_array((0, self.size + 1) if rows is None else rows, dtype=float))


def as_model(case):
    """A model with `x`, the blocks `set0`, … and `risk0`, …, and `objective`."""
    import pyomo.environ as pyo

    import pyomo_odr as odr

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(case.size), bounds=lambda _, j: (float(case.lower[j]), float(case.upper[j])))
    for j in case.integer:
        model.x[j].domain = pyo.Integers
    point = [*model.x.values(), 1.0]

    def expressions(matrix, symbols=point):
        matrix = sp.csr_array(matrix)
        columns, values = (np.split(part, matrix.indptr[1:-1]) for part in (matrix.indices, matrix.data))
        rows = list(zip(columns, values, strict=True))[: matrix.shape[0]]
        return [pyo.quicksum(float(v) * symbols[j] for j, v in zip(*row, strict=True)) for row in rows]

    model.rows = pyo.ConstraintList()
    for body in expressions(case.equalities):
        model.rows.add(body == 0)
    for body in expressions(case.inequalities):
        model.rows.add(body >= 0)
    sets, total = {}, expressions(case.cost[None])[0]
    for index, risk in enumerate(case.risks):
        given = risk.ambiguity
        if id(given) not in sets:
            block = odr.MomentSet(
                mean=given.mean,
                covariance=given.covariance,
                gamma1=given.gamma1,
                gamma2=given.gamma2,
                bounds=(given.low, given.high),
            )
            model.add_component(f"set{len(sets)}", block)
            sets[id(given)] = block
            for body, limit in zip(expressions(given.rows, block.xi), given.limits, strict=True):
                block.support.add(body <= float(limit))
        xi = sets[id(given)].xi
        pieces = [
            level + pyo.quicksum(body * xi[i] for i, body in enumerate(expressions(slope)))
            for level, slope in zip(expressions(risk.levels), risk.slopes, strict=True)
        ]
        term = odr.WorstCaseExpectation(max_of=pieces)
        model.add_component(f"risk{index}", term)
        if risk.weight:
            total = total + risk.weight * term.expr
        if risk.limit is not None:
            model.rows.add(term.expr <= risk.limit)
    model.objective = pyo.Objective(expr=total)
    return model


def as_problem(case):
    """The core's problem: x, then one column a risk."""
    from pyomo_odr.core.affine import Affine
    from pyomo_odr.core.covariance import DenseCovariance
    from pyomo_odr.core.losses.maximum import Maximum
    from pyomo_odr.core.problem import Moments, Problem, Term
    from pyomo_odr.core.sets.moments.ambiguity import MomentAmbiguity

    count = len(case.risks)

    def affine(rows):
        rows = sp.csr_array(rows, dtype=float)
        matrix = sp.hstack([rows[:, :-1], sp.csr_array((rows.shape[0], count))], format="csr")
        return Affine(matrix, rows[:, [case.size]].toarray().ravel())

    moments, terms, limits = {}, [], []
    for index, risk in enumerate(case.risks):
        given, column = risk.ambiguity, case.size + index
        if id(given) not in moments:
            covariance = DenseCovariance(given.covariance)
            moments[id(given)] = MomentAmbiguity(
                Moments(given.mean, covariance, given.gamma1, given.gamma2, *given.support())
            )
        slopes = affine(sp.vstack([sp.csr_array(slope) for slope in risk.slopes]))
        terms.append(Term(f"risk{index}", moments[id(given)], Maximum(affine(risk.levels), slopes), column))
        if risk.limit is not None:
            limits.append(
                Affine(-sp.eye_array(1, case.size + count, k=column).tocsr(), np.array([risk.limit]))
            )
    free = np.full(count, np.inf)
    return Problem(
        np.append(case.cost, [risk.weight for risk in case.risks]),
        np.append(case.lower, -free),
        np.append(case.upper, free),
        np.isin(np.arange(case.size + count), case.integer),
        affine(case.equalities),
        Affine.stack(affine(case.inequalities), *limits),
        tuple(terms),
    )


def cvar_portfolio(ambiguity, level=0.95, sign=-1.0, short_sales=False):
    """Least CVaR of sign·ξ·w over weights that sum to 1; x is (w, the threshold)."""
    size, tail = len(ambiguity.mean), 1 - level
    levels = np.zeros((2, size + 2))
    levels[:, size] = 1, 1 - 1 / tail
    slopes = [sp.csr_array((size, size + 2)), sign / tail * sp.eye_array(size, size + 2, format="csr")]
    lower = np.append(np.full(size, -np.inf if short_sales else 0.0), -np.inf)
    return Case([Risk(ambiguity, levels, slopes)], lower, equalities=[[*np.ones(size), 0.0, -1.0]])


def example1():
    """Example 1 of Jiang, Cheng, Pan and Shen, whose optimum is 5.0214."""
    covariance = [[1, 0.2, 0.1], [0.2, 3, 0.15], [0.1, 0.15, 2]]
    return cvar_portfolio(Ambiguity([1, 2, 3], covariance, low=[0, 1, 2], high=[8, 12, 16]), sign=1.0)


def random_ambiguity(rng, size, *, rank=None, gamma1=0.4, gamma2=1.6, support="box"):
    """`support` is "none", "box", "one-sided", "rows" (a box and general rows) or "edge" (μ on it)."""
    root = rng.normal(size=(size, rank or 2 * size))
    root *= rng.uniform(0.5, 2, (size, 1)) / np.linalg.norm(root, axis=1, keepdims=True)
    mean, deviation = rng.normal(size=size), np.linalg.norm(root, axis=1)
    given = Ambiguity(mean, root @ root.T, gamma1, gamma2)
    if support != "none":
        given.low = mean - rng.uniform(0.3, 2, size) * deviation
    if support not in ("none", "one-sided"):
        given.high = mean + rng.uniform(0.3, 2, size) * deviation
    if support == "edge":
        given.low[0] = mean[0]
    if support == "rows":
        given.rows = rng.normal(size=(2, size))
        given.limits = given.rows @ mean + rng.uniform(0.2, 1, 2)
    return given


def random_risk(rng, ambiguity, pieces, variables, **placement):
    shape = (len(ambiguity.mean), variables + 1)
    slopes = [rng.normal(size=shape) * (rng.random(shape) < 0.6) for _ in range(pieces)]
    return Risk(ambiguity, rng.normal(size=(pieces, variables + 1)), slopes, **placement)


def random_case(seed, size=5, pieces=3, variables=4, **ambiguity):
    """One term over the box [−1, 1] cut by a row."""
    rng = np.random.default_rng(seed)
    risk = random_risk(rng, random_ambiguity(rng, size, **ambiguity), pieces, variables)
    ones = np.ones(variables)
    return Case([risk], -ones, ones, rng.normal(size=variables), inequalities=[[*-ones, 0.5]])
