"""The level of every interval, and the half-width that goes with a standard error."""

from typing import Any

from scipy.special import ndtri, stdtrit

CONFIDENCE = 0.95
NORMAL_QUANTILE = float(ndtri((1 + CONFIDENCE) / 2))


def half_width(stderr: Any, samples: int) -> Any:
    """By Student's t, for a standard error that was estimated from this many independent samples."""
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2)) * stderr
