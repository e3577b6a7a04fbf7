"""Whole paths, and how much room they need."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from jaxlr.core import stages
from jaxlr.core.parameters import Layout, split
from jaxlr.core.paths import Paths
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.faults import diagnose
from jaxlr.engine.measure_shapes import in_elements
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, whole_number
from jaxlr.runner.options import check_finite_horizon
from jaxlr.runner.pilots.path_length import longest_path, rounded_up, run_all, static_length
from jaxlr.tracing.operations import stop_gradient
from jaxlr.typing import Leaves, Theta

_MOST_RECORDED_STEPS = 200_000_000


def simulate(problem: Problem, theta: Theta, *, paths: int = 1, seed: int | Array = 0) -> Paths:
    """Sample whole paths, in the caller's precision. `seed` is a whole number or a JAX key.

    The paths are constants to `jax.grad`; differentiate `expectation` or `log_likelihood` instead.
    Under a JAX transformation they are padded to the horizon's `steps` or `max_steps`, and a fault
    makes a path's times, values and real states NaN. Otherwise a fault raises.
    """
    check_finite_horizon(problem, "simulate")
    count = whole_number("paths", paths, 1)
    leaves, layout = split(theta)
    problem = in_elements(problem, layout)
    leaves, words = stop_gradient(leaves), jnp.asarray(seed_words(seed))
    if any(isinstance(x, Tracer) for x in (*leaves, words)):
        return _record(problem, layout, static_length(problem), count, leaves, words)[0]

    length = longest = problem.step_limit
    if longest is None or problem.horizon.until is not None or problem.model.continuous:
        longest = longest_path(problem, leaves, layout, words, count)
        length = rounded_up(longest)
    assert length is not None
    if count * length > _MOST_RECORDED_STEPS:
        raise InputError(f"{count:,} paths of up to {longest:,} steps are too many to hold. Ask for fewer paths.")
    recorded, failed = _record(problem, layout, length, count, leaves, words)
    if failed.any():
        raise diagnose(Program(problem, layout, length), leaves, words, int(failed.argmax()))
    return trimmed(recorded, max(1, int(recorded.mask.sum(axis=1).max())))


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _record(
    problem: Problem, layout: Layout, length: int, count: int, leaves: Leaves, words: Array
) -> tuple[Paths, Array]:
    results = run_all(Program(problem, layout, length), leaves, words, count)
    failed = results.failed | results.unfinished
    paths = jax.vmap(functools.partial(stages.as_path, problem), in_axes=-1)(*results.ending)
    paths = dataclasses.replace(
        paths, values=jax.vmap(problem.like_measure)(dict(zip(problem.measures, results.values, strict=True)))
    )

    def spoil(x: Array) -> Array:
        real = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(failed.reshape(-1, *[1] * (x.ndim - 1)), jnp.nan, x) if real else x

    return jax.tree.map(spoil, paths), failed


def trimmed(paths: Paths, length: int) -> Paths:
    states, times = jax.tree.map(lambda x: x[:, : length + 1], (paths.states, paths.times))
    mask, events, outputs, draws = jax.tree.map(
        lambda x: x[:, :length], (paths.mask, paths.events, paths.outputs, paths.draws)
    )
    return Paths(states, times, mask, events, outputs, draws, paths.initial_draws, paths.values)
