"""The truncated score, for the steady state from long runs (Glynn 1987, section 5).

The score of a whole run has a variance that grows with its length. But a system forgets, so a reward r(t) needs only
Z(t), the score of the last m steps. With α the long-run mean,

    α' ≈ the mean of ∇r(t) + (r(t) - α) Z(t)

This file gives Σ ∇r + r Z for the rewards and for the time, and the delta method for their ratio supplies α. Under
importance sampling each reward is weighted over the same window.

Conditions: those of the likelihood ratio, and a window that is longer than the system's memory. A shorter one is
biased, so each run also gives the change that doubling the window would make.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.stages import PathState
from jaxlr.engine.loop import BLOCK, Carry, Monitor
from jaxlr.engine.stage import zeros_like
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.second_order import log_weight_of_one
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.importance import is_weighted, weight_of
from jaxlr.typing import Leaves

_MOST_LAG = 12
_RING = 2 * _MOST_LAG + 2


class Window(NamedTuple):
    """A reward meets the score of its own segment so far, and that of the `lag` segments before."""

    lag: int = 1
    blocks: int = 1
    """Blocks of steps to a segment."""

    @classmethod
    def of_about(cls, steps: float) -> "Window":
        blocks = max(1, -int(-steps // (BLOCK * (_MOST_LAG + 0.5))))
        return cls(max(1, min(_MOST_LAG, round(steps / (BLOCK * blocks) - 0.5))), blocks)

    @property
    def steps(self) -> int:
        """The mean length of the window."""
        return int((self.lag + 0.5) * self.blocks * BLOCK)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TruncatedScore(LikelihoodRatio):
    """What `LikelihoodRatio` becomes in long runs. Unless it is `centred`, it takes α for 0, as the paper does."""

    centred: bool = True


class _SoFar(NamedTuple):
    """Totals from the start of each run. The last axis counts runs."""

    score: Array
    log_weight: Array
    """For importance sampling, and for the weight of 1 in `second_order`."""
    earned: Array
    estimates: Array
    """Of the causal estimator, with no window."""
    time: Array


class WindowSums(NamedTuple):
    starts: tuple[Array, Array]
    """The score and the log weight at the start of each of the latest segments, in a ring."""
    latest: _SoFar
    values: Array
    estimates: Array
    """Both are by measure, and then for the window and for its double."""
    weight: Array
    """The weight's integral over time."""


class Truncation(Monitor):
    """After each block of steps, takes from the causal estimate the part that is due to scores before the window."""

    def __init__(self, accumulator: EstimatorAccumulator, window: Window, inputs: Leaves) -> None:
        self._accumulator, self._window, self._inputs = accumulator, window, inputs

    def _so_far(self, at: Carry) -> _SoFar:
        accumulator, (path, tangents, sums), program = self._accumulator, at, self._accumulator.program
        log = weight_of(program, self._inputs, path).log if is_weighted(program) else jnp.zeros(())
        earned, pathwise = jnp.stack(path.earned), accumulator.pathwise_so_far(tangents)
        estimates = accumulator.stacked(accumulator.estimates(sums, path.earned, pathwise, 0 * earned))[:, 0]
        return _SoFar(
            accumulator.dense(sums.score), log + log_weight_of_one(sums), earned, estimates, held(path.time) * 1.0
        )

    def start(self, at: Carry) -> tuple[PathState, WindowSums]:
        zeros = zeros_like(jax.eval_shape(vmap_paths(self._so_far), at))
        ring = jnp.stack([zeros.score] * _RING), jnp.stack([zeros.log_weight] * _RING)
        values, estimates = (jnp.stack([x, x], axis=1) for x in (zeros.earned, zeros.estimates))
        return at.path, WindowSums(ring, zeros, values, estimates, zeros.log_weight)

    def after_block(self, at: Carry, notes: WindowSums, blocks: Array) -> tuple[PathState, WindowSums]:
        (lag, per_segment), blocks = self._window, blocks.astype(int)
        now, then, segment = vmap_paths(self._so_far)(at), notes.latest, (blocks - 1) // per_segment
        rewards = now.earned - then.earned
        # The last term is 0. It keeps earlier rewards out of a second derivative.
        causal = now.estimates - then.estimates - moved(then.earned)[:, None] * (now.score - then.score)
        weights, estimates = [], []
        for back in (lag, 2 * lag + 1):
            score, log_weight = (jnp.where(segment >= back, x[(segment - back) % _RING], 0) for x in notes.starts)
            weights.append(jnp.exp(now.log_weight - log_weight))
            estimates.append(weights[-1] * (causal - rewards[:, None] * score))
        slot, begins = (blocks // per_segment) % _RING, blocks % per_segment == 0
        starts = jax.tree.map(lambda x, new: x.at[slot].set(jnp.where(begins, new, x[slot])), notes.starts, now[:2])
        sums = notes.values + jnp.stack(weights) * rewards[:, None], notes.estimates + jnp.stack(estimates, axis=1)
        return at.path, WindowSums(starts, now, *sums, notes.weight + weights[0] * (now.time - then.time))
