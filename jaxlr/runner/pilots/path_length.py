"""How many steps to record, for measures of whole paths."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.measures import Final
from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import interruptibly
from jaxlr.engine.loop import PathResults, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.errors import InputError
from jaxlr.typing import Leaves


def static_length(problem: Problem) -> int:
    """How many steps to record when the paths cannot be looked at first."""
    steps = None if problem.model.idles else problem.step_limit
    limits = [limit for limit in (steps, problem.horizon.max_steps) if limit is not None]
    if not limits:
        remedy = "max_steps, with room for thinning's rejections" if problem.model.idles else "steps or max_steps"
        raise InputError(f"Whole paths need a fixed length here. Give the horizon {remedy}.")
    return min(limits)


def room_for_paths(problem: Problem, leaves: Leaves, layout: Layout, seed: int) -> int:
    """A length that is likely to hold every path."""
    if problem.step_limit is not None and problem.step_limit <= 1024:
        return problem.step_limit
    return rounded_up(3 * longest_path(problem, leaves, layout, seed_words(seed), 512) // 2)


def rounded_up(length: int) -> int:
    """Lengths are powers of two, so that few are ever compiled."""
    return 1 << (length - 1).bit_length()


def longest_path(problem: Problem, leaves: Leaves, layout: Layout, words: Any, count: int) -> int:
    rounds, failed = interruptibly(_count_rounds, problem, layout, count, leaves, words)
    if failed.any():
        raise diagnose(Program(unmeasured(problem), layout), leaves, words, int(failed.argmax()))
    return max(1, int(rounds.max()))


@functools.lru_cache(maxsize=32)
def unmeasured(problem: Problem) -> Problem:
    return dataclasses.replace(problem, measure=Final(0.0))


def run_all(program: Program, leaves: Leaves, words: Array, count: int) -> PathResults:
    source = source_of(words, jnp.arange(count, dtype=jnp.uint32))
    return run_paths(program, leaves, source, jnp.ones(count, bool), ValueOnly())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _count_rounds(problem: Problem, layout: Layout, count: int, leaves: Leaves, words: Array) -> tuple[Array, Array]:
    results = run_all(Program(unmeasured(problem), layout), leaves, words, count)
    return results.rounds, results.failed
