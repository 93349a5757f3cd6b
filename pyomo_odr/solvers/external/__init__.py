"""`solver=`: drive another Pyomo solver on a rewritten copy of the model, and check its answers."""
