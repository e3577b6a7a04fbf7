"""Two tests of pathwise derivatives that the jaxpr cannot make.

The first looks for hidden jumps, such as those of arctan(1 / x) and of a very steep sigmoid. Each path is run again at
another θ, with the same LR draws and the same quantiles of the IPA draws. Where its measures change out of line,
bisection tells a jump from a bend: only a jump keeps its size as the interval shrinks. A kink is a jump in the slope.

The second compares the derivatives with differences of the same paths over a tiny step. They disagree if a derivative
is not that of what was sampled, as when a law's `quantile` and `log_survival` describe two laws.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.horizon import Horizon
from jaxlr.core.parameters import Entry, values_at, with_values_at
from jaxlr.distributions.base import Distribution, overrides, users_laws
from jaxlr.engine.kernel import Kernel, Tile
from jaxlr.engine.loop import Simulated, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.engine.stage import Replay, Rule, Stage
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.rows import Rows
from jaxlr.estimators.validity import Assignment
from jaxlr.runner.run import Run
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.dependence import union
from jaxlr.transforms.importance import Importance
from jaxlr.typing import Leaves, PyTree

_LANES, _TILES, _MOST_STEPS, _LONG_RUN_STEPS = 256, 4, 4096, 64
_SPAN, _PIECES, _SUSPECTS = 0.2, 4, 4
_LEAST_HALVINGS, _MOST_HALVINGS = 8, 16
_MOST_RESCALINGS = 6
_COMPARED_PATHS, _COMPARED_STEPS, _LEAST_WRONG = 64, 256, 4
_TINY_STEPS, _TOLERANCE = (1e-6, 1e-5), 0.002
_NOISE = "(noise)"

Curves = Callable[[float, int], np.ndarray]
"""From a distance along a line in θ and a tile's number: each measure, and then the log-likelihood, by path."""


class _WithNoise(Simulated):
    """Draws that come with the random numbers that made them."""

    @staticmethod
    def values(stage: Stage, theta: Leaves, before: PyTree, noise: PyTree) -> dict[str, Any]:
        return {**stage.sample(theta, before, noise), _NOISE: noise}


class _Twin:
    """Runs each path's twin at another θ. The loop carries the twin's state as `tangents`, and its log-likelihood."""

    def __init__(self, theta: Leaves, pathwise: Collection[str], resampled: Collection[str]) -> None:
        self._theta, self._pathwise, self._resampled = theta, pathwise, resampled

    def empty(self) -> Array:
        return jnp.zeros(())

    def visit(
        self, stage: Stage, theta: Leaves, before: PyTree, tangents: PyTree, values: dict[str, PyTree], sums: Array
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


def _drawn(values: dict[str, PyTree]) -> dict[str, Any]:
    return {name: x for name, x in values.items() if name != _NOISE}


def _sampled_smoothly(analysis: Analysis, assignment: Assignment) -> frozenset[str]:
    """The IPA draws whose samplers hold the quantile as θ moves. A rejection sampler does not."""
    return assignment.pathwise - {
        x.name
        for x in analysis.draws
        if any(sources for _, sources in x.moved_by(x.site.law.pathwise_once))
        or any(overrides(part, "sample") for part in users_laws(x.site.law))
    }


@functools.lru_cache(maxsize=32)
def _twins_kernel(analysis: Analysis, assignment: Assignment, weighted: Program | None) -> Kernel:
    """The twins of the model's own paths, or of those of a `weighted` program. A proposal's values have no quantile."""
    program, resampled = (weighted, ()) if weighted else (analysis.program, _sampled_smoothly(analysis, assignment))
    if analysis.horizon.steady_state:
        program = Program(dataclasses.replace(program.problem, horizon=Horizon(steps=_LONG_RUN_STEPS)), program.layout)

    def tile(arguments: tuple[Leaves, Leaves, tuple[Leaves, Array]], paths: Array, live: Array) -> Tile:
        theta, other, (settings, seed) = arguments
        source, twin = _WithNoise(*source_of(seed, paths)), _Twin(other + settings, assignment.pathwise, resampled)
        results = run_paths(program, theta + settings, source, live, twin, _MOST_STEPS)
        return Tile(jnp.stack([*results.values, results.sums]), results.steps, results.failed, results.unfinished)

    return Kernel(tile, _LANES)


class JumpSearch:
    """The first test. It runs only for `wanted` leaves of θ that could hide a jump, so most models pay nothing."""

    def __init__(
        self,
        simulation: Simulation,
        theta: Leaves,
        settings: dict[str, PyTree],
        wanted: Collection[int],
        seed: np.ndarray,
        paths: int,
    ) -> None:
        self._analysis, self._theta, self._wanted, self._paths = simulation.analysis, theta, wanted, paths
        # The model's own paths may never end, while those of a proposal do.
        is_weighted = simulation.problem.horizon.is_open_ended and simulation.transform(Importance)
        self._weighted = simulation.program(Assignment()) if is_weighted else None
        self._fixed = [np.asarray(x, float) for x in jax.tree.leaves(settings) if is_weighted], seed
        self._found = functools.cache(self._run)

    def objection(self, assignment: Assignment, measures: Collection[int], leaves: tuple[int, ...]) -> Objection | None:
        """Why an assignment cannot give the derivative of these measures in one or two leaves."""
        for order, needed, kind in ((1, any, Kind.HIDDEN_JUMP), (2, all, Kind.HIDDEN_KINK))[: len(leaves)]:
            # Events that changed places would put the twins out of step, so where times move, every draw is held.
            found = self._found(Assignment() if assignment.event_times else assignment, order)
            if needed(not found.get(leaf, set()).isdisjoint(measures) for leaf in leaves):
                return Objection(kind)
        return None

    def _run(self, assignment: Assignment, order: int) -> dict[int, set[int]]:
        analysis, movers = self._analysis, self._analysis.movers(assignment.pathwise)
        steep = movers(union([analysis.of_path, *analysis.of_measures]).steep) - movers(analysis.move_event_times)
        if not (leaves := sorted(steep.intersection(self._wanted))):
            return {}
        twins = _twins_kernel(analysis, assignment, self._weighted)
        return _by_leaf(twins, self._theta, leaves, self._fixed, self._paths, order)


def _by_leaf(
    twins: Kernel, theta: Leaves, leaves: Collection[int], fixed: tuple[Leaves, np.ndarray], paths: int, order: int
) -> dict[int, set[int]]:
    """By leaf of θ, the measures that jump in it or, at order 2, whose tangents do.

    A rise counts as a jump if a run of this many `paths` would hardly ever meet it. The settings and the seed
    are `fixed`.
    """

    def along(moving: Collection[int]) -> set[int]:
        random = np.random.default_rng(0)
        # Away from 0, where many formulas have a pole.
        steps = [np.where(x == 0, 1, x) * random.uniform(0.5, 1, x.shape) * (k in moving) for k, x in enumerate(theta)]

        @functools.cache
        def curves(distance: float, tile: int) -> np.ndarray:
            other = [np.asarray(x + distance * step, x.dtype) for x, step in zip(theta, steps, strict=True)]
            return np.asarray(twins.run((theta, other, fixed), tile * _LANES, _LANES).samples, float)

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


def wrong_tangents(run: Run) -> set[Entry]:
    """The second test: the entries that reach no LR draw, and whose derivative is wrong on most paths."""
    experiment, layout, analysis = run.experiment, run.experiment.layout, run.experiment.simulation.analysis
    assignment, verdict = experiment.assignment, experiment.assignment.verdict(analysis)
    rejecting = (analysis.source[name] for name in assignment.pathwise - _sampled_smoothly(analysis, assignment))
    impure = {
        *verdict.by_lr,
        *(verdict.by_ipa if assignment.event_times else verdict.move_events),
        *verdict.movers(rejecting),
    }
    if not (pure := [entry for entry in layout.entries if entry[0] not in impure]):
        return set()
    # Paths are cut short, so a warm-up would leave nothing to compare.
    settings = {name: x if name == "times" else np.zeros_like(x) for name, x in run.arguments.settings.items()}
    arguments = run.arguments._replace(settings=settings, patience=np.float64(_COMPARED_STEPS))

    def rows(theta: Leaves) -> Rows:
        count = min(_COMPARED_PATHS, experiment.kernel.lanes)
        return layout.rows(experiment.kernel.run(arguments._replace(theta=theta), 0, count).samples)

    centre = rows(arguments.theta)

    def wrong_among(entries: Sequence[Entry]) -> set[Entry]:
        at = values_at(arguments.theta, entries)
        direction = np.where(at == 0, 1, at) * np.random.default_rng(0).uniform(0.5, 1, len(at))
        with np.errstate(all="ignore"):
            slopes = np.einsum("mep,e->mp", centre.derivatives[:, 0, [layout.column((x,)) for x in entries]], direction)
            fine, coarse = (
                (rows(with_values_at(arguments.theta, entries, at + step * direction)).values - centre.values) / step
                for step in _TINY_STEPS
            )
            # Two steps that agree are free of rounding, and have no kink between them.
            is_clear = (fine != 0) & (np.abs(fine - coarse) < _TOLERANCE / 20 * np.abs(fine))
            is_wrong = is_clear & (np.abs(slopes - fine) > _TOLERANCE * np.abs(fine))
        if not (is_wrong.sum(axis=1) >= np.maximum(_LEAST_WRONG, is_clear.sum(axis=1) / 4)).any():
            return set()
        half = len(entries) // 2
        return wrong_among(entries[:half]) | wrong_among(entries[half:]) if half else set(entries)

    return wrong_among(pure)
