"""The level of every interval, and its ends."""

from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95
NORMAL_QUANTILE = float(ndtri((1 + CONFIDENCE) / 2))
# Less than this moves under half a percent of the misses from one end to the other.
_LEAST_SKEWNESS = 0.05


def half_width(stderr: Any, samples: int) -> Any:
    """By Student's t, for a standard error that was estimated from this many independent samples."""
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2)) * stderr


def interval(mean: Any, stderr: Any, samples: int, skewness: Any, trust: float = 0.0) -> tuple[Any, Any]:
    """Student's interval, corrected for the `skewness` of the mean itself by the transformation of Hall (1992).

    The end on the side of the tail moves out. The other moves in by only the share `trust` of Hall's shift, as one
    outlier can make a symmetric law look skewed.
    """
    t, skewness = half_width(1.0, samples), np.where(np.abs(skewness) < _LEAST_SKEWNESS, 0, skewness)

    def reach(skew: Any) -> Any:
        root = np.cbrt(1 + skew * (t - skew / 6))
        hall = 3 * (t - skew / 6) / (1 + root + root**2)
        return np.maximum(hall, t + trust * (hall - t))

    return mean - stderr * reach(skewness), mean + stderr * reach(-skewness)
