"""Batches of paths that run inside a caller's JAX transformations, with no host and no pilot."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.derivatives import Gradient
from jaxlr.engine.kernel import Chunk, Tile, run_tiles
from jaxlr.engine.measure_shapes import in_elements
from jaxlr.errors import InputError, RefusedError, warn_of
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.choice import Chooser
from jaxlr.estimators.exact import Exact
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.truncated_score import Window
from jaxlr.estimators.validity import Assignment
from jaxlr.results.delta_method import Delta, derived_values
from jaxlr.runner.experiment import Experiment, formula_of
from jaxlr.runner.options import Options
from jaxlr.runner.pilots.path_length import static_length
from jaxlr.schemes.base import Arguments
from jaxlr.schemes.long_runs import LongRuns
from jaxlr.schemes.regenerative import Regenerative
from jaxlr.schemes.simulation import Simulation
from jaxlr.schemes.terminating import Terminating
from jaxlr.tracing.guards import SingularityKind
from jaxlr.typing import Leaves, Real

_MOST_LANES = 1024
_CYCLES_PER_LANE = 16
_WHOLE_RUN = Window(blocks=1 << 30)


def run_batch(experiment: Experiment, arguments: Arguments, paths: Real, lanes: int, keep: bool = False) -> Chunk:
    """Run `paths` paths or cycles. The samples are the means of their `Rows` or, with `keep`, a row for each.

    A singularity is reported only if it is grave enough to refuse a derivative.
    """
    count = paths
    if isinstance(experiment.scheme, Regenerative) and not keep:
        # One tile shares all the cycles out among its lanes.
        arguments = arguments._replace(settings=arguments.settings | {"cycles": jnp.asarray(paths, float)})
        count = jnp.minimum(paths, lanes)

    def tile(indices: Array, live: Array) -> Tile:
        found = (experiment.tile if experiment.order == 1 else experiment.first_order)(arguments, indices, live)
        rows, failed = found.samples, found.failed
        if (origin := rows.extras.get("origin")) is not None:
            # The cycles of all lanes must start in one state.
            rounding = max(1e-9, 4096 * jnp.finfo(origin.dtype).eps)
            failed |= live & ~jnp.isclose(origin[0], origin[0, 0], rtol=rounding, atol=1e-12)
        return found._replace(samples=rows._replace(scores=None, extras={}), failed=failed)

    chunk = run_tiles(tile, 0, count, lanes, -(-int(paths) // lanes) * lanes if keep else None)
    is_grave = experiment.derivatives.is_at_least(chunk.singularity, SingularityKind.KINK)
    return chunk._replace(
        samples=jax.tree.map(lambda x: x[..., :paths] if keep else x / paths, chunk.samples),
        singularity=jnp.where(is_grave, chunk.singularity, 0),
    )


def pure_estimator(
    function: str, problem: Problem, method: str | Estimator, draws: Mapping[str, str] | None, plain: bool = False
) -> Estimator:
    """The estimator that a function of the pure layer was asked for, once it is seen to need no host and no pilot."""
    options = Options(method=method, draws=draws, plain=plain)
    estimator = options.checked(problem).estimator
    if isinstance(estimator, Exact):
        raise InputError(f"{function} has no method 'exact', which runs no paths. Use jaxlr.gradient for that.")
    if problem.horizon.in_long_runs and problem.horizon.warmup is None:
        raise InputError(
            f"{function} runs no pilot, so it cannot choose a warm-up. Give the horizon a warmup, such as the one "
            "that jaxlr.gradient reports, or a regeneration state."
        )
    if problem.needs_paths:
        static_length(problem)
    warn_of(options.unused())
    return estimator


@dataclasses.dataclass(frozen=True)
class Batches:
    """Batches of `paths` paths or cycles, for one layout of θ, in the caller's precision."""

    problem: Problem
    layout: Layout
    estimator: Estimator
    paths: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", in_elements(self.problem, self.layout))

    @functools.cached_property
    def simulation(self) -> Simulation:
        problem, scheme = self.problem, Terminating(has_pilot=False)
        if problem.horizon.steady_state:
            scheme = LongRuns() if problem.horizon.in_long_runs else Regenerative()
        length = static_length(problem) if problem.needs_paths else None
        simulation = Simulation(problem, self.layout, scheme, length=length)
        if not isinstance(self.estimator, FiniteDifferences):
            return simulation
        if simulation.precision != np.float64:
            raise InputError("A difference loses half of the digits, so it needs float64. Turn on jax_enable_x64.")
        return simulation.under(self.estimator.coupling(simulation.analysis))

    @functools.cached_property
    def delta(self) -> Delta:
        """What is known of the derived measures. Making it refuses one that is not smooth in the means."""
        return Delta(self.simulation.analysis.program, ())

    def assignment(self, leaves: tuple[int, ...], order: int = 1) -> Assignment:
        """The draws to differentiate by IPA, for valid derivatives of this order in these leaves. Or else a refusal."""
        found = {leaf: x for leaf in leaves for name in self.delta.marks if (x := self.delta.objection(name, (leaf,)))}
        if not found and isinstance(self.estimator, FiniteDifferences):
            return Assignment()
        found = found or Chooser(self.estimator, self.simulation.analysis, leaves).common_assignment(leaves, order)
        if isinstance(found, dict):
            raise RefusedError("\n".join(x.message(self.layout.names[leaf]) for leaf, x in found.items()))
        return found

    def experiment(self, assignment: Assignment, active: tuple[int, ...], order: int = 1) -> Experiment:
        formula = formula_of(self.estimator, self.simulation)
        return Experiment(self.simulation, formula, assignment, active, order, is_pure=True)

    def arguments(self, experiment: Experiment, leaves: Leaves, seed: Array) -> Arguments:
        """With no window given, a reward meets the score of its whole run, which is noisy but has no bias."""
        steps = self.estimator.window if isinstance(self.estimator, LikelihoodRatio) else None
        warmup = self.problem.horizon.warmup or 0
        # The spread starts the measurement at a random phase of any period that is short beside the warm-up.
        settings = {"warmup": warmup, "spread": warmup / 4}
        return experiment.arguments(leaves, seed, settings, window=Window.of_about(steps) if steps else _WHOLE_RUN)

    def lanes(self, keep: bool = False) -> int:
        if self.problem.horizon.regeneration and not keep:
            return min(-(-self.paths // _CYCLES_PER_LANE), _MOST_LANES // 4)
        return -(-self.paths // -(-self.paths // _MOST_LANES))

    def run(self, experiment: Experiment, leaves: Leaves, seed: Array, keep: bool = False) -> Rows:
        """The samples of `run_batch`. After a fault they are NaN, and so are their derivatives."""
        chunk = run_batch(experiment, self.arguments(experiment, leaves, seed), self.paths, self.lanes(keep), keep)
        is_sound = chunk.is_sound & (chunk.singularity == 0)
        return jax.tree.map(lambda x: x * jnp.where(is_sound, 1, jnp.nan), chunk.samples)

    def reported(self, leaves: Leaves, means: Sequence[Array]) -> dict[str, Array]:
        """The measures that were asked for, from the means of those that each path gives."""
        program = self.simulation.analysis.program
        found = dict(zip(program.problem.measures, means, strict=True))
        found |= zip(self.delta.marks, derived_values(program, leaves, means), strict=True)
        return {name: found[name] for name in self.problem.reported}

    def by_leaf(self, entries: Array, active: tuple[int, ...]) -> Gradient:
        """By leaf of θ, from an array whose last axis runs over the entries of the `active` leaves."""
        shapes = [self.layout.shapes[leaf] for leaf in active]
        parts = jnp.split(entries, np.cumsum([np.prod(shape, dtype=int) for shape in shapes], dtype=int), axis=-1)
        return {leaf: x.reshape(x.shape[:-1] + shape) for leaf, x, shape in zip(active, parts, shapes, strict=False)}
