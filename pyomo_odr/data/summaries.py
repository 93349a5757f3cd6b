"""Finds the rows and columns that summarise the others: totals, means and the like.

A label can point to a summary. Without one, the numbers must agree so closely that chance cannot explain it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_odr.backends.program import Array
from pyomo_odr.data.dates import is_date
from pyomo_odr.data.labels import parts_of
from pyomo_odr.data.tables import Table, is_blank

_COLUMNS = 12  # enough evidence, however wide the table is
_LONGEST_BLOCK = 8  # of summaries in a row; pandas' describe() gives eight
_FEWEST = 3  # rows that a summary can be told from
# The largest chance of a coincidence at which a row is left out, with or without a label, or only named.
_UNLABELLED, _LABELLED, _DOUBTFUL = 1e-7, 0.05, 2e-4
_SUM, _MEAN = "the sum of other rows", "the mean of other rows"
_TOTAL = re.compile(
    r"(?<![^\W\d_])((sub|grand)?tota(ls?|le|al)|sum(me|a)?|somme|gesamt)(?![^\W\d_])|合计|合計"
)
_STATISTIC = re.compile(
    r"all|overall|mean|average|avg|median|min(imum)?|max(imum)?|count|var(iance)?|(std?|standard)\W*(dev\w*)?"
    r"|sd|\d\d?%|ytd|mittelwert|durchschnitt|moyenne|media|promedio"
)

_NUMERALS = re.compile(r"\d[-+\d :/.TZ]*")  # most labels, which need no closer look
_ENDS = ((0, slice(1, None)), (-1, slice(None, -1)))

Rows = NDArray[np.intp]


def find_summary_rows(table: Table, values: Array) -> dict[int, str]:
    """What each holds, by position. A doubtful row gets a warning instead."""
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    varying = np.flatnonzero(np.fmax.reduce(values, initial=-np.inf) > np.fmin.reduce(values, initial=np.inf))
    numbers, found = values[:, varying[:_COLUMNS]], dict[int, str]()
    if len(rows) > _FEWEST and len(varying):
        with np.errstate(all="ignore"):
            found = _by_label(table, numbers, rows)
            for search in (_subtotals, _at_the_ends, _anywhere):
                rows = rows[~np.isin(rows, list(found))]
                rest = np.asfortranarray(numbers[rows])  # sums down a long column are then much faster
                if len(rows) <= _FEWEST or _is_trend(rest):
                    break
                found |= {int(rows[at]): kind for at, kind in search(rest)}
            else:
                kind, chance = _match(rest[-1], rest[:-1]) if not found and len(rows) > 10 else ("", 1.0)
                if kind == _SUM and chance < _DOUBTFUL:
                    _doubt(table, rows[-1], kind)
    if list(found.values()) == [_MEAN] and _is_ordinary(table, *found):
        _doubt(table, *found.popitem())  # it may be a gap that was filled, and it hardly moves the moments
    return found


def _doubt(table: Table, row: int, kind: str) -> None:
    table.warn(f"row {table.row(row)} holds {kind}. Remove it unless it is an observation.")


def described(table: Table, summaries: dict[int, str]) -> str:
    shown = [f"row {table.row(row)} holds {summaries[row]}" for row in sorted(summaries)[:4]]
    return "; ".join(shown) + f"; and {len(summaries) - 4} more" * (len(summaries) > 4)


def check_total_column(table: Table, values: Array) -> None:
    """A total leaves the other entries' moments right, so it stays; but a sum over ξ would count twice."""
    values = values[~np.isnan(values).any(axis=1)][:200]
    if table.names is None or len(values) < _FEWEST or np.count_nonzero(np.ptp(values, axis=0)) < 3:
        return
    totals, others = values.sum(axis=1, keepdims=True), values.shape[1] - 1
    kinds = {at: summary_word(name) for at, name in enumerate(table.names)}
    nearest = int(np.abs(2 * values - totals).max(axis=0).argmin())
    for at in dict.fromkeys([nearest, *(at for at, word in kinds.items() if word)]):
        # Another summary may stand beside this one.
        parts = np.delete(values, [at, *(other for other, word in kinds.items() if word)], axis=1)
        if not (others := parts.shape[1]):
            continue
        own, rounding = values[:, at], _unit(values).max() * (0.5 + others**0.5)
        for kind, expected in (("sum", parts.sum(axis=1)), ("mean", parts.mean(axis=1))):
            allowed = min(rounding + 1e-5 * np.abs(own).max(), 0.2 * np.median(parts.std(axis=0)))
            if (kinds[at] or kind == "sum") and own.std() > 0 and np.abs(own - expected).max() <= allowed:
                table.warn(
                    f"column {table.name(at)!r} holds the {kind} of the other columns, and becomes a random "
                    f"entry like them. Leave it out with table.drop(columns=[{table.name(at)!r}]), or name "
                    "it in over= to keep it."
                )


def _text(label: Any) -> str:
    return " ".join(str(part) for part in parts_of(label) if not is_blank(part)).strip().lower()


def summary_word(label: Any) -> str:
    """ "total" or "statistic" if the label names one, and otherwise empty."""
    if not isinstance(label, str | tuple):
        return ""
    text = _text(label)
    return "total" if _TOTAL.search(text) else "statistic" if _STATISTIC.fullmatch(text.rstrip(".:")) else ""


def _is_ordinary(table: Table, row: int) -> bool:
    label = table.rows[row]
    return not summary_word(label) and bool(re.search(r"\d", _text(label)))


def _by_label(table: Table, numbers: Array, rows: Rows) -> dict[int, str]:
    if isinstance(table.rows, range) or getattr(table.rows, "dtype", np.dtype("O")).kind in "iu":
        return {}
    if getattr(table.rows, "dtype", np.dtype("O")).kind in "fM":
        words, odd = {}, set(np.flatnonzero(table.rows.isna()).tolist())
    else:
        labels = {
            row: label for row, label in enumerate(list(table.rows)) if not _NUMERALS.fullmatch(str(label))
        }
        words = {row: word for row, label in labels.items() if (word := summary_word(label))}
        odd = {row for row, label in labels.items() if not re.search(r"\d", _text(label))}
    numbered = 2 * len(odd - words.keys()) < len(rows) - len(words)  # as dates and "week 7" are
    if not words and not odd:
        return {}
    suspect = np.isin(rows, [*words, *(odd if numbered else ())])
    body, found = rows[~suspect], {}
    if len(body) < _FEWEST:
        return {}
    dated = all(is_date(table.rows[row]) for row in body[:: max(1, len(body) // 5)])
    for row in rows[suspect].tolist():
        if (words.get(row) == "total" and numbered) or (row in words and dated):
            found[row] = "a summary, by its label"
        elif (match := _match(numbers[row], numbers[body]))[1] < _LABELLED:
            found[row] = match[0]
        elif dated and not is_blank(table.rows[row]):
            table.warn(
                f"row {table.row(row)} has no date, unlike the others. Remove it unless it is an observation."
            )
    return found


def _is_trend(numbers: Array) -> bool:
    """In a steady rise or fall, a row can equal the mean or the sum of others and still be an observation."""
    steps = np.diff(numbers, axis=0)
    if not ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).all():
        return False
    sizes = np.abs(steps)
    return not any((sizes[end] > 2.5 * sizes[inner].max(axis=0)).all() for end, inner in _ENDS)


def _subtotals(numbers: Array) -> list[tuple[int, str]]:
    """Rows that each add up those since the last."""
    found, start, chance = [], 0, 1.0
    while len(numbers) - start > _FEWEST:
        rest = np.nan_to_num(numbers[start:])
        distances = np.abs(2 * rest - rest.cumsum(axis=0)) / _spread(rest)
        at = start + _FEWEST + int(distances[_FEWEST:].max(axis=1).argmin())
        if distances[at - start].max() > 0.5:
            break
        kind, own = _match(numbers[at], numbers[start:at])
        if own > 1e-3:
            break
        found.append((at, kind))
        start, chance = at + 1, chance * own * len(rest)
    return found if len(found) > 1 and chance < _UNLABELLED else []


def _at_the_ends(numbers: Array) -> Iterator[tuple[int, str]]:
    """A block of summaries below or above the observations. One must be a sum or a mean."""
    count, spread = len(numbers), _spread(numbers)
    for order in (np.arange(count), np.arange(count)[::-1]):
        known = np.nan_to_num(numbers[order])
        sums, counts = known.cumsum(axis=0), (~np.isnan(numbers[order])).cumsum(axis=0)
        for end in range(max(_FEWEST, count - _LONGEST_BLOCK), count):
            block = numbers[order[end:]]
            expected = np.array([sums[end - 1], sums[end - 1] / counts[end - 1]])[:, None]
            if (np.abs(block - expected) > 0.5 * spread).any(axis=2).all():
                continue
            body, matches = numbers[order[:end]], []
            for row in block[::-1]:
                matches.append(_match(row, body))
                if not matches[-1][0]:
                    break
            kinds, chances = zip(*matches, strict=True)
            anchored = _SUM in kinds or _MEAN in kinds
            if all(kinds) and anchored and np.prod(chances) < _UNLABELLED:
                yield from zip(order[end:][::-1].tolist(), kinds, strict=True)
                return


def _anywhere(numbers: Array) -> Iterator[tuple[int, str]]:
    """The sum or the mean of all other rows, as in a table that was sorted afterwards."""
    known, spread = np.nan_to_num(numbers), _spread(numbers)
    for expected in (known.sum(axis=0) / 2, _mean(numbers)):
        distances = (np.abs(known - expected) / spread).max(axis=1)
        if distances[at := int(distances.argmin())] < 0.5:
            kind, chance = _match(numbers[at], np.delete(numbers, at, axis=0))
            if chance * len(numbers) < _UNLABELLED:
                yield at, kind
                return


def _match(row: Array, body: Array) -> tuple[str, float]:
    """The statistic of `body` that `row` equals but for rounding, and the chance of a coincidence."""
    used = ~np.isnan(row) & (np.count_nonzero(~np.isnan(body), axis=0) > 1)
    row, body = row[used], body[:, used]
    if not used.any():
        return "", 1.0
    count, mean, spread = np.count_nonzero(~np.isnan(body), axis=0), _mean(body), _spread(body)
    ascending = np.sort(body, axis=0)

    def quantile(share: float) -> Array:
        ends = [
            ascending[whole(share * (count - 1)).astype(int), range(len(row))]
            for whole in (np.floor, np.ceil)
        ]
        return ends[0] + (share * (count - 1)) % 1 * (ends[1] - ends[0])

    # Cells may show fewer digits than the summary was computed from, and so may the summary.
    error = _unit(body) / 2 + 2e-6 * (np.abs(mean) + spread)
    unit = np.minimum(_unit(row[None]), 100 * error + 1e-2 * spread) / 2
    deviation = np.nanstd(body, axis=0, ddof=1)
    statistics = [
        ("sum", mean * count, 2.5 * error * count**0.5),
        ("mean", mean, 2.5 * error / count**0.5),
        ("count", count, 0),
        *(("standard deviation", each, error) for each in (deviation, np.nanstd(body, axis=0))),
        ("variance", deviation**2, 2 * deviation * error),
        *((name, quantile(share), error) for name, share in _QUANTILES),
    ]
    # Scenarios laid out around a base case have a middle row that is their mean, and a sum near their values.
    outer, inner = quantile(0) + quantile(1), quantile(0.3) + quantile(0.7)
    mirrored = np.allclose(outer, inner, rtol=1e-9, atol=1e-9 * spread.min())
    distance = np.abs(row - mean) / spread
    if mirrored and (distance < 4).all():
        return "", 1.0
    for name, expected, allowed in statistics:
        if (np.abs(row - expected) <= allowed + unit).all():
            # An observation lands there with the density of a heavy tail, or as often as others did.
            density = (allowed + unit) / spread / np.maximum(distance, 1) ** 3
            near = np.abs(body - row) <= allowed + unit
            chances = np.clip(np.maximum(density, np.sqrt(near.mean(axis=0))), 0, 1)
            chance = 1.0 if near.all(axis=1).any() else float(np.prod(chances))
            return f"the {name} of other rows", chance
    return "", 1.0


_QUANTILES = (("minimum", 0), ("maximum", 1), ("median", 0.5), ("quartile", 0.25), ("quartile", 0.75))


def _mean(numbers: Array) -> Array:
    return np.nansum(numbers, axis=0) / np.count_nonzero(~np.isnan(numbers), axis=0)


def _spread(numbers: Array) -> Array:
    """Each column's standard deviation, or infinity where it has none to measure by."""
    deviations = np.sqrt(_mean((numbers - _mean(numbers)) ** 2))
    return np.where(deviations > 0, deviations, np.inf)


def _unit(numbers: Array) -> Array:
    """Each column's last decimal place, or 0 if it has more than eight."""
    units = 10.0 ** -np.arange(9)
    scaled = numbers[:50] / units[:, None, None]
    whole = ~(np.abs(scaled - scaled.round()) > 1e-6).any(axis=1) & (
        np.abs(np.nan_to_num(scaled)).max(axis=1) > 0.5
    )
    return (whole * units[:, None]).max(axis=0)
