"""Estimates at each of some times, from one set of paths.

Each path is finished at every time, as if its horizon were there: the score counts the survival of the stay and the
clocks that the time cuts. Sums with an axis of times would be rewritten at each step. So a path sets aside one snapshot
of its sums, which is filed under its time only once some path needs the room again.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.stages import PathState
from jaxlr.engine.kernel import Tile
from jaxlr.engine.loop import Carry, Monitor
from jaxlr.errors import InputError
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.rows import Rows
from jaxlr.schemes.base import Batch, Scheme, as_tile, time_until
from jaxlr.schemes.terminating import rows_of_a_path
from jaxlr.tracing.operations import choose
from jaxlr.transforms.base import Wrapped, Wrapper
from jaxlr.typing import PyTree, Real, Theta

_TILE_NUMBERS, _MOST_NUMBERS_PER_PATH = 1 << 21, 2_000_000


@dataclasses.dataclass(frozen=True)
class TimeGrid(Scheme):
    """Its rows have a leading axis of `times`."""

    times: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.times,)

    def lanes(self, rows: int, carried: int) -> int:
        if (numbers := self.times * (rows + carried)) > _MOST_NUMBERS_PER_PATH:
            raise InputError(
                f"These curves take {numbers:,} numbers a path, and the limit is {_MOST_NUMBERS_PER_PATH:,}. "
                "Ask for fewer times or measures, or choose parameters with wrt."
            )
        return max(8, min(256, _TILE_NUMBERS // numbers // 8 * 8))

    def lay_out(self, model: Model, horizon: Horizon) -> tuple[Model, Horizon]:
        return _Stops(model, self.times), horizon

    def adapted(self, estimator: LikelihoodRatio) -> LikelihoodRatio:
        """A forecast suits only one horizon, so each time has a constant centre instead."""
        return dataclasses.replace(estimator, causal=False)

    def tile(self, batch: Batch) -> Tile:
        accumulator, program, (theta, times) = (
            batch.accumulator,
            batch.accumulator.program,
            (batch.arguments.inputs, batch.arguments.settings["times"]),
        )
        results = batch.run(accumulator, monitor=_Snapshots(times))
        files, aside, last = results.notes
        snapshots, filled = files.with_(aside)

        def rows(stop: Array, snapshot: Array, filled: Array, last: Carry, initial_draws: PyTree) -> tuple[Rows, Array]:
            """One path at one time. If it has ended, it keeps its last values. A value may be undefined."""
            path, tangents, sums = choose(stop < filled, _unpacked(snapshot, last), last)
            # A sum of stays reaches the time only up to rounding.
            path = path._replace(time=jnp.where(stop < _reached(last), times[stop].astype(path.time.dtype), path.time))
            replay, tangents, sums = accumulator.visit(program.finish, theta, (path, initial_draws), tangents, {}, sums)
            own = rows_of_a_path(batch, replay.after, tangents, sums, path, batch.centres[stop])
            centre = batch.arguments.means[stop]
            squares = (jnp.stack(replay.after) - centre) ** 2 * own.extras.get("weight", 1)
            return own._replace(extras=own.extras | {"squared deviation": squares, "centre": centre}), sums.singularity

        at_a_time = jax.vmap(rows, in_axes=(None, 0, 0, -1, -1), out_axes=-1)
        at_all_times = jax.vmap(at_a_time, in_axes=(0, 0, None, None, None))
        found, singularities = at_all_times(jnp.arange(self.times), snapshots, filled, last, results.ending[1])
        return as_tile(found, results, singularities.max(axis=0))


class _Progress(NamedTuple):
    reached: Array
    upcoming: Array
    """The next time. Carried, or XLA would look it up for every consumer."""


class _Stops(Wrapper):
    """Runs a model so that a step ends at each of the rising "times" in its settings.

    The model meets each as it would the horizon, and then goes on: rates have no memory, and clocks keep running.
    """

    def __init__(self, inner: Model, count: int) -> None:
        super().__init__(inner)
        self.count, self.idles = count, inner.continuous

    @property
    def settings(self) -> dict[str, PyTree]:
        return self.inner.settings | {"times": np.zeros(self.count)}

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        # In continuous time even 0 takes a step, which comes after the events of that instant.
        reached = (draw.settings["times"][0] == 0) & (not self.continuous)
        return Wrapped(self.inner.start(theta, draw), _progress(reached.astype(jnp.int32), draw))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        reached, stop = state.own
        if not self.continuous:
            step = self.inner.step(theta, state.inner, t, remaining, draw)
            return step._replace(state=Wrapped(step.state, _progress(reached + (t + 1 == stop), draw)))
        step = self.inner.step(theta, state.inner, t, time_until(stop, t), draw)
        reached = reached + (step.event == ENDED)
        event = jnp.where((step.event == ENDED) & (reached < self.count), IDLE, step.event)
        return step._replace(state=Wrapped(step.state, _progress(reached, draw)), event=event)


def _progress(reached: Array, draw: Draw) -> _Progress:
    return _Progress(reached, draw.settings["times"].at[reached].get(mode="clip"))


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


class _Snapshots(Monitor):
    needs_last_values = False

    def __init__(self, times: Array) -> None:
        self._times = times

    def start(self, at: Carry) -> tuple[PathState, _Notes]:
        lanes = len(at.path.done)
        rows = jnp.zeros((len(self._times), lanes, sum(x.size for x in jax.tree.leaves(at)) // lanes))
        return at.path, _Notes(_Files(rows, jnp.zeros(lanes, jnp.int32)), at, at)

    def before_step(self, at: Carry, notes: _Notes) -> _Notes:
        return notes._replace(aside=choose(_reached(notes.aside) > notes.files.filled, notes.aside, at))

    def is_due(self, at: Carry, notes: _Notes) -> Array:
        return (_reached(at) > notes.files.filled + 1).any()

    def after_block(self, at: Carry, notes: _Notes, blocks: Array) -> tuple[PathState, _Notes]:
        # A loop that runs at most once, since a cond would copy the files.
        files = lax.while_loop(
            lambda files: self.is_due(at, notes._replace(files=files)), lambda x: x.with_(notes.aside), notes.files
        )
        return at.path, _Notes(files, notes.aside, at)


def _reached(at: Carry) -> Array:
    return at.path.state.own.reached


def _unpacked(row: Array, like: Carry) -> Carry:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(row, np.cumsum([x.size for x in leaves])[:-1])
    return structure.unflatten([part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)])
