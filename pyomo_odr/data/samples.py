"""From the table that a user has to its observations: checked, as floats, and in the set's order."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_odr.backends.program import Array
from pyomo_odr.data.cells import how_to_remove, read_cells
from pyomo_odr.data.dates import find_counter
from pyomo_odr.data.labels import Labels, plain_label, read_labels
from pyomo_odr.data.layout import check_header, check_layout
from pyomo_odr.data.reader import Reader
from pyomo_odr.data.summaries import check_total_column, described, find_summary_rows
from pyomo_odr.data.tables import Table, as_table, is_blank
from pyomo_odr.errors import InputError

_CODES = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, 999.9, 9999.0, 9999.9, 99999.0)
_ESTIMATE = 'missing="estimate" to use every value that there is'


def read_samples(
    title: str,
    data: Any,
    over: Any = None,
    missing: str = "raise",
    *,
    argument: str = "data",
    fewest: int = 1,
    can_estimate: bool = False,
) -> tuple[Labels, Array]:
    """The labels, and at least `fewest` observations with their columns in that order.

    `argument` is what messages call the table. `missing` is "raise" or "drop". A caller that `can_estimate`
    from incomplete rows also takes "estimate", and then gets NaN for each empty cell.
    """
    choices = ("raise", "drop", "estimate") if can_estimate else ("raise", "drop")
    if not isinstance(missing, str) or missing not in choices:
        raise InputError(f"{title}: missing is {missing!r}. Give {' or '.join(map(repr, choices))}.")
    table = as_table(f"{title}: {argument}", data)
    check_layout(table)
    table = _without_margins(table)
    if over is None:
        labels = read_labels(
            title, range(len(table.columns)) if table.names is None else table.names, argument
        )
    else:
        labels = read_labels(title, over)
    table, values = _read_in_order(table, Reader(title, argument, labels))
    summaries = find_summary_rows(table, values)
    if summaries:
        table.warn(f"has summary rows, which were left out: {described(table, summaries)}. Remove them.")
    # A line with neither a label nor a value is a separator, not an observation with gaps.
    blank = [row for row in np.flatnonzero(np.isnan(values).all(axis=1)) if is_blank(table.rows[row])]
    rows = np.delete(np.arange(len(values)), np.array([*summaries, *blank], dtype=int))
    values = values[rows]
    _check_columns(table, values, rows)
    if over is None:
        check_header(table, values)
        check_total_column(table, values)
    if np.isnan(values).any():
        values = _resolve_gaps(table, values, rows, missing, can_estimate)
    if len(values) < fewest:
        remedy = f", or pass {_ESTIMATE}" if can_estimate and len(rows) >= fewest else ""
        table.refuse(f"has too few complete rows: {len(values)}. Give at least {fewest}{remedy}.")
    return labels, values


def read_outcomes(title: str, data: Any, labels: Any, argument: str = "table") -> Array:
    """One row for each of the table's, and a column for each label. Other columns are ignored."""
    labels = labels if isinstance(labels, Labels) else read_labels(title, labels)
    table = as_table(f"{title}: {argument}", data)
    check_layout(table)
    if table.names is not None:
        wanted = [at for at, name in enumerate(table.names) if plain_label(name) in labels.positions]
        if len(wanted) >= len(labels):  # otherwise the refusal should show the other names
            table = table.with_columns(wanted)
    table, values = _read_in_order(table, Reader(title, argument, labels))
    if summaries := find_summary_rows(table, values):
        table.warn(f"has summary rows, which count as outcomes: {described(table, summaries)}. Remove them.")
    for row, at in np.argwhere(np.isnan(values)):
        table.refuse(f"{_empty_cell(table, row, at)}. Fill the cell, or remove the row.")
    return values


def _without_margins(table: Table) -> Table:
    """pandas makes an unnamed, empty column of a delimiter that ends every line."""
    if table.names is None:
        return table
    kept = [
        at
        for at, (name, column) in enumerate(zip(table.names, table.columns, strict=True))
        if not (str(name).startswith("Unnamed: ") and len(column) and all(map(is_blank, column)))
    ]
    return table.with_columns(kept)


def _read_in_order(table: Table, reader: Reader) -> tuple[Table, Array]:
    if table.names is not None:
        table = table.with_columns(reader.order(table.names, "column"))
    else:
        reader.require_order()
    if len(table.columns) != len(reader.labels):
        table.refuse(
            f"has shape {(len(table.rows), len(table.columns))}, but the set has {len(reader.labels)} "
            "entries. Give a row for each observation and a column for each entry."
        )
    values = read_cells(table, reader)
    for row, at in np.argwhere(np.isinf(values)):
        table.refuse(
            f"column {table.name(at)!r} is infinite in row {table.row(row)}. Correct or remove the row."
        )
    return table, values


def _empty_cell(table: Table, row: int, at: int) -> str:
    cell = table.columns[at][row]
    shown = repr(str(cell)) if isinstance(cell, str) and cell.strip() else "NaN"
    return f"column {table.name(at)!r} is empty ({shown}) in row {table.row(row)}"


def _check_columns(table: Table, values: Array, rows: Any) -> None:
    for at, column in enumerate(values.T):
        name = table.name(at)
        if len(column) and np.isnan(column).all():
            remedy = "Remove the column."
            if table.has_unnamed_labels:
                remedy = (
                    "If the file's lines end in a delimiter that its header lacks, every column has moved: "
                    "read it with index_col=False. Otherwise remove the column."
                )
            table.refuse(f"column {name!r} is empty: every value is missing (NaN). {remedy}")
        finding = find_counter(name, column)
        if finding is None or (table.names is None and not (finding.certain and "Unix" in finding.kind)):
            continue
        if table.names is None:
            table.warn(f"column {name} seems to hold {finding.kind}. Drop it unless it is a quantity.")
            continue
        advice = f"{how_to_remove(table, at)} If it is a quantity, pass the table as a plain array."
        if finding.certain and isinstance(name, str):
            table.refuse(f"column {name!r} holds {finding.kind}. {advice}")
        table.warn(f"column {name!r} seems to hold {finding.kind}. {advice}")

    coded = np.isin(values, _CODES)
    for at in np.flatnonzero(coded.any(axis=0)).tolist():
        row, others = coded[:, at].argmax(), values[~coded[:, at] & ~np.isnan(values[:, at]), at]
        code = values[row, at]
        if len(others) > 2 and np.abs(code - others).min() > 2 * np.ptp(others) > 0:
            table.warn(
                f"column {table.name(at)!r} holds {code:g} in row {table.row(rows[row])}, far from its other "
                f"values. If that marks a missing value, pass table.replace({code:g}, float('nan'))."
            )


def _resolve_gaps(table: Table, values: Array, rows: Any, missing: str, can_estimate: bool) -> Array:
    empty = np.isnan(values)
    counts, incomplete, void = empty.sum(axis=0), empty.any(axis=1), empty.all(axis=1)
    if missing == "estimate":
        for at in np.flatnonzero(len(values) - counts < 2).tolist():
            table.refuse(
                f"column {table.name(at)!r} has one value, too few for a variance. Remove the column."
            )
        return values[~void]

    gapped = [at for at in np.argsort(-counts, kind="stable") if counts[at]]
    causes = ", ".join(f"{counts[at]} in {table.name(at)!r}" for at in gapped[:5]) + ", …" * (len(gapped) > 5)
    share, left = f"{incomplete.sum()} of {len(values)} rows", len(values) - incomplete.sum()
    if missing == "drop":
        if (incomplete & ~void).any():
            table.warn(
                f"loses {share} to empty cells ({causes}), which leaves {left}. To keep more, remove those "
                f"columns{f', or pass {_ESTIMATE}' * can_estimate}."
            )
        return values[~incomplete]

    row, at = np.argwhere(empty)[0]
    cell = table.columns[at][rows[row]]
    remedies = [_ESTIMATE] if can_estimate and (incomplete & ~void).any() else []
    if 2 * left >= len(values):
        remedies.append('missing="drop" to leave those rows out')
    remedy = (
        f"Fill them, or pass {', or '.join(remedies)}." if remedies else "Fill them, or remove those columns."
    )
    if isinstance(cell, str) and set(cell) & set("-–—"):
        remedy += f" If {str(cell)!r} means zero, pass table.replace({str(cell)!r}, '0')."
    table.refuse(f"{_empty_cell(table, rows[row], at)}; {share} have an empty cell ({causes}). {remedy}")
