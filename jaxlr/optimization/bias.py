"""How far the root of differences may lie from the optimum. It is measured on the same paths at several widths."""

import functools
from typing import NamedTuple

import numpy as np

from jaxlr.optimization.curvature import Curvature, curvature, stderr
from jaxlr.optimization.differences import WIDER, DifferenceOracle
from jaxlr.optimization.feasible_set import FeasibleSet
from jaxlr.optimization.oracle import GROUPS
from jaxlr.results.confidence import half_width


class Bias(NamedTuple):
    gradients: list[np.ndarray]
    """One or two estimates of the gradient's bias, by group of paths and by coordinate."""
    kink: np.ndarray
    """By entry, how far a kink between the two ends of a difference may move the root, either way."""

    def moves(self, response: np.ndarray, noise: np.ndarray, half: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Moves from the root to where the optimum may be, each with a half-width. The root's own is `half`."""
        shifts = (-own @ response.T for own in self.gradients)
        moves = [(x.mean(axis=0), half_width(np.hypot(noise, stderr(x)), GROUPS)) for x in shifts]
        return [*moves, (self.kink, half), (-self.kink, half)]

    def may_undo(self, side: np.ndarray, gradients: np.ndarray) -> bool:
        """Whether the iterations' `gradients` may push against an active bound through their bias alone."""
        bias = self.gradients[-1]
        push = -side * (gradients.mean(axis=0) - bias.mean(axis=0))
        return bool((push < 2 * np.hypot(stderr(gradients), stderr(bias)))[side != 0].any())


def measured_bias(oracle: DifferenceOracle, region: FeasibleSet, x: np.ndarray, paths: int, wide: Curvature) -> Bias:
    """`wide` is the curvature at x, from this many paths of differences that are `WIDER` times as wide."""
    return Bias(_extrapolated(oracle, x, 4 * paths), _kink(oracle, region, x, paths, wide))


def _extrapolated(oracle: DifferenceOracle, x: np.ndarray, paths: int) -> list[np.ndarray]:
    """The gradient less its extrapolation to a width of 0.

    A smooth objective's bias goes as the width squared, so a straight line overstates it fourfold. Beside a bound the
    points are off centre. That adds a term in the width, which may cancel the other, so a parabola is fitted too.
    """

    def at(factor: float) -> np.ndarray:
        return oracle.widened(factor).gradients(x, paths=paths) @ oracle.widths.coords.basis

    own, points = at(1), oracle.stencil(x).points
    line = (at(WIDER) - own) / (WIDER - 1)
    if (np.abs(points.mean(axis=0) - x) <= 1e-3 * np.ptp(points, axis=0)).all():
        return [line]
    short_line = at(2) - own
    return [line, short_line - 2 * (line - short_line) / (WIDER - 2)]


def _kink(oracle: DifferenceOracle, region: FeasibleSet, x: np.ndarray, paths: int, wide: Curvature) -> np.ndarray:
    """Wider differences cannot place a kink, but they see less curvature there than narrow ones do.

    The kink moves the root by at most the width, times its share of the curvature. A third or more of that shows.
    """
    coords, widths = oracle.widths.coords, oracle.share * oracle.widths.scale
    gradients = functools.partial(oracle.gradients, paths=paths)
    narrow = curvature(gradients, region, coords, x, gradients(x), widths)
    excess = np.diagonal(narrow.hessians - wide.hessians, axis1=1, axis2=2)
    seen = (excess.mean(axis=0) > 3 * stderr(excess)) & (np.diag(narrow.hessian) > 0)
    share = np.divide(excess.mean(axis=0), np.diag(narrow.hessian), out=np.zeros(len(widths)), where=seen)
    return np.abs(coords.basis) @ (widths * np.minimum(3 * share, 1))
