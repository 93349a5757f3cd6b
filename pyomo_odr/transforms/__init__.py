"""The dro.* transformations. Importing this package registers them."""

from pyomo_odr.transforms import nominal, plugins  # noqa: F401
