"""Refuse a form that would not fit in memory, and name one that would."""

from __future__ import annotations

from collections.abc import Sequence

from pyomo_odr.core.forms.transformed import dimension_of, is_reduced, program_size, with_form
from pyomo_odr.core.problem import Form, Problem, Term
from pyomo_odr.core.runtime.memory import fits
from pyomo_odr.core.runtime.run import Run


def require_memory_for(problem: Problem, terms: Sequence[Term], run: Run, split: bool = False) -> None:
    """Raise TooLargeError unless the problem fits with these terms written out."""
    limit, size = run.options.memory_limit, program_size(problem, terms, split)
    if not terms or fits(run.backend, size, limit):
        return
    largest = max(terms, key=lambda term: program_size(problem, [term], split).nonzeros)
    what = f"{'the exact form' if largest.form is None else largest.form.value} of '{largest.name}'"
    if is_reduced(largest.form):
        what = f"{'the ADMM for ' if split else ''}{what} at dimension {dimension_of(largest)}"
    remedy = "Solve the model untransformed with odr_admm, which needs the least, or raise memory_limit."
    for form, note in (Form.COMPACT, ", which is exact,"), (Form.ODR_LOWER, " at its default dimension"):
        if not split and fits(run.backend, program_size(problem, with_form(terms, form)), limit):
            remedy = (
                f"{form.value}{note} would fit. Use that, or solve the model untransformed with odr_admm."
            )
            break
    run.require_memory(size, what, remedy)
