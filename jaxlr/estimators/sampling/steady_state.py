"""Derivatives in the long run (Glynn 1987, sections 4 and 5).

With r(t) the reward of step t and α the long-run mean, the derivative is the mean of (r(t) - α) Z(t) + ∇r(t),
where Z(t) is the score of the past that r(t) still depends on:

    Algorithm A (plain)   the whole of its cycle
    Algorithm B           its cycle, up to t
    window                the last m steps

The accumulators here give Σ r Z for what is earned and for the time; the ratio's delta method supplies the α.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.stages import PathState
from jaxlr.engine.derivatives import Gradient
from jaxlr.engine.loop import BLOCK, Carry, Monitor, PathResults
from jaxlr.engine.stage import Replay, Stage
from jaxlr.estimators.sampling.likelihood_ratio import LikelihoodRatio, Sums, plus
from jaxlr.tracing.operations import choose

_MOST_LAG = 12


class Permits(Monitor):
    """The monitor that shares a tile's cycles out among its paths, so that all end at about one time."""

    def __init__(self, cycles: Array) -> None:
        self._cycles = cycles.astype(jnp.int32)

    def start(self, at: Carry) -> tuple[PathState, Any]:
        return self._shared(at.cursor, self._cycles - (~at.cursor.done).sum(dtype=jnp.int32)), None

    def after_block(self, at: Carry, notes: Any, blocks: Array) -> tuple[PathState, Any]:
        unused = jnp.where(at.cursor.done, 0, at.cursor.state.own.permits)
        return self._shared(at.cursor, unused.sum(dtype=jnp.int32)), None

    @staticmethod
    def _shared(cursor: PathState, permits: Array) -> PathState:
        rank = jnp.cumsum(~cursor.done, dtype=jnp.int32)
        each, spare = jnp.divmod(permits, jnp.maximum(rank[-1], 1))
        cycle = cursor.state.own._replace(permits=each + (rank <= spare))
        return cursor._replace(state=cursor.state._replace(own=cycle))


class _CycleSums(NamedTuple):
    sums: Sums
    score: Gradient
    """The score when the present cycle began, and what had been earned."""
    earned: list[Array]
    products: list[Gradient]


class Regenerative:
    """Algorithm B if `inner` has a causal forecast, and Algorithm A if it has none."""

    def __init__(self, inner: LikelihoodRatio) -> None:
        self._inner = inner

    def empty(self) -> _CycleSums:
        sums, count = self._inner.empty(), len(self._inner.derivatives.program.problem.measures)
        return _CycleSums(sums, sums.score, [jnp.zeros(())] * count, [sums.score] * count)

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, tangents: Any, values: dict[str, Any], sums: _CycleSums
    ) -> tuple[Replay, Any, _CycleSums]:
        replay, tangents, inner = self._inner.visit(stage, theta, before, tangents, values, sums.sums)
        if stage.name == "finish":
            return replay, tangents, sums._replace(sums=inner)
        earned, score = replay.after.earned, plus(inner.score, -1, sums.score)
        # The controls take away all that was earned before each score, earlier cycles included.
        own = earned if inner.controls else [now - then for now, then in zip(earned, sums.earned, strict=True)]
        products = [plus(product, x, score) for product, x in zip(sums.products, own, strict=True)]
        closed = choose(replay.after.state.own.is_new, (inner.score, earned, products), tuple(sums[1:]))
        return replay, tangents, _CycleSums(inner, *closed)

    def estimates(self, results: PathResults) -> list[Gradient]:
        sums = results.sums.sums
        direct = self._inner.estimates(results._replace(sums=sums._replace(score={})), [])
        controls = sums.controls or [{}] * len(direct)
        return [plus(plus(x, 1, y), -1, z) for x, y, z in zip(direct, results.sums.products, controls, strict=True)]


class Window(NamedTuple):
    """A reward meets the score of its own segment so far, and that of the `lag` segments before."""

    lag: Any = 1
    blocks: Any = 1
    """Blocks of steps to a segment."""

    @classmethod
    def of_about(cls, steps: float) -> "Window":
        blocks = max(1, -int(-steps // (BLOCK * (_MOST_LAG + 0.5))))
        return cls(max(1, min(_MOST_LAG, round(steps / (BLOCK * blocks) - 0.5))), blocks)

    @property
    def steps(self) -> int:
        """Its mean length."""
        return int((self.lag + 0.5) * self.blocks * BLOCK)


class _Memory(NamedTuple):
    scores: Gradient
    """The score at the start of each of the latest segments, in a ring."""
    earned: list[Array]
    forgotten: list[list[Gradient]]
    """For the window and for its double: Σ r(t) × the score before it."""


class Forgetting(Monitor):
    """The monitor that gathers what a window takes away from the causal estimate."""

    _RING = 2 * _MOST_LAG + 2

    def __init__(self, window: Window) -> None:
        self._window = window

    def start(self, at: Carry) -> tuple[PathState, _Memory]:
        cursor, _, sums = at
        zeros = jax.tree.map(jnp.zeros_like, sums.score)
        ring = jax.tree.map(lambda x: jnp.zeros((self._RING, *x.shape)), zeros)
        return cursor, _Memory(ring, cursor.earned, [[zeros] * len(cursor.earned)] * 2)

    def after_block(self, at: Carry, notes: _Memory, blocks: Array) -> tuple[PathState, _Memory]:
        (cursor, _, sums), (lag, per_segment) = at, self._window
        blocks = blocks.astype(int)
        segment, forgotten = (blocks - 1) // per_segment, []
        for back, so_far in zip((lag, 2 * lag + 1), notes.forgotten, strict=True):
            old = {leaf: ring[(segment - back) % self._RING] * (segment >= back) for leaf, ring in notes.scores.items()}
            forgotten.append(
                [plus(x, now - then, old) for x, now, then in zip(so_far, cursor.earned, notes.earned, strict=True)]
            )
        slot, begins = (blocks // per_segment) % self._RING, blocks % per_segment == 0
        scores = {
            leaf: ring.at[slot].set(jnp.where(begins, sums.score[leaf], ring[slot]))
            for leaf, ring in notes.scores.items()
        }
        return cursor, _Memory(scores, cursor.earned, forgotten)

    @staticmethod
    def estimates(causal: list[Gradient], notes: _Memory) -> tuple[list[Gradient], list[Gradient]]:
        """The window's estimates, and how much doubling the window adds to them."""
        single, double = notes.forgotten
        zeros = [jax.tree.map(jnp.zeros_like, x) for x in causal]
        shifts = [plus(plus(zero, 1, x), -1, y) for zero, x, y in zip(zeros, single, double, strict=True)]
        return [plus(x, -1, y) for x, y in zip(causal, single, strict=True)], shifts
