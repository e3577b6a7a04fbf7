"""The log-likelihood and the score of simulated or observed paths. These compose with JAX transformations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxlr.calls.paths import unmeasured
from jaxlr.core.parameters import Layout, split
from jaxlr.core.paths import Observed, Paths
from jaxlr.core.problem import Problem
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import Accumulator, Recorded, run_paths
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.errors import IF_FIXED, InputError, RefusedError
from jaxlr.estimators.planning.observed import Retracing, as_rows, as_source, retraced
from jaxlr.estimators.planning.options import check_finite_horizon, check_problem
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan, Reasons
from jaxlr.estimators.sampling.likelihood_ratio import LikelihoodRatio
from jaxlr.tracing.guards import SingularityKind
from jaxlr.transforms.observed import Row


def log_likelihood(problem: Problem, theta: Any, paths: Paths | Observed) -> Array:
    """The log-likelihood at θ of each path: of its draws if it was simulated, else of what was observed.

    The states are worked out again from the draws, so θ acts through them too. Clocks that did not run
    out are censored, unless the model says otherwise. A simulated path that is invalid at this θ, or would
    end at another step, gets NaN. An observed one that does not fit raises, or gets NaN when traced.
    """
    return _of_paths(_log_likelihood, problem, theta, paths)[1]


def score(problem: Problem, theta: Any, paths: Paths | Observed) -> Any:
    """The gradient of each path's log-likelihood: shaped like θ, with a leading axis of paths.

    Raises `RefusedError` if a parameter also changes the paths in a way that no score shows.
    """
    layout, scores = _of_paths(_score, problem, theta, paths)
    return layout.join(scores, keep_others=False)


def score_refusals(problem: Problem, layout: Layout) -> Reasons:
    """The leaves of θ for which the score does not describe how the paths' law changes."""
    return Task(unmeasured(problem), layout).analysis.verdict(Plan()).refusals[0]


def _of_paths(function: Any, problem: Problem, theta: Any, paths: Paths | Observed) -> tuple[Layout, Any]:
    check_problem(problem)
    check_finite_horizon(problem, "A path's likelihood")
    leaves, layout = split(theta)
    problem = unmeasured(problem)
    if not isinstance(paths, Observed):
        return layout, function(problem, problem, layout, leaves, _checked(paths))[0]
    retracing, rows = retraced(problem, Retracing.of(problem, paths)), as_rows(paths, problem.model.event_names)
    result, failed = function(problem, retracing, layout, leaves, rows)
    if not any(isinstance(x, Tracer) for x in (*leaves, failed)) and failed.any():
        program = Program(retracing, layout)
        raise diagnose(program, leaves, as_source(program, rows), int(failed.argmax()))
    return layout, result


def _checked(paths: Any) -> Paths:
    if not isinstance(paths, Paths) or np.ndim(paths.mask) != 2:
        raise InputError(
            "paths must be jaxlr.Observed, or what jaxlr.simulate returns, with its leading axis of paths."
        )
    return paths


def _replaying(problem: Problem, layout: Layout, paths: Paths | Row) -> Program:
    return Program(problem, layout, paths.mask.shape[1] if isinstance(paths, Paths) else len(paths.exists) - 1)


def _replay(program: Program, leaves: list[Array], paths: Paths | Row, accumulator: Accumulator) -> tuple[Any, Array]:
    """An accumulator's sums over recorded paths, and which paths do not fit."""
    if isinstance(paths, Row):
        results = run_paths(
            program, leaves, as_source(program, paths), jnp.ones(paths.exists.shape[1], bool), accumulator
        )
        return results.sums, results.failed | results.unfinished
    shapes = Recorded(program.begin.value_shapes, program.advance.value_shapes)
    source = Recorded(paths.initial_draws, paths.draws)
    if jax.tree.structure(source) != jax.tree.structure(shapes):
        raise InputError("These paths have other draws than this problem's model makes.")
    source = jax.tree.map(lambda x, like: jnp.moveaxis(x, 0, -1).astype(like.dtype), source, shapes)
    results = run_paths(program, leaves, source, jnp.ones(len(paths.mask), bool), accumulator)
    same_steps = (~results.ending[0].done[:-1] == paths.mask.T).all(axis=0)
    return results.sums, ~same_steps | results.failed | results.unfinished


class _LogLikelihood:
    """The accumulator of the log-likelihood, guarded so that it can be differentiated from outside."""

    def __init__(self, program: Program) -> None:
        self._likelihood = program.problem.model.likelihood or "censored"
        self._moving = [bool(mark.moves) for mark in program.cursor_marks]

    def empty(self) -> Array:
        return jnp.zeros(())

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, tangents: Any, values: dict[str, Any], sums: Any
    ) -> tuple[Replay, Any, Any]:
        replay, _ = stage.replay(theta, before, values, [True] * len(theta) + self._moving * (before is not None))
        replay = replay.gated()
        return (
            replay,
            None,
            sums + stage.log_likelihood(replay) + sum(map(jnp.sum, stage.revisions(replay, self._likelihood).values())),
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _log_likelihood(
    _: Problem, replayed: Problem, layout: Layout, leaves: list[Array], paths: Paths | Row
) -> tuple[Array, Array]:
    program = _replaying(replayed, layout, paths)
    total, failed = _replay(program, leaves, paths, _LogLikelihood(program))
    return total * jnp.where(failed, jnp.nan, 1), failed


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _score(
    problem: Problem, replayed: Problem, layout: Layout, leaves: list[Array], paths: Paths | Row
) -> tuple[list[Array], Array]:
    program = _replaying(replayed, layout, paths)
    if reasons := score_refusals(problem, layout):
        raise RefusedError("\n".join(f"{layout.names[leaf]!r} {reason} {IF_FIXED}" for leaf, reason in reasons.items()))
    derivatives = Derivatives(program, range(len(leaves)), replayed.model.likelihood or "censored")
    sums, failed = _replay(program, leaves, paths, LikelihoodRatio(derivatives, derivatives.probe()))
    fits = jnp.where(failed | derivatives.is_at_least(sums.singularity, SingularityKind.STEEP), jnp.nan, 1)
    zeros = derivatives.zeros(derivatives.active)
    return [jnp.moveaxis(sums.score.get(leaf, zero[..., None]) * fits, -1, 0) for leaf, zero in zeros.items()], failed
