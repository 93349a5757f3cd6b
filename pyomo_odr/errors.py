"""The package's exceptions. Each message names the component, the entry and the remedy."""

BOUND_THE_TERM = "Bound the term by a variable in a constraint, and use the variable."
# The remedy for whatever our own methods cannot read, and another solver can.
OTHER_SOLVER = "Name a solver that takes it, as in solve(model, solver='ipopt') or solver='scip'."


class ODRError(Exception):
    """Any refusal by pyomo-odr."""


class InputError(ODRError, ValueError):
    """Data, a model or an option that cannot be used as given."""


class TooLargeError(ODRError):
    """A program that would need more memory than the limit allows."""
