"""Running moments that merge without loss of precision (Chan, Golub and LeVeque 1983)."""

from typing import NamedTuple

import numpy as np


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
        return cls(samples.shape[1], samples[:, 0] + shift, squares, samples.min(1), samples.max(1), groups, products)

    def merge(self, other: "Moments") -> "Moments":
        paths = self.paths + other.paths
        share = other.paths / paths
        with np.errstate(invalid="ignore", over="ignore"):
            gap, weight = other.mean - self.mean, self.paths * share
            squares = self.squares + other.squares + gap * gap * weight
            products = self.products + other.products + gap[self.groups, None] * gap[self.groups][:, None] * weight
            mean = self.mean + gap * share
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(paths, mean, squares, low, high, self.groups, products)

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
