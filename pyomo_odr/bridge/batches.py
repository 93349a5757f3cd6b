"""Read many small terms at once, into a batch. What is irregular is left to the ordinary reader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData

from pyomo_odr.backends.program import Array
from pyomo_odr.bridge.monomials import Monomials, affine
from pyomo_odr.bridge.pieces import bi_affine, has_second_stage, opened_pieces
from pyomo_odr.bridge.stages import Stages
from pyomo_odr.bridge.symbols import COMBINATIONS, Symbols
from pyomo_odr.bridge.terms import TermReader
from pyomo_odr.bridge.walker import Polynomial, Walker
from pyomo_odr.components.chance import ChanceConstraintData
from pyomo_odr.components.term import TermData
from pyomo_odr.core.affine import Affine, Indices, Mask
from pyomo_odr.core.batch import Batch, Listed, batch_of
from pyomo_odr.core.certify.reach import WELL_CONDITIONED
from pyomo_odr.core.kinks import common_slopes
from pyomo_odr.core.problem import Problem
from pyomo_odr.core.term import AmbiguitySet
from pyomo_odr.errors import InputError

FEWEST = 8  # terms that are worth a batch
_MOST_PIECES = 32
_MOST_DIRECTIONS = 150  # of one term; beyond that, a dense cone is slower than the interior-point method
_LEAST_SLACK = 1e-3  # in standard deviations, between the mean and the support's edge
_MOST_OTHER_WORK = 1e8

Members = dict[TermData, tuple[Any, int]]  # each term's `Moments`, and where its entries start in the batch


def read_batch(reader: TermReader, terms: Sequence[TermData]) -> tuple[Batch | None, Members]:
    """The batch of those terms that suit one, and those terms. Faults are left for the ordinary reader."""
    terms = [term for term in terms if not has_second_stage(term) and term.component("reformulation") is None]
    if len(terms) < FEWEST:
        return None, {}
    # The second reader also opens maxima, and is slower.
    for pieces_of in _listed_pieces, partial(opened_pieces, most=_MOST_PIECES):
        try:
            return _read(reader, [(term, pieces_of(term) or []) for term in terms])
        except InputError:
            continue
    return None, {}


def suits_batch(problem: Problem) -> bool:
    """Whether the rest of the problem can share one cone program with its batch."""
    complete = all(term.loss.complete and term.form is None for term in problem.terms)
    assert problem.batch is not None
    if not complete or (problem.integer.any() and not problem.batch.is_exact):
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
    listed = [(term, own) for term, own in listed if 0 < len(own) <= _MOST_PIECES]
    if len(listed) < FEWEST:
        return None, {}
    terms, counts = [term for term, _ in listed], np.array([len(own) for _, own in listed])
    tails, owner = np.array([term._tail() or 1.0 for term in terms]), np.repeat(np.arange(len(terms)), counts)
    found = bi_affine(walker.expand([piece for _, own in listed for piece in own], str))
    found = replace(found, value=found.value * np.array([term._sign for term in terms])[owner[found.row]])
    if not symbols.sets:
        return None, {}
    directions = walker.directions()
    random, steady = found[found.low < 0], found[found.low == 0]
    direction = np.where(
        random.low > COMBINATIONS, -1 - random.low, symbols.entries + COMBINATIONS - random.low
    )
    sets = [reader.ambiguity_of(declared) for declared in symbols.sets]
    kept, set_of = _regular(owner, random, direction, directions, sets)
    doubtful = np.array([each.moments is not None and each.moments.gamma1 > 0 for each in sets])[set_of]
    bounded = np.array([each.moments is not None and len(each.moments.support) > 0 for each in sets])[set_of]
    has_form, weights, multiples = _forms(owner, random, direction, tails, doubtful, bounded)
    kept &= has_form
    if kept.sum() < FEWEST:
        return None, {}

    chosen = [term for term, keep in zip(terms, kept, strict=True) if keep]
    used, set_of = np.unique(set_of[kept], return_inverse=True)
    reader.set_of.update(zip(chosen, (symbols.sets[at] for at in used[set_of]), strict=True))
    starts = np.cumsum([0, *(each.size for each in sets)])
    entries = np.concatenate([np.arange(starts[at], starts[at + 1]) for at in used])
    pieces = kept[owner]
    piece, steady = np.cumsum(pieces) - 1, steady[pieces[steady.row]]
    if not kept.all():
        random, direction = random[pieces[random.row]], direction[pieces[random.row]]
    piece_of_row, slopes, directions = _slope_rows(owner, random, direction, directions[:, entries])
    moments = [each for at in used if (each := sets[at].moments) is not None]
    batch = batch_of(
        moments,
        set_of,
        np.array([symbols.term_column(term) for term in chosen]),
        np.array([not isinstance(term, ChanceConstraintData) for term in chosen]),
        tails[kept],
        Listed(
            (np.cumsum(kept) - 1)[owner[pieces]],
            affine(piece[steady.row], steady.high, steady.value, (int(pieces.sum()), symbols.width)),
            weights[pieces],
            multiples[pieces],
            piece[piece_of_row],
            slopes.widened(symbols.width),
            directions,
        ),
    )
    places = list(zip(moments, np.cumsum([0, *(each.size for each in moments)]).tolist(), strict=False))
    return batch, {term: places[at] for term, at in zip(chosen, set_of.tolist(), strict=True)}


def _slope_rows(
    term_of: Indices, random: Monomials, direction: Indices, directions: sp.csr_array
) -> tuple[Indices, Affine, sp.csr_array]:
    """The rows of `Listed`: one for each direction that the term's variables move, and one for all others."""
    height = directions.shape[0]
    places = term_of[random.row] * height + direction
    moves = np.isin(places, places[random.high > 0])
    keys, row = np.unique(random.row[moves] * height + direction[moves], return_inverse=True)
    still = ~moves
    sums = sp.csr_array((random.value[still], (random.row[still], direction[still])), (len(term_of), height))
    held = np.flatnonzero(np.diff(sums.indptr))
    slopes = affine(
        row, random.high[moves], random.value[moves], (len(keys) + len(held), random.symbols.width)
    )
    slopes.constant[len(keys) :] = 1.0
    rows = sp.vstack([directions[keys % height], sums[held] @ directions], format="csr")
    return np.append(keys // height, held), slopes, rows


def _regular(
    term_of: Indices,
    random: Monomials,
    direction: Indices,
    directions: sp.csr_array,
    sets: list[AmbiguitySet],
) -> tuple[Mask, Indices]:
    """Which terms use one suitable set alone, and are small; and the set of each."""
    owner, count = term_of[random.row], term_of[-1] + 1
    set_of_entry = np.repeat(np.arange(len(sets)), [each.size for each in sets])[directions.indices]
    first, last = np.full(count, len(sets) - 1), np.zeros(count, np.intp)
    for extreme, ends in ((np.minimum, first), (np.maximum, last)) if len(sets) > 1 else ():
        extreme.at(ends, owner, extreme.reduceat(set_of_entry, directions.indptr[:-1])[direction])
    kept = (last <= first) & np.array(list(map(_suits, sets)))[last]
    if np.bincount(owner).max(initial=0) > _MOST_DIRECTIONS:
        moving = np.unique((owner * directions.shape[0] + direction)[random.high > 0]) // directions.shape[0]
        kept &= np.bincount(moving, minlength=count) <= _MOST_DIRECTIONS
    return kept, last


def _suits(ambiguity: AmbiguitySet) -> bool:
    moments = ambiguity.moments
    if moments is None or moments.certain or ambiguity.conditioning < WELL_CONDITIONED:
        return False
    return moments.support.slack.min(initial=1) >= _LEAST_SLACK


def _forms(
    term_of: Indices, random: Monomials, direction: Indices, tails: Array, doubtful: Mask, bounded: Mask
) -> tuple[Mask, Array, Array]:
    """Which terms have a closed form or one slope; then the weights and multiples of `Listed`.

    `doubtful` marks the terms with γ₁ > 0, and `bounded` those with a support.
    """
    counts = np.bincount(term_of)
    relative = (tails == 1) & ~doubtful  # a slope that all pieces share then adds nothing
    closed = (counts == 1) | ((counts == 2) & relative)
    signs = np.where(np.diff(term_of, append=-1) == 0, -1.0, 1.0)
    if closed.all():
        return closed, signs, signs * np.nan
    own = ~closed[term_of[random.row]]
    keys, place = np.unique(
        random.high[own] * (direction.max(initial=0) + 1) + direction[own], return_inverse=True
    )
    slopes = sp.csr_array((random.value[own], (random.row[own], place)), (len(term_of), len(keys) + 1))
    alike, weights, multiples = common_slopes(slopes, term_of, relative)
    opposite = np.abs(np.bincount(term_of, multiples)) < 1e-14
    closed |= alike & opposite & (counts == 2) & ~doubtful & ~bounded
    plain = closed[term_of]
    return closed | alike, np.where(plain, signs, weights), np.where(plain, np.nan, multiples)


def batch_values(model: BlockData, terms: Sequence[TermData]) -> dict[TermData, float]:
    """The worst cases, at the variables' values, of those terms that one batch gives exactly."""
    symbols = Symbols(model)
    batch, members = read_batch(TermReader(Walker(symbols), Stages([])), terms)
    point = [0.0 if variable is None else variable.value for variable in symbols.variables]
    if batch is None or len(batch.entries.support) or None in point:
        return {}
    values = batch.upper_values(np.array(point, float)).tolist()
    return {term: term._sign * value for term, value in zip(members, values, strict=True)}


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
