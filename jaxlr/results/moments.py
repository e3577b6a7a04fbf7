"""Running moments that merge without loss of precision (Chan, Golub and LeVeque 1983)."""

from typing import NamedTuple

import numpy as np

BATCHES = 256


class Moments(NamedTuple):
    """Of several quantities at once, each observed on the same `paths`."""

    paths: int
    mean: np.ndarray
    squares: np.ndarray
    """The sum of squared deviations from the mean."""
    low: np.ndarray
    high: np.ndarray
    groups: np.ndarray
    """Each row lists quantities whose joint moments are kept."""
    products: np.ndarray
    """For each group, the sums of products of deviations."""
    batches: np.ndarray
    """The sums of deviations in each of up to `BATCHES` batches, to which the paths are dealt in turn.

    They show the skewness and the tails of any weighted sum of the quantities. An old checkpoint's paths have none.
    """
    counts: np.ndarray
    """The paths in each batch."""
    peaks: np.ndarray
    """The largest absolute value in each batch. A sum hides the far tail, and these do not."""

    @classmethod
    def of(cls, samples: np.ndarray, groups: np.ndarray) -> "Moments":
        """Of samples by quantity and then by path."""
        with np.errstate(invalid="ignore", over="ignore"):
            # Measured from the first sample, a constant has exactly its value and no spread.
            deviations = samples - samples[:, :1]
            shift = deviations.mean(axis=1)
            deviations -= shift[:, None]
            squares = np.einsum("qn,qn->q", deviations, deviations)
            products = np.einsum("gin,gjn->gij", deviations[groups], deviations[groups])
            batches = _by_batch(np.add, deviations)
            lows, highs = _by_batch(np.minimum, samples), _by_batch(np.maximum, samples)
        paths, ends, peaks = samples.shape[1], (lows.min(1), highs.max(1)), np.maximum(highs, -lows)
        counts = np.bincount(np.arange(paths) % BATCHES)
        return cls(paths, samples[:, 0] + shift, squares, *ends, groups, products, batches, counts, peaks)

    def merge(self, other: "Moments") -> "Moments":
        paths = self.paths + other.paths
        share = other.paths / paths
        with np.errstate(invalid="ignore", over="ignore"):
            gap, weight = other.mean - self.mean, self.paths * share
            squares = self.squares + other.squares + gap * gap * weight
            products = self.products + other.products + gap[self.groups, None] * gap[self.groups][:, None] * weight
            mean = self.mean + gap * share
            dealt = int(self.counts.sum())
            counts = np.zeros(min(BATCHES, dealt + len(other.counts)), int)
            batches, peaks = np.zeros((2, len(mean), len(counts)))
            for part, first, shift in ((self, 0, -gap * share), (other, dealt, gap * (1 - share))):
                places = (first + np.arange(len(part.counts))) % BATCHES
                places = slice(len(places)) if first % BATCHES == 0 else places
                counts[places] += part.counts
                batches[:, places] += part.batches + np.outer(shift, part.counts)
                peaks[:, places] = np.maximum(peaks[:, places], part.peaks)
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(paths, mean, squares, low, high, self.groups, products, batches, counts, peaks)

    @property
    def covariance(self) -> np.ndarray:
        """Of the means in each group."""
        return self.products / (self.paths * (self.paths - 1.0))

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * (self.paths - 1.0)))

    @property
    def largest_share(self) -> np.ndarray:
        """How much of the variance the most extreme path alone accounts for."""
        with np.errstate(all="ignore"):
            farthest = np.maximum(self.high - self.mean, self.mean - self.low)
            return np.where(self.squares > 0, farthest**2 / self.squares, 0.0)


def _by_batch(combine: np.ufunc, samples: np.ndarray) -> np.ndarray:
    """Deal the paths to the batches in turn, and combine those of each."""
    rounds, rest = divmod(samples.shape[1], BATCHES)
    if not rounds:
        return samples
    found = combine.reduce(samples[:, : rounds * BATCHES].reshape(len(samples), rounds, BATCHES), axis=1)
    found[:, :rest] = combine(found[:, :rest], samples[:, rounds * BATCHES :])
    return found
