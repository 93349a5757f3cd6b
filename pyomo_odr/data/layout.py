"""Recognises a file that was read with the wrong options, and says which options are right."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.data.dates import is_date, is_time_name
from pyomo_odr.data.labels import listed, parts_of
from pyomo_odr.data.summaries import summary_word
from pyomo_odr.data.tables import Table, is_blank
from pyomo_odr.data.written import is_placeholder, parse, tidy

_TOP = 20  # rows that are enough to show the layout
_SPREAD = re.compile(r"st|sd|var", re.IGNORECASE)  # tells a description from scenarios called min and max
_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "vertical bars", ",": "commas", r"\s+": "spaces"}


def check_layout(table: Table) -> None:
    if len(table.rows) == 0:
        return
    if table.names is not None:
        _require_split(table)
        _check_lone_decimal_comma(table)
        _require_observations(table)
    _require_header_on_top(table)
    _check_orientation(table)


def _check_orientation(table: Table) -> None:
    """A row must be an observation, and a column an entry."""
    names, top = table.names or [], list(table.rows[:_TOP])
    if len(names) > 2 and all(map(is_date, names)) and not re.search(r"\d", "".join(map(str, top))):
        if any(map(is_time_name, table.index_names)):
            table.refuse("has a column for each date. A row must be an observation: pass table.T.")
        if len(names) > max(24, len(table.rows)):  # fewer may well be the periods of a few named scenarios
            table.warn("has a column for each date. If the dates are the observations, pass table.T.")
    if len(table.columns) == 1 and isinstance(top[0], tuple) and is_date(top[0][0]):
        inner = [label[-1] for label in top]
        if 1 < len(set(inner)) < len(inner) and all(map(_is_word, inner)):
            table.warn(
                f"pools {listed(dict.fromkeys(inner))} in one column. To part them, pass table.unstack()."
            )


def _require_split(table: Table) -> None:
    """With the wrong delimiter a line stays whole, or breaks at its decimal commas into the index."""
    header = ",".join(map(str, [*table.index_names, *(table.names or ())]))
    if len(table.columns) > 1 and not re.search(r"[;\t|]", header):
        return
    lines = [_line(table, row) for row in range(min(len(table.rows), _TOP))]
    whole = not table.columns or (len(table.columns) == 1 and table.columns[0].dtype.kind not in "biuf")
    for delimiter, spoken in _DELIMITERS.items():
        pattern = re.compile(delimiter.replace("|", r"\|"))
        if delimiter in (",", r"\s+"):  # these occur within numbers and labels too
            texts = [str(cell).strip() for cell in (table.columns or [table.rows])[0][:_TOP]] if whole else []
            rows = [pattern.split(text) for text in texts if not parse(tidy(text))]
            rows = [cells for cells in rows if parse(tidy(cells[-1]))]
            found = bool(pattern.search(str((table.names or [header])[-1]).strip()))
            if delimiter != "," and not rows and not table.index_names:  # broken at decimal commas too
                rows = [cells for cells in map(pattern.split, lines) if len(cells) == len(header.split())]
                rows = [cells for cells in rows if all(parse(tidy(cell)) for cell in cells[1:])]
        else:
            rows, found = [pattern.split(line) for line in lines], whole or bool(pattern.search(header))
        rows = [cells for cells in rows if len(cells) > 1]
        if found and 2 * len(rows) > len(lines):
            options = ", ".join([f"sep={delimiter!r}", *_other_options(pattern.split(header.strip()), rows)])
            table.refuse(
                f"was not split into columns: its header reads {header[:60]!r}, and its cells are separated "
                f"by {spoken}. Read the file with pandas.read_csv(path, {options})."
            )


def _check_lone_decimal_comma(table: Table) -> None:
    """One column has no delimiter to show. pandas reads 12,34 as the value 34 in a row labelled 12."""
    if len(table.columns) != 1 or not table.has_unnamed_labels or table.columns[0].dtype.kind not in "iuf":
        return
    labels, digits = np.asarray(table.rows), table.columns[0][np.isfinite(table.columns[0])]
    if labels.dtype.kind != "i" or len(digits) < 10 or (digits % 1).any() or digits.min() < 0:
        return
    steps, fractions = np.diff(labels), digits / 10.0 ** len(str(int(digits.max())))
    in_turn = (steps >= 0).all() or (steps <= 0).all()
    shuffled = len(np.unique(labels)) == len(labels) and 0 <= labels.min() < len(labels)
    even = abs(fractions.mean() - 0.5) < 0.2 and fractions.std() > 0.24  # as decimals are, and few counts
    if not labels.any() or (even and not in_turn and not shuffled):
        table.warn(
            f"seems to be split at its decimal commas: its first row may be {_line(table, 0)!r}. If so, read "
            "the file with pandas.read_csv(path, sep=';', decimal=',')."
        )


def _require_observations(table: Table) -> None:
    """The moments of a table are a table too, and are easily passed in its place."""
    if not 1 < len(table.rows) <= max(_TOP, len(table.columns)):
        return
    labels = list(table.rows)
    if not all(isinstance(label, str) for label in labels):
        return
    remedy = "Pass the observations, or give the moments to MomentSet(mean=..., {}=...)."
    square = labels == table.names and all(column.dtype.kind == "f" for column in table.columns)
    if square and np.allclose(matrix := np.array(table.columns), matrix.T, atol=0):
        table.refuse(f"is a covariance or correlation matrix. {remedy.format('covariance')}")
    if all(map(summary_word, labels)) and any(_SPREAD.match(label) for label in labels):
        table.refuse(f"holds only statistics: {listed(labels)}. {remedy.format('variance')}")


def _line(table: Table, row: int) -> str:
    """Much as the file had it."""
    label = parts_of(table.rows[row]) if table.has_labels else ()
    cells = [*label, *(column[row] for column in table.columns)]
    return ",".join(str(cell).removesuffix(".0") for cell in cells if not is_blank(cell))


def _other_options(header: list[str], rows: list[list[str]]) -> list[str]:
    numbers = [parse(tidy(cell)) for cells in rows for cell in cells[1:]]
    marks = {next(iter(number.readings)) for number in numbers if number and len(number.readings) == 1}
    options = ["decimal=','"] if marks == {","} else []
    if marks == {","} and any(number and "." in number.digits for number in numbers):
        options.append("thousands='.'")
    if header[0] == "sep=":  # Excel's hint, above the true header
        options.append("skiprows=1")
    first = tidy(rows[-1][0])
    if not header[0] or is_time_name(header[0]) or not (parse(first) or is_placeholder(first)):
        options.append("index_col=0")
    return options


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not is_placeholder(text := tidy(cell)) and not parse(text)


def _require_header_on_top(table: Table) -> None:
    """A row of words above the numbers is the true header, under a title; or it holds units."""
    if not table.columns or any(
        column.dtype.kind in "fiu" and not np.isnan(column[:_TOP]).all() for column in table.columns
    ):
        return
    top = [[column[row] for column in table.columns] for row in range(min(len(table.rows), _TOP))]
    filled = [[cell for cell in cells if not is_blank(cell)] for cells in top]
    first = next((row for row, cells in enumerate(filled) if not all(map(_is_word, cells))), 0)
    words = [row for row in range(first) if 2 * len(filled[row]) > max(map(len, filled))]
    if not words:
        return
    names, row = table.names or [], words[0]
    fault = f"holds text in row {table.row(row)}, above its numbers: {listed(filled[row])}."
    if not names:
        table.refuse(
            f"{fault} If that is the header, pass pandas.DataFrame(rows[{first}:], columns=rows[{row}])."
        )
    if all(isinstance(name, int) for name in names):
        table.refuse(f"{fault} If that is the header, read the file with header={row}.")
    if all(str(name).startswith("Unnamed") for name in names[1:]):
        table.refuse(
            f"{fault} If that is the header, under a title, read the file with header={row + 1}, and with "
            "index_col=0 if dates come first."
        )
    table.refuse(f"{fault} If those are units or notes, leave them out with table.iloc[{first}:].")


def check_header(table: Table, values: Array) -> None:
    """A file without a header loses its first row, which becomes the names."""
    names = table.names or []
    if not names or len(values) < 3 or not all(isinstance(name, str) for name in names):
        return
    numbers = []
    for name in names:
        if not (number := parse(tidy(name))):
            return
        numbers.append(next(iter(number.readings.values())))
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    plausible = (np.abs(numbers - (low + high) / 2) <= 1.5 * (high - low)).all()
    # Hours, store numbers and maturities are numbers too, but they ascend and are short.
    listing = numbers == sorted(numbers) and max(map(len, names), default=0) <= 4
    if any(map(is_date, table.index_names)) or (plausible and not listing):
        table.warn(
            f"has the column names {listed(names)}, which look like an observation. If the file has no "
            "header, read it with header=None."
        )
