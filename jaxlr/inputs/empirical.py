"""The data's own survival curve, with no law assumed, and its distance from a fitted law.

It is Turnbull's (1976) estimate, which is Kaplan and Meier's if no value is censored to an interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlr.inputs.sample import Sample

_MOST_STEPS = 2000
_TOLERANCE = 1e-7


class SurvivalCurve(NamedTuple):
    """It falls only within the cells (low, high], each of which is a point if a value was seen there in full."""

    low: np.ndarray
    high: np.ndarray
    levels: np.ndarray
    """P(X > x) before the first cell, and after each."""
    log_variance: np.ndarray | None
    """Greenwood's variance of the log of each level. It is None if the intervals overlap."""


def survival_curve(sample: Sample) -> SurvivalCurve:
    lower, upper = np.where(sample.observed, np.nextafter(sample.values, -np.inf), sample.values), sample.highest
    # Mass can lie only between a lower end and an upper end that have no other end between them.
    lows, highs = np.unique(lower), np.unique(upper)
    low = lows[np.searchsorted(lows, highs) - 1]
    is_cell = low >= np.append(-np.inf, highs[:-1])
    low, high = low[is_cell], highs[is_cell]
    first, stop = np.searchsorted(low, lower), np.searchsorted(high, upper, "right")

    def added(at: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(at, weights, len(low) + 1)

    ended = np.isfinite(upper)
    # A right-censored unit is at risk in the cells before it, and says nothing of later ones.
    working = np.cumsum(added(first[~ended], sample.counts[~ended])[::-1])[::-1][1:]
    first, stop, counts = first[ended], stop[ended], sample.counts[ended]
    overlaps = bool((stop - first > 1).any())
    levels, deaths, at_risk = np.linspace(1, 0, len(low) + 1), np.zeros(0), np.zeros(0)
    for _ in range(_MOST_STEPS if overlaps else 1):
        # Share each failure among its cells, and take the product-limit estimate.
        weights = counts / (levels[first] - levels[stop])
        shared = -np.diff(levels) * np.cumsum(added(first, weights) - added(stop, weights))[:-1]
        deaths = shared if overlaps else added(first, counts)[:-1]
        at_risk = working + np.cumsum(deaths[::-1])[::-1]
        hazards = np.divide(deaths, at_risk, out=np.zeros(len(low)), where=np.isfinite(high) & (at_risk > 0))
        previous, levels = levels, np.append(1, np.cumprod(1 - hazards))
        if np.abs(levels - previous).max() < _TOLERANCE:
            break
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = np.where(np.isfinite(high), deaths / (at_risk * (at_risk - deaths)), 0)
    # Of a last cell without end, only the start is known.
    high = np.where(np.isfinite(high), high, low)
    return SurvivalCurve(low, high, levels, None if overlaps else np.append(0, np.cumsum(terms)))


def distances(
    sample: Sample, curve: SurvivalCurve, survival: Callable[[np.ndarray], np.ndarray], *, continuous: bool
) -> np.ndarray:
    """For each cell, the larger of the gaps at its two ends between the curve and a law's `survival`."""
    points = np.unique(sample.exact)
    # Ties show rounding. It is not held against a law, which is read half way to the next value that could be recorded.
    is_rounded = 1 < len(points) < sample.size(sample.observed)
    tick = 1.0 if not continuous else np.diff(points).min() if is_rounded else 0.0
    margin = tick / 2 * np.isin(curve.high, points)
    before, after = np.split(survival(np.concatenate([curve.low - margin, curve.high + margin])), 2)
    return np.maximum(np.abs(before - curve.levels[:-1]), np.abs(after - curve.levels[1:]))


def band(curve: SurvivalCurve, size: int) -> np.ndarray:
    """For each cell, the half-width of Hall and Wellner's (1980) band over its critical value: 1/√n if uncensored."""
    if curve.log_variance is None:
        return np.full(len(curve.low), np.inf)
    with np.errstate(invalid="ignore"):
        widths = curve.levels * (1 + size * curve.log_variance) / np.sqrt(size)
    return np.fmax(widths[:-1], widths[1:])
