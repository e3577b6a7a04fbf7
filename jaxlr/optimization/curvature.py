"""Second derivatives of the objective, from finite differences of its gradient on common random numbers."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxlr.core.parameters import values_at, with_values_at
from jaxlr.errors import SimulationError
from jaxlr.optimization.feasible_set import Coordinates, FeasibleSet
from jaxlr.optimization.oracle import Search
from jaxlr.results.input_error import Fitted

LEAST_RISE = 0.4
"""Beside a true minimum, the slope grows by at least this share of what the Hessian predicts."""
_LEAST_EIGENVALUE = 0.01
_MOST_SHRINKS = 8

Gradients = Callable[..., np.ndarray]
"""From x, and optionally the leaves of θ that it is placed in, to the gradient by group of paths."""


class Curvature(NamedTuple):
    """An estimate of the Hessian, in reduced coordinates."""

    hessians: np.ndarray
    """One for each group of paths."""
    varies: np.ndarray
    """For each coordinate, whether the curvature is far from constant over the differences."""

    @property
    def hessian(self) -> np.ndarray:
        return self.hessians.mean(axis=0)

    def metric(self, least: np.ndarray) -> np.ndarray:
        """A positive definite matrix near the Hessian, with a diagonal of `least` or more."""
        hessian, error = self.hessian, stderr(self.hessians)
        diagonal = np.maximum(np.abs(np.diag(hessian)), np.maximum(2 * np.diag(error), least))
        # Any will do where the objective is flat and has no noise.
        size = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        correlation = np.sign(hessian) * np.maximum(np.abs(hessian) - error, 0) / np.outer(size, size)
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        floor = max(_LEAST_EIGENVALUE, (error / np.outer(size, size)).max())
        return np.outer(size, size) * ((vectors * np.maximum(np.abs(values), floor)) @ vectors.T)

    def axes(self, inner: np.ndarray) -> np.ndarray:
        """As rows, the principal axes in the coordinates `inner`, each of which is scaled to a curvature of 1."""
        hessian = self.hessian[np.ix_(inner, inner)]
        scale = 1 / np.sqrt(np.diag(hessian))
        return scale * np.linalg.eigh(hessian * np.outer(scale, scale))[1].T

    def relative_error(self, inner: np.ndarray) -> float:
        """The largest relative error of the curvature along an axis; infinite unless it is positive along all."""
        if not (np.diag(self.hessian)[inner] > 0).all():
            return np.inf
        axes = self.axes(inner)
        along = np.einsum("gij,ki,kj->gk", self.hessians[:, inner][:, :, inner], axes, axes)
        values = along.mean(axis=0)
        return float(np.max(stderr(along) / values, initial=0)) if (values > 1e-6).all() else np.inf

    def response(self, basis: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """-H⁻¹, from a gradient in all coordinates to the move of the optimum by entry, if only `inner` may move."""
        return -basis[:, inner] @ np.linalg.inv(self.hessian[np.ix_(inner, inner)]) @ np.eye(basis.shape[1])[inner]


def stderr(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))


def curvature(
    gradients: Gradients, region: FeasibleSet, coords: Coordinates, x: np.ndarray, at_x: np.ndarray, steps: np.ndarray
) -> Curvature:
    """The Hessian at x, by central differences, or one-sided ones near a bound. `at_x` is `gradients(x)`."""
    count = len(steps)
    columns, varies = np.zeros((len(at_x), count, count)), np.zeros(count, bool)
    for j, (entry, step) in enumerate(zip(coords.free, steps, strict=True)):
        # The model may fail on a bound itself, so keep well off it.
        below, above = 0.6 * (x - region.low)[entry], 0.6 * (region.high - x)[entry]
        if min(below, above) > step / 3:
            step, shift = min(step, below, above), 0
        else:
            step, shift = step / 2, 1 if above > below else -1
        lower, middle, upper = (
            (gradients(x + k * step * coords.basis[:, j]) if k else at_x) @ coords.basis
            for k in (shift - 1, shift, shift + 1)
        )
        rise, bend = upper - lower, upper - 2 * middle + lower
        bends = abs(bend[:, j].mean()) > 3 * stderr(bend[:, j])
        columns[:, j] = (rise - 2 * shift * bend if bends else rise) / (2 * step)
        size = max(abs(rise[:, j].mean()), 0.2 * abs(middle[:, j].mean()))
        varies[j] = bends and abs(bend[:, j].mean()) > 0.35 * size
    # Of a mixed derivative's two estimates, the one from the noisier gradient may be far worse.
    variance = columns.var(axis=0)
    both = variance + variance.T
    weight = np.divide(variance.T, both, out=np.full_like(both, 0.5), where=both > 0)
    return Curvature(weight * columns + weight.T * columns.swapaxes(1, 2), varies)


def local_curvature(
    differences: Callable[[np.ndarray], Curvature], radius: np.ndarray, shrink: float
) -> tuple[Curvature, np.ndarray]:
    """The curvature, and the radius, divided by `shrink` until the model is sound and the curvature steady in it."""
    for _ in range(_MOST_SHRINKS):
        try:
            found = differences(radius / 2)
        except SimulationError:
            radius = radius / shrink
            continue
        if not found.varies.any():
            return found, radius
        radius = np.where(found.varies, radius / shrink, radius)
    return differences(radius / 2), radius


def data_covariance(
    gradients: Gradients, search: Search, basis: np.ndarray, x: np.ndarray, fits: Mapping[str, Fitted]
) -> np.ndarray:
    """The covariance that the errors of the fitted inputs put on the gradient at x, by the delta method."""
    total = np.zeros((basis.shape[1],) * 2)
    for name, fit in fits.items():
        mixed = []
        for entry, step in zip(fit.entries(name), np.sqrt(np.diag(fit.covariance)) / 2, strict=True):
            at = search.layout.select(entry)
            sides = (
                with_values_at(search.leaves, at, values_at(search.leaves, at) + change) for change in (step, -step)
            )
            above, below = (gradients(x, leaves) for leaves in sides)
            mixed.append((above - below) @ basis / (2 * step or 1))
        mean = np.mean(mixed, axis=1, keepdims=True)
        # Noise may hide a mixed derivative, so count its standard error too.
        terms = np.concatenate([mean, (mixed - mean) / len(mixed[0])], axis=1)
        total += np.einsum("agi,ab,bgj->ij", terms, fit.covariance, terms)
    return total
