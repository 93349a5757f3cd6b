"""What a solve says of its ending."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_odr.core.outcome import Ending
from pyomo_odr.solvers.report import Report

logger = logging.getLogger("pyomo.odr")

MESSAGES = {
    Ending.OPTIMAL: "The gap closed.",
    Ending.SETTLED: "The approximation is solved, but the bounds on the declared problem have not met.",
    Ending.INFEASIBLE: "No point meets every constraint.",
    Ending.UNBOUNDED: "The objective improves without limit.",
    Ending.TIME_LIMIT: "The time ran out.",
    Ending.ITERATION_LIMIT: "The iterations ran out.",
    Ending.INTERRUPTED: "The solve was interrupted.",
    Ending.STALLED: "The gap would not close further.",
    Ending.NO_BOUND: "The approximation has no solution, which says nothing of the declared problem.",
}
MOST_NAMED = 5
LEAST_SHARE = 1e-3  # of the heaviest component's weight in a certificate


def message(report: Report) -> str:
    """Why the solve ended. A point that breaks a constraint is also warned of."""
    sentences = [report.outcome.message or MESSAGES[report.outcome.ending]]
    if report.suspects:
        sentences.append(f"The proof weighs these most: {_heaviest(report.suspects)}.")
    if report.outcome.ending is Ending.INFEASIBLE:
        sentences.append("pyomo_odr.explain_infeasibility(model) finds a small conflict, and measures it.")
    if report.broken:
        names = _listed([f"'{name}'" for name in report.broken])
        sentences.append(
            f"The point breaks {names} as declared, because a lower form understates its term. For a safe "
            "decision, solve without the transformation, or after an upper form."
        )
        logger.warning(sentences[-1])
    return " ".join(sentences)


def _heaviest(weights: Mapping[Any, float]) -> str:
    """The members of an indexed component count together."""
    families: dict[str, list[Any]] = {}
    for row in weights:
        families.setdefault(row.parent_component().name, []).append(row)
    totals = {name: sum(map(weights.__getitem__, rows)) for name, rows in families.items()}
    named = []
    for name in sorted(totals, key=totals.__getitem__, reverse=True):
        rows = sorted(families[name], key=weights.__getitem__, reverse=True)
        if totals[name] >= LEAST_SHARE * max(totals.values()):
            several = f"'{name}' ({len(rows)} rows, such as '{rows[0].name}')"
            named.append(several if len(rows) > 1 else f"'{rows[0].name}'")
    return _listed(named)


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more
