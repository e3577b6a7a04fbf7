"""Check the iterations that another build stored, by running some of them again."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlr.optimization.feasible_set import Region, project
from jaxlr.optimization.iterations import BLOCK, for_batch, one_batch
from jaxlr.optimization.search import Search
from jaxlr.optimization.tuning import MOST_PILOTS, OPERATIONS_PER_ITERATION, Tuning

_ROUNDING = 1e-9
# optax works out some of its rates in float32.
_STEP_ROUNDING = 1e-5
_MOST_SIZES_TRIED, _MOST_CHANGE_IN_COST = 256, 4


class Opening(NamedTuple):
    """What the first pilot chose. It went by a count of operations, which is another in every build."""

    paths: int
    means: np.ndarray
    """Those of the measures, about which the objective is linearised."""


def opening_of(
    search: Search, tuning: Tuning, history: np.ndarray, stored: Opening | None, paths: int | None
) -> Opening | None:
    """The opening that gives the objective of the first iterations in `history`, if there is one.

    `tuning` and `history` are those of the first stage. Format 1 stored no opening, so all likely ones are tried.
    """
    local, steps, size = tuning.local, tuning.steps, len(search.region.entries)
    slopes, history = local.slopes, history[:BLOCK]

    @jax.jit
    def simulated(x: Array, seed: Array, paths: Array) -> Array:
        arguments = for_batch(local.arguments[0], slopes.placed(local.leaves, x), seed, paths)
        return slopes.moments(0, one_batch(slopes.samplers[0], arguments, tuning.lanes, paths)[0])[:, 0]

    @jax.jit
    def objective(x: Array, *means: Array) -> Array:
        about, batch = (jnp.zeros_like(tuning.moments).at[:, :, 0].set(own) for own in means)
        return slopes.linearised(slopes.placed(local.leaves, x), x, about, batch)[0]

    @functools.cache
    def batch(iteration: int, paths: int) -> Array:
        return simulated(
            history[iteration, :size], search.seed(0) + np.array([0, iteration], np.uint32), np.int64(paths)
        )

    def replays(opening: Opening) -> bool:
        means, tolerance = opening.means, _ROUNDING * np.abs(history[:, size]).max()
        for i, row in enumerate(history):
            own = batch(i, opening.paths)
            if not abs(objective(row[:size], means + steps.blend * (own - means), own) - row[size]) <= tolerance:
                return False
            means = means + (own - means) / (steps.memory + i / 8)
        return True

    if stored is not None:
        return stored if stored.means.shape == tuning.moments[0, :, 0].shape and replays(stored) else None
    return next(filter(replays, _likely_openings(search, tuning, paths)), None)


def _likely_openings(search: Search, tuning: Tuning, paths: int | None) -> Iterator[Opening]:
    local, centre, own = tuning.local, tuning.steps.centre, int(tuning.steps.paths)
    yield Opening(own, tuning.moments[0, :, 0])
    pilots = [local.gradients(centre, n * search.least_paths(centre))[1] for n in range(1, MOST_PILOTS + 1)]
    most = _MOST_CHANGE_IN_COST * max(own, int(OPERATIONS_PER_ITERATION / local.operations))
    sizes = (
        [paths] if paths else sorted(range(tuning.lanes, most + 1, tuning.lanes), key=lambda n: abs(math.log(n / own)))
    )
    yield from (Opening(n, pilot[0, :, 0]) for n in sizes[:_MOST_SIZES_TRIED] for pilot in pilots)


def optimizer_states(region: Region, optimizer: Any, history: np.ndarray, latest: np.ndarray) -> Any:
    """The optimizer's state in each run after the stored gradients, or None if it would not have taken those steps."""
    size = len(region.entries)
    iterates = np.concatenate([history[..., :size], latest[:, None]], axis=1)

    def step(state: Any, row: Array) -> tuple[Any, Array]:
        update, state = optimizer.update(row[size + 1 :], state, row[:size])
        return state, project(
            jnp.asarray(optax.apply_updates(row[:size], update)), region.low, region.high, region.simplices
        )

    states, moved = jax.device_get(jax.vmap(lambda rows: lax.scan(step, optimizer.init(rows[0, :size]), rows))(history))
    tolerance = _STEP_ROUNDING * np.abs(np.diff(iterates, axis=1)) + _ROUNDING * np.abs(iterates).max(axis=(0, 1))
    return states if (np.abs(moved - iterates[:, 1:]) <= tolerance).all() else None
