"""Look on a pilot for jumps that the jaxpr does not show, such as those of arctan(1 / x) and of a very steep sigmoid.

Each path has a twin at another θ, with the same LR draws and the same quantiles of the IPA draws. A pathwise
derivative is valid only if the twin's measures are continuous in θ. Where they change out of line, bisection tells
a jump from a bend: only a jump keeps its size as the interval shrinks. A kink is a jump in the slope.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.horizon import Horizon
from jaxlr.distributions.base import Distribution, users_laws
from jaxlr.engine.loop import Simulated, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Rule, Stage
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.run import pilot_seed

_LANES, _TILES, _MOST_STEPS, _LONG_RUN_STEPS = 256, 4, 4096, 64
_SPAN, _PIECES, _SUSPECTS = 0.2, 4, 4
_LEAST_HALVINGS, _MOST_HALVINGS = 8, 16
_MOST_RESCALINGS = 6
_NOISE = "(noise)"
_JUMP = (
    "makes the result jump on a pilot's paths, or rise too steeply for this many paths to see, which a pathwise "
    "derivative misses. Look for a division by something that crosses 0, or a very steep function."
)
_KINK = "meets a kink on a pilot's paths, which second derivatives would miss."

Curves = Callable[[float, int], np.ndarray]
"""From a distance along a line in θ and a tile's number: each measure, and then the log-likelihood, by path."""


class _WithNoise(Simulated):
    """Draws that come with the random numbers that made them."""

    @staticmethod
    def values(stage: Stage, theta: list[Array], before: Any, noise: Any) -> dict[str, Any]:
        return {**stage.sample(theta, before, noise), _NOISE: noise}


class _Twin:
    """The accumulator that runs the twin. Its `tangents` are the twin's cursor, and its `sums` the log-likelihood."""

    def __init__(self, theta: list[Array], pathwise: Collection[str], resampled: Collection[str]) -> None:
        self._theta, self._pathwise, self._resampled = theta, pathwise, resampled

    def empty(self) -> Array:
        return jnp.zeros(())

    def visit(
        self, stage: Stage, theta: list[Array], before: Any, tangents: Any, values: dict[str, Any], sums: Array
    ) -> tuple[Replay, Any, Array]:
        if stage.name == "finish":
            return stage.replay(self._theta, (tangents, _drawn(before[1])), {})[0], None, sums
        own = stage.replay(theta, before, _drawn(values))[0]
        held = {name: x for name, x in _drawn(values).items() if name not in self._pathwise}
        given: dict[str, Rule] = {name: lambda _, x=x: x for name, x in held.items()}
        for name in stage.sites.keys() - held.keys() - {*self._resampled}:
            given[name] = functools.partial(_along_its_tangent, values[name], stage.law(name, own.made[name]))
        moved = dict(stage.sample(self._theta, tangents, values[_NOISE], given)) | held
        twin = stage.replay(self._theta, tangents, moved)[0]
        for name in held:
            made = twin.made[name]
            terms = stage.law(name, made).log_prob(made.value)
            sums += jnp.sum(terms if made.when is None else jnp.where(made.when, terms, 0))
        return own, twin.after, sums


def _along_its_tangent(x: Array, law: Distribution, other: Distribution) -> Array:
    """Where x goes, to first order, as one law becomes the other. A sampler that rejects would jump there."""
    if users_laws(law):
        return x
    (start, rest), end = eqx.partition(law, eqx.is_inexact_array), eqx.filter(other, eqx.is_inexact_array)
    step = jax.tree.map(jnp.subtract, end, start)
    return x + jax.jvp(lambda moving: eqx.combine(moving, rest).pathwise(x), (start,), (step,))[1]


def _drawn(values: dict[str, Any]) -> dict[str, Any]:
    return {name: x for name, x in values.items() if name != _NOISE}


@functools.lru_cache(maxsize=32)
def _compiled_twins(task: Task, plan: Plan, precision: Any) -> Any:
    program, resampled = task.analysis.program, task.analysis.sampled_smoothly(plan)
    if task.problem.horizon.steady_state:
        program = Program(dataclasses.replace(program.problem, horizon=Horizon(steps=_LONG_RUN_STEPS)), task.layout)

    def tile(theta: list[Array], other: list[Array], seed: Array, first: Array) -> Array:
        source = _WithNoise(*source_of(seed, first + jnp.arange(_LANES, dtype=jnp.uint32)))
        results = run_paths(
            program, theta, source, jnp.ones(_LANES, bool), _Twin(other, plan.pathwise, resampled), _MOST_STEPS
        )
        return jnp.stack([*results.values, results.sums])

    return jax.jit(tile).lower(program.inputs, program.inputs, np.zeros(2, np.uint32), np.uint32(0)).compile()


class JumpSearch:
    """It runs only for the `wanted` leaves of θ that could hide a jump, and so costs most models nothing."""

    def __init__(self, task: Task, theta: list[np.ndarray], wanted: Collection[int], seed: Any, paths: int) -> None:
        self._task, self._theta, self._wanted = dataclasses.replace(task, variant=None), theta, wanted
        self._seed, self._paths = pilot_seed(seed), paths
        self._found = functools.cache(self._run)

    def objection(self, plan: Plan, measures: Collection[int], leaves: tuple[int, ...]) -> str | None:
        """Why a plan cannot give the derivative of these measures in one or two leaves."""
        for order, needed, cause in ((1, any, _JUMP), (2, all, _KINK))[: len(leaves)]:
            found = self._found(plan, order)
            if needed(not found.get(leaf, set()).isdisjoint(measures) for leaf in leaves):
                return cause
        return None

    def _run(self, plan: Plan, order: int) -> dict[int, set[int]]:
        # Events that changed places would put the twins out of step, so where times move, every draw is held.
        analysis, plan = self._task.analysis, Plan() if plan.timing else plan
        if not (leaves := sorted(analysis.steep(plan).intersection(self._wanted))):
            return {}
        twins = _compiled_twins(self._task, plan, jnp.result_type(float))
        return _by_leaf(twins, self._theta, leaves, self._seed, self._paths, order)


def _by_leaf(
    twins: Any, theta: list[np.ndarray], leaves: Collection[int], seed: Any, paths: int, order: int
) -> dict[int, set[int]]:
    """By leaf of θ, the measures that jump in it or, at order 2, whose tangents do.

    A rise counts as a jump if a run of this many `paths` would hardly ever meet it.
    """

    def along(moving: Collection[int]) -> set[int]:
        random = np.random.default_rng(0)
        # Away from 0, where many formulas have a pole.
        steps = [np.where(x == 0, 1, x) * random.uniform(0.5, 1, x.shape) * (k in moving) for k, x in enumerate(theta)]

        @functools.cache
        def curves(distance: float, tile: int) -> np.ndarray:
            other = [np.asarray(x + distance * step, x.dtype) for x, step in zip(theta, steps, strict=True)]
            return np.asarray(twins(theta, other, seed, np.uint32(tile * _LANES)), float)

        with np.errstate(all="ignore"):
            jumping = _search(curves, paths, order, np.finfo(theta[0].dtype).eps)
        measures = len(curves(0.0, 0)) - 1
        return set(range(measures)) if measures in jumping else jumping

    if not (found := along(leaves)):
        return {}
    return {leaf: found if len(leaves) == 1 else along([leaf]) for leaf in leaves}


def _search(curves: Curves, paths: int, order: int, eps: Any) -> set[int]:
    span = _telling_span(curves)
    for _ in range(_MOST_RESCALINGS):
        shift = span * 1e-6
        watched: Curves = curves if order == 1 else lambda s, k, h=shift: (curves(s + h, k) - curves(s, k)) / h
        grid = np.array([_pilot(watched, span * k / _PIECES) for k in range(_PIECES + 1)])
        rounding = 1e4 * eps * np.abs(_pilot(curves, 0.0)) / (1 if order == 1 else shift)
        places = [
            _jumps(lambda s, k, row=row, of=watched: of(s, k)[row], grid[:, row], rounding[row], span, paths)
            for row in range(grid.shape[1])
        ]
        # A pole that all paths have at one other θ does no harm at this one, but may hide a jump.
        jumping = {row for row, own in enumerate(places) if own and np.ptp(own) > span * 2.0**-_LEAST_HALVINGS}
        poles = [own[0] for own in places if len(own) > 1]
        if jumping or not poles:
            return jumping
        span = min(poles) / 2
    return set()


def _pilot(curves: Curves, distance: float) -> np.ndarray:
    return np.concatenate([curves(distance, tile) for tile in range(_TILES)], axis=1)


def _telling_span(curves: Curves) -> float:
    """How far to move θ: within the model's domain, and enough to show beside the noise."""
    span, start = _SPAN, curves(0.0, 0)
    defined = np.isfinite(start)

    def stays_defined(span: float) -> bool:
        return np.isfinite(curves(span, 0)[defined]).mean() > 0.9

    for _ in range(_MOST_RESCALINGS):
        if not stays_defined(span):
            span /= 4
    for _ in range(_MOST_RESCALINGS):
        changes = np.abs(np.where(defined, curves(span, 0) - start, 0)).mean(axis=1)
        shows = (changes > 0.01 * np.where(defined, start, 0).std(axis=1)).any()
        if shows or span < _SPAN or not stays_defined(8 * span):
            break
        span *= 8
    return span


def _jumps(curve: Curves, grid: np.ndarray, rounding: np.ndarray, span: float, paths: int) -> list[float]:
    """The distances at which the most suspect paths jump. `grid` is by distance and path."""
    rises = np.diff(grid, axis=0)
    usual = np.median(rises, axis=0)
    excess = np.where(np.isfinite(rises).all(axis=0), np.abs(rises - usual), 0)
    largest = np.where(excess.max(axis=0) > rounding, excess.max(axis=0), 0)
    share = np.mean(largest >= largest.max() / 4)
    halvings = int(np.clip(math.log2(paths * share / _PIECES / 2), _LEAST_HALVINGS, _MOST_HALVINGS))
    places = []
    for path in (path for path in np.argsort(-largest)[:_SUSPECTS] if largest[path]):
        (tile, lane), width = divmod(int(path), _LANES), span / _PIECES
        low, slope = width * int(excess[:, path].argmax()), usual[path] / width
        for _ in range(halvings):
            width /= 2
            halves = np.abs(np.diff([curve(low + k * width, tile)[lane] for k in range(3)]) - slope * width)
            low += width * int(halves.argmax())
            if not largest[path] / 4 < halves.max() < np.inf:
                break
        else:
            places.append(low)
    return places
