"""What a term's `worst_case()` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_odr.axes import given_or_new
from pyomo_odr.backends.program import Array
from pyomo_odr.errors import ODRError

_MOST_NAMED_ENTRIES = 50
_MOST_BARS = 100
_LEGEND_COLUMNS = 4
_MOST_ATOMS = 10  # as many as there are default colours
_LEAST_WEIGHT = 1e-6  # a lighter atom can lie arbitrarily far out, and would set the scale


@dataclass(frozen=True, eq=False)
class WorstCase:
    """A distribution in a term's set, and the value that it attains.

    For one maximum that is the exact worst case. For a sum of maxima or a second stage, the worst case lies
    in [`lower`, `upper`].

    Except on a `WassersteinSet`, atom k of one maximum belongs to piece k. For a CVaR or a chance
    constraint, atom 0 lies outside the tail and atom k belongs to loss or row k − 1.

    Attributes:
        value: The term's value under this distribution.
        weights: The probability of each atom. An atom of weight 0 stands at the mean.
        atoms: The outcomes, one in each row, with columns in the order of the set's `over`.
    """

    value: float
    weights: Array  # K
    atoms: Array = field(repr=False)  # K × m
    labels: tuple[Any, ...] = field(repr=False)  # of the m entries, in the order of the set's `over`
    mean: Array = field(repr=False)  # the set's own
    deviation: Array = field(repr=False)  # the set's own standard deviations
    limit: float | None = field(default=None, repr=False)  # proven: no distribution is worse. None if exact

    @property
    def lower(self) -> float:
        """At most the true worst case. For a cost it is `value`, and for a reward what is guaranteed."""
        return self.value if self.limit is None else min(self.value, self.limit)

    @property
    def upper(self) -> float:
        """At least the true worst case. For a cost it is what is guaranteed, and for a reward `value`."""
        return self.value if self.limit is None else max(self.value, self.limit)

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
        ax = given_or_new(ax)
        weights, deviation = self.weights, self.deviation
        shifts = (self.atoms - self.mean) / np.where(deviation > 0, deviation, np.inf)
        present = np.flatnonzero(weights >= _LEAST_WEIGHT)
        shown = np.sort(present[np.argsort(-weights[present], kind="stable")[:_MOST_ATOMS]])
        entries, width = np.arange(len(deviation)), 0.8 / len(shown)
        for place, atom in enumerate(shown):
            label = f"{atom}: {weights[atom]:.3g}"
            if len(entries) * len(shown) <= _MOST_BARS:
                ax.bar(entries - 0.4 + (place + 0.5) * width, shifts[atom], width, label=label)
            else:
                ax.plot(entries, shifts[atom], ".", markersize=6 if len(entries) <= 200 else 2, label=label)
        _name_entries(ax, self.labels)
        ax.axhline(0, color="black", linewidth=0.8)
        ends = dict.fromkeys(f"{end:.6g}" for end in (self.lower, self.upper))
        ax.set(ylabel="standard deviations from the mean", title=f"Worst case: {' to '.join(ends)}")

        # The legend gets a band of its own, since the atoms can fill the whole picture.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + (high - low) * (0.12 + 0.08 * math.ceil(len(shown) / _LEGEND_COLUMNS)))
        cut = f" (the {len(shown)} likeliest of {len(present)})" if len(shown) < len(present) else ""
        ax.legend(
            title=f"atom: probability{cut}", loc="upper center", ncols=_LEGEND_COLUMNS, fontsize="small"
        )
        return ax


def _name_entries(ax: Any, labels: tuple[Any, ...]) -> None:
    if len(labels) > _MOST_NAMED_ENTRIES:
        ax.set_xlabel("entry, by position")
        return
    names = [str(label).replace("$", r"\$") for label in labels]
    crowded = len(names) * (1 + max(map(len, names))) > 65
    size = "x-small" if len(names) > 30 else None
    ax.set_xticks(range(len(names)), names, rotation=90 if crowded else 0, fontsize=size)
