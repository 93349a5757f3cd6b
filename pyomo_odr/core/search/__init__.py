"""The certified search for a problem with no integer variable."""

from pyomo_odr.core.search.driver import search

__all__ = ["search"]
