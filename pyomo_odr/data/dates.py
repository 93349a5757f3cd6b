"""Tells a column of dates, times or row numbers from a quantity. A trend alone is never enough."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array

_FEWEST = 10  # rows; fewer could follow a calendar by chance
_DAY = 86400
_DAY_COUNTS = {  # each range covers the decades around today
    "Excel's serial numbers": (25_000, 62_000),
    "days since 1970": (10_000, 25_000),
    "ordinal days": (715_000, 750_000),
    "Julian days": (2_435_000, 2_475_000),
}
_UNIX_SECONDS = (1e8, 4.2e9)  # 1973 to 2103
_UNIX_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_CLOCK_STEPS = np.array([1, 60, 300, 600, 900, 1800, 3600, _DAY, 7 * _DAY])

_DATE_TEXT = re.compile(
    r".*\b(\d{4}[-/.]\d\d?|\d\d?[-/.]\d{4}|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d)(?!\d).*"
    r"|(.*[^a-z])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d.*"
    r"|\d{4}\W?[qmw]\d\d?|q[1-4]\W?\d{4}|(19|20)\d\d(\d\d){0,2}",
    re.IGNORECASE,
)
_DATE_NUMBER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-5]\d){0,3})?")
_DATE_NAME = re.compile(r"date|yyyymm(dd)?|year", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"((unix|trade|trading|start|end|open|close)[ _]?)?(dates?|datum|fecha|(date[ _]?)?time([ _]?stamp)?|ts"
    r"|[a-z]+_(at|ts|date)|[a-z]+[ _]timestamp|zeit(stempel)?"
    r"|epoch|unix|period|year|jahr|quarter|month|monat|week|(week)?day|hour)([ _]?(utc|[mun]?s))?",
    re.IGNORECASE,
)
_STAMP_NAME = re.compile(r"date|datum|fecha|date[ _]?time|time[ _]?stamp", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"(\w+[ _])?(id|no\.?|nr\.?|number)|#|row|obs(ervation)?", re.IGNORECASE)
_INDEX_NAME = re.compile(r"index|level_\d+|Unnamed: \d+(\.\d+)?")  # what pandas calls a former index


@dataclass(frozen=True)
class Finding:
    kind: str
    certain: bool = True


def is_date(label: Any) -> bool:
    """Whether a label or a cell is a date or a time, in any common spelling."""
    if hasattr(label, "strftime"):
        return True
    text = str(label).strip()
    return bool(_DATE_TEXT.fullmatch(text)) and not re.fullmatch(r"\d\d?\.\d{4}|\d{4}\.\d\d?", text)


def is_time_name(name: Any) -> bool:
    return isinstance(name, str) and bool(_TIME_NAME.fullmatch(name.strip()))


def find_counter(name: Any, values: Array) -> Finding | None:
    """What a column counts, if it counts time or rows. Without a name, only dates are looked for."""
    values = values[np.isfinite(values)]
    if len(values) < 3:
        return None
    named = is_time_name(name) or (isinstance(name, str) and bool(_DATE_NAME.fullmatch(name.strip())))
    if not named and values.min() < 1900 and not (isinstance(name, str) and values[1] % 1 == 0):
        return None
    steps = np.diff(values)
    ordered = bool((steps > 0).all() or (steps < 0).all())
    in_turn = bool((steps >= 0).all() or (steps <= 0).all())
    whole = bool((values == values.round()).all())
    if isinstance(name, str):
        if ordered and _DATE_NAME.fullmatch(name.strip()):
            return Finding("dates")
        if whole and _counts_rows(name, values):
            return Finding("row numbers")
    distinct = np.unique(values)
    if len(distinct) == 1:
        return None
    if (
        whole
        and (ordered or named or len(distinct) >= _FEWEST)
        and all(_DATE_NUMBER.fullmatch(f"{value:.0f}") for value in distinct)
        and (ordered or named or distinct[-1] - distinct[0] > 31)
    ):
        return Finding("dates")
    for unit, scale in _UNIX_UNITS.items():
        if _UNIX_SECONDS[0] * scale <= distinct[0] and distinct[-1] <= _UNIX_SECONDS[1] * scale:
            if named or _follows_clock(distinct / scale):
                return Finding(f"dates, as Unix times in {unit}")
            if in_turn and _could_be_events(distinct / scale):
                return Finding(f"dates, as Unix times in {unit}", certain=False)
    for kind, (first, last) in _DAY_COUNTS.items():
        if first <= distinct[0] and distinct[-1] <= last:
            calendar = (in_turn or len(distinct) == len(values)) and _follows_calendar(distinct)
            if calendar or (named and (in_turn or "time" not in name.lower())):  # a time may be a duration
                return Finding(f"dates, as {kind}", certain=named)
    if named and whole and _STAMP_NAME.fullmatch(name.strip()):
        return Finding("dates", certain=False)
    if len(values) < _FEWEST:
        return None
    if named and whole and max(np.isin(sign * steps, (0, 1)).mean() for sign in (1, -1)) >= 0.74:
        return Finding("dates or periods")  # 2019, 2019, 2020 or 11, 12, 1; a quarter wraps once in four
    in_years = ordered and distinct[0] >= 1900 and distinct[-1] <= 2100
    if in_years and any(np.allclose(np.abs(steps), step, rtol=0.02) for step in (1, 1 / 4, 1 / 12)):
        return Finding("dates, as years", certain=named)
    return None


def _counts_rows(name: str, values: Array) -> bool:
    """Whether whole numbers count up, from 0 or 1 or under a name such as id, or are a former index."""
    if _INDEX_NAME.fullmatch(name):
        return len(np.unique(values)) == len(values)
    counts = values[0] in (0, 1) or bool(_COUNTER_NAME.fullmatch(name.strip()))
    return len(values) >= _FEWEST and counts and bool((np.diff(values) == 1).all())


def _follows_clock(seconds: Array) -> bool:
    """Whether ascending times lie whole hours apart, or mostly one tick of a clock."""
    steps = np.diff(seconds).round(3)
    if len(steps) >= 4 and not (steps % 3600).any() and (steps % 1e5).any():  # round sums of money are not
        return True
    return len(steps) >= _FEWEST - 1 and (steps[:, None] == _CLOCK_STEPS).mean(axis=0).max() > 0.7


def _could_be_events(seconds: Array) -> bool:
    """Whether ascending times since 2004 are monthly, or too close or uneven for a growing quantity."""
    steps = np.diff(seconds)
    if len(seconds) < _FEWEST or seconds[0] < 1.1e9 or seconds[-1] > 2e9:
        return False
    regular = (np.abs(steps[:, None] / _CLOCK_STEPS - 1) < 0.02).mean(axis=0).max() > 0.7
    monthly = (np.abs(steps / _DAY - 30.44) < 4).all() and abs(steps.mean() / _DAY - 30.44) < 0.3
    uneven = steps.std() > 0.7 * steps.mean() and np.median(steps) < 10 * _DAY
    return bool(regular or monthly or uneven or np.median(steps) < 60)


def _follows_calendar(days: Array) -> bool:
    """Whether ascending serial numbers step by hours, (working) days, weeks, months, quarters or years."""
    steps = np.diff(days)
    if len(days) < _FEWEST:
        return False
    for step in (1 / 96, 1 / 48, 1 / 24, 1, 7):
        if np.isclose(steps, step, rtol=1e-3).mean() > 0.7:
            return True
    # Months differ in length, so that equal steps of 30 are a trend. Month ends may move off a weekend.
    months = np.round(np.median(steps) / 30.44)
    drift = days - 30.44 * months * np.arange(len(days))
    return bool(months in (1, 3, 6, 12) and np.ptp(drift) < 7 and np.ptp(steps) > 0 and not (steps % 1).any())
