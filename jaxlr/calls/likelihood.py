"""The log-likelihood and the score of simulated or observed paths. These compose with JAX transformations."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero

from jaxlr.core import stages
from jaxlr.core.parameters import Entry, Layout, split, values_at, with_values_at
from jaxlr.core.paths import Observed, Paths
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import log_tail
from jaxlr.engine.derivatives import Derivatives, Gradient
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import Accumulator, PathResults, Recorded, run_paths
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Stage
from jaxlr.errors import InputError, RefusedError, SimulationError, warn_of
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.baseline import Baseline
from jaxlr.estimators.likelihood_ratio import PLAIN
from jaxlr.estimators.objections import Objection, Remedy
from jaxlr.estimators.validity import Assignment, Verdict
from jaxlr.exact.panel import PanelLikelihood
from jaxlr.runner.options import check_finite_horizon
from jaxlr.runner.pilots.path_length import unmeasured
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.tracing.guards import SingularityKind
from jaxlr.transforms.observed import Observation, as_rows, as_source, early_stops, following
from jaxlr.transforms.observed_steps import ObservedRow
from jaxlr.typing import Leaves, PyTree, Theta

_Found = TypeVar("_Found")


class ScoreTerms(NamedTuple):
    """The parts of the score in one number of θ. Each array's first axis counts paths."""

    by_step: np.ndarray
    """The terms of the start, of each step, and of the end. They add up to the score."""
    censoring: np.ndarray
    """What censoring adds: the survival of the clocks that did not run out, less their densities."""
    cancelled_clocks: np.ndarray
    running_clocks: np.ndarray
    """The survival of the clocks that were cancelled, and of those that still run at the end."""
    last_stay: np.ndarray
    """The terms of the steps after the last event."""


def log_likelihood(problem: Problem, theta: Theta, paths: Paths | Observed) -> Array:
    """The log-likelihood at θ of each path: of its draws if it was simulated, else of what was observed.

    The states are worked out again from the draws, so θ acts through them too. Clocks that did not run
    out are censored, unless the model says otherwise. A simulated path that is invalid at this θ, or would
    end at another step, gets NaN. An observed one that does not fit raises, or gets NaN when traced.
    On panel data `jax.grad` works, but not `jit` or `vmap`.
    """
    if isinstance(paths, Observed) and paths.panel:
        return _panel_log_likelihood(problem, theta, paths)
    found = _of_paths(_log_likelihood, problem, theta, paths)
    warn_of(early_stops(problem, theta, paths) if isinstance(paths, Observed) else [])
    return found


def score(problem: Problem, theta: Theta, paths: Paths | Observed) -> PyTree:
    """The gradient of each path's log-likelihood: shaped like θ, with a leading axis of paths.

    Raises `RefusedError` if a parameter also changes the paths in a way that no score shows.
    """
    layout = split(theta)[1]
    scores = score_in(problem, theta, paths, range(len(layout.names)))
    warn_of(early_stops(problem, theta, paths) if isinstance(paths, Observed) else [])
    return layout.join(list(scores.values()), keep_others=False)


def score_in(problem: Problem, theta: Theta, paths: Paths | Observed, leaves: Collection[int]) -> Gradient:
    """The score in some leaves of θ. Only those can be refused."""
    if isinstance(paths, Observed) and paths.panel:
        return _of_panel(problem, theta, paths, leaves)[1]
    return _of_paths(functools.partial(_score, tuple(sorted(leaves)), problem), problem, theta, paths)


def score_terms(problem: Problem, theta: Theta, paths: Paths | Observed, entry: Entry) -> tuple[Paths, ScoreTerms]:
    """The paths as they were replayed, and the parts of their scores in one number of θ."""
    direction = with_values_at(list(map(np.zeros_like, split(theta)[0])), [entry], [1.0])
    replayed, terms = jax.device_get(_of_paths(functools.partial(_terms, direction), problem, theta, paths))
    taken = np.pad(replayed.mask, [(0, 0), (1, 1)], constant_values=True)
    densities, revisions, tails = np.where(taken, terms, 0)
    events_to_come = np.cumsum(replayed.events[:, ::-1] >= 0, axis=1)[:, ::-1]
    last_stay = np.where(events_to_come == 0, densities[:, 1:-1], 0).sum(axis=1)
    return replayed, ScoreTerms(densities + revisions, revisions.sum(1), tails[:, :-1].sum(1), tails[:, -1], last_stay)


def score_objections(problem: Problem, layout: Layout) -> dict[int, Objection]:
    """The leaves of θ for which the score does not describe how the law of the paths changes."""
    verdict = Verdict(Simulation(unmeasured(problem), layout).analysis, Assignment())
    return {leaf: x for leaf in range(len(layout.names)) if (x := verdict.objection([0], (leaf,)))}


def total_log_likelihood(
    problem: Problem, start: Theta, observed: Observed, entries: Sequence[Entry]
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The log-likelihood of all paths and its gradient, as a function of some entries of θ. It needs 64-bit types.

    It is not finite where the paths are impossible. If they are at `start`, this raises an error that says why.
    """
    leaves, layout = split(start)
    if observed.panel:
        likelihood = _panel(problem, layout, leaves, entries, observed)
        likelihood(leaves)

        def of_visits(point: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                values, scores = likelihood(list(map(jnp.asarray, with_values_at(leaves, entries, point))))
            except (SimulationError, RefusedError):
                return np.nan, np.full(len(entries), np.nan)
            return float(values.sum()), scores.sum(axis=0)

        return of_visits

    reasons = score_objections(problem, layout)
    if refused := [reasons[at].message(layout.names[at]) for at in dict(entries) if at in reasons]:
        raise RefusedError("\n".join([*refused, "Name only the other parameters in wrt, and fit those."]))
    total = jax.jit(jax.value_and_grad(lambda x: _of_paths(_log_likelihood, problem, layout.join(x), observed).sum()))

    def of_paths(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(total(with_values_at(leaves, entries, point)))
        return float(value), values_at(gradient, entries)

    if not np.isfinite(of_paths(values_at(leaves, entries))[0]):
        # Outside jit, this raises an error that says which path is impossible, and why.
        _of_paths(_log_likelihood, problem, start, observed)
        raise InputError("The observed paths are impossible at start. Start from other values.")
    return of_paths


def _panel(
    problem: Problem, layout: Layout, leaves: Leaves, entries: Sequence[Entry], observed: Observed
) -> PanelLikelihood:
    check_finite_horizon(problem, "A path's likelihood")
    return PanelLikelihood(unmeasured(problem), layout, leaves, entries, observed)


def _of_panel(problem: Problem, theta: Theta, observed: Observed, active: Collection[int]) -> tuple[Array, Gradient]:
    """The log-likelihood of each path, and its score in some leaves of θ. Both are worked out in float64."""
    with jax.enable_x64(True):
        leaves, layout = split(theta)
        if any(isinstance(x, Tracer) for x in leaves):
            raise RefusedError(
                "For panel data the chain's states are listed at θ, so θ cannot be traced by jit, vmap or a second "
                "derivative. Call log_likelihood, its jax.grad, or score, outside those."
            )
        entries = [entry for entry in layout.select(None) if entry[0] in active]
        values, scores = _panel(problem, layout, leaves, entries, observed)(leaves)
    leaf_of = np.array([leaf for leaf, _ in entries])
    by_leaf = {leaf: scores[:, leaf_of == leaf].reshape(len(values), *layout.shapes[leaf]) for leaf in sorted(active)}
    return jax.tree.map(jnp.asarray, (values, by_leaf))


def _panel_log_likelihood(problem: Problem, theta: Theta, observed: Observed) -> Array:
    leaves, layout = split(theta)

    @jax.custom_jvp
    def of_leaves(leaves: Leaves) -> Array:
        return _of_panel(problem, layout.join(leaves), observed, ())[0]

    @functools.partial(of_leaves.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Leaves], tangents: tuple[Leaves]) -> tuple[Array, Array]:
        moved = {leaf: x for leaf, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)}
        values, scores = _of_panel(problem, layout.join(primals[0]), observed, moved)
        return values, sum((jnp.tensordot(scores[leaf], x, x.ndim) for leaf, x in moved.items()), 0 * values)

    return of_leaves(leaves)


def _of_paths(
    function: Callable[..., tuple[_Found, Array]], problem: Problem, theta: Theta, paths: Paths | Observed
) -> _Found:
    check_finite_horizon(problem, "A path's likelihood")
    leaves, layout = split(theta)
    problem = unmeasured(problem)
    if not isinstance(paths, Observed):
        return function(problem, layout, leaves, checked_paths(paths))[0]
    observation, rows = following(problem, Observation.of(problem, paths)), as_rows(paths, problem.model.event_names)
    result, failed = function(observation, layout, leaves, rows)
    if not any(isinstance(x, Tracer) for x in (*leaves, failed)) and failed.any():
        program = Program(observation, layout)
        raise diagnose(program, leaves, as_source(program, rows), int(failed.argmax()))
    return result


def checked_paths(paths: object) -> Paths:
    if not isinstance(paths, Paths) or np.ndim(paths.mask) != 2:
        raise InputError(
            "paths must be jaxlr.Observed, or what jaxlr.simulate returns, with its leading axis of paths."
        )
    return paths


def _replaying(problem: Problem, layout: Layout, paths: Paths | ObservedRow) -> Program:
    return Program(problem, layout, paths.mask.shape[1] if isinstance(paths, Paths) else len(paths.exists) - 1)


def _replay(
    program: Program, leaves: Leaves, paths: Paths | ObservedRow, accumulator: Accumulator
) -> tuple[PathResults, Array]:
    """An accumulator's results on recorded paths, and which paths do not fit."""
    if isinstance(paths, ObservedRow):
        results = run_paths(
            program, leaves, as_source(program, paths), jnp.ones(paths.exists.shape[1], bool), accumulator
        )
        return results, results.failed | results.unfinished
    shapes = Recorded(program.begin.value_shapes, program.advance.value_shapes)
    source = Recorded(paths.initial_draws, paths.draws)
    if jax.tree.structure(source) != jax.tree.structure(shapes):
        raise InputError("These paths have other draws than this problem's model makes.")
    source = jax.tree.map(lambda x, like: jnp.moveaxis(x, 0, -1).astype(like.dtype), source, shapes)
    results = run_paths(program, leaves, source, jnp.ones(len(paths.mask), bool), accumulator)
    same_steps = (~results.ending[0].done[:-1] == paths.mask.T).all(axis=0)
    return results, ~same_steps | results.failed | results.unfinished


class _LogLikelihood:
    """The accumulator of the log-likelihood, guarded so that it can be differentiated from outside.

    In place of tangents it records each stage's terms: log-densities, revisions by censoring, and log-survivals.
    """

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
        densities, revised, tails = stage.log_likelihood(replay), 0.0, 0.0
        for name, revision in stage.revisions(replay, self._likelihood).items():
            arguments, _, elapsed, when = replay.censorings[name]
            revised += revision.sum()
            tails += jnp.where(when, log_tail(eqx.combine(arguments, stage.censored[name]), elapsed), 0).sum()
        terms = jnp.array([densities, revised, tails])
        return replay, jnp.vstack([tangents, terms]) if stage.name == "finish" else terms, sums + densities + revised


@functools.partial(jax.jit, static_argnums=(0, 1))
def _log_likelihood(
    replayed: Problem, layout: Layout, leaves: Leaves, paths: Paths | ObservedRow
) -> tuple[Array, Array]:
    program = _replaying(replayed, layout, paths)
    results, failed = _replay(program, leaves, paths, _LogLikelihood(program))
    return results.sums * jnp.where(failed, jnp.nan, 1), failed


@functools.partial(jax.jit, static_argnums=(1, 2))
def _terms(
    direction: Leaves, replayed: Problem, layout: Layout, leaves: Leaves, paths: Paths | ObservedRow
) -> tuple[tuple[Paths, Array], Array]:
    """The derivatives of the log-likelihood's terms, by kind, path and stage."""
    program = _replaying(replayed, layout, paths)

    def terms(leaves: Leaves) -> tuple[Array, tuple[Paths, Array]]:
        results, failed = _replay(program, leaves, paths, _LogLikelihood(program))
        recorded = jax.vmap(functools.partial(stages.as_path, replayed), in_axes=-1)(*results.ending)
        return jnp.moveaxis(results.tangents, 0, -1), (recorded, failed)

    _, derivatives, (recorded, failed) = jax.jvp(terms, (leaves,), (direction,), has_aux=True)
    return (recorded, derivatives), failed


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _score(
    active: tuple[int, ...],
    problem: Problem,
    replayed: Problem,
    layout: Layout,
    leaves: Leaves,
    paths: Paths | ObservedRow,
) -> tuple[Gradient, Array]:
    program = _replaying(replayed, layout, paths)
    if refused := {leaf: x for leaf, x in score_objections(problem, layout).items() if leaf in active}:
        messages = (x.or_else(Remedy.HOLD_FIXED).message(layout.names[leaf]) for leaf, x in refused.items())
        raise RefusedError("\n".join(messages))
    derivatives = Derivatives(program, active, replayed.model.likelihood or "censored")
    accumulator = EstimatorAccumulator(PLAIN, derivatives, derivatives.probe(), Baseline(np.zeros(1), np.zeros(1)))
    results, failed = _replay(program, leaves, paths, accumulator)
    sums = results.sums
    fits = jnp.where(failed | derivatives.is_at_least(sums.singularity, SingularityKind.STEEP), jnp.nan, 1)
    return derivatives.unpacked(vmap_paths(lambda x: accumulator.dense(x.score))(sums) * fits), failed
