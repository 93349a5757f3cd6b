"""The parts of the interior-point method whose faults a whole solve would hide."""

import numpy as np
import pytest

from pyomo_odr.core.covariance import DenseCovariance
from pyomo_odr.core.methods.interior.correlation import Correlation


def test_a_slope_that_a_singular_covariance_ignores_adds_no_variance():
    # ξ₃ = ξ₁ + ξ₂, so only the slope of 1 on ξ₁ counts. Support multipliers do grow this large.
    covariance = np.array([[1.1, 0.3, 1.4], [0.3, 0.7, 1.0], [1.4, 1.0, 2.4]])
    slope = (1e8 * np.array([1, 1, -1]) + [1, 0, 0]) * np.sqrt(covariance.diagonal())
    found = Correlation(DenseCovariance(covariance), 12).variances(slope[None, :, None])
    assert found == pytest.approx([1.1], rel=1e-6)
