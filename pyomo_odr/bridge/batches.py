"""Read many small terms at once, into a batch. What is irregular is left to the ordinary reader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.monomials import Monomials, affine
from pyomo_odr.bridge.pieces import bi_affine, has_second_stage, plain_pieces
from pyomo_odr.bridge.symbols import COMBINATIONS, Symbols
from pyomo_odr.bridge.terms import TermReader
from pyomo_odr.bridge.walker import Polynomial, Walker
from pyomo_odr.components.term import TermData
from pyomo_odr.core.affine import Indices, Mask
from pyomo_odr.core.batch import Batch, batch_of, has_closed_form
from pyomo_odr.core.certify.reach import WELL_CONDITIONED
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.term import AmbiguitySet
from pyomo_odr.errors import InputError

FEWEST = 8  # terms that are worth a batch
_MOST_DIRECTIONS = 150  # of one term; beyond that, a dense cone is slower than the interior-point method
_LEAST_SLACK = 1e-3  # in standard deviations, between the mean and the support's edge
_MOST_OTHER_WORK = 1e8

Members = dict[TermData, tuple[Any, int]]  # each term's `Moments`, and where its entries start in the batch


def read_batch(reader: TermReader, terms: Sequence[TermData]) -> tuple[Batch | None, Members]:
    """The batch of those terms that suit one, and those terms. Faults are left for the ordinary reader."""
    terms = [term for term in terms if not has_second_stage(term) and term.component("reformulation") is None]
    if len(terms) < FEWEST:
        return None, {}
    for pieces_of in _listed_pieces, plain_pieces:  # the second also opens maxima, and is slower
        try:
            return _read(reader, [(term, pieces_of(term) or []) for term in terms])
        except InputError:
            continue
    return None, {}


def suits_batch(problem: Problem) -> bool:
    """Whether the rest of the problem can share one cone program with its batch."""
    complete = all(term.loss.complete and term.form is None for term in problem.terms)
    if not complete:
        return False
    return sum(term.ambiguity.work(term) for term in problem.terms) <= _MOST_OTHER_WORK


def _listed_pieces(term: TermData) -> list[Any]:
    return [piece.arg(0) for piece in term._listed._data.values()]


class _CombiningWalker(Walker):
    """Keeps a named sum of entries of xi as one symbol, so that a variable times it is one product."""

    def __init__(self, symbols: Symbols) -> None:
        super().__init__(symbols)
        self.combinations: list[Polynomial] = []
        self._codes: dict[int, int] = {}

    def _visit_named(self, node: Any, scale: float, partner: int) -> None:
        if id(node) in self._named and id(node) not in self._codes:
            polynomial = self._named[id(node)]
            is_sum = len(polynomial) > 2 and all(low < 0 == high for low, high in polynomial)
            self._codes[id(node)] = COMBINATIONS - len(self.combinations) if is_sum else 0
            self.combinations += [polynomial] * is_sum
        if code := self._codes.get(id(node)):
            self._emit(partner, code, scale)
        else:
            super()._visit_named(node, scale, partner)

    def directions(self) -> sp.csr_array:
        """A row for each entry of every set, then one for each sum."""
        size = self.symbols.entries
        sums = [self._expanded(polynomial, size) for polynomial in self.combinations]
        return sp.vstack([sp.eye_array(size, format="csr"), *sums], format="csr")

    def _expanded(self, polynomial: Polynomial, size: int) -> sp.csr_array:
        codes = np.array([low for low, _ in polynomial])
        if (codes <= COMBINATIONS).any():
            raise InputError("a sum holds another")
        return sp.csr_array((list(polynomial.values()), -1 - codes, [0, len(codes)]), (1, size))


def _read(reader: TermReader, listed: list[tuple[TermData, list[Any]]]) -> tuple[Batch | None, Members]:
    symbols, walker = reader.symbols, _CombiningWalker(reader.symbols)
    listed = [(term, own) for term, own in listed if len(own) in (1, 2)]
    terms, two = [term for term, _ in listed], np.array([len(own) == 2 for _, own in listed])
    tails = np.array([term._tail() or 1.0 for term in terms])
    pieces = [piece for _, own in listed for piece in (0.0, *own)[-2:]]
    if len(terms) < FEWEST:
        return None, {}
    found = bi_affine(walker.expand(pieces, str))
    found = replace(found, value=found.value * np.array([term._sign for term in terms])[found.row // 2])
    if not symbols.sets:
        return None, {}
    directions = walker.directions()
    random, steady = found[found.low < 0], found[found.low == 0]
    direction = np.where(
        random.low > COMBINATIONS, -1 - random.low, symbols.entries + COMBINATIONS - random.low
    )
    sets = [reader.ambiguity_of(declared) for declared in symbols.sets]
    kept, set_of = _regular(random, direction, directions, sets, tails, two)
    if kept.sum() < FEWEST:
        return None, {}

    chosen = [term for term, keep in zip(terms, kept, strict=True) if keep]
    used, set_of = np.unique(set_of[kept], return_inverse=True)
    reader.set_of.update(zip(chosen, (symbols.sets[at] for at in used[set_of]), strict=True))
    starts = np.cumsum([0, *(each.size for each in sets)])
    entries = np.concatenate([np.arange(starts[at], starts[at + 1]) for at in used])
    piece = np.cumsum(np.repeat(kept, 2)) - 1
    own = kept[random.row // 2]
    random, direction, steady = random[own], direction[own], steady[kept[steady.row // 2]]
    keys, row = np.unique(piece[random.row] * directions.shape[0] + direction, return_inverse=True)
    moments = [each for at in used if (each := sets[at].moments) is not None]
    batch = batch_of(
        moments,
        set_of,
        np.array([symbols.terms[term] for term in chosen]),
        tails[kept],
        two[kept],
        affine(piece[steady.row], steady.high, steady.value, (2 * len(chosen), symbols.width)),
        keys // directions.shape[0],
        affine(row, random.high, random.value, (len(keys), symbols.width)),
        directions[:, entries][keys % directions.shape[0]],
    )
    places = list(zip(moments, np.cumsum([0, *(each.size for each in moments)]).tolist(), strict=False))
    return batch, {term: places[at] for term, at in zip(chosen, set_of.tolist(), strict=True)}


def _regular(
    random: Monomials,
    direction: Indices,
    directions: sp.csr_array,
    sets: list[AmbiguitySet],
    tails: Array,
    two: Mask,
) -> tuple[Mask, Indices]:
    """Which terms use one set alone, have a closed form on it, and are small; and the set of each."""
    owner, count = random.row // 2, len(tails)
    set_of_entry = np.repeat(np.arange(len(sets)), [each.size for each in sets])[directions.indices]
    ends = [
        extreme.reduceat(set_of_entry, directions.indptr[:-1])[direction]
        for extreme in (np.minimum, np.maximum)
    ]
    first, last = np.full(count, len(sets) - 1), np.zeros(count, np.intp)
    np.minimum.at(first, owner, ends[0])
    np.maximum.at(last, owner, ends[1])
    suitable = np.array([[_suits(each, pieces) for pieces in (1, 2)] for each in sets])
    kept = (last <= first) & suitable[last, two.astype(int)]
    ranges = two & (tails < 1)
    if ranges.any():  # their slopes must be opposite, and their set have no support
        plain = np.array([each.moments is not None and not len(each.moments.support) for each in sets])
        kept &= ~ranges | plain[last]
        kept[replace(random, row=owner)[ranges[owner]].merged().row] = False
    if np.bincount(owner).max(initial=0) > _MOST_DIRECTIONS:
        moving = np.unique((owner * directions.shape[0] + direction)[random.high > 0]) // directions.shape[0]
        kept &= np.bincount(moving, minlength=count) <= _MOST_DIRECTIONS
    return kept, last


def _suits(ambiguity: AmbiguitySet, pieces: int) -> bool:
    moments = ambiguity.moments
    if moments is None or moments.certain or ambiguity.conditioning < WELL_CONDITIONED:
        return False
    return has_closed_form(moments, pieces, False) and moments.support.slack.min(initial=1) >= _LEAST_SLACK


@dataclass(frozen=True, eq=False)
class LazyDirection:
    """A batched term's `directions`, Σw over its length. All at once would take N × m numbers."""

    moments: Any
    slopes: sp.csr_array  # of every term, over the entries of all sets
    term: int
    first_entry: int

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        covariance = self.moments.covariance
        slope = self.slopes[[self.term]].toarray()[0, self.first_entry :][: covariance.size]
        whitened = covariance.project(slope)
        length = np.linalg.norm(whitened)
        return np.asarray(covariance.colour(whitened[:, None] / (length or 1.0)))[:, : int(length > 0)]

    def __deepcopy__(self, memo: dict[int, Any]) -> LazyDirection:
        return self

    def __reduce__(self) -> Any:
        return np.array, (np.asarray(self),)
