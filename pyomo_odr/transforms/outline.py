"""What a form shows on the model: the shapes of its variables, and its cones in words.

The numbers are in `core.forms`, which reads the model's data afresh for each solve.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.core.base.component import Component

from pyomo_odr.core.forms.moment_cones import Layout, row_blocks
from pyomo_odr.core.forms.transformed import dimension_of, is_reduced, is_upper
from pyomo_odr.core.problem import Form, Term


@dataclass(frozen=True)
class Cones:
    count: int
    kind: str
    sizes: tuple[int, ...]  # the distinct ones
    text: str


@dataclass(frozen=True)
class Outline:
    shapes: dict[str, tuple[int, ...]]
    cones: dict[str, Cones]
    blocks: tuple[int, ...] = ()  # the order of each T[J], in the compact form


class ConicConstraint(Component):
    """A family of cones of a reformulation, as `pprint` shows it."""

    def __init__(self) -> None:
        super().__init__(ctype=ConicConstraint)

    def construct(self, data: Any = None) -> None:
        self._constructed = True

    def _pprint(self) -> tuple[Any, ...]:
        cones = self.parent_block()._outline.cones[self.local_name]
        order = "Order" if cones.kind == "PSD" else "Rows"
        heading = [("Size", cones.count), ("Cone", cones.kind), (order, " or ".join(map(str, cones.sizes)))]
        return heading, [(None, cones.text)], ("Constraint",), lambda _, text: [text]


MEANINGS = {
    "s": "The constant of the quadratic that lies above every piece",
    "q": "Its linear part, in whitened coordinates",
    "Q": "Its symmetric quadratic part, in whitened coordinates",
    "u": "By piece, the quadratic's slope less the piece's",
    "Y": "The symmetric matrix that couples the pieces",
    "T": "By block J of directions, a symmetric matrix whose trace is paid",
    "multipliers": "By piece, the prices of the support rows A (xi - mean) <= room",
}


def outline_of(term: Term) -> Outline:
    """For a term that has its form and its dimension."""
    pieces, dimension, rows = term.pieces, dimension_of(term), len(term.moments.support)
    if dimension == 0:
        cones = {
            "value": Cones(1, "nonnegative", (1,), "value >= s"),
            "pieces": Cones(pieces, "nonnegative", (1,), "s >= piece[k](mean)"),
        }
        return Outline({"s": ()}, cones)

    width = term.moments.covariance.width if is_upper(term) else dimension
    shapes: dict[str, tuple[int, ...]] = {"s": (), "q": (width,), "u": (pieces, dimension)}
    slope = "(slope[k] - A' multipliers[k])" if rows else "slope[k]"
    gap = "s - piece[k](mean)" + (" - room' multipliers[k]" if rows else "")
    if is_upper(term):
        link = f"B u[k] == q - L' {slope}"
    else:
        link = f"u[k] == q - {'(L B)' if is_reduced(term.form) else 'L'}' {slope}"
    trace = "sum(trace(T[J]))" if term.form is Form.COMPACT else "trace(Q)"
    cones = {
        "value": Cones(
            1, "second-order", (width + 1,), f"value >= s + sqrt(gamma1) norm(q) + gamma2 {trace}"
        ),
        "slopes": Cones(pieces, "zero", (width,), link),
    }
    blocks: tuple[int, ...] = ()
    if term.form is Form.COMPACT:
        shapes["Y"], blocks = (pieces, pieces), tuple(map(len, row_blocks(pieces, dimension)))
        orders = tuple(sorted(set(Layout.STACKED.orders(pieces, dimension))))
        cones["levels"] = Cones(pieces, "zero", (1,), f"Y[k,k] == {gap}")
        cones["moments"] = Cones(len(blocks), "PSD", orders, "[[Y, u[:,J]/2], [u[:,J]'/2, T[J]]] >> 0")
    else:
        shapes["Q"] = (dimension, dimension)
        cones["moments"] = Cones(pieces, "PSD", (dimension + 1,), f"[[{gap}, u[k]'/2], [u[k]/2, Q]] >> 0")
    if rows:
        shapes["multipliers"] = (pieces, rows)
    return Outline(shapes, cones, blocks)
