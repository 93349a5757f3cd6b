"""Matplotlib, which is imported only when something is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo_odr.errors import ODRError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ODRError("Plots need Matplotlib: pip install 'pyomo-odr[plot]'.") from error
    return pyplot


def given_or_new(ax: Axes | None) -> Axes:
    return import_pyplot().subplots(layout="constrained")[1] if ax is None else ax
