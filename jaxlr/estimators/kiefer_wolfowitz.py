"""Central differences whose widths shrink as an optimisation goes on (Kiefer and Wolfowitz 1952).

At iteration n, with y the objective on one batch of paths, and e(i) the direction of parameter i:

    g(i) = (y(θ + c(n) e(i)) - y(θ - c(n) e(i))) / 2 c(n),        c(n) = c / n^power

The bias is of order c(n)². On independent random numbers the variance is of order 1 / c(n)², so the best power is 1/6,
and the error in θ then falls as n^(-1/3). On common random numbers the variance is of order 1 / c(n) if paths jump
with θ, and bounded if they do not.

Conditions: the objective is smooth near its optimum, though no path need be.
"""

import dataclasses

import numpy as np
from jax import Array

from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, positive_number, shorten
from jaxlr.estimators.base import Estimator
from jaxlr.typing import Real

_WIDEST_STEP = 0.25


@dataclasses.dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(Estimator):
    """For `optimize`: a difference in each parameter, over shrinking widths. This is `method="kiefer-wolfowitz"`.

    Args:
        step: c, as a share of each parameter's scale. That is about |θ|, or less if the bounds or the curvature ask.
        power: how fast the widths shrink, from 0 to below 0.5.
        common: whether the batches of an iteration have common random numbers, or independent ones.

    Example:
        jaxlr.optimize(problem, theta, minimize="cost", over=(0, 5), method=jaxlr.KieferWolfowitz(step=0.2))
    """

    step: float = 0.1
    power: float = 1 / 6
    common: bool = True
    name = "kiefer-wolfowitz"

    def __post_init__(self) -> None:
        if positive_number("step", self.step) > _WIDEST_STEP:
            raise InputError(f"step is a share of a parameter's scale, up to {_WIDEST_STEP}, so not {self.step!r}.")
        if not (isinstance(self.power, int | float) and 0 <= self.power < 0.5):
            raise InputError(f"power must be from 0 to below 0.5, not {shorten(repr(self.power))}.")
        if not isinstance(self.common, bool):
            raise InputError(f"common must be true or false, not {shorten(repr(self.common))}.")

    def objection(self, problem: Problem) -> str:
        return "it is a method of optimize, whose iterations set its widths. For differences at one θ, use method fd."

    def width(self, iteration: Real) -> Real:
        """c(n), as a share of the scale."""
        return self.step / iteration**self.power

    def directions(self, size: int, seed: Array) -> Array | np.ndarray:
        """As rows of -1, 0 and 1, the directions of one iteration."""
        return self.all_directions(size)

    def all_directions(self, size: int) -> np.ndarray:
        """For a pilot: such directions with orthogonal columns, so that together they give the whole gradient."""
        return np.eye(size)
