"""The paper's three ADMMs from the principal components, beside the default method on the same model."""

from functools import partial

import pyomo.environ as pyo

from benchmarks.families import FAMILIES
from benchmarks.records import Problem
from benchmarks.suite import Row, main, solved

_WIDEST = 0.02  # the interval that the paper's authors report


def _admm(form: str, problem: Problem, target: float | None, seed: int) -> Row:
    instance = FAMILIES[problem.family](*problem.sizes, seed=seed)
    transform = partial(pyo.TransformationFactory(form).apply_to, directions="pca")
    ours = solved(instance.declare, transform, method="admm", rel_gap=1e-3)
    missed = "" if ours.gap < _WIDEST else f"that is over {_WIDEST:.0%}"
    note, endings = f"interval {ours.gap:.2%}", ("optimal", "locallyOptimal")
    default, also = solved(instance.declare), f"interval < {_WIDEST:.0%}"
    return Row(ours, default, "the default", target, note, missed, endings=endings, also=also)


_TARGETS = {
    Problem("newsvendor", (2000,)): 100,
    Problem("newsvendor", (400,)): None,
    Problem("transport", (8, 25, 5)): None,
}
CASES = {
    f"{problem} {form}": partial(_admm, f"dro.{form}", problem, target)
    for problem, target in _TARGETS.items()
    for form in ("odr_lower", "odr_lower_revisited", "odr_upper")
}

if __name__ == "__main__":
    main(CASES)
