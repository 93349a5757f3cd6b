"""The plot of time against the length of the random vector."""

from collections import defaultdict
from statistics import geometric_mean

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from benchmarks.records import TIME_LIMIT, Job, Record

_PANELS = {
    ("newsvendor", 2): "Newsvendor",
    ("portfolio", 2): "CVaR portfolio",
    ("transport", 5): "Transportation, K = 5",
    ("transport", 15): "Transportation, K = 15",
}
_LINES = {
    "peer": ("full SDP, CVXPY + SCS", "tab:orange", "s-"),
    "ours": ("pyomo-odr: MomentSet + solve", "tab:blue", "o-"),
    "floor": ("floor: Cholesky + nominal LP", "tab:gray", ".--"),
}


def plot_growth(records: dict[Job, Record]) -> Figure | None:
    """One panel a family, or None if there is nothing to draw. Runs of equal m give their geometric mean."""
    panels = defaultdict(list)
    for job, record in records.items():
        if job.method in _LINES:
            panels[job.problem.family, job.problem.pieces].append(record)
    shown = [key for key in _PANELS if any(record.result.finished for record in panels[key])]
    if not shown:
        return None
    figure = Figure(figsize=(max(3.1 * len(shown), 8), 3.8), layout="constrained")
    row = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    legend: dict[str, Artist] = {}
    for axes, key in zip(row, shown, strict=True):
        _draw(axes, panels[key])
        axes.set_title(_PANELS[key])
        legend |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    row[0].set_ylabel("seconds")
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw(axes: Axes, records: list[Record]) -> None:
    for method, (label, colour, style) in _LINES.items():
        seconds = defaultdict(list)
        for record in records:
            job, result = record.job, record.result
            if job.method == method and result.finished and result.seconds:
                # The others' times hold their Cholesky, so ours must too.
                seconds[job.problem.entries].append(result.seconds + (result.declare_seconds or 0.0))
            elif job.method == method and result.status == TIME_LIMIT:
                axes.plot(job.problem.entries, job.limit, "^", color=colour, mfc="none", label="time limit")
        if sizes := sorted(seconds):
            axes.plot(sizes, [geometric_mean(seconds[m]) for m in sizes], style, color=colour, label=label)
    axes.set(xscale="log", yscale="log", xlabel="m, the length of ξ")
    ticks: list[int] = []
    for size in sorted({record.job.problem.entries for record in records}):
        if not ticks or size >= 1.9 * ticks[-1]:
            ticks.append(size)
    axes.set_xticks(ticks, map(str, ticks))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.grid(alpha=0.3)
