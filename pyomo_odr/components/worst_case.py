"""What a term's `worst_case()` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo_odr.backends.program import Array
from pyomo_odr.errors import ODRError


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A term's exact value, and a distribution in its moment set that attains it.

    Atom k belongs to piece k. For a CVaR or a chance constraint, atom 0 lies outside the tail and
    atom k belongs to loss or row k − 1. An atom of weight 0 stands at the mean.
    """

    value: float
    weights: Array  # K
    atoms: Array = field(repr=False)  # K × m
    labels: tuple[Any, ...] = field(repr=False)  # of the m entries, in the order of the set's `over`
    mean: Array = field(repr=False)  # the set's own
    deviation: Array = field(repr=False)  # the set's own standard deviations

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row an atom: its `weight`, then one column an entry of xi."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ODRError("to_frame() needs pandas: pip install 'pyomo-odr[data]'.") from error

        frame = pd.DataFrame(self.atoms, columns=pd.Index(self.labels, tupleize_cols=False), copy=True)
        heading = "weight"
        while heading in self.labels:
            heading += "_"
        frame.insert(0, heading, self.weights)
        return frame.rename_axis("atom")

    def plot(self, ax: Any = None) -> Any:
        """Draw the atoms against the set's mean, and return the Matplotlib Axes."""
        from pyomo_odr.plots import plot_worst_case

        return plot_worst_case(self, ax)
