"""Solve a problem whose terms were transformed."""

from pyomo_odr.core.methods.approximation.driver import solve_fixed, solve_transformed

__all__ = ["solve_fixed", "solve_transformed"]
