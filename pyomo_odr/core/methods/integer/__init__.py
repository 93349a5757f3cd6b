"""Problems with integer variables, to proven optimality."""

from pyomo_odr.core.methods.integer.driver import solve_integer

__all__ = ["solve_integer"]
