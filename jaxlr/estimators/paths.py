"""Whole paths, their log-likelihood and their score. These compose with every JAX transformation."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxlr.core import stages
from jaxlr.core.measures import Final
from jaxlr.core.parameters import Layout, split
from jaxlr.core.paths import Paths
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.faults import diagnose
from jaxlr.engine.guards import EdgeKind
from jaxlr.engine.loop import Recorded, Tally, ValueOnly, Walked, simulated, walk
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.errors import InputError, RefusedError, whole_number
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.options import check_problem
from jaxlr.estimators.validity import path_refusals

_MOST_RECORDED_STEPS = 200_000_000


def simulate(problem: Problem, theta: Any, *, paths: int = 1, seed: Any = 0) -> Paths:
    """Sample whole paths, in the caller's precision. `seed` is a whole number or a JAX key.

    The paths are constants to `jax.grad`; differentiate `expectation` or `log_likelihood` instead.
    Under a JAX transformation they are padded to the horizon's `steps` or `max_steps`, and a fault
    makes a path's times, values and real states NaN. Otherwise a fault raises.
    """
    check_problem(problem)
    count = whole_number("paths", paths, 1)
    leaves, layout = split(theta)
    leaves, words = lax.stop_gradient(leaves), jnp.asarray(seed_words(seed))
    if any(isinstance(x, Tracer) for x in (*leaves, words)):
        return _record(problem, layout, static_length(problem), count, leaves, words)[0]

    length = longest = problem.step_limit
    if longest is None or problem.horizon.until is not None or problem.model.continuous:
        longest = _longest(problem, leaves, layout, words, count)
        length = _rounded_up(longest, problem)
    assert length is not None
    if count * length > _MOST_RECORDED_STEPS:
        raise InputError(f"{count:,} paths of up to {longest:,} steps are too many to hold. Ask for fewer paths.")
    recorded, failed = _record(problem, layout, length, count, leaves, words)
    if failed.any():
        raise diagnose(Program(problem, layout, length), leaves, words, int(failed.argmax()))
    return _trimmed(recorded, max(1, int(recorded.mask.sum(axis=1).max())))


def log_likelihood(problem: Problem, theta: Any, paths: Paths) -> Array:
    """The log-likelihood at θ of each path's draws.

    The states are worked out again from the draws, so θ acts through them too. A path that is invalid
    at this θ, or would end at another step, gets NaN.
    """
    check_problem(problem)
    leaves, layout = split(theta)
    return _log_likelihood(problem, layout, leaves, _checked(paths))


def score(problem: Problem, theta: Any, paths: Paths) -> Any:
    """The gradient of each path's log-likelihood: shaped like θ, with a leading axis of paths.

    Raises `RefusedError` if a parameter also changes the paths in a way that no score shows.
    """
    check_problem(problem)
    leaves, layout = split(theta)
    return layout.join(_score(problem, layout, leaves, _checked(paths)), keep_others=False)


def static_length(problem: Problem) -> int:
    """How many steps to record when the paths cannot be looked at first."""
    limits = [limit for limit in (problem.step_limit, problem.horizon.max_steps) if limit is not None]
    if not limits:
        raise InputError("Whole paths need a fixed length here. Give the horizon steps or max_steps.")
    return min(limits)


def room_for_paths(problem: Problem, leaves: list[Array], layout: Layout, seed: int) -> int:
    """A length that is likely to hold every path."""
    if problem.step_limit is not None and problem.step_limit <= 1024:
        return problem.step_limit
    return _rounded_up(3 * _longest(problem, leaves, layout, seed_words(seed), 512) // 2, problem)


def _rounded_up(length: int, problem: Problem) -> int:
    """Lengths are powers of two, so that few are ever compiled."""
    return min(1 << max(4, (length - 1).bit_length()), problem.step_limit or 1 << 62)


def _longest(problem: Problem, leaves: list[Array], layout: Layout, words: Any, count: int) -> int:
    steps, failed = _count_steps(problem, layout, count, leaves, words)
    if failed.any():
        raise diagnose(Program(_unmeasured(problem), layout), leaves, words, int(failed.argmax()))
    return int(steps.max()) + problem.model.continuous


def _unmeasured(problem: Problem) -> Problem:
    return dataclasses.replace(problem, measure=Final(0.0))


def _walk_all(program: Program, leaves: list[Array], words: Array, count: int) -> Walked:
    source = simulated(words, jnp.arange(count, dtype=jnp.uint32))
    return walk(program, leaves, source, jnp.ones(count, bool), ValueOnly())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _count_steps(
    problem: Problem, layout: Layout, count: int, leaves: list[Array], words: Array
) -> tuple[Array, Array]:
    walked = _walk_all(Program(_unmeasured(problem), layout), leaves, words, count)
    return walked.steps, walked.failed


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _record(
    problem: Problem, layout: Layout, length: int, count: int, leaves: list[Array], words: Array
) -> tuple[Paths, Array]:
    walked = _walk_all(Program(problem, layout, length), leaves, words, count)
    failed = walked.failed | walked.unfinished
    paths = jax.vmap(functools.partial(stages.as_path, problem), in_axes=-1)(*walked.ending)
    paths = dataclasses.replace(paths, values=problem.like_measure(walked.values))

    def spoil(x: Array) -> Array:
        real = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(failed.reshape(-1, *[1] * (x.ndim - 1)), jnp.nan, x) if real else x

    return jax.tree.map(spoil, paths), failed


def _trimmed(paths: Paths, length: int) -> Paths:
    states, times = jax.tree.map(lambda x: x[:, : length + 1], (paths.states, paths.times))
    mask, events, outputs, draws = jax.tree.map(
        lambda x: x[:, :length], (paths.mask, paths.events, paths.outputs, paths.draws)
    )
    return Paths(states, times, mask, events, outputs, draws, paths.initial_draws, paths.values)


def _checked(paths: Any) -> Paths:
    if not isinstance(paths, Paths) or np.ndim(paths.mask) != 2:
        raise InputError("paths must be what jaxlr.simulate returns, with its leading axis of paths.")
    return paths


def _replay(program: Program, leaves: list[Array], paths: Paths, tally: Tally) -> tuple[Any, Array]:
    """A tally's sums over recorded paths, and a factor that is 1, or NaN for a path that does not fit."""
    shapes = Recorded(program.begin.value_shapes, program.advance.value_shapes)
    source = Recorded(paths.initial_draws, paths.draws)
    if jax.tree.structure(source) != jax.tree.structure(shapes):
        raise InputError("These paths have other draws than this problem's model makes.")
    source = jax.tree.map(lambda x, like: jnp.moveaxis(x, 0, -1).astype(like.dtype), source, shapes)
    walked = walk(program, leaves, source, jnp.ones(len(paths.mask), bool), tally)
    same_steps = (~walked.ending[0].done[:-1] == paths.mask.T).all(axis=0)
    return walked.sums, jnp.where(same_steps & ~walked.failed & ~walked.unfinished, 1.0, jnp.nan)


class _LogLikelihood:
    """The tally of the log-likelihood, guarded so that it can be differentiated from outside."""

    def __init__(self, program: Program) -> None:
        self._moving = [bool(mark.moves) for mark in program.cursor_marks]

    def empty(self) -> Array:
        return jnp.zeros(())

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, slopes: Any, values: dict[str, Any], sums: Any
    ) -> tuple[Replay, Any, Any]:
        replay, _ = stage.replay(theta, before, values, [True] * len(theta) + self._moving * (before is not None))
        return replay, None, sums + stage.log_likelihood(replay)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _log_likelihood(problem: Problem, layout: Layout, leaves: list[Array], paths: Paths) -> Array:
    program = Program(_unmeasured(problem), layout, paths.mask.shape[1])
    total, fits = _replay(program, leaves, paths, _LogLikelihood(program))
    return total * fits


@functools.partial(jax.jit, static_argnums=(0, 1))
def _score(problem: Problem, layout: Layout, leaves: list[Array], paths: Paths) -> list[Array]:
    program = Program(_unmeasured(problem), layout, paths.mask.shape[1])
    if reasons := path_refusals(program):
        raise RefusedError("\n".join(f"{layout.names[leaf]!r} {reason}" for leaf, reason in reasons.items()))
    derivatives = Derivatives(program, range(len(leaves)))
    zeros = derivatives.zeros(derivatives.active)
    sums, fits = _replay(program, leaves, paths, LikelihoodRatio(derivatives, derivatives.probe()))
    fits = jnp.where(derivatives.is_at_least(sums.edge, EdgeKind.STEEP), jnp.nan, fits)
    return [jnp.moveaxis(sums.score.get(leaf, zero[..., None]) * fits, -1, 0) for leaf, zero in zeros.items()]
