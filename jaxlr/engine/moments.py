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

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """Of samples whose last axis counts paths."""
        with np.errstate(invalid="ignore", over="ignore"):
            # Measured from the first sample, a constant has exactly its value and no spread.
            deviations = samples - samples[..., :1]
            shift = deviations.mean(axis=-1)
            deviations -= shift[..., None]
            squares = np.einsum("...n,...n->...", deviations, deviations)
        return cls(samples.shape[-1], samples[..., 0] + shift, squares, samples.min(-1), samples.max(-1))

    def merge(self, other: "Moments") -> "Moments":
        paths = self.paths + other.paths
        share = other.paths / paths
        with np.errstate(invalid="ignore", over="ignore"):
            gap = other.mean - self.mean
            squares = self.squares + other.squares + gap * gap * (self.paths * share)
            mean = self.mean + gap * share
        return Moments(paths, mean, squares, np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.squares / (self.paths * (self.paths - 1.0)))

    @property
    def largest_share(self) -> np.ndarray:
        """How much of the variance the most extreme path alone accounts for."""
        with np.errstate(all="ignore"):
            farthest = np.maximum(self.high - self.mean, self.mean - self.low)
            return np.where(self.squares > 0, farthest**2 / self.squares, 0.0)
