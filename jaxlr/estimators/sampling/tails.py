"""The skewness and the tails of an estimate, from the sums of its deviations in batches of paths."""

from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    """Past either, intervals cover too seldom even with their correction for skewness."""

    tail: float
    """The tail index, by Hill's (1975) estimator on the largest tenth of the batches."""
    share: float
    """Of the variance, in one batch."""


# A product of scores has all of its moments, and yet looks like a far heavier tail than a measure's that has not.
LIMITS_BY_ORDER = Limits(0.66, 0.5), Limits(0.85, 0.7), Limits(0.92, 0.75)
# A sample understates its skewness, and most for a second derivative. Only a value's tail is surely on one side.
SKEWNESS_FACTORS, TRUST_BY_ORDER = (1.0, 1.0, 1.5), (0.5, 0.0, 0.0)
_LEAST_BATCHES, _LEAST_HITS, _LEAST_SHARE, _NEGLIGIBLE = 32, 10, 0.1, 0.02


def skewness(batches: np.ndarray, samples: int, dealt: int) -> float:
    """That of the mean of so many `samples`, of which the batches hold those that were `dealt`."""
    if not 0 < (size := np.abs(batches).max(initial=0)) < np.inf:
        return 0.0
    return float(((batches / size) ** 3).sum() / ((batches / size) ** 2).sum() ** 1.5 * np.sqrt(dealt / samples))


def is_heavy(batches: np.ndarray, limits: Limits) -> bool:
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
