"""Numbers and results as the text of Markdown tables."""

import math
from collections.abc import Iterable, Sequence

from benchmarks.records import SKIPPED, TIME_LIMIT, Record, Result


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], remark: str = "") -> str:
    """A section without its empty columns; nothing at all if there are no rows."""
    cells = [[str(cell).replace("|", "\\|").replace("\n", " ") for cell in row] for row in rows]
    if not cells:
        return ""
    kept = [column for column in range(len(header)) if any(row[column] for row in cells)]
    lines = [header, ["---"] * len(header), *cells]
    body = "\n".join("| " + " | ".join(line[column] for column in kept) + " |" for line in lines)
    return "\n\n".join(filter(None, [f"## {title}", remark, body]))


def figure(number: float | None) -> str:
    """Three significant digits, with no exponent."""
    if number is None:
        return ""
    return f"{number:,.{max(0, 2 - math.floor(math.log10(number))) if number > 0 else 0}f}"


def digits(number: float | None) -> str:
    return "" if number is None else f"{number:.7g}"


def small(number: float | None) -> str:
    return "" if number is None else f"{number:.1e}" if number else "0"


def megabytes(result: Result) -> str:
    return "" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:,.0f}"


def paper_seconds(seconds: float | None) -> str:
    return "" if seconds is None else "> 7,200" if math.isinf(seconds) else f"{seconds:,.2f}"


def seconds(record: Record | None) -> str:
    """The time of a run that finished, and otherwise how it ended."""
    if record is None:
        return ""
    if record.result.finished:
        return figure(record.result.seconds)
    return f"> {record.job.limit:g}" if record.result.status == TIME_LIMIT else record.result.status


def ending(result: Result) -> str:
    explained = result.note and not result.finished and result.status != TIME_LIMIT
    note = result.note if result.status == SKIPPED else result.note[:80]
    return f"{result.status}: {note}" if explained else result.status


def ratio(top: Record | None, bottom: Record | None) -> float | None:
    """Of their times. Where `top` met its time limit, this is a lower bound on the ratio."""
    if top is None or bottom is None or not (bottom.result.finished and bottom.result.seconds):
        return None
    if top.result.status == TIME_LIMIT:
        return top.job.limit / bottom.result.seconds
    return top.result.seconds / bottom.result.seconds if top.result.finished and top.result.seconds else None


def times(top: Record | None, bottom: Record | None) -> str:
    factor = ratio(top, bottom)
    if top is None or factor is None:
        return ""
    return f"{'' if top.result.finished else '> '}{figure(factor)} ×"
