"""A table's cells as floats. Text is read where it can mean only one number."""

from __future__ import annotations

import re
from collections import Counter
from typing import NoReturn

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.data.dates import is_date
from pyomo_odr.data.reader import Reader
from pyomo_odr.data.tables import Table
from pyomo_odr.data.written import Written, is_placeholder, parse, tidy

_POINT_CURRENCIES = ("$", "US$", "£", "¥", "₹")  # those that are always written with a decimal point
_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d( ?[^\d\s.,/:-]\D{0,7})")

Texts = dict[int, Written]  # a column's numbers that are held as text, by row


def read_cells(table: Table, reader: Reader) -> Array:
    """A row for each observation, with NaN for an empty cell or a placeholder."""
    values = np.empty((len(table.rows), len(table.columns)), order="F")
    texts: dict[int, Texts] = {}
    for at in range(len(table.columns)):
        values[:, at], found = _read_column(table, at, reader)
        if found:
            _require_one_unit(table, at, found, values[:, at])
            texts[at] = found
    marks = {at: _decimal_mark(table, at, found) for at, found in texts.items()}
    shown = set(marks.values()) - {None}
    for at, found in texts.items():
        mark = marks[at] or (next(iter(shown)) if len(shown) == 1 else _default_mark(table, at, found))
        values[list(found), at] = [number.readings[mark or "."] for number in found.values()]
    if table.names is not None:
        top = np.clip(np.nan_to_num(values[:20]), -1e9, 1e9)
        thousandths = top.round(3) == top
        for at in set(np.flatnonzero(thousandths.all(axis=0)).tolist()) - set(texts):
            _check_points_as_thousands(table, at, values[:, at], has_commas=shown == {","})
    return values


def _read_column(table: Table, at: int, reader: Reader) -> tuple[Array, Texts]:
    column = table.columns[at]
    if column.dtype.kind in "biuf":
        return column, {}
    if column.dtype.kind in "mM":
        _refuse_dates(table, at)
    values, texts, unread = np.full(len(column), np.nan), {}, {}
    for row, cell in enumerate(column.tolist()):
        if isinstance(cell, str | bytes):
            text = tidy(cell if isinstance(cell, str) else cell.decode(errors="replace"))
            if number := parse(text):
                texts[row] = number
            elif not is_placeholder(text):
                unread[row] = text
        elif hasattr(cell, "strftime"):
            _refuse_dates(table, at)
        elif isinstance(cell, float | bool | np.bool_):
            values[row] = cell
        else:
            values[row] = reader.number(cell, (table.rows[row], table.name(at)), np.nan)
    if unread:
        _refuse_text(table, at, unread, readable=len(texts) + int(np.isfinite(values).sum()))
    return values, texts


def _refuse_dates(table: Table, at: int) -> NoReturn:
    table.refuse(f"column {table.name(at)!r} holds dates. {how_to_remove(table, at)}")


def how_to_remove(table: Table, at: int) -> str:
    if table.names is None:
        return "Drop the column."
    return f"Drop the column, or make it the index with table.set_index({table.name(at)!r})."


def _refuse_text(table: Table, at: int, unread: dict[int, str], readable: int) -> NoReturn:
    (row, text), name = next(iter(unread.items())), table.name(at)
    fault = f"column {name!r} holds the text {text!r} in row {table.row(row)}"
    if len(unread) <= readable:
        others = f", as are {len(unread) - 1} more of its cells" if len(unread) > 1 else ""
        table.refuse(
            f"{fault}, which is no number{others}. Correct the cell, or remove the row if it is a note."
        )
    units = {match[1] if (match := _WITH_UNIT.fullmatch(each)) else None for each in unread.values()}
    if len(units) == 1 and None not in units and table.names is not None:
        table.refuse(
            f"{fault}. Remove the unit, and rescale if it stands for a factor, with table[{name!r}] = "
            f"table[{name!r}].str.replace({units.pop()!r}, '')."
        )
    if is_date(text):
        _refuse_dates(table, at)
    repeats = Counter(unread.values())
    long = table.names is not None and len(repeats) > 1 and min(repeats.values()) > 1
    pivot = f" If it names each row's entry, use table.pivot(columns={name!r})." * long
    table.refuse(f"{fault}, and is not a column of numbers. {how_to_remove(table, at)}{pivot}")


def _require_one_unit(table: Table, at: int, texts: Texts, plain: Array) -> None:
    """Among per cents, 1.5 could be 1.5 % or 150 %. A currency sign may be left out, and 0 needs no unit."""
    units = {row: number.unit for row, number in texts.items() if any(number.readings.values())}
    if "%" in units.values():
        units.update(dict.fromkeys(np.flatnonzero(np.abs(plain) > 0).tolist(), ""))
    else:
        units = {row: unit for row, unit in units.items() if unit}
    if len(counts := Counter(units.values())) > 1:
        rows = [next(row for row in units if units[row] == unit) for unit, _ in counts.most_common(2)]
        _refuse_mixture(table, at, rows, "units", "Write the whole column in one unit.")


def _decimal_mark(table: Table, at: int, texts: Texts) -> str | None:
    """The one that the column's own cells show, if they do."""
    shown = {next(iter(number.readings)): row for row, number in texts.items() if len(number.readings) == 1}
    if len(shown) == 2:
        _refuse_mixture(table, at, list(shown.values()), "decimal marks", "Write the whole column with one.")
    if shown:
        return next(iter(shown))
    if any(number.unit in _POINT_CURRENCIES for number in texts.values()):
        return "."
    # A format that keeps the last zero of 1,010 as a decimal would write 987 as 987,000.
    digits = [number.digits for number in texts.values()]
    if any(each.isdigit() and int(each) for each in digits):
        marks = {each[-4] for each in digits if re.search(r"[.,]\d\d0$", each)}
        if len(marks) == 1:
            return "." if marks == {","} else ","
    return None


def _default_mark(table: Table, at: int, texts: Texts) -> str:
    """A point is a decimal point, as it is to pandas, unless a currency casts doubt on that."""
    for row, number in texts.items():
        currency = number.unit.strip("%")
        if number.readings["."] != number.readings[","] and ("," in number.digits or currency):
            mark, column = "," if "," in number.digits else ".", f"table[{table.name(at)!r}]"
            decimal = ".str.replace(',', '.')" * (mark == ",") + f".str.replace({currency!r}, '')" * bool(
                currency
            )
            table.refuse(
                f"column {table.name(at)!r} holds {str(table.columns[at][row])!r} in row {table.row(row)}, "
                f"which could be {number.readings['.']:g} or {number.readings[',']:g}. If {mark!r} separates "
                f"thousands, set {column} = {column}.str.replace({mark!r}, ''). If it is the decimal mark, "
                f"set {column} = {column}{decimal}."
            )
    return "."


def _refuse_mixture(table: Table, at: int, rows: list[int], kind: str, remedy: str) -> NoReturn:
    cells = " and ".join(f"{str(table.columns[at][row])!r} in row {table.row(row)}" for row in rows)
    table.refuse(f"column {table.name(at)!r} mixes {kind}: it holds {cells}. {remedy}")


def _check_points_as_thousands(table: Table, at: int, values: Array, has_commas: bool) -> None:
    """By default pandas takes 1.234 for a little over one, even in a file where it follows 987."""
    known = np.abs(values[np.isfinite(values)])
    pointed, whole = known[known % 1 > 0], known[known % 1 == 0]
    if not len(pointed) or pointed.min() < 1 or pointed.max() > 1000 or (pointed != pointed.round(3)).any():
        return
    doubt = f"{pointed[0]:.3f} in column {table.name(at)!r} may stand for {1000 * pointed[0]:.0f}"
    if has_commas:
        table.refuse(
            f"has decimal commas, so {doubt}. Read the file with decimal=',', and with thousands='.' if "
            "it does."
        )
    hundreds = len(whole) and whole.max() < 1000 and np.median(whole) > max(100, 20 * np.median(pointed))
    if hundreds and (pointed != pointed.round(2)).any():
        table.warn(
            f"mixes whole hundreds with small fractions, so {doubt}. If it does, read the file with "
            "thousands='.' and decimal=','."
        )
