"""Rows of polynomials of degree at most 2, as flat arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.symbols import Symbols
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.errors import InputError

CANCELLED = 1e-14  # a sum this small beside its terms is rounding error


@dataclass(frozen=True, eq=False)
class Monomials:
    """Entry e adds value[e]·low[e]·high[e] to row[e], for the codes low ≤ high of `symbols`.

    The same monomial may occur many times in a row.
    """

    row: Indices
    low: Indices
    high: Indices
    value: Array
    height: int
    symbols: Symbols
    title: Callable[[int], str]  # how messages name a row

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, chosen: Mask | Indices | slice) -> Monomials:
        row, low, high = (part[chosen] for part in (self.row, self.low, self.high))
        return replace(self, row=row, low=low, high=high, value=self.value[chosen])

    def joined(self, other: Monomials) -> Monomials:
        parts = ("row", "low", "high", "value")
        return replace(self, **{name: np.r_[getattr(self, name), getattr(other, name)] for name in parts})

    def merged(self) -> Monomials:
        """Each monomial once, sorted by row, and none that cancels."""
        if not len(self):
            return self
        ordered = self[np.lexsort((self.high, self.low, self.row))]
        changes = (np.diff(ordered.row) != 0) | (np.diff(ordered.low) != 0) | (np.diff(ordered.high) != 0)
        starts = np.flatnonzero(np.r_[True, changes])
        total = np.add.reduceat(ordered.value, starts)
        kept = abs(total) > CANCELLED * np.add.reduceat(abs(ordered.value), starts)
        return replace(ordered[starts[kept]], value=total[kept])

    def without(self, forbidden: Mask, complaint: str) -> Monomials:
        """The other entries. Unless the forbidden ones cancel, refuse the first: it is {} in `complaint`."""
        if not forbidden.any():
            return self
        left = self[forbidden].merged()
        if len(left):
            left.refuse(0, complaint)
        return self[~forbidden]

    def refuse(self, entry: int, complaint: str) -> NoReturn:
        codes = (int(self.low[entry]), int(self.high[entry]))
        monomial = "*".join(self.symbols.name(code) for code in codes if code)
        shown = f"'{monomial}'" if monomial else "its constant"
        raise InputError(f"{self.title(int(self.row[entry]))} {complaint.format(shown)}")

    def has_term(self) -> Mask:
        """Which entries hold the value of a term."""
        codes = np.fromiter(self.symbols.terms.values(), np.intp) + 1
        return np.isin(self.low, codes, kind="table") | np.isin(self.high, codes, kind="table")

    def affine(self) -> Affine:
        """The rows as a map of the columns so far. Every `low` must be 0."""
        return affine(self.row, self.high, self.value, (self.height, self.symbols.width))


def affine(row: Indices, code: Indices, value: Array, shape: tuple[int, int]) -> Affine:
    """The map whose entries multiply the given codes, 0 standing for the constant."""
    linear = code > 0
    matrix = sp.csr_array((value[linear], (row[linear], code[linear] - 1)), shape=shape)
    matrix.eliminate_zeros()
    return Affine(matrix, np.bincount(row[~linear], value[~linear], shape[0]).astype(float))
