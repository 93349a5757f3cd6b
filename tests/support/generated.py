"""Seeded models, the same models in awkward units, and their optima by CVXPY.

Only `as_model` uses the product. The oracle sees each model in its plain units.
"""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_odr as odr


@dataclass
class Ambiguity:
    """ξ = mean + root·ζ, where ζ has the identity for covariance, and rows·(ξ − mean) ≤ slacks."""

    mean: np.ndarray
    root: np.ndarray
    rows: np.ndarray
    slacks: np.ndarray
    gamma1: float = 0.0
    gamma2: float = 1.0


@dataclass
class Risk:
    """The worst CVaR of the largest (1, ξ)·piece·(1, x). Level 0 is the expectation."""

    ambiguity: Ambiguity
    pieces: np.ndarray
    level: float
    limit: float | None = None  # without one, the risk is part of the objective
    chance: bool = False  # whether to declare the limit as a chance constraint


@dataclass
class Instance:
    """Minimise cost·x and the risks without a limit, over lower ≤ x ≤ upper and rows·x ≤ limits."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    risks: list[Risk] = field(default_factory=list)


@dataclass
class Units:
    """The user's variable is shift + x·length, their ξ is ξ·measure, and their costs are times money."""

    shift: np.ndarray | float = 0.0
    length: np.ndarray | float = 1.0
    measure: float = 1.0
    money: float = 1.0  # negative for a profit to maximise


def draw(rng, *, levels=(0, 0.9, 0.95), singular=False, support=False, limits=0, terms=1, entries=4):
    """An instance with `terms` risks in its objective and `limits` more in constraints. Zero is feasible."""
    size = rng.integers(1, 5)
    rows = rng.normal(size=(rng.integers(3), size))
    bounds = -rng.uniform(0.5, 3, size), rng.uniform(0.5, 3, size)
    instance = Instance(2 * rng.normal(size=size), *bounds, rows, rng.uniform(0.2, 2, len(rows)))
    for _ in range(terms + limits):
        ambiguity = _draw_ambiguity(rng, rng.integers(1, entries + 1), singular, support)
        pieces = rng.normal(size=(rng.integers(1, 4), len(ambiguity.mean) + 1, size + 1))
        pieces *= rng.random(pieces.shape) < 0.8
        pieces[:, 1, 0] += 1  # so that ξ appears in each
        instance.risks.append(Risk(ambiguity, pieces, rng.choice(levels)))
    for risk in instance.risks[terms:]:
        at_zero = risk_values([risk], np.zeros(size))[0]
        risk.limit = at_zero + rng.uniform(0.02, 0.2) * max(1, abs(at_zero))
        risk.chance = risk.level > 0 and rng.random() < 0.6
    return instance


def _draw_ambiguity(rng, rank, singular, support):
    size = rank + singular * rng.integers(1, 3)
    root = rng.normal(size=(size, rank)) + np.eye(size, rank)
    faces = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(2, size))])
    rows = faces[rng.random(len(faces)) < 0.5 * support]
    slacks = np.linalg.norm(rows @ root, axis=1) * 10 ** rng.uniform(-0.5, 1.2, len(rows))
    return Ambiguity(
        2 * rng.normal(size=size), root, rows, slacks, rng.choice([0, 0, 0.2]), rng.choice([1, 3])
    )


def make_infeasible(instance, margin):
    """Put the last limit this far below the least that its risk can be."""
    risk = instance.risks[-1]
    risk.limit, feasible_set = None, (instance.lower, instance.upper, instance.rows, instance.limits)
    least = optimum(Instance(0 * instance.cost, *feasible_set, [risk]))
    risk.limit = least - margin * max(1, abs(least))


def as_model(instance, units):
    model = pyo.ConcreteModel()
    size, money = len(instance.cost), abs(units.money)
    shift, length = np.broadcast_to(units.shift, size), np.broadcast_to(units.length, size)
    lower, upper = shift + instance.lower * length, shift + instance.upper * length
    model.x = pyo.Var(range(size), bounds=lambda _, j: (lower[j], upper[j]))
    x = [(model.x[j] - shift[j]) / length[j] for j in range(size)]
    model.rows = pyo.ConstraintList()
    for row, limit in zip(instance.rows, instance.limits, strict=True):
        model.rows.add(_dot(row, x) <= limit)
    total = money * _dot(instance.cost, x)
    model.part = pyo.Block(range(len(instance.risks)))
    for block, risk in zip(model.part.values(), instance.risks, strict=True):
        xi = _declare_set(block, risk.ambiguity, units.measure)
        losses = [money * _dot([_dot(row, [1, *x]) for row in piece], [1, *xi]) for piece in risk.pieces]
        if risk.chance:
            rows = [loss <= money * risk.limit for loss in losses]
            block.safe = odr.ChanceConstraint(expr=rows, probability=risk.level)
            continue
        if risk.level:
            block.risk = odr.WorstCaseCVaR(loss=losses, level=risk.level)
        else:
            block.risk = odr.WorstCaseExpectation(max_of=losses)
        if risk.limit is None:
            total += block.risk.expr
        else:
            block.cap = pyo.Constraint(expr=block.risk.expr <= money * risk.limit)
    sense = pyo.minimize if units.money > 0 else pyo.maximize
    model.objective = pyo.Objective(expr=total if units.money > 0 else -total, sense=sense)
    return model


def _declare_set(block, given, measure):
    """Return ξ in plain units."""
    covariance = measure**2 * given.root @ given.root.T
    gammas = {"gamma1": given.gamma1, "gamma2": given.gamma2}
    block.set = odr.MomentSet(mean=measure * given.mean, covariance=covariance, **gammas)
    xi = list(block.set.xi.values())
    for row, limit in zip(given.rows, given.rows @ given.mean + given.slacks, strict=True):
        block.set.support.add(_dot(row, xi) <= measure * limit)
    return [entry / measure for entry in xi]


def _dot(first, second):
    return sum(a * b for a, b in zip(list(first), second, strict=True))


def decision(model, units):
    """The loaded point, in plain units."""
    return (np.array([variable.value for variable in model.x.values()]) - units.shift) / units.length


def optimum(instance):
    x = cp.Variable(len(instance.cost), bounds=[instance.lower, instance.upper])
    total, constraints = (
        instance.cost @ x,
        [instance.rows @ x <= instance.limits] if len(instance.rows) else [],
    )
    for risk in instance.risks:
        value = _epigraph(risk, x, constraints)
        if risk.limit is None:
            total += value
        else:
            constraints.append(value <= risk.limit)
    return _minimum(total, constraints)


def risk_values(risks, x):
    constraints = []
    values = [_epigraph(risk, x, constraints) for risk in risks]
    _minimum(sum(values), constraints)
    return np.array([value.value for value in values])


def _epigraph(risk, x, constraints):
    """The threshold plus the mean of a quadratic in ζ that covers the excess over it, divided by the tail.

    A tail of probability ε reaches 1/√ε deviations, so its cones take ζ·√ε as their variable.
    """
    given, tail = risk.ambiguity, 1 - risk.level
    rank = given.root.shape[1]
    quadratic = cp.Variable((rank + 1, rank + 1), symmetric=True)
    threshold = cp.Variable() if risk.level else 0  # an expectation's would run off to −∞
    whiten = np.block([[1, given.mean], [np.zeros((rank, 1)), given.root.T]])
    faces = np.c_[given.slacks, -given.rows @ given.root]  # faces·(1, ζ) ≥ 0
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    corner = np.eye(rank + 1)[0]

    def cover(affine, probability):
        if len(faces):
            affine = affine + faces.T @ cp.Variable(len(faces), nonneg=True)
        scale = np.r_[probability**0.5, np.ones(rank)]
        half = cp.outer(corner, cp.multiply(scale / probability**0.5, affine)) / 2
        constraints.append(cp.multiply(np.outer(scale, scale), quadratic) - half - half.T >> 0)

    for piece in risk.pieces:
        cover(whiten @ piece[:, 0] + (whiten @ piece[:, 1:]) @ x - threshold * corner, tail)
    if risk.level:
        cover(np.zeros(rank + 1), 1)
    spread = given.gamma2 * cp.trace(quadratic[1:, 1:]) + 2 * given.gamma1**0.5 * cp.norm(quadratic[1:, 0])
    return threshold + quadratic[0, 0] + spread


def _minimum(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    for step in 0.99, 0.9, 0.6:  # shorter steps get through most degenerate programs
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver="CLARABEL", max_step_fraction=step, warm_start=False)
        if problem.status == "optimal":
            return problem.value
    problem.solve(solver="SCS", eps=1e-9)
    if problem.status == "optimal":
        return problem.value
    raise AssertionError(f"The oracle ended {problem.status}.")
