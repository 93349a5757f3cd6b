"""Pictures of an answer. Each function takes a Matplotlib Axes, or makes one, and returns it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core import Objective, TransformationFactory, value
from pyomo.opt import SolverFactory, TerminationCondition

from pyomo_odr.axes import given_or_new, import_pyplot
from pyomo_odr.bridge.terms import read_alone
from pyomo_odr.errors import InputError
from pyomo_odr.transforms.reformulation import require_covariance
from pyomo_odr.transforms.targets import find_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"odr": "C0", "pca": "C1"}
_MARKERS = {"upper": 7, "lower": 6}  # carets with their tips on the point, so both show where bounds meet


def plot_convergence(results: Any, ax: Axes | None = None) -> Axes:
    """The proven bounds of a solve against time. Takes the results of either of Pyomo's solver interfaces."""
    holder = results.extra_info if hasattr(results, "extra_info") else getattr(results, "solver", None)
    history = getattr(holder, "history", None)
    if not isinstance(history, list):
        raise InputError(
            "plot_convergence: these results have no history. Pass what odr_admm's solve returned."
        )
    ax = given_or_new(ax)
    seconds = [step["seconds"] for step in history]
    for side in ("upper", "lower"):
        bounds = [step[side] for step in history]
        label = f"{side} bound" + ("" if np.isfinite(bounds).any() else ": none proven")
        ax.plot(seconds, _finite(bounds), marker=_MARKERS[side], drawstyle="steps-post", label=label)
    gap = history[-1]["upper"] - history[-1]["lower"] if history else math.inf
    _scale_objective(ax)
    ax.set(xlabel="seconds", title=f"Final gap: {gap:.2g}" if math.isfinite(gap) else "")
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def plot_bounds(model: Any, dimensions: Iterable[int], ax: Axes | None = None, **solver_options: Any) -> Axes:
    """The lower and upper bounds on the objective that ODR and PCA give at each dimension.

    Each point is one solve of a transformed copy, so `model` stays as it is. Where an approximation gives
    no finite bound, its point is left out and the legend says so.

    Args:
        model: A model with one objective, whose terms have not been transformed.
        dimensions: The dimensions to try, each at most the highest rank of a covariance. A term on a set
            of lower rank keeps all its directions.
        ax: Where to draw; by default, a new figure.
        **solver_options: Passed to each `odr_admm` solve.
    """
    terms = find_terms("plot_bounds", model, None)
    minimised = _objective(model).is_minimizing()
    ranks = {}
    for term in terms:
        arrays = read_alone(term)[0]
        require_covariance("plot_bounds", term, arrays)
        ranks[term] = arrays.moments.covariance.rank
    sizes = _checked_dimensions(dimensions, max(ranks.values(), default=0))
    capped = [{term: min(size, rank) for term, rank in ranks.items() if rank} for size in sizes]
    import_pyplot()  # before the solves, in case it is missing
    curves = {}
    for family in _COLOURS:
        for side in ("upper", "lower"):
            # The forms are named for what they do to the risk, which a maximised objective reverses.
            form = f"dro.{family}_{'upper' if (side == 'upper') == minimised else 'lower'}"
            curves[family, side] = [_approximate(model, form, each, solver_options) for each in capped]

    ax = given_or_new(ax)
    for (family, side), bounds in curves.items():
        lacking = [str(size) for size, bound in zip(sizes, bounds, strict=True) if math.isnan(bound)]
        where = f" at {', '.join(lacking)}" if len(lacking) < len(sizes) else ""
        ax.plot(
            sizes,
            bounds,
            color=_COLOURS[family],
            linestyle="-" if family == "odr" else "--",
            marker=_MARKERS[side],
            label=f"{family.upper()} {side} bound" + (f" (none{where})" if lacking else ""),
        )
    for family, colour in _COLOURS.items():
        ax.fill_between(
            sizes, curves[family, "lower"], curves[family, "upper"], color=colour, alpha=0.1, lw=0
        )
    _scale_objective(ax)
    ax.set_xlabel("dimension")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend()
    return ax


def _checked_dimensions(dimensions: Any, most: int) -> list[int]:
    if not most:
        raise InputError("plot_bounds: the model has no active term with anything random in it. Add one.")
    sizes = list(dimensions) if isinstance(dimensions, Iterable) else []
    if not sizes or not all(isinstance(size, Integral) and 1 <= int(size) <= most for size in sizes):
        raise InputError(
            f"plot_bounds: dimensions is {dimensions!r}. Give a list of whole numbers that are at least 1 "
            f"and at most {most}, the rank of the covariance."
        )
    return sorted(set(sizes))


def _approximate(model: Any, form: str, dimension: dict[Any, int], options: dict[str, Any]) -> float:
    """The approximation's optimum, or NaN if it has none or the solve did not reach it."""
    reduced = TransformationFactory(form).create_using(model, dimension=dimension)
    if form.startswith("dro.pca"):  # these take one conic solve, and refuse the ADMM's options
        options = {name: option for name, option in options.items() if name not in ("method", "rho")}
    results = SolverFactory("odr_admm").solve(reduced, **{**options, "load_solutions": True})
    solved = TerminationCondition.optimal, TerminationCondition.locallyOptimal
    return value(_objective(reduced)) if results.solver.termination_condition in solved else math.nan


def _objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"plot_bounds: the model has {len(objectives)} active objectives. Give it one.")
    return objectives[0]


def _scale_objective(ax: Axes) -> None:
    """Bounds that agree should look so, and not have their last digits magnified."""
    low, high = ax.get_ylim()
    middle, least = (low + high) / 2, 1e-3 * max(abs(low), abs(high))
    if high - low < 2 * least:
        ax.set_ylim(middle - least, middle + least)
    ax.set_ylabel("objective")


def _finite(values: list[float]) -> list[float]:
    return [number if math.isfinite(number) else math.nan for number in values]
