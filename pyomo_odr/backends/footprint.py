"""Peak memory of a solve, in bytes, from the size of its program.

The constants are fitted to the peak resident memory of Clarabel 0.11 and SCS 3.4, and rounded up.
Fill-in from a model's own sparse rows cannot be told from a size, and is not counted.
"""

from __future__ import annotations

from pyomo_odr.backends.packing import packed_size
from pyomo_odr.backends.program import Backend, ProgramSize

# Cones that share variables fill in to one dense block. Beyond this many, they seldom all do.
_MERGED_CONES = 16


def estimate_memory(backend: Backend, size: ProgramSize) -> float:
    """The back end's own estimate, or the cautious one if it has no `memory` method."""
    return getattr(backend, "memory", interior_point)(size)


def interior_point(size: ProgramSize) -> float:
    """A solver like Clarabel holds several dense matrices as wide as each PSD cone has rows."""
    blocks = sum(float(packed_size(order)) ** 2 for order in size.cones.psd)
    return _sparse_part(size, 110.0, 400.0) + 50.0 * blocks + 7.5 * _merged_rows(size) ** 2


def first_order(size: ProgramSize) -> float:
    """A solver like SCS factors only the sparse matrix."""
    return _sparse_part(size, 170.0, 750.0)


def schur_complement(size: ProgramSize) -> float:
    """A solver like MOSEK holds a dense matrix and its factor, for the primal or the dual. Not fitted."""
    return _sparse_part(size, 110.0, 400.0) + 16.0 * min(size.variables, _merged_rows(size)) ** 2


def _sparse_part(size: ProgramSize, per_nonzero: float, per_line: float) -> float:
    return per_nonzero * size.nonzeros + per_line * (size.variables + size.cones.rows)


def _merged_rows(size: ProgramSize) -> float:
    return float(sum(map(packed_size, sorted(size.cones.psd)[-_MERGED_CONES:])))
