"""The released names of what `pyomo_odr.data.estimation` holds."""

from pyomo_odr.data.estimation import (
    HIGHEST_CONFIDENCE,
    calibrate,
    estimate_covariance,
    sample_loadings,
    sample_mean,
)

__all__ = ["HIGHEST_CONFIDENCE", "calibrate", "estimate_covariance", "sample_loadings", "sample_mean"]
