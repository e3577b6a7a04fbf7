"""The simulation loop for a model with `Stops`: it finishes each path at every stop, as well as at its end.

Sums with an axis of times would be rewritten at each step. Here a path sets aside one snapshot, which is
filed under its time only once some path needs the room again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.model import choose
from jaxlr.core.stages import Cursor
from jaxlr.engine.loop import BLOCK, Simulated, Tally, Walked, across
from jaxlr.engine.program import Program


class _Snapshot(NamedTuple):
    cursor: Cursor
    slopes: Any
    sums: Any

    @property
    def reached(self) -> Array:
        return self.cursor.state.own.reached


class _Lane(NamedTuple):
    now: _Snapshot
    failed: Array
    upcoming: dict[str, Any]
    aside: _Snapshot


class _Files(NamedTuple):
    rows: Array
    """By time and path. A snapshot is one row of floats, as a write costs much the same whatever its length."""
    filled: Array

    def is_behind(self, now: _Snapshot) -> Array:
        return (now.reached > self.filled + 1).any()

    def with_(self, aside: _Snapshot) -> "_Files":
        due, paths = aside.reached > self.filled, jnp.arange(len(self.filled))
        new = jnp.concatenate([x.reshape(-1, len(paths)) for x in jax.tree.leaves(aside)], dtype=float).T
        at = self.rows.at[jnp.where(due, self.filled, len(self.rows)), paths]
        return _Files(at.set(new, mode="drop", unique_indices=True), self.filled + due)


def walk_with_stops(
    program: Program, theta: list[Array], source: Simulated, live: Array, tally: Tally, times: Array
) -> Walked:
    """As `walk`, but the values, slopes and sums are by time, and then by path. A path that has ended keeps them.

    A value may be undefined at some of the times, which is no failure.
    """
    advance = program.advance

    def begin(source: Simulated, live: Array) -> tuple[_Lane, dict[str, Any]]:
        values = source.values(program.begin, theta, None, source.noise(program.begin, 0))
        replay, slopes, sums = tally.visit(program.begin, theta, None, None, values, tally.empty())
        now = _Snapshot(replay.after._replace(done=replay.after.done | ~live), slopes, sums)
        upcoming = source.values(advance, theta, now.cursor, source.noise(advance, 0))
        return _Lane(now, live & ~replay.valid, upcoming, now), values

    def step(lane: _Lane, noise: Any, filled: Array) -> _Lane:
        lane = lane._replace(aside=choose(lane.aside.reached > filled, lane.aside, lane.now))
        cursor, slopes, sums = lane.now
        replay, slopes, sums = tally.visit(advance, theta, cursor, slopes, lane.upcoming, sums)
        moved = lane._replace(now=_Snapshot(replay.after, slopes, sums), failed=lane.failed | ~replay.valid)
        lane = choose(cursor.done, lane, moved)
        return lane._replace(upcoming=source.values(advance, theta, lane.now.cursor, noise))

    def block(carry: tuple[_Lane, _Files, Array]) -> tuple[_Lane, _Files, Array]:
        lane, files, rounds = carry
        upcoming_steps = rounds + jnp.arange(1, BLOCK + 1, dtype=jnp.uint32)
        noise = jax.vmap(lambda i: across(lambda source: source.noise(advance, i))(source))(upcoming_steps)

        def stretch(carry: tuple[_Lane, _Files, Any]) -> tuple[_Lane, _Files, Any]:
            lane, files, k = carry
            # A loop that runs at most once, since a cond would copy the files.
            files = lax.while_loop(
                lambda files: files.is_behind(lane.now), lambda files: files.with_(lane.aside), files
            )
            lane, k = lax.while_loop(
                lambda at: (at[1] < BLOCK) & ~files.is_behind(at[0].now),
                lambda at: (across(step)(at[0], jax.tree.map(lambda x: x[at[1]], noise), files.filled), at[1] + 1),
                (lane, k),
            )
            return lane, files, k

        lane, files, _ = lax.while_loop(lambda carry: carry[2] < BLOCK, stretch, (lane, files, jnp.uint32(0)))
        return lane, files, rounds + BLOCK

    def finish(stop: Array, row: Array, filled: Array, last: _Snapshot, initial_draws: Any) -> tuple[Any, Any, Any]:
        cursor, slopes, sums = choose(stop < filled, _unpacked(row, last), last)
        # A sum of stays reaches the time only up to rounding.
        time = jnp.where(stop < last.reached, times[stop].astype(cursor.time.dtype), cursor.time)
        ending = cursor._replace(time=time), initial_draws
        replay, slopes, sums = tally.visit(program.finish, theta, ending, slopes, {}, sums)
        return replay.after, slopes, sums

    first, initial_draws = across(begin)(source, live)
    width = sum(x.size for x in jax.tree.leaves(first.now)) // len(live)
    empty = _Files(jnp.zeros((len(times), len(live), width)), jnp.zeros(len(live), jnp.int32))
    last, files, rounds = lax.while_loop(
        lambda carry: ~carry[0].now.cursor.done.all() & ~carry[0].failed.any(), block, (first, empty, jnp.uint32(0))
    )
    at_a_time = jax.vmap(finish, in_axes=(None, 0, 0, -1, -1), out_axes=-1)
    at_all_times = jax.vmap(at_a_time, in_axes=(0, 0, None, None, None))
    values, slopes, sums = at_all_times(jnp.arange(len(times)), *files.with_(last.aside), last.now, initial_draws)
    cursor = last.now.cursor
    return Walked(values, slopes, sums, cursor.steps, rounds, last.failed, ~cursor.done, (cursor, initial_draws))


def _unpacked(row: Array, like: _Snapshot) -> _Snapshot:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(row, np.cumsum([x.size for x in leaves])[:-1])
    return structure.unflatten([part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)])
