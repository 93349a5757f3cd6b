"""Where released pickles look for `Labels`."""

from pyomo_odr.data.labels import (
    Labels,
    as_array,
    is_pandas,
    is_scalar,
    is_xarray,
    labels_of,
    listed,
    plain_label,
)
from pyomo_odr.data.reader import Reader, UnsetParamError

__all__ = [
    "Labels",
    "Reader",
    "UnsetParamError",
    "as_array",
    "is_pandas",
    "is_scalar",
    "is_xarray",
    "labels_of",
    "listed",
    "plain_label",
]
