"""Whole paths, and how much room they need."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from jaxlr.core import stages
from jaxlr.core.measures import Final
from jaxlr.core.parameters import Layout, split
from jaxlr.core.paths import Paths
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import PathResults, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.engine.waiting import interruptibly
from jaxlr.errors import InputError, whole_number
from jaxlr.estimators.planning.options import check_finite_horizon, check_problem
from jaxlr.tracing.operations import stop_gradient

_MOST_RECORDED_STEPS = 200_000_000


def simulate(problem: Problem, theta: Any, *, paths: int = 1, seed: Any = 0) -> Paths:
    """Sample whole paths, in the caller's precision. `seed` is a whole number or a JAX key.

    The paths are constants to `jax.grad`; differentiate `expectation` or `log_likelihood` instead.
    Under a JAX transformation they are padded to the horizon's `steps` or `max_steps`, and a fault
    makes a path's times, values and real states NaN. Otherwise a fault raises.
    """
    check_problem(problem)
    check_finite_horizon(problem, "simulate")
    count = whole_number("paths", paths, 1)
    leaves, layout = split(theta)
    leaves, words = stop_gradient(leaves), jnp.asarray(seed_words(seed))
    if any(isinstance(x, Tracer) for x in (*leaves, words)):
        return _record(problem, layout, static_length(problem), count, leaves, words)[0]

    length = longest = problem.step_limit
    if longest is None or problem.horizon.until is not None or problem.model.continuous:
        longest = _longest(problem, leaves, layout, words, count)
        length = _rounded_up(longest)
    assert length is not None
    if count * length > _MOST_RECORDED_STEPS:
        raise InputError(f"{count:,} paths of up to {longest:,} steps are too many to hold. Ask for fewer paths.")
    recorded, failed = _record(problem, layout, length, count, leaves, words)
    if failed.any():
        raise diagnose(Program(problem, layout, length), leaves, words, int(failed.argmax()))
    return trimmed(recorded, max(1, int(recorded.mask.sum(axis=1).max())))


def static_length(problem: Problem) -> int:
    """How many steps to record when the paths cannot be looked at first."""
    steps = None if problem.model.idles else problem.step_limit
    limits = [limit for limit in (steps, problem.horizon.max_steps) if limit is not None]
    if not limits:
        remedy = "max_steps, with room for thinning's rejections" if problem.model.idles else "steps or max_steps"
        raise InputError(f"Whole paths need a fixed length here. Give the horizon {remedy}.")
    return min(limits)


def room_for_paths(problem: Problem, leaves: list[Array], layout: Layout, seed: int) -> int:
    """A length that is likely to hold every path."""
    if problem.step_limit is not None and problem.step_limit <= 1024:
        return problem.step_limit
    return _rounded_up(3 * _longest(problem, leaves, layout, seed_words(seed), 512) // 2)


def _rounded_up(length: int) -> int:
    """Lengths are powers of two, so that few are ever compiled."""
    return 1 << (length - 1).bit_length()


def _longest(problem: Problem, leaves: list[Array], layout: Layout, words: Any, count: int) -> int:
    rounds, failed = interruptibly(_count_rounds, problem, layout, count, leaves, words)
    if failed.any():
        raise diagnose(Program(unmeasured(problem), layout), leaves, words, int(failed.argmax()))
    return max(1, int(rounds.max()))


@functools.lru_cache(maxsize=32)
def unmeasured(problem: Problem) -> Problem:
    return dataclasses.replace(problem, measure=Final(0.0))


def _walk_all(program: Program, leaves: list[Array], words: Array, count: int) -> PathResults:
    source = source_of(words, jnp.arange(count, dtype=jnp.uint32))
    return run_paths(program, leaves, source, jnp.ones(count, bool), ValueOnly())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _count_rounds(
    problem: Problem, layout: Layout, count: int, leaves: list[Array], words: Array
) -> tuple[Array, Array]:
    results = _walk_all(Program(unmeasured(problem), layout), leaves, words, count)
    return results.rounds, results.failed


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _record(
    problem: Problem, layout: Layout, length: int, count: int, leaves: list[Array], words: Array
) -> tuple[Paths, Array]:
    results = _walk_all(Program(problem, layout, length), leaves, words, count)
    failed = results.failed | results.unfinished
    paths = jax.vmap(functools.partial(stages.as_path, problem), in_axes=-1)(*results.ending)
    paths = dataclasses.replace(paths, values=problem.like_measure(results.values))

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
