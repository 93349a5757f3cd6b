"""Where released pickles look for `Labels`."""

from pyomo_odr.data.labels import Labels

__all__ = ["Labels"]
