"""The monitor of a model with `Stops`, by which each path can be finished at every stop as well as at its end.

Sums with an axis of times would be rewritten at each step. Here a path sets aside one snapshot, which is
filed under its time only once some path needs the room again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.stages import PathState
from jaxlr.engine.loop import Accumulator, Carry, Monitor, PathResults
from jaxlr.engine.program import Program
from jaxlr.tracing.operations import choose


class _Files(NamedTuple):
    rows: Array
    """By time and path. A snapshot is one row of floats, as a write costs much the same whatever its length."""
    filled: Array

    def with_(self, aside: Carry) -> "_Files":
        due, paths = _reached(aside) > self.filled, jnp.arange(len(self.filled))
        new = jnp.concatenate([x.reshape(-1, len(paths)) for x in jax.tree.leaves(aside)], dtype=float).T
        at = self.rows.at[jnp.where(due, self.filled, len(self.rows)), paths]
        return _Files(at.set(new, mode="drop", unique_indices=True), self.filled + due)


class _Notes(NamedTuple):
    files: _Files
    aside: Carry
    latest: Carry


class Snapshots(Monitor):
    needs_last_values = False

    def __init__(self, times: Array) -> None:
        self._times = times

    def start(self, at: Carry) -> tuple[PathState, _Notes]:
        lanes = len(at.cursor.done)
        rows = jnp.zeros((len(self._times), lanes, sum(x.size for x in jax.tree.leaves(at)) // lanes))
        return at.cursor, _Notes(_Files(rows, jnp.zeros(lanes, jnp.int32)), at, at)

    def before_step(self, at: Carry, notes: _Notes) -> _Notes:
        return notes._replace(aside=choose(_reached(notes.aside) > notes.files.filled, notes.aside, at))

    def is_due(self, at: Carry, notes: _Notes) -> Array:
        return (_reached(at) > notes.files.filled + 1).any()

    def after_block(self, at: Carry, notes: _Notes, blocks: Array) -> tuple[PathState, _Notes]:
        # A loop that runs at most once, since a cond would copy the files.
        files = lax.while_loop(
            lambda files: self.is_due(at, notes._replace(files=files)), lambda x: x.with_(notes.aside), notes.files
        )
        return at.cursor, _Notes(files, notes.aside, at)

    def finished(
        self, program: Program, theta: list[Array], accumulator: Accumulator, results: PathResults
    ) -> PathResults:
        """With the values, tangents and sums by time, and then by path. A path that has ended keeps them.

        A value may be undefined at some of the times, which is no failure.
        """

        def finish(stop: Array, row: Array, filled: Array, last: Carry, initial_draws: Any) -> tuple[Any, Any, Any]:
            cursor, tangents, sums = choose(stop < filled, _unpacked(row, last), last)
            # A sum of stays reaches the time only up to rounding.
            time = jnp.where(stop < _reached(last), self._times[stop].astype(cursor.time.dtype), cursor.time)
            ending = cursor._replace(time=time), initial_draws
            replay, tangents, sums = accumulator.visit(program.finish, theta, ending, tangents, {}, sums)
            return replay.after, tangents, sums

        files, aside, last = results.notes
        rows, filled = files.with_(aside)
        at_a_time = jax.vmap(finish, in_axes=(None, 0, 0, -1, -1), out_axes=-1)
        at_all_times = jax.vmap(at_a_time, in_axes=(0, 0, None, None, None))
        values, tangents, sums = at_all_times(jnp.arange(len(self._times)), rows, filled, last, results.ending[1])
        return results._replace(values=values, tangents=tangents, sums=sums)


def _reached(at: Carry) -> Array:
    return at.cursor.state.own.reached


def _unpacked(row: Array, like: Carry) -> Carry:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(row, np.cumsum([x.size for x in leaves])[:-1])
    return structure.unflatten([part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)])
