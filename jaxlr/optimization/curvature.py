"""The objective's second derivatives, from differences of its gradient on common random numbers."""

from typing import NamedTuple

import numpy as np

from jaxlr.optimization.feasible_set import Chart, Region
from jaxlr.optimization.oracle import GROUPS, Local

_LEAST_EIGENVALUE = 0.01


class Curvature(NamedTuple):
    """In a chart's coordinates. The first axis counts groups of paths."""

    hessians: np.ndarray
    bent: np.ndarray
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


def stderr(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))


def curvature(
    local: Local, region: Region, chart: Chart, x: np.ndarray, at_x: np.ndarray, steps: np.ndarray, paths: int
) -> Curvature:
    """`at_x` are the gradients at x on as many paths. Near a bound the differences are one-sided."""
    count = len(steps)
    columns, bent = np.zeros((GROUPS, count, count)), np.zeros(count, bool)
    for j, (entry, step) in enumerate(zip(chart.free, steps, strict=True)):
        # The model may fail on a bound itself, so keep well off it.
        below, above = 0.6 * (x - region.low)[entry], 0.6 * (region.high - x)[entry]
        if min(below, above) > step / 3:
            step, shift = min(step, below, above), 0
        else:
            step, shift = step / 2, 1 if above > below else -1
        lower, middle, upper = (
            (local.gradients(x + k * step * chart.basis[:, j], paths)[0] if k else at_x) @ chart.basis
            for k in (shift - 1, shift, shift + 1)
        )
        rise, bend = upper - lower, upper - 2 * middle + lower
        columns[:, j] = (rise - 2 * shift * bend if _is_clear(bend[:, j]) else rise) / (2 * step)
        size = max(abs(rise[:, j].mean()), 0.2 * abs(middle[:, j].mean()))
        bent[j] = _is_clear(bend[:, j]) and abs(bend[:, j].mean()) > 0.35 * size
    # Of a mixed derivative's two estimates, the one from the noisier gradient may be far worse.
    variance = columns.var(axis=0)
    both = variance + variance.T
    weight = np.divide(variance.T, both, out=np.full_like(both, 0.5), where=both > 0)
    return Curvature(weight * columns + weight.T * columns.swapaxes(1, 2), bent)


def _is_clear(groups: np.ndarray) -> bool:
    return bool(abs(groups.mean()) > 3 * stderr(groups))
