"""Moment-based distributionally robust optimisation for Pyomo. Importing it registers every plugin."""

from pyomo_odr.errors import ODRError

__all__ = ["ODRError"]
