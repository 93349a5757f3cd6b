"""Ipopt, which must be on the PATH: driven by odr_admm, and alone on the model that dro.nlp leaves.

Both start from unset variables. Ipopt runs in a process of its own, whose time `--cpu` does not count.
"""

from collections.abc import Callable
from functools import partial

import pyomo.environ as pyo

from benchmarks.families import Instance, Newsvendor, Portfolio, RandomPieces, Transport, Utility
from benchmarks.suite import Row, main, solved, timed

_MOST_SECONDS = 5.0


def _alone(model: pyo.ConcreteModel) -> float:
    pyo.TransformationFactory("dro.nlp").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    return float(pyo.value(model.objective))


def with_ipopt(family: Callable[..., Instance], sizes: tuple[int, ...], seed: int) -> Row:
    instance = family(*sizes, seed=seed)

    def declare() -> pyo.ConcreteModel:
        return instance.model()[0]

    ours, alone = solved(declare, solver="ipopt"), timed(_alone, declare)
    is_slow = max(ours.seconds, alone.seconds) > _MOST_SECONDS
    missed = f"that is over {_MOST_SECONDS:g} s" if is_slow else ""
    return Row(
        ours,
        alone,
        "dro.nlp and Ipopt alone",
        note=f"gap {ours.gap:.0e}",
        missed=missed,
        also=f"{_MOST_SECONDS:g} s",
    )


CASES = {
    "portfolio(100)": partial(with_ipopt, Portfolio, (100,)),
    "utility(30, 10)": partial(with_ipopt, Utility, (30, 10)),
    "newsvendor(20)": partial(with_ipopt, Newsvendor, (20,)),
    "transport(3, 8, 5)": partial(with_ipopt, Transport, (3, 8, 5)),
    "random_pieces(25, 6)": partial(with_ipopt, RandomPieces, (25, 6)),
}

if __name__ == "__main__":
    main(CASES)
