"""How long a system remembers and how long it takes to settle, from a pilot that records its rewards."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.stages import Cursor
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import BLOCK, Overseer, Place, ValueOnly, source_of, walk
from jaxlr.engine.program import Program
from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.planning.task import ENDLESS, Task
from jaxlr.estimators.sampling.stopwatch import Stopwatch

_LANES, _SEGMENTS = 128, 256
_USUAL_MOST_STEPS = 1 << 18
# Neighbouring batches are this correlated when each is about six relaxation times long.
_FORGOTTEN = 0.1


class Mixing(NamedTuple):
    memory: float
    """In steps, as is `settling`."""
    settling: float
    step_time: float


class _Series(Overseer):
    """The overseer that notes the time and what has been earned, at the end of each segment."""

    def __init__(self, blocks: Array) -> None:
        self._blocks = blocks

    def start(self, at: Place) -> tuple[Cursor, Any]:
        return at.cursor, jnp.zeros((_SEGMENTS + 1, 1 + len(at.cursor.earned), _LANES))

    def after_block(self, at: Place, notes: Any, blocks: Array) -> tuple[Cursor, Any]:
        cursor, segment = at.cursor, (blocks.astype(int) - 1) // self._blocks
        return cursor, notes.at[segment + 1].set(jnp.stack([cursor.time.astype(float), *cursor.earned]))


@functools.lru_cache(maxsize=32)
def _recorder(task: Task) -> tuple[Program, Any]:
    program = Program(dataclasses.replace(task.analysis.program.problem, horizon=ENDLESS), task.layout)

    def record(theta: list[Array], seed: Array, blocks: Array) -> tuple[Array, Array]:
        source, steps = source_of(seed, jnp.arange(_LANES, dtype=jnp.uint32)), blocks * BLOCK * _SEGMENTS
        walked = walk(program, theta, source, jnp.ones(_LANES, bool), ValueOnly(), steps, _Series(blocks), last=True)
        return walked.notes, walked.failed

    return program, jax.jit(record).lower(program.inputs, np.zeros(2, np.uint32), np.int64(1)).compile()


def mixing_of(task: Task, theta: list[Any], seed: Any, stopwatch: Stopwatch) -> Mixing:
    """The pilot grows until its second half is steady and many times longer than the memory."""
    with stopwatch.compiling():
        program, record = _recorder(task)
    horizon, blocks = task.problem.horizon, 1
    length = float(min(horizon.limits(program.theta(theta)))) + (horizon.warmup or 0)
    while True:
        series, failed = map(np.asarray, record(theta, seed, np.int64(blocks)))
        if failed.any():
            raise diagnose(program, theta, seed, int(failed.argmax()))
        segments, steps = np.diff(series, axis=0), blocks * BLOCK
        step_time = float(segments[_SEGMENTS // 2 :, 0].mean()) / steps
        found = {name: _scales(segments[:, 1 + m], segments[:, 0]) for m, name in enumerate(program.problem.measures)}
        if all(found.values()):
            memory, settling = np.max([scales for scales in found.values() if scales], axis=0) * steps
            return Mixing(float(memory), float(settling), step_time)
        if steps * _SEGMENTS >= max(_USUAL_MOST_STEPS, length / (1 if horizon.time is None else step_time)):
            name = next(name for name, scales in found.items() if not scales).rpartition(" (")[0]
            raise SimulationError(
                f"{shorten(name)} had not settled after {steps * _SEGMENTS:,} steps: the system is unstable, never "
                "forgets its start, or mixes very slowly. Check its load. If it is only slow, give a longer warmup."
            )
        blocks *= 4


def _scales(earned: np.ndarray, elapsed: np.ndarray) -> tuple[float, float] | None:
    """The memory and the settling time in segments, or None if the pilot is too short to tell."""
    half = _SEGMENTS // 2
    if not np.isfinite(earned).all():
        return None
    excess = earned - elapsed * earned[half:].sum() / elapsed[half:].sum()
    excess = np.where(np.abs(excess) <= 1e-9 * np.abs(earned).max(), 0, excess)
    memory = 1
    for size in (1, 2, 4, 8, 16, 32):
        batches = excess[half:].reshape(-1, size, _LANES).sum(axis=1)
        noise = 2 / np.sqrt(batches[1:].size)
        if (batches[1:] * batches[:-1]).mean() > (_FORGOTTEN + noise * (size > 2 * memory)) * (batches**2).mean():
            memory = 2 * size
    drift = np.abs(excess.mean(axis=1)) > 5 * excess[half:].std() / np.sqrt(_LANES)
    # A lone segment far out is chance, where rewards are rare.
    settled = np.flatnonzero(np.append(True, drift & np.append(True, drift[:-1])))[-1]
    if memory > 16 or settled > half // 2:
        return None
    return 1.25 * memory, 1.5 * settled + 2.5 * memory
