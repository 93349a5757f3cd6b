"""A one-term problem as plain arrays, for the rivals that do not go through Pyomo."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Moments:
    """A moment set. Its support is the box, cut by sum(ξ) ≤ total if that is given."""

    mean: np.ndarray
    covariance: np.ndarray | None  # None where it is only ever held as factors
    gamma1: float
    gamma2: float
    box: tuple[np.ndarray, np.ndarray] | None = None
    total: float | None = None

    def support(self) -> tuple[sp.csr_array, np.ndarray]:
        """The rows A and the slack s of the support, written as A(ξ − mean) ≤ s."""
        size = len(self.mean)
        rows, slack = [sp.csr_array((0, size))], [np.zeros(0)]
        if self.box is not None:
            rows += [sp.eye_array(size), -sp.eye_array(size)]
            slack += [self.box[1] - self.mean, self.mean - self.box[0]]
        if self.total is not None:
            rows.append(sp.csr_array(np.ones((1, size))))
            slack.append(np.array([self.total - self.mean.sum()]))
        return sp.vstack(rows, format="csr"), np.concatenate(slack)


@dataclass(frozen=True)
class Piece:
    """level·x + constant + (coupling @ x + slope)·ξ."""

    level: np.ndarray
    constant: float
    coupling: sp.sparray
    slope: np.ndarray

    def at(self, outcome: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients of x and the constant, once ξ is known."""
        return self.level + self.coupling.T @ outcome, self.constant + self.slope @ outcome


@dataclass(frozen=True)
class Arrays:
    """Minimise cost·x + sup E[the largest piece] over low ≤ x ≤ high and rows @ x = rhs."""

    moments: Moments
    pieces: list[Piece]
    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: sp.sparray
    rhs: np.ndarray
