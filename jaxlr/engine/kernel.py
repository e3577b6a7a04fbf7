"""Compile a function of a tile of paths once, and run any number of paths through it on all cores."""

import collections
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxlr.tracing.cpu.compiler_options import FOR_THE_LOOP, compiler_options

_CACHED_NUMBERS, _TILE_NUMBERS = 24_000, 1 << 22
_CPU_LANES, _ACCELERATOR_LANES = 256, 1 << 15
_MOST_PATHS = 1 << 15
_CHUNK_NUMBERS = 1 << 17
_SERIES_OPERATIONS, _USUAL_ROUNDS = 200, 8


class Tile(NamedTuple):
    """What one pass of the loop gives. The last axis counts paths."""

    samples: Any
    steps: Any
    failed: Any
    unfinished: Any
    singularity: Any


class Chunk(NamedTuple):
    """Several tiles: the unit of work for a core, and of merging."""

    first: int
    samples: np.ndarray
    steps: int
    failed_path: int | None
    unfinished_path: int | None
    singularity: int


class Runner:
    """Runs `tile(arguments, path indices, live)` for `lanes` paths at a time, in the precision that it was made in."""

    def __init__(self, tile: Callable[[Any, Array, Array], Tile], lanes: int, rows: int) -> None:
        self._tile, self._rows = tile, rows
        self.lanes, self.operations = lanes, 0.0
        """The operations that a path's block of steps takes. Unlike a time, that is the same on any machine."""
        self.most_tiles = max(1, min(_MOST_PATHS // lanes, _CHUNK_NUMBERS // (rows * lanes)))

        def chunk(arguments: Any, first: Array, count: Array) -> Tile:
            def one_tile(carry: tuple[Array, Tile]) -> tuple[Array, Tile]:
                start, so_far = carry
                offsets = start + jnp.arange(lanes, dtype=jnp.uint32)
                new = tile(arguments, first + offsets, offsets < count)

                def first_path(flags: Array) -> Array:
                    return jnp.where(flags.any(), (first + offsets[flags.argmax()]).astype(int), -1)

                return start + lanes, Tile(
                    lax.dynamic_update_slice_in_dim(so_far.samples, new.samples, start, axis=1),
                    so_far.steps + new.steps.sum(dtype=int),
                    first_path(new.failed),
                    first_path(new.unfinished),
                    jnp.maximum(so_far.singularity, jnp.where(offsets < count, new.singularity, 0).max()),
                )

            def going(carry: tuple[Array, Tile]) -> Array:
                start, so_far = carry
                return (start < count) & (so_far.failed < 0) & (so_far.unfinished < 0)

            empty = Tile(jnp.zeros((rows, self.most_tiles * lanes)), 0, -1, -1, jnp.zeros((), jnp.int32))
            start = jnp.zeros((), jnp.uint32)
            return lax.while_loop(going, one_tile, (start, empty))[1]

        self._chunk = jax.jit(chunk, compiler_options=compiler_options(FOR_THE_LOOP))
        self._compiled: dict[Any, Any] = {}
        self._x64, self._turns, self._lock = jnp.result_type(float) == jnp.float64, itertools.count(), threading.Lock()

    def with_lanes(self, lanes: int) -> "Runner":
        return self if lanes == self.lanes else Runner(self._tile, lanes, self._rows)

    def prepare(self, arguments: Any, device: Any = None) -> Callable[[], None]:
        """Trace the code for arguments of these shapes. What comes back compiles it, on any thread."""
        key = _shapes(arguments), device or jax.local_devices()[0]
        if key in self._compiled:
            return lambda: None
        traced = self._chunk.trace(*jax.device_put((arguments, np.uint32(0), np.uint32(0)), key[1]))
        self.operations, lowered = _operations(traced.jaxpr.jaxpr) / self.lanes, traced.lower()

        def compile_() -> None:
            with jax.enable_x64(self._x64):
                self._compiled[key] = lowered.compile()

        return compile_

    def run(self, arguments: Any, first: int, count: int) -> Chunk:
        """One chunk, on the local device whose turn it is. Safe to call from any thread."""
        devices = jax.local_devices()
        device = devices[next(self._turns) % len(devices)]
        with jax.enable_x64(self._x64):
            with self._lock:
                self.prepare(arguments, device)()
            results = self._compiled[_shapes(arguments), device](arguments, np.uint32(first), np.uint32(count))
            samples, steps, failed, unfinished, singularity = map(np.asarray, results)
        failed, unfinished = (None if path < 0 else int(path) for path in (failed, unfinished))
        return Chunk(first, np.asarray(samples[:, :count], float), int(steps), failed, unfinished, int(singularity))

    def spans(self, first: int, count: int) -> Iterator[tuple[int, int]]:
        """Cut paths into chunks. The cuts ignore the number of workers, so the digits do too."""
        size = self.lanes * max(1, min(self.most_tiles, max(1024, count // 32) // self.lanes))
        return ((start, min(size, first + count - start)) for start in range(first, first + count, size))


def lanes_for(numbers: int, most: int, least: int) -> int:
    """How many paths to run side by side, if each carries this many numbers: on a CPU, what stays in its cache."""
    fitting = max(least, min(_CPU_LANES, _CACHED_NUMBERS // numbers))
    if jax.default_backend() != "cpu":
        fitting, most = _ACCELERATOR_LANES, most * _ACCELERATOR_LANES // 1024
    return 1 << max(8, min(most, fitting, _TILE_NUMBERS // numbers)).bit_length() - 1


def _shapes(arguments: Any) -> Any:
    return tuple(map(np.shape, jax.tree.leaves(arguments)))


def _operations(jaxpr: Any, in_step: bool = False) -> int:
    count = 0
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        inner = sum(_operations(x, in_step or name == "scan") for x in jaxprs_in_params(eqn.params))
        rounds = _USUAL_ROUNDS if name == "while" and in_step else eqn.params.get("length", 1)
        weight = _SERIES_OPERATIONS if name.startswith("igamma") else int(name != "bitcast_convert_type")
        count += inner * rounds or weight * sum(x.aval.size for x in eqn.outvars)
    return count


def in_order(
    executor: Executor, work: Callable[..., Any], jobs: Iterator[tuple[Any, ...]], ahead: int
) -> Iterator[Any]:
    """Like `executor.map`, but with at most `ahead` jobs pending, so that memory stays flat."""
    pending = collections.deque(executor.submit(work, *job) for job in itertools.islice(jobs, ahead))
    try:
        while pending:
            result = pending.popleft().result()
            pending.extend(executor.submit(work, *job) for job in itertools.islice(jobs, 1))
            yield result
    finally:
        for future in pending:
            future.cancel()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
