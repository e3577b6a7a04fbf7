"""The steady state from one long run (Glynn 1987, section 5), with intervals by batch means (Schmeiser 1982).

After its warm-up the run is cut into batches of equally many steps, and each batch gives one row of estimates. The
window of the truncated score runs on across the cuts. Only the batches' sums are kept, so memory does not grow.

The cuts fall on events, and not on fixed times. IPA moves an event by more the later it comes, so a cut at a fixed time
would add a noise that no length of run averages out.

Conditions: batches that are much longer than the system's memory and the window, so that they are nearly independent.
"""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model
from jaxlr.core.stages import PathState
from jaxlr.engine.kernel import Kernel, Tile
from jaxlr.engine.loop import BLOCK, Carry, Monitor
from jaxlr.estimators.truncated_score import Truncation, WindowSums
from jaxlr.schemes.base import Arguments, Batch, Job, as_tile
from jaxlr.schemes.long_runs import LongRuns, Runs, rows_of_windows
from jaxlr.schemes.steady_state import ENDLESS
from jaxlr.typing import PyTree, Real, Theta

BATCHES = 32
WINDOWS_PER_BATCH = 5
"""A batch of this many windows is nearly independent of the next."""
_PILOT_RUNS = 2


@dataclasses.dataclass(frozen=True)
class BatchMeans(LongRuns):
    """The setting "batch" is the number of steps in one."""

    rows_per_path = BATCHES

    def lanes(self, rows: int, carried: int) -> int:
        return BATCHES

    def lay_out(self, model: Model, horizon: Horizon) -> tuple[Model, Horizon]:
        return _OneRun(model, horizon), ENDLESS

    def tile(self, batch: Batch) -> Tile:
        accumulator, arguments = batch.accumulator, batch.arguments
        truncation = Truncation(accumulator, arguments.window, arguments.inputs)
        results = batch.run(accumulator, monitor=_Batches(truncation, _length(arguments.settings)))
        rows = rows_of_windows(accumulator, results.notes[1], results.sums.boundary)
        if rows.extras:
            rows.extras["weight"] /= BATCHES
        return as_tile(rows, results, results.sums.singularity)

    def jobs(self, arguments: Arguments, first: int, count: int, kernel: Kernel) -> Iterator[Job]:
        if count > 1:
            # Only a pilot has several runs, and batches of one window are enough for it.
            steps = np.minimum(arguments.settings["batch"], arguments.window.steps)
            arguments = arguments._replace(settings=arguments.settings | {"batch": np.asarray(steps)})
        return (Job(arguments, run, BATCHES, 1) for run in range(first, first + count))

    def pilot_size(self, paths: int, lanes: int, affordable: int) -> int:
        return _PILOT_RUNS


def _length(settings: dict[str, PyTree]) -> Array:
    return jnp.round(BATCHES * jnp.maximum(settings["batch"], BLOCK))


class _OneRun(Runs):
    @property
    def settings(self) -> dict[str, PyTree]:
        return super().settings | {"batch": 0.0}

    def length(self, theta: Theta, draw: Draw) -> Real:
        return _length(draw.settings)


_Notes = tuple[WindowSums, WindowSums]
"""The sums of the whole run so far, and those of each batch."""


class _Batches(Monitor):
    """Adds what each block of steps gives to the batch that the block ends in."""

    def __init__(self, truncation: Truncation, length: Array) -> None:
        self._truncation, self._length = truncation, length

    def start(self, at: Carry) -> tuple[PathState, _Notes]:
        path, sums = self._truncation.start(at)
        return path, (sums, jax.tree.map(lambda x: jnp.repeat(x, BATCHES, axis=-1), sums._replace(starts=None)))

    def after_block(self, at: Carry, notes: _Notes, blocks: Array) -> tuple[PathState, _Notes]:
        (before, batches), run = notes, at.path.state.own
        path, after = self._truncation.after_block(at, before, blocks)
        # It is negative during the warm-up, and so names no batch.
        current = jnp.floor((run.steps - jnp.ceil(run.start) - 1) * BATCHES / self._length)

        def added(sums: Array, new: Array, old: Array) -> Array:
            return jnp.where(np.arange(BATCHES) == current, sums + (new - old), sums)

        return path, (after, jax.tree.map(added, batches, after._replace(starts=None), before._replace(starts=None)))
