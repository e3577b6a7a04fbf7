"""Confidence intervals: Student's, their correction for skewness, and the tails that make them too narrow."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from jaxlr.results.moments import BATCHES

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


class TailLimits(NamedTuple):
    """Past either limit, intervals cover too seldom even with their correction for skewness."""

    tail: float
    """The tail index, by Hill's (1975) estimator on the largest tenth of the batches."""
    share: float
    """The share of the variance that one batch holds."""


# A product of scores has all of its moments, and yet looks like a far heavier tail than a measure's that has not.
LIMITS_BY_ORDER = TailLimits(0.66, 0.5), TailLimits(0.85, 0.7), TailLimits(0.92, 0.75)
# A sample understates its skewness, and most for a second derivative. Only a value's tail is surely on one side.
SKEWNESS_FACTORS, TRUST_BY_ORDER = (1.0, 1.0, 1.5), (0.5, 0.0, 0.0)
_LEAST_BATCHES, _LEAST_HITS, _LEAST_SHARE, _NEGLIGIBLE = 32, 10, 0.1, 0.02


def skewness(batches: np.ndarray, samples: int, dealt: int) -> float:
    """The skewness of a mean of `samples`, from the sums of deviations in batches that hold `dealt` of them."""
    if not 0 < (size := np.abs(batches).max(initial=0)) < np.inf:
        return 0.0
    return float(((batches / size) ** 3).sum() / ((batches / size) ** 2).sum() ** 1.5 * np.sqrt(dealt / samples))


def has_heavy_tail(batches: np.ndarray, limits: TailLimits) -> bool:
    if (count := len(batches)) < _LEAST_BATCHES or not 0 < (size := np.abs(batches).max()) < np.inf:
        return False
    share = 1 / ((batches / size) ** 2).sum()
    largest = -np.sort(-np.abs(batches - np.median(batches))) / size
    first, some, tenth, quarter = largest[[0, count // 32, count // 10, count // 4]]
    if share > limits.share or not first:
        return bool(share > limits.share)
    if some < _NEGLIGIBLE * first or quarter < _NEGLIGIBLE * some:
        # Most paths miss an event. What counts is the effective number of those that do not.
        hits = largest[: count // 4]
        return bool(hits.sum() ** 2 < _LEAST_HITS * (hits**2).sum())
    return bool(share > _LEAST_SHARE and np.log(largest[: count // 10] / tenth).mean() > limits.tail)


# A tail index of 1/2 or more means no finite variance. The limits allow for the noise of its estimates.
_MEAN_INDEX, _TOP_INDEX, _ALIKE = 0.47, 0.4, 0.55
_LEAST_PER_BATCH, _LARGEST_SPACING = 16, 2


def lacks_variance(peaks: np.ndarray, samples: int) -> bool:
    """Whether the largest of some samples, by batch, follow a power law that has no finite variance.

    Under a power law their logs follow Gumbel's law, and its scale is the tail index. The gaps between the sorted logs
    estimate that scale, in each of the upper three quarters. The three differ for a lighter tail or a rare event.
    """
    upper = np.sort(peaks)[::-1][: 3 * BATCHES // 4 + 1]
    if samples < _LEAST_PER_BATCH * BATCHES or not 0 < upper[-1] <= upper[0] < np.inf:
        return False
    quantiles = -np.log(-np.log1p(-(np.arange(len(upper)) + 0.5) / BATCHES))
    # With this cap, the one gap between common and rare outcomes counts for little.
    indices = np.minimum(np.diff(np.log(upper)) / np.diff(quantiles), _LARGEST_SPACING).reshape(3, -1).mean(axis=1)
    return bool(indices.mean() > _MEAN_INDEX and indices[0] > _TOP_INDEX and indices.min() > _ALIKE * indices.max())
