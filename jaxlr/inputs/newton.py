"""Maximise a log-likelihood by Newton's method, and find the observed information at the maximum.

The Hessian comes from differences of the autodiff gradient: JAX has no second derivative of the gamma law's
tail in its shape, and one function compiles faster than two. Steps are taken along axes that are one standard
error long, so neither the parameters' units nor their correlation matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MOST_STEPS = 200
_MOST_STALLS = 10
_DIFFERENCE = 1e-3
_LEAST_CURVATURE = 1e-4
# In standard errors: the step at which to stop, and the largest one that counts as rounding once steps stop shrinking.
_TOLERANCE, _ROUNDING = 1e-8, 1e-3


class Maximum(NamedTuple):
    point: np.ndarray
    value: float
    covariance: np.ndarray
    """The inverse of the observed information."""


class NoMaximumError(Exception):
    """The search ended at `point`, on a boundary or a ridge. Parameter `index` is the worst determined."""

    def __init__(self, point: np.ndarray, index: int) -> None:
        super().__init__(point, index)
        self.point, self.index = point, index


def maximize(objective: Objective, start: np.ndarray, units: np.ndarray) -> Maximum:
    """`objective` gives a value and a gradient, not finite at invalid points. `units` are rough standard errors."""
    point, axes, last_distance = start, np.diag(units), np.inf
    (value, gradient), stalls = objective(point), 0
    for _ in range(_MOST_STEPS):
        axes, information = _information(objective, point, axes, units)
        if not np.isfinite(information).all():
            break
        curvatures, directions = np.linalg.eigh(information)
        axes = axes @ directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        scaled_gradient = axes.T @ gradient
        distance = float(np.linalg.norm(scaled_gradient))
        # On a ridge the axes never settle at a curvature of 1.
        settled = np.abs(curvatures - 1).max() < 0.01
        if settled and (distance < _TOLERANCE or last_distance / 2 < distance < _ROUNDING):
            return Maximum(point, value, axes @ axes.T)
        if np.abs(axes / units[:, None]).max() > 1e30 or stalls == _MOST_STALLS:
            break
        last_distance, step = distance, axes @ scaled_gradient
        for _ in range(100):
            new_value, new_gradient = objective(point + step)
            # Near the top, gains are below the rounding of the value.
            if np.isfinite([new_value, *new_gradient]).all() and (new_value >= value or distance < 0.01):
                stalls += new_value == value and distance > _ROUNDING
                point, value, gradient = point + step, new_value, new_gradient
                break
            step = step / 2
        else:
            stalls += 1
    # Axes grow without end along a ridge, and shrink to nothing at a boundary.
    raise NoMaximumError(point, int(np.abs(np.log(np.abs(axes).max(axis=1) / units)).argmax()))


def _information(
    objective: Objective, point: np.ndarray, axes: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the Hessian along the axes, which are shortened where they would cross a boundary."""
    axes, columns = axes.copy(), []
    for axis in axes.T:
        for _ in range(12):
            (low, below), (high, above) = (objective(point + side * _DIFFERENCE * axis) for side in (-1, 1))
            if np.isfinite([low, high, *below, *above]).all():
                columns.append((below - above) / (2 * _DIFFERENCE))
                break
            axis /= 10
        else:
            raise NoMaximumError(point, int(np.abs(axis / units).argmax()))
    information = axes.T @ np.column_stack(columns)
    return axes, (information + information.T) / 2
