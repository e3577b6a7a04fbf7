"""The one compiled kernel. Paths run side by side as the lanes of a tile, and several tiles in turn make a chunk."""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxlr.tracing.cpu.compiler_options import FOR_THE_LOOP, compiler_options
from jaxlr.tracing.walker import aval_of
from jaxlr.typing import PyTree, Real

_CACHED_NUMBERS, _TILE_NUMBERS = 24_000, 1 << 22
_CPU_LANES, _ACCELERATOR_LANES = 256, 1 << 15
_SERIES_OPERATIONS, _USUAL_ROUNDS = 200, 8


class Tile(NamedTuple):
    """The outcome of paths that ran side by side. The last axis of each array counts them."""

    samples: PyTree
    steps: Array
    failed: Array
    unfinished: Array
    singularity: Array | int = 0
    """The code of the gravest singularity that θ was seen to move, or 0."""


class Chunk(NamedTuple):
    """The outcome of several tiles. A path's index is -1 if there is no such path."""

    samples: PyTree
    steps: Any
    failed_path: Any
    unfinished_path: Any
    singularity: Any

    @property
    def is_sound(self) -> Any:
        return (self.failed_path < 0) & (self.unfinished_path < 0)


TileFunction = Callable[[Array, Array], Tile]
"""Takes the paths' indices, and which of them are live. The others only fill up the last tile."""


def run_tiles(tile: TileFunction, first: Real, count: Real, lanes: int, room: int | None = None) -> Chunk:
    """Run `count` paths from the index `first`, a tile at a time, and stop at a fault. This can be traced.

    The samples are summed over the paths, or else kept, in arrays with `room` for that many paths.
    """
    tile, lane = jax.jit(tile), jnp.arange(lanes, dtype=jnp.uint32)

    def gathered(so_far: Array, new: Array, start: Array) -> Array:
        if room is None:
            return so_far + jnp.where(start + lane < count, new, 0).sum(axis=-1)
        return lax.dynamic_update_slice_in_dim(so_far, new, start, axis=-1)

    def one_tile(carry: tuple[Array, Chunk]) -> tuple[Array, Chunk]:
        start, so_far = carry
        paths, live = jnp.uint32(first) + start + lane, start + lane < count
        new = tile(paths, live)
        failed, unfinished = (
            jnp.where(x.any(), paths[x.argmax()].astype(int), -1) for x in (new.failed, new.unfinished)
        )
        return start + lanes, Chunk(
            jax.tree.map(functools.partial(gathered, start=start), so_far.samples, new.samples),
            so_far.steps + new.steps.sum(dtype=int),
            failed,
            unfinished,
            jnp.maximum(so_far.singularity, jnp.where(live, new.singularity, 0).max().astype(jnp.int32)),
        )

    shapes, kept = jax.eval_shape(tile, lane, lane < count).samples, () if room is None else (room,)
    empty = Chunk(jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], *kept), x.dtype), shapes), 0, -1, -1, jnp.int32(0))
    return lax.while_loop(lambda now: (now[0] < count) & now[1].is_sound, one_tile, (jnp.uint32(0), empty))[1]


class Kernel:
    """`tile(arguments, paths, live)` compiled for chunks of up to `tiles` tiles, in the precision it was made in."""

    def __init__(self, tile: Callable[[Any, Array, Array], Tile], lanes: int, tiles: int = 1) -> None:
        self.lanes, self.tiles = lanes, tiles
        self.operations = 0.0
        """The operations in one path's block of steps. Unlike a time, this cost is the same on any machine."""

        def chunk(arguments: PyTree, first: Array, count: Array) -> Chunk:
            return run_tiles(functools.partial(tile, arguments), first, count, lanes, lanes * tiles)

        self._chunk = jax.jit(chunk, compiler_options=compiler_options(FOR_THE_LOOP))
        self._compiled: dict[Hashable, Callable[..., Chunk]] = {}
        self._x64, self._turns, self._lock = jnp.result_type(float) == jnp.float64, itertools.count(), threading.Lock()

    def trace(self, arguments: PyTree, device: object = None) -> Callable[[], None]:
        """Trace the kernel for arguments of these shapes. The function that comes back compiles it, on any thread."""
        key = _shapes(arguments), device or jax.local_devices()[0]
        if key in self._compiled:
            return lambda: None
        traced = self._chunk.trace(*jax.device_put((arguments, np.uint32(0), np.uint32(0)), key[1]))
        self.operations, lowered = _operations(traced.jaxpr.jaxpr) / self.lanes, traced.lower()

        def compile_() -> None:
            with jax.enable_x64(self._x64):
                self._compiled[key] = lowered.compile()

        return compile_

    def run(self, arguments: PyTree, first: int, count: int) -> Chunk:
        """Run one chunk on the local device whose turn it is. Any thread may call this."""
        devices = jax.local_devices()
        device = devices[next(self._turns) % len(devices)]
        with jax.enable_x64(self._x64):
            with self._lock:
                self.trace(arguments, device)()
            samples, *rest = self._compiled[_shapes(arguments), device](arguments, np.uint32(first), np.uint32(count))
        return Chunk(jax.tree.map(lambda x: np.asarray(x)[..., :count], samples), *map(int, rest))


def lanes_for(numbers: int, most: int, least: int) -> int:
    """How many paths to run side by side if each carries this many numbers. On a CPU they must fit in its cache."""
    fitting = max(least, min(_CPU_LANES, _CACHED_NUMBERS // numbers))
    if jax.default_backend() != "cpu":
        fitting, most = _ACCELERATOR_LANES, most * _ACCELERATOR_LANES // 1024
    return 1 << max(8, min(most, fitting, _TILE_NUMBERS // numbers)).bit_length() - 1


def _shapes(arguments: PyTree) -> Hashable:
    return tuple(map(np.shape, jax.tree.leaves(arguments)))


def _operations(jaxpr: Jaxpr, in_step: bool = False) -> int:
    count = 0
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        inner = sum(_operations(x, in_step or name == "scan") for x in jaxprs_in_params(eqn.params))
        rounds = _USUAL_ROUNDS if name == "while" and in_step else eqn.params.get("length", 1)
        weight = _SERIES_OPERATIONS if name.startswith("igamma") else int(name != "bitcast_convert_type")
        count += inner * rounds or weight * sum(aval_of(x).size for x in eqn.outvars)
    return count


def interruptibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call compiled code on another thread, so that Ctrl-C can end the wait. The code itself runs on to its end."""
    x64, outcome = jnp.result_type(float) == jnp.float64, Future()

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                outcome.set_result(jax.device_get(function(*arguments)))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()
