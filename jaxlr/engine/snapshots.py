"""The simulation loop for a model with `Stops`: it finishes each path at every stop, as well as at its end.

Sums with an axis of times would be rewritten at each step. Here the steps know nothing of the times. Between
blocks, the few steps that reached one are copied aside.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr.core.model import choose
from jaxlr.core.stages import Cursor
from jaxlr.engine.loop import Simulated, Tally, Walked
from jaxlr.engine.program import Program

_BLOCK = 16


class _Snapshot(NamedTuple):
    cursor: Cursor
    slopes: Any
    sums: Any


class _Lane(NamedTuple):
    now: _Snapshot
    failed: Array
    upcoming: dict[str, Any]


class _Kept(NamedTuple):
    snapshots: _Snapshot
    """By time and path."""
    count: Array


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
        cursor = replay.after._replace(done=replay.after.done | ~live)
        upcoming = source.values(advance, theta, cursor, source.noise(advance, 0))
        return _Lane(_Snapshot(cursor, slopes, sums), live & ~replay.valid, upcoming), values

    def step(lane: _Lane, noise: Any) -> tuple[_Lane, _Snapshot]:
        cursor, slopes, sums = lane.now
        replay, slopes, sums = tally.visit(advance, theta, cursor, slopes, lane.upcoming, sums)
        moved = _Lane(_Snapshot(replay.after, slopes, sums), lane.failed | ~replay.valid, lane.upcoming)
        after = choose(cursor.done, lane, moved)
        # What came in is in memory already, whereas XLA would compute what goes out twice.
        return after._replace(upcoming=source.values(advance, theta, after.now.cursor, noise)), lane.now

    def block(carry: tuple[_Lane, _Kept, Array]) -> tuple[_Lane, _Kept, Array]:
        lane, kept, rounds = carry
        upcoming_steps = rounds + jnp.arange(1, _BLOCK + 1, dtype=jnp.uint32)
        noise = jax.vmap(lambda i: _across(lambda source: source.noise(advance, i))(source))(upcoming_steps)
        after, trail = lax.scan(_across(step), lane, noise, length=_BLOCK)
        return after, _copied(trail, kept, len(times)), rounds + _BLOCK

    def finish(stop: Array, kept: _Snapshot, count: Array, last: _Snapshot, initial_draws: Any) -> tuple[Any, Any, Any]:
        cursor, slopes, sums = choose(stop < count, kept, last)
        # A sum of stays reaches the time only up to rounding.
        cursor = cursor._replace(
            time=jnp.where(stop < _reached(last), times[stop].astype(cursor.time.dtype), cursor.time)
        )
        replay, slopes, sums = tally.visit(program.finish, theta, (cursor, initial_draws), slopes, {}, sums)
        return replay.after, slopes, sums

    first, initial_draws = _across(begin)(source, live)
    kept = jax.tree.map(lambda x: jnp.repeat(jnp.moveaxis(x, -1, 0)[None], len(times), axis=0), first.now)
    last, kept, rounds = lax.while_loop(
        lambda carry: ~carry[0].now.cursor.done.all() & ~carry[0].failed.any(),
        block,
        (first, _Kept(kept, jnp.zeros(len(live), jnp.int32)), jnp.zeros((), jnp.uint32)),
    )
    of_paths = jax.vmap(finish, in_axes=(None, 0, 0, -1, -1), out_axes=-1)
    found = jax.vmap(of_paths, in_axes=(0, 0, None, None, None))(jnp.arange(len(times)), *kept, last.now, initial_draws)
    cursor = last.now.cursor
    return Walked(
        found[0], found[1], found[2], cursor.steps, rounds, last.failed, ~cursor.done, (cursor, initial_draws)
    )


def _copied(trail: _Snapshot, kept: _Kept, times: int) -> _Kept:
    """Add to `kept` the entries of `trail` that have just reached a time. Each round takes one of each path."""
    reached, paths = _reached(trail), jnp.arange(len(kept.count))

    def one_each(kept: _Kept) -> _Kept:
        copied = kept.count
        step, due = (reached <= copied).sum(axis=0), copied < reached[-1]

        def copy(store: Array, steps: Array) -> Array:
            new = steps.at[step, ..., paths].get(mode="clip")
            return store.at[jnp.where(due, copied, times), paths].set(new, mode="drop", unique_indices=True)

        return _Kept(jax.tree.map(copy, kept.snapshots, trail), copied + due)

    return lax.while_loop(lambda kept: (kept.count < reached[-1]).any(), one_each, kept)


def _reached(snapshot: _Snapshot) -> Array:
    return snapshot.cursor.state.own


def _across(function: Any) -> Any:
    return jax.vmap(function, in_axes=-1, out_axes=-1)
