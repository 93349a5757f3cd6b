"""Numbers as people and spreadsheets write them: 1.5%, $1,010.00, (0,25), n/a."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[£¥€₹₩₽₺₪₫฿₴₦₱]|kr\.?|zł|Kč|Fr\.|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR"
    r"|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR)"
)
_NUMBER = re.compile(
    rf"(?P<before>[-+( ]*(?P<lead>{_CURRENCY}|%)?[-+( ]*)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
    rf"(?P<after>[) ]*(?P<trail>{_CURRENCY}|%)?[-) ]*)"
)
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}
_PLACEHOLDER = re.compile(
    rf"(?:{_CURRENCY} *)?-*(?: *{_CURRENCY})?|[.?:*]+|#?n[./]? ?[adv]\.?|nan|<na>|\\n|null|none|missing"
    r"|k\. ?a\.|#[a-z/0]+[!?]|#n/a .*",
    re.IGNORECASE,
)
# The digits that each decimal mark allows, with thousands in groups of three, or of two as in India.
_DIGITS = {
    mark: re.compile(
        rf"(?:0?|[1-9][0-9]*|[1-9][0-9]{{0,2}}([{other}' ])(?:[0-9]{{2,3}}\1)*[0-9]{{3}})(?:[{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_TYPOGRAPHY = str.maketrans("−–—‐‑‒’ʼ", "------''", "\u200b\u200e\u200f\ufeff")


@dataclass(frozen=True)
class Written:
    """A number whose decimal mark may still be open: 1,234 has two readings."""

    digits: str
    readings: dict[str, float]  # by decimal mark
    unit: str  # "%", a currency, or ""


def tidy(text: str) -> str:
    """Without padding or quotes, and with plain spaces and minus signs."""
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip().strip("=\"' ")


def is_placeholder(text: str) -> bool:
    """Whether tidy text stands for a missing value."""
    return bool(_PLACEHOLDER.fullmatch(text))


def parse(text: str) -> Written | None:
    """Tidy text as a number, or None."""
    match = _NUMBER.fullmatch(text)
    if match is None or (match["lead"] and match["trail"]):
        return None
    sign = _SIGNS.get(re.sub(r"[^-+()]", "", match["before"] + match["after"]))
    if sign is None:
        return None
    digits, unit = match["digits"], match["lead"] or match["trail"] or ""
    exponent = int(match["exponent"] or 0) - 2 * (unit == "%")
    readings = {
        mark: sign * float(f"{re.sub(f'[^0-9{mark}]', '', digits).replace(mark, '.')}e{exponent}")
        for mark, allowed in _DIGITS.items()
        if allowed.fullmatch(digits)
    }
    return Written(digits, readings, unit) if readings else None
