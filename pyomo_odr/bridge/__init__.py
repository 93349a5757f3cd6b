"""From a Pyomo model to arrays, and from a solution back to the model."""
