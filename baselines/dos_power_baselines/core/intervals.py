"""95% confidence intervals for the mean of independent samples."""

import math

import numpy as np
from scipy.special import stdtrit

from dos_power_baselines._lib import Array
from dos_power_baselines.core.cost import Estimate

_Z = 1.96  # This is the normal law's 97.5% quantile.
# If the skewness of the mean is above this, the correction in `mean_with_error` cannot be trusted.
_HEAVY_SKEW = 0.25


def t_half_width(samples: Array, confidence: float = 0.95) -> Array:
    """Student's half-width for a few samples, along the first axis."""
    quantile = stdtrit(len(samples) - 1, (1 + confidence) / 2)
    return quantile * samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def mean_with_error(samples: Array) -> Estimate:
    """The interval for many samples, widened for their skew by the Cornish–Fisher term."""
    count = len(samples)
    (deviation, skew) = _deviation_and_skew(samples)
    # The second term turns the normal quantile into Student's, and the third allows for the skew.
    width = _Z + (_Z**3 + _Z) / (4 * count) + skew * (2 * _Z**2 + 1) / 6
    return Estimate(float(samples.mean()), width * deviation / math.sqrt(count))


def has_heavy_tail(samples: Array) -> bool:
    _, skew = _deviation_and_skew(samples)
    return skew > _HEAVY_SKEW


def _deviation_and_skew(samples: Array) -> tuple[float, float]:
    """The samples' standard deviation, and the size of their mean's skewness."""
    if samples.min() == samples.max():
        return 0.0, 0.0
    centred = samples - samples.mean()
    largest = float(np.abs(centred).max())  # It is divided out, since the squares could overflow.
    deviation = largest * float((centred / largest).std(ddof=1))
    return deviation, abs(float(np.mean((centred / deviation) ** 3))) / math.sqrt(len(samples))
