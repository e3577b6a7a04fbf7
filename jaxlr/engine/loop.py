"""The one simulation loop: many paths side by side, on the last axis.

Its shape is what makes XLA fast. A block's noise is made before the block's scan, and each step's
draws are sampled at the end of the step before, so that both are computed once and not by every consumer.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.model import choose
from jaxlr.core.stages import Cursor
from jaxlr.core.streams import path_address
from jaxlr.engine.lanes import SideBySide
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage

BLOCK = 16


class Tally(Protocol):
    """What an estimator gathers along a path. The loop carries its `slopes` and `sums` without reading them.

    `slopes` belong to the cursor, and are recorded with it.
    """

    def empty(self) -> Any:
        """The sums before a path begins."""
        ...

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, slopes: Any, values: dict[str, Any], sums: Any
    ) -> tuple[Replay, Any, Any]:
        """Replay one stage of one path, and return the replay, the new slopes and the new sums."""
        ...


class Overseer(Protocol):
    """What sees all the paths of a tile together, between blocks of steps."""

    def start(self, cursor: Cursor, sums: Any) -> tuple[Cursor, Any]:
        """The cursors to begin with, and its first notes."""
        ...

    def after_block(self, cursor: Cursor, sums: Any, notes: Any, blocks: Array) -> tuple[Cursor, Any]:
        """The cursors to go on with, and its new notes, after this many blocks."""
        ...


class _Nobody:
    def start(self, cursor: Cursor, sums: Any) -> tuple[Cursor, Any]:
        return cursor, None

    def after_block(self, cursor: Cursor, sums: Any, notes: Any, blocks: Array) -> tuple[Cursor, Any]:
        return cursor, None


class ValueOnly:
    """The tally that gathers nothing."""

    def empty(self) -> Any:
        return None

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, slopes: Any, values: dict[str, Any], sums: Any
    ) -> tuple[Replay, Any, Any]:
        return stage.replay(theta, before, values)[0], None, None


class Simulated(NamedTuple):
    """Draws that are sampled."""

    address: Any

    def noise(self, stage: Stage, step: Any) -> Any:
        return stage.noise(self.address, step)

    def values(self, stage: Stage, theta: list[Array], before: Any, noise: Any) -> dict[str, Any]:
        return stage.sample(theta, before, noise)


class Recorded(NamedTuple):
    """Draws that are read from recorded paths."""

    initial_draws: dict[str, Any]
    draws: dict[str, Any]

    def noise(self, stage: Stage, step: Any) -> Any:
        if stage.name == "begin":
            return self.initial_draws
        return jax.tree.map(lambda x: x.at[step].get(mode="clip"), self.draws)

    def values(self, stage: Stage, theta: list[Array], before: Any, noise: Any) -> dict[str, Any]:
        return noise


def source_of(origin: Array | Recorded, paths: Array) -> Simulated | Recorded:
    """The draws of the paths with these indices. They come from a seed, or from a record of all paths."""
    if isinstance(origin, Recorded):
        return jax.tree.map(lambda x: jnp.take(x, paths, axis=-1, mode="clip"), origin)
    return Simulated(jax.vmap(path_address, in_axes=(None, 0))(origin, paths))


class Walked(NamedTuple):
    """What the loop leaves, per path."""

    values: list[Array]
    slopes: Any
    sums: Any
    steps: Array
    rounds: Array
    """At least as many as the longest path took, idle steps included."""
    failed: Array
    unfinished: Array
    """Whether the path outran the program's length, or the patience."""
    ending: tuple[Cursor, dict[str, Any]]
    """The last cursor, or all of them if paths are recorded, and the initial draws."""
    notes: Any = None
    """The overseer's."""


class _Lane(NamedTuple):
    cursor: Cursor
    slopes: Any
    sums: Any
    failed: Array
    upcoming: dict[str, Any]


def walk(
    program: Program,
    theta: list[Array],
    source: Simulated | Recorded,
    live: Array,
    tally: Tally,
    patience: Any = np.inf,
    overseer: Overseer = _Nobody(),  # noqa: B008
    last: bool = False,
) -> Walked:
    """Run the paths of `source` to their ends. Those that are not `live` only fill up the lanes.

    It stops early if one fails, or after `patience` steps. `last` promises that nothing will differentiate
    the results, which allows faster code.
    """
    advance = program.advance

    def begin(source: Any, live: Array) -> tuple[_Lane, dict[str, Any]]:
        values = source.values(program.begin, theta, None, source.noise(program.begin, 0))
        replay, slopes, sums = tally.visit(program.begin, theta, None, None, values, tally.empty())
        cursor = replay.after._replace(done=replay.after.done | ~live)
        upcoming = source.values(advance, theta, cursor, source.noise(advance, 0))
        return _Lane(cursor, slopes, sums, live & ~replay.valid, upcoming), values

    def step(lane: _Lane, noise: Any) -> _Lane:
        replay, slopes, sums = tally.visit(advance, theta, lane.cursor, lane.slopes, lane.upcoming, lane.sums)
        moved = _Lane(replay.after, slopes, sums, lane.failed | ~replay.valid, lane.upcoming)
        lane = choose(lane.cursor.done, lane, moved)
        return lane._replace(upcoming=source.values(advance, theta, lane.cursor, noise))

    def finish(lane: _Lane, trail: tuple[Cursor, Any], initial_draws: dict[str, Any], live: Array) -> Walked:
        ending = trail[0], initial_draws
        replay, slopes, sums = tally.visit(program.finish, theta, ending, trail[1], {}, lane.sums)
        done = lane.cursor.done
        failed = lane.failed | (live & done & ~replay.valid)
        return Walked(replay.after, slopes, sums, lane.cursor.steps, rounds, failed, ~done, ending)

    size = _block_size(program)

    def noise_at(steps: Array) -> Any:
        return jax.vmap(lambda i: across(lambda source: source.noise(advance, i))(source))(steps)

    first, initial_draws = across(begin)(source, live)
    step_all = across(step)
    if last and jax.default_backend() == "cpu":
        noise = jax.eval_shape(lambda: jax.tree.map(lambda x: x[0], noise_at(jnp.zeros(1, jnp.uint32))))
        step_all = SideBySide(step, (first, noise), live.any())

    def block(lane: _Lane, first_step: Array) -> tuple[_Lane, Any]:
        def one_step(lane: _Lane, noise: Any) -> tuple[_Lane, Any]:
            lane = step_all(lane, noise)
            return lane, None if program.length is None else lane[:2]

        return lax.scan(one_step, lane, noise_at(first_step + jnp.arange(1, size + 1, dtype=jnp.uint32)), length=size)

    def overseen_block(carry: tuple[_Lane, Array, Any]) -> tuple[_Lane, Array, Any]:
        lane, rounds = block(*carry[:2])[0], carry[1] + size
        cursor, notes = overseer.after_block(lane.cursor, lane.sums, carry[2], rounds // size)
        return lane._replace(cursor=cursor), rounds, notes

    cursor, notes = overseer.start(first.cursor, first.sums)
    if program.length is None:
        final, rounds, notes = lax.while_loop(
            lambda carry: ~carry[0].cursor.done.all() & ~carry[0].failed.any() & (carry[1] < patience),
            overseen_block,
            (first._replace(cursor=cursor), jnp.zeros((), jnp.uint32), notes),
        )
        trail = final[:2]
    else:
        rounds = jnp.asarray(program.length)
        final, blocks = lax.scan(block, first, jnp.arange(0, program.length, size, dtype=jnp.uint32))
        trail = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], lax.collapse(xs, 0, 2)]), first[:2], blocks)
    return across(finish)(final, trail, initial_draws, live)._replace(notes=notes)


def across(function: Any) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def _block_size(program: Program) -> int:
    """Steps per block. A known length is divided evenly, so that no step is wasted."""
    length = program.length or program.problem.step_limit
    if length is None:
        return BLOCK
    divisor = max(size for size in range(1, BLOCK + 5) if length % size == 0)
    return divisor if program.length or divisor >= min(length, BLOCK // 2) else BLOCK
