"""Independent paths up to a finite horizon. Each path gives one row of estimates."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxlr.core.stages import PathState
from jaxlr.engine.kernel import Tile, lanes_for
from jaxlr.engine.loop import PathResults, last_state
from jaxlr.estimators.accumulator import Sums
from jaxlr.estimators.likelihood_ratio import LeaveOneOut, LikelihoodRatio, fits_baseline
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.second_order import log_weight_of_one
from jaxlr.schemes.base import Batch, Scheme, as_tile
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.operations import held
from jaxlr.transforms.importance import is_weighted, weight_of
from jaxlr.typing import PyTree


@dataclasses.dataclass(frozen=True)
class Terminating(Scheme):
    has_pilot: bool = True
    """Without one, as for observed paths, each path is centred on the mean of the others in its tile."""

    def lanes(self, rows: int, carried: int) -> int:
        return lanes_for(rows + carried, most=1024 if self.has_pilot else 128, least=64)

    def adapted(self, estimator: LikelihoodRatio) -> LikelihoodRatio:
        return LeaveOneOut() if estimator.causal and estimator.fits_baseline and not self.has_pilot else estimator

    def tile(self, batch: Batch) -> Tile:
        accumulator, live = batch.accumulator, batch.live
        results = batch.run(accumulator, with_ending=is_weighted(accumulator.program))
        centres = None
        if not self.has_pilot and fits_baseline(accumulator.estimator):
            values = jnp.where(live, held(jnp.stack(results.values)), 0)
            centres = (values.sum(axis=1, keepdims=True) - values) / jnp.maximum(live.sum() - 1, 1)
        return as_tile(rows_of_paths(batch, results, centres), results, results.sums.singularity)


def rows_of_paths(batch: Batch, results: PathResults, centres: Array | None = None) -> Rows:
    """The rows of paths that have ended. `centres` is by measure and path."""

    def rows(values: list[Array], tangents: PyTree, sums: Sums, ending: PyTree, own: Array | None) -> Rows:
        path = ending and last_state(batch.accumulator.program, ending[0])
        return rows_of_a_path(batch, values, tangents, sums, path, batch.centres if own is None else own)

    return vmap_paths(rows)(results.values, results.tangents, results.sums, results.ending, centres)


def rows_of_a_path(
    batch: Batch, values: list[Array], tangents: PyTree, sums: Sums, path: PathState, centres: Array
) -> Rows:
    accumulator, program = batch.accumulator, batch.accumulator.program
    estimates = accumulator.estimates(sums, values, [tangents.get(m, {}) for m in range(len(values))], centres)
    one = jnp.exp(log_weight_of_one(sums)) if accumulator.order == 2 else 1
    scores = accumulator.dense(sums.score) + (0 if sums.unused_score is None else sums.unused_score)
    rows = Rows(one * jnp.stack(values), one * accumulator.stacked(estimates), scores, {}, sums.boundary)
    if is_weighted(program):
        return rows.weighted(jnp.exp(weight_of(program, batch.arguments.inputs, path).log))
    return rows
