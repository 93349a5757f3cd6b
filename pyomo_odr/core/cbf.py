"""A conic program as text in the Conic Benchmark Format."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_odr.backends.packing import packed_entries
from pyomo_odr.backends.program import ConicProgram
from pyomo_odr.core.affine import Indices


def cbf_lines(program: ConicProgram, integers: Indices, maximise: bool) -> Iterator[str]:
    """The objective must be linear. With `maximise`, its negative is written and maximised."""
    assert program.hessian is None
    cones, width, sign = program.cones, len(program.cost), -1.0 if maximise else 1.0
    scalar = [("L=", cones.zero), ("L+", cones.nonnegative), *(("Q", size) for size in cones.second_order)]
    scalar = [(kind, size) for kind, size in scalar if size]
    height = sum(size for _, size in scalar)
    yield from (
        "VER",
        "3",
        "",
        "OBJSENSE",
        "MAX" if maximise else "MIN",
        "",
        "VAR",
        f"{width} 1",
        f"F {width}",
    )
    yield from _section("INT", integers)
    yield from _section("PSDCON", cones.psd)
    if scalar:
        yield from ("", "CON", f"{height} {len(scalar)}", *(f"{kind} {size}" for kind, size in scalar))

    costly = np.flatnonzero(program.cost)
    yield from _section("OBJACOORD", costly, sign * program.cost[costly])
    if program.offset:
        yield from ("", "OBJBCOORD", repr(float(sign * program.offset)))
    matrix = sp.csr_array(program.matrix)
    entries, rows = matrix[:height].tocoo(), np.flatnonzero(program.constant[:height])
    yield from _section("ACOORD", entries.row, entries.col, entries.data)
    yield from _section("BCOORD", rows, program.constant[rows])
    if not cones.psd:
        return

    # The format lists a matrix by its lower triangle, with no factor √2.
    layouts = [
        (np.full(len(packed_entries(order)[0]), at), *packed_entries(order))
        for at, order in enumerate(cones.psd)
    ]
    cone, column, row, weight = map(np.concatenate, zip(*layouts, strict=True))
    entries, constant = matrix[height:].tocoo(), program.constant[height:]
    at = entries.row
    yield from _section("HCOORD", cone[at], entries.col, row[at], column[at], entries.data / weight[at])
    at = np.flatnonzero(constant)
    yield from _section("DCOORD", cone[at], row[at], column[at], constant[at] / weight[at])


def _section(keyword: str, *columns: Iterable[Any]) -> Iterator[str]:
    lines = list(zip(*(np.asarray(column).tolist() for column in columns), strict=True))
    if lines:
        yield from ("", keyword, str(len(lines)))
        yield from (" ".join(map(repr, line)) for line in lines)
