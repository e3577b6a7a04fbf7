"""The likelihood ratio at each of some times, from one set of paths.

At time g the estimate is ∇h + (h - c) S. S is the score of all that happened up to g, with the survival of the
stay and the clocks that g cuts, and the centre c is the mean of h on a pilot.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.model import Model
from jaxlr.engine.kernel import Runner, Tile
from jaxlr.engine.loop import ValueOnly, run_paths, source_of
from jaxlr.errors import InputError
from jaxlr.estimators.planning.columns import Columns
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.sampling.sampler import Arguments, Sampler
from jaxlr.results.moments import Moments
from jaxlr.schemes.snapshots import Snapshots
from jaxlr.schemes.time_grid import Stops

_MOST_LANES = 256
_TILE_NUMBERS = 1 << 21
_MOST_NUMBERS_PER_PATH = 2_000_000


@dataclasses.dataclass(frozen=True)
class _Stopping:
    count: int

    def __call__(self, model: Model) -> Model:
        return Stops(model, self.count)


class _ColumnsByTime(Columns):
    """Each time has the rows of a run to that time. Its extra rows are the squares of the centred values."""

    times = 1

    @property
    def height(self) -> int:
        return self.measures * (2 + self.width) + len(self.entries)

    @property
    def groups(self) -> np.ndarray:
        first = super().groups
        return np.concatenate([first + self.height * time for time in range(self.times)])


class GridSampler(Sampler):
    """Its baseline holds the centres, by time and measure."""

    def __init__(self, task: Task, active: tuple[int, ...], times: int) -> None:
        super().__init__(dataclasses.replace(task, variant=_Stopping(times)), Plan(), active, 1, False)
        self.columns = self._by_time = _ColumnsByTime(self.program, active)
        self._by_time.times, rows = times, times * self._by_time.height
        sizes = [x.size for x in jax.tree.leaves(self.program.cursor)]
        tangents = sum(sizes[k] * len(self.columns.entries) for k in self.derivatives.reach(self.program.advance))
        if (per_path := rows + times * (sum(sizes) + tangents)) > _MOST_NUMBERS_PER_PATH:
            raise InputError(
                f"These curves take {per_path:,} numbers a path, and the limit is {_MOST_NUMBERS_PER_PATH:,}. "
                "Ask for fewer times or measures, or choose parameters with wrt."
            )
        self.runner = Runner(self.tile, max(8, min(_MOST_LANES, _TILE_NUMBERS // per_path // 8 * 8)), rows)

    def tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        derivatives, source = self.derivatives, source_of(arguments.origin, paths)
        accumulator = (
            LikelihoodRatio(derivatives, derivatives.probe(arguments.probe)) if derivatives.active else ValueOnly()
        )
        snapshots = Snapshots(arguments.settings["times"])
        results = run_paths(self.program, arguments.inputs, source, live, accumulator, monitor=snapshots, last=True)
        results = snapshots.finished(self.program, arguments.inputs, accumulator, results)

        def rows(values: list[Array], tangents: Any, sums: Any, centres: Array) -> Array:
            centred = jnp.stack(values) - centres[:, None]
            score = self._by_entry([sums.score if sums else {}], len(paths))[0]
            direct = self._by_entry([(tangents or {}).get(m, {}) for m in range(len(values))], len(paths))
            estimates = (direct + centred[:, None] * score).reshape(-1, len(paths))
            return jnp.concatenate([jnp.stack(values), estimates, score, centred**2])

        samples = jax.vmap(rows)(results.values, results.tangents, results.sums, arguments.baseline)
        singularity = results.sums.singularity.max(axis=0) if results.sums else jnp.int32(0)
        return Tile(samples.reshape(-1, len(paths)), results.steps, results.failed, results.unfinished, singularity)

    def by_time(self, moments: Moments) -> Iterator[Moments]:
        times = self._by_time.times
        names = ("mean", "squares", "low", "high", "batches", "products")
        for parts in zip(*(np.split(getattr(moments, name), times) for name in names), strict=True):
            yield moments._replace(groups=moments.groups[: len(parts[-1])], **dict(zip(names, parts, strict=True)))


compiled_grid = functools.lru_cache(maxsize=32)(GridSampler)
