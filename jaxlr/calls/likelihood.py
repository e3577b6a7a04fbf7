"""The log-likelihood and the score of simulated or observed paths. These compose with JAX transformations."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxlr.core.parameters import Layout, split
from jaxlr.core.paths import Observed, Paths
from jaxlr.core.problem import Problem
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import Accumulator, Recorded, run_paths
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.errors import InputError, RefusedError
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.baseline import Baseline
from jaxlr.estimators.likelihood_ratio import PLAIN
from jaxlr.estimators.objections import Objection, Remedy
from jaxlr.estimators.validity import Assignment, Verdict
from jaxlr.runner.options import check_finite_horizon
from jaxlr.runner.pilots.path_length import unmeasured
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.guards import SingularityKind
from jaxlr.transforms.observed import Observation, as_rows, as_source, following
from jaxlr.transforms.observed_steps import ObservedRow
from jaxlr.typing import Leaves, PyTree, Theta


def log_likelihood(problem: Problem, theta: Theta, paths: Paths | Observed) -> Array:
    """The log-likelihood at θ of each path: of its draws if it was simulated, else of what was observed.

    The states are worked out again from the draws, so θ acts through them too. Clocks that did not run
    out are censored, unless the model says otherwise. A simulated path that is invalid at this θ, or would
    end at another step, gets NaN. An observed one that does not fit raises, or gets NaN when traced.
    """
    return _of_paths(_log_likelihood, problem, theta, paths)[1]


def score(problem: Problem, theta: Theta, paths: Paths | Observed) -> Any:
    """The gradient of each path's log-likelihood: shaped like θ, with a leading axis of paths.

    Raises `RefusedError` if a parameter also changes the paths in a way that no score shows.
    """
    layout, scores = _of_paths(_score, problem, theta, paths)
    return layout.join(scores, keep_others=False)


def score_objections(problem: Problem, layout: Layout) -> dict[int, Objection]:
    """The leaves of θ for which the score does not describe how the law of the paths changes."""
    verdict = Verdict(Simulation(unmeasured(problem), layout).analysis, Assignment())
    return {leaf: x for leaf in range(len(layout.names)) if (x := verdict.objection([0], (leaf,)))}


def _of_paths(function: Any, problem: Problem, theta: Theta, paths: Paths | Observed) -> tuple[Layout, Any]:
    check_finite_horizon(problem, "A path's likelihood")
    leaves, layout = split(theta)
    problem = unmeasured(problem)
    if not isinstance(paths, Observed):
        return layout, function(problem, problem, layout, leaves, _checked(paths))[0]
    observation, rows = following(problem, Observation.of(problem, paths)), as_rows(paths, problem.model.event_names)
    result, failed = function(problem, observation, layout, leaves, rows)
    if not any(isinstance(x, Tracer) for x in (*leaves, failed)) and failed.any():
        program = Program(observation, layout)
        raise diagnose(program, leaves, as_source(program, rows), int(failed.argmax()))
    return layout, result


def _checked(paths: Any) -> Paths:
    if not isinstance(paths, Paths) or np.ndim(paths.mask) != 2:
        raise InputError(
            "paths must be jaxlr.Observed, or what jaxlr.simulate returns, with its leading axis of paths."
        )
    return paths


def _replaying(problem: Problem, layout: Layout, paths: Paths | ObservedRow) -> Program:
    return Program(problem, layout, paths.mask.shape[1] if isinstance(paths, Paths) else len(paths.exists) - 1)


def _replay(
    program: Program, leaves: Leaves, paths: Paths | ObservedRow, accumulator: Accumulator
) -> tuple[Any, Array]:
    """An accumulator's sums over recorded paths, and which paths do not fit."""
    if isinstance(paths, ObservedRow):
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
        self._moving = [bool(mark.moves) for mark in program.path_marks]

    def empty(self) -> Array:
        return jnp.zeros(())

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: PyTree
    ) -> tuple[Replay, PyTree, PyTree]:
        replay, _ = stage.replay(theta, before, values, [True] * len(theta) + self._moving * (before is not None))
        replay = replay.gated()
        return (
            replay,
            None,
            sums + stage.log_likelihood(replay) + sum(map(jnp.sum, stage.revisions(replay, self._likelihood).values())),
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _log_likelihood(
    _: Problem, replayed: Problem, layout: Layout, leaves: Leaves, paths: Paths | ObservedRow
) -> tuple[Array, Array]:
    program = _replaying(replayed, layout, paths)
    total, failed = _replay(program, leaves, paths, _LogLikelihood(program))
    return total * jnp.where(failed, jnp.nan, 1), failed


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _score(
    problem: Problem, replayed: Problem, layout: Layout, leaves: Leaves, paths: Paths | ObservedRow
) -> tuple[list[Array], Array]:
    program = _replaying(replayed, layout, paths)
    if refused := score_objections(problem, layout):
        messages = (x.or_else(Remedy.HOLD_FIXED).message(layout.names[leaf]) for leaf, x in refused.items())
        raise RefusedError("\n".join(messages))
    derivatives = Derivatives(program, range(len(leaves)), replayed.model.likelihood or "censored")
    accumulator = EstimatorAccumulator(PLAIN, derivatives, derivatives.probe(), Baseline(np.zeros(1), np.zeros(1)))
    sums, failed = _replay(program, leaves, paths, accumulator)
    fits = jnp.where(failed | derivatives.is_at_least(sums.singularity, SingularityKind.STEEP), jnp.nan, 1)
    return list(derivatives.unpacked(vmap_paths(lambda x: accumulator.dense(x.score))(sums) * fits).values()), failed
