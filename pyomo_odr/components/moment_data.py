"""Where released pickles look for a moment set's numbers."""

from pyomo_odr.components.set_numbers import SetNumbers as MomentData

__all__ = ["MomentData"]
