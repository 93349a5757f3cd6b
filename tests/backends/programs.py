"""Conic programs with known answers, and cone arithmetic that shares nothing with the product."""

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends import Cones, ConicProgram


def program(cost, matrix, constant, hessian=None, offset=0.0, **cones):
    cost, constant = np.array(cost, float), np.array(constant, float)
    matrix = sp.csc_array(np.array(matrix, float).reshape(len(constant), len(cost)))
    hessian = None if hessian is None else sp.csc_array(np.array(hessian, float))
    return ConicProgram(cost, matrix, constant, Cones(**cones), hessian, offset)


def upper_entries(order):
    return [(i, j) for j in range(order) for i in range(j + 1)]


def pack(matrix, entries=upper_entries):
    return np.array([matrix[i, j] * (1 if i == j else 2**0.5) for i, j in entries(len(matrix))])


def unpack(packed, order, entries=upper_entries):
    matrix = np.zeros((order, order))
    for value, (i, j) in zip(packed, entries(order), strict=True):
        matrix[i, j] = matrix[j, i] = value / (1 if i == j else 2**0.5)
    return matrix


def least_margin(vector, cones):
    """The most negative entry, cone margin or eigenvalue after the zero rows."""
    at = cones.zero + cones.nonnegative
    margins = [0.0, *vector[cones.zero : at]]
    for size in cones.second_order:
        margins.append(vector[at] - np.linalg.norm(vector[at + 1 : at + size]))
        at += size
    for order in cones.psd:
        size = len(upper_entries(order))
        margins.append(np.linalg.eigvalsh(unpack(vector[at : at + size], order))[0])
        at += size
    return min(margins)


def linear():
    """min x + 2y + 5 with x + y = 1, x ≤ 1/4, y ≥ 0: 6.75 at (1/4, 3/4), multipliers (2, 1, 0)."""
    return program([1, 2], [[1, 1], [-1, 0], [0, 1]], [-1, 0.25, 0], offset=5.0, zero=1, nonnegative=2)


def largest_eigenvalue(matrix):
    """min t with t·I − matrix ⪰ 0."""
    return program([1], pack(np.eye(len(matrix))), -pack(matrix), psd=(len(matrix),))


def planted(seed, quadratic=False, width=16, second_order=(3, 3, 5), psd=(3, 4, 4, 2)):
    """A random program built around a point that meets the optimality conditions, and its value."""
    rng = np.random.default_rng(seed)
    active = np.arange(6) % 2
    slack = [np.zeros(2), rng.uniform(1, 2, 6) * (1 - active)]
    dual = [rng.normal(size=2), rng.uniform(1, 2, 6) * active]
    for size in second_order:
        vector = rng.normal(size=size - 1)
        slack.append(np.r_[np.linalg.norm(vector), vector])
        dual.append(np.r_[np.linalg.norm(vector), -vector])
    for order in psd:
        basis, _ = np.linalg.qr(rng.normal(size=(order, order)))
        slack.append(pack(basis[:, 1:] @ basis[:, 1:].T))
        dual.append(pack(basis[:, :1] @ basis[:, :1].T))
    slack, dual = np.concatenate(slack), np.concatenate(dual)
    x, matrix = rng.normal(size=width), rng.normal(size=(len(slack), width))
    hessian = np.zeros((width, width))
    if quadratic:  # a singular dense block, two lone entries, and variables with no curvature
        root = rng.normal(size=(2, 4))
        hessian[1:5, 1:5], hessian[6, 6], hessian[8, 8] = root.T @ root, 3.0, 0.5
    cost = matrix.T @ dual - hessian @ x
    cones = {"zero": 2, "nonnegative": 6, "second_order": second_order, "psd": psd}
    built = program(cost, matrix, slack - matrix @ x, hessian if quadratic else None, -3.0, **cones)
    return built, x @ hessian @ x / 2 + cost @ x - 3.0
