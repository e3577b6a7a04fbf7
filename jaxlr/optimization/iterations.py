"""A block of iterations, compiled, for any number of independent runs."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlr.estimators.sampling.sampler import Arguments, Sampler
from jaxlr.optimization.feasible_set import along_simplices, by_entry, project
from jaxlr.optimization.gains import newton_step, robbins_monro
from jaxlr.optimization.slopes import Slopes
from jaxlr.optimization.tuning import POWER, Steps
from jaxlr.tracing.cpu.compiler_options import WIDE_VECTORS, compiler_options
from jaxlr.tracing.guards import SingularityKind

BLOCK = 16
DEFAULT_GAINS = robbins_monro(offset=2, power=POWER)


class Fault(enum.IntEnum):
    NONE = 0
    NOT_FINITE = 1
    EDGE = 2
    UNFINISHED = 3
    FAILED = 4


class Iterate(NamedTuple):
    x: Any
    moments: Any
    """A running average over earlier iterations."""
    state: Any
    """The optimizer's."""


class Record(NamedTuple):
    """What an iteration saw."""

    x: Any
    estimate: Any
    """The objective at x, and then its gradient."""
    faults: Any
    """For each sampler, a `Fault` and the path or the singularity that it concerns."""
    events: Any


class Inputs(NamedTuple):
    arguments: list[Arguments]
    steps: Steps
    bounds: tuple[Any, Any]
    seed: Any
    first: Any
    """The iterations before this block, and those of them that are of this stage."""
    age: Any
    count: Any


def for_batch(arguments: Arguments, theta: list[Any], seed: Any, paths: Any) -> Arguments:
    cycles = {"cycles": paths.astype(float)} if "cycles" in arguments.settings else {}
    return arguments._replace(theta=theta, origin=seed, settings=arguments.settings | cycles)


def one_batch(sampler: Sampler, arguments: Arguments, lanes: int, paths: Array) -> tuple[Array, Array, Array]:
    """The means of the sampler's rows, the worst fault, and the events."""

    def add(index: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        indices = (index * lanes + jnp.arange(lanes)).astype(jnp.uint32)
        live = indices < paths
        tile, (sums, fault, events) = sampler.tile(arguments, indices, live), so_far
        singularity = jnp.where(live, tile.singularity, 0).max()
        for kind, happened, detail in (
            (Fault.EDGE, sampler.derivatives.is_at_least(singularity, SingularityKind.KINK), singularity),
            (Fault.UNFINISHED, tile.unfinished.any(), 0),
            (Fault.FAILED, tile.failed.any(), indices[tile.failed.argmax()]),
        ):
            fault = jnp.where(happened & (fault[0] < kind), jnp.array([int(kind), detail], int), fault)
        return sums + jnp.where(live, tile.samples, 0)[:rows].sum(axis=1), fault, events + tile.steps.sum(dtype=int)

    rows = sampler.columns.measures * (1 + sampler.columns.width)
    tiles = 1 if sampler.in_cycles else -(-paths // lanes)
    sums, fault, events = lax.fori_loop(0, tiles, add, (jnp.zeros(rows), jnp.zeros(2, int), jnp.zeros((), int)))
    return sums / paths, fault, events


@functools.lru_cache(maxsize=16)
def block_of(slopes: Slopes, optimizer: Any, simplices: tuple[tuple[int, ...], ...], lanes: int) -> Any:
    """A function of (iterates by run, inputs) that gives the new iterates, and records by run and iteration."""

    def moved(now: Iterate, estimate: Array, inputs: Inputs) -> tuple[Array, Any]:
        if optimizer is not None:
            update, state = optimizer.update(estimate[1:], now.state, now.x)
            return project(optax.apply_updates(now.x, update), *inputs.bounds, simplices), state
        steps, chart = inputs.steps, inputs.steps.chart
        update, state = DEFAULT_GAINS.update(estimate[1:] @ chart.basis, now.state)
        u, longest = (now.x - steps.centre)[chart.free], steps.radius / 2
        low, high = (jnp.clip(end - u, -longest, longest) for end in (steps.low, steps.high))
        step = newton_step(-jnp.asarray(update), steps.metric, low, high)
        return jnp.clip(steps.centre + chart.basis @ (u + step), *inputs.bounds), state

    def iteration(now: Iterate, inputs: Inputs, run: Array, index: Array) -> tuple[Iterate, Record]:
        steps, theta = inputs.steps, slopes.placed(inputs.arguments[0].theta, now.x)
        seed = inputs.seed + jnp.array([run, inputs.first + index]).astype(jnp.uint32)
        batches = []
        for sampler, given in zip(slopes.samplers, inputs.arguments, strict=True):
            probe = along_simplices(given.probe, sampler.columns.entries, theta, by_entry(slopes.entries, simplices))
            arguments = for_batch(given._replace(probe=probe), theta, seed, steps.paths)
            batches.append(one_batch(sampler, arguments, lanes, steps.paths))
        means, faults, events = zip(*batches, strict=True)
        batch = jnp.stack([slopes.moments(k, own) for k, own in enumerate(means)])
        estimate = slopes.linearised(theta, now.x, now.moments + steps.blend * (batch - now.moments), batch)
        x, state = moved(now, estimate, inputs)
        finite = jnp.isfinite(estimate).all() & jnp.isfinite(x).all()
        faults = jnp.stack(faults).at[0, 0].max(jnp.where(finite, 0, int(Fault.NOT_FINITE)))
        moments = now.moments + (batch - now.moments) / (steps.memory + (inputs.age + index) / 8)
        return Iterate(x, moments, state), Record(now.x, estimate, faults, sum(events))

    def one_run(start: Iterate, inputs: Inputs, run: Array) -> tuple[Iterate, Record]:
        def advance(carry: Any) -> Any:
            index, now, records = carry
            after, record = iteration(now, inputs, run, index)
            # What follows a fault is not used, and may take long.
            following = jnp.where(record.faults.any(), BLOCK, index + 1)
            return following, after, jax.tree.map(lambda all_, new: all_.at[index].set(new), records, record)

        size, faults = len(start.x), np.zeros((BLOCK, len(slopes.samplers), 2), int)
        empty = Record(np.zeros((BLOCK, size)), np.zeros((BLOCK, 1 + size)), faults, np.zeros(BLOCK, int))
        return lax.while_loop(lambda carry: carry[0] < inputs.count, advance, (np.int64(0), start, empty))[1:]

    def all_runs(starts: Iterate, inputs: Inputs, runs: Array) -> tuple[Iterate, Record]:
        if len(runs) > 1:
            return jax.vmap(one_run, (0, None, 0))(starts, inputs, runs)
        # One run is faster without vmap, whose loops must mask every update.
        return jax.tree.map(lambda x: x[None], one_run(jax.tree.map(lambda x: x[0], starts), inputs, runs[0]))

    return jax.jit(all_runs, compiler_options=compiler_options(WIDE_VECTORS))
