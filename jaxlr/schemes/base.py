"""The protocol of a scheme: how paths are laid out, and how their sums become rows of estimates."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.horizon import Horizon
from jaxlr.core.model import Model
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.kernel import Kernel, Tile
from jaxlr.engine.loop import PathResults
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.baseline import Baseline
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.truncated_score import Window
from jaxlr.tracing.operations import held
from jaxlr.typing import Leaves, PyTree, Real

_CHUNK_PATHS, _CHUNKS_PER_RUN = 1024, 32


class Arguments(NamedTuple):
    """The inputs of a compiled kernel: all that can change without compiling again."""

    theta: Leaves
    settings: dict[str, PyTree]
    origin: PyTree
    """The seed, or the observed paths."""
    baseline: Baseline
    means: Any
    """The measures' means on a pilot, where they are needed."""
    probe: Any
    """A direction in θ, along which the loop watches for singularities that move."""
    patience: Real
    """After how many steps a tile stops, so that one of its paths can be checked for ever ending."""
    window: Window

    @property
    def inputs(self) -> list[Any]:
        """θ and the settings, as a program's stages take them."""
        return self.theta + jax.tree.leaves(self.settings)


class Job(NamedTuple):
    """One chunk to run: `paths` paths or cycles from the index `first`, on `lanes` lanes."""

    arguments: Arguments
    first: int
    lanes: int
    paths: int


class Batch(NamedTuple):
    """The paths of one tile, ready to be run."""

    accumulator: EstimatorAccumulator
    arguments: Arguments
    centres: Array
    """By measure, the constant that the estimator may subtract."""
    live: Array
    run: Callable[..., PathResults]
    """`engine.loop.run_paths`, to which `Experiment` has given all but the accumulator and the monitor."""


@dataclasses.dataclass(frozen=True)
class Scheme(abc.ABC):
    least_pilot: ClassVar[int] = 1024
    rows_per_path: ClassVar[int] = 1
    """A path that gives several rows takes as many of a tile's lanes, and is run in the first."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of its rows."""
        return ()

    @abc.abstractmethod
    def lanes(self, rows: int, carried: int) -> int:
        """How many paths to run side by side, if each has so many rows and carries so many numbers."""

    def lay_out(self, model: Model, horizon: Horizon) -> tuple[Model, Horizon]:
        """The model and the horizon that the loop runs."""
        return model, horizon

    def adapted(self, estimator: LikelihoodRatio) -> LikelihoodRatio:
        """The form that the built-in likelihood ratio takes under this scheme."""
        return estimator

    @abc.abstractmethod
    def tile(self, batch: Batch) -> Tile:
        """Run a batch, and give its `Rows`."""

    def jobs(self, arguments: Arguments, first: int, count: int, kernel: Kernel) -> Iterator[Job]:
        """Cut paths into chunks. The cuts ignore the number of workers, so the digits do too."""
        size = kernel.lanes * max(1, min(kernel.tiles, max(_CHUNK_PATHS, count // _CHUNKS_PER_RUN) // kernel.lanes))
        for start in range(first, first + count, size):
            yield Job(arguments, start, *[min(size, first + count - start)] * 2)

    def pilot_size(self, paths: int, lanes: int, affordable: int) -> int:
        """The paths of a pilot, for a run of this many."""
        least = self.least_pilot
        return lanes * max(1, min(least * max(1, paths // 64 // least), 4096, affordable) // lanes)


def as_tile(rows: Rows, results: PathResults, singularities: Array) -> Tile:
    codes = Derivatives.beyond_chance(singularities, results.steps)
    return Tile(rows, results.steps, results.failed, results.unfinished, codes)


def time_until(end: Array, t: Array) -> Array:
    """end - t, or 0 if rounding has made that negative. Unlike a maximum, it has no kink."""
    return jnp.where(held(end - t) < 0, 0, end - t)
