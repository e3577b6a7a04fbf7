"""Learn a tilt by the cross-entropy method (Rubinstein 1997), climbing a level towards the rare event."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.streams import seed_words
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import Kernel, Tile, interruptibly
from jaxlr.engine.loop import BLOCK, ValueOnly, last_state, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.runner.pilots.tilted import Level, NoLevelError, Tilted, Trial
from jaxlr.runner.resources import Stopwatch
from jaxlr.runner.run import pilot_seed
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.cpu.lanes import vmap_paths
from jaxlr.transforms import tilts
from jaxlr.transforms.importance import Importance, weight_of
from jaxlr.typing import Leaves, PyTree

MOST_WAYS, LEAST_HITS = 32, 20
_LANES, _TILES = 256, 12
ROUND = _LANES * _TILES
_ELITE_SHARE = 0.1
_MOST_ROUNDS, _MOST_STALLS, _LAST_ROUNDS = 100, 6, 4
_ENOUGH_TO_FIT = 100
_LONGEST_OF_LATER_CLIMBS = 20
_ENDLESS_STEPS, _MOST_TRIES_TO_END = 30_000, 20

Factors = dict[str, np.ndarray]


class Round(NamedTuple):
    """The paths that were sampled under one tilt. The last axis counts them."""

    number: int
    values: np.ndarray
    levels: np.ndarray
    """The whole level, and then that of each alternative."""
    log_weights: np.ndarray
    rivals_log_weights: np.ndarray
    statistics: dict[str, Any]


class Climb(NamedTuple):
    factors: Factors
    level: float
    arrived: bool


class WanderedError(Exception):
    """Paths seem to have no end, or a later climb's tilt made the model fail."""


class Learner:
    """The compiled pilot. It serves the first measure that has a level to climb."""

    def __init__(self, simulation: Simulation, given: Callable[..., Any] | None) -> None:
        problem, measures = simulation.problem, simulation.analysis.program.problem.measures
        self.is_open_ended = problem.horizon.is_open_ended

        def program(level: Level, ways: dict[str, Level]) -> Program:
            trial = simulation.under(Importance(Trial(simulation, level), tuple(measures.values()))).assembled()
            own = {"target": measures[self.row], "level": level} | ways
            return Program(dataclasses.replace(trial, measure=own), simulation.layout, simulation.length)

        for name, target in problem.measures.items():
            self.target, level = name, Level(problem, target, given)
            self.row = name if name in measures else f"{name} (earned)"
            """The per-path measure that stands for the target."""
            try:
                self.program = program(level, {})
                break
            except NoLevelError:
                continue
        else:
            raise NoLevelError(
                'importance = "auto" finds no comparison in a measure to climb. Give a level, such as level = "queue".'
            )
        self.tilt, self.ways = Tilted(simulation, level), level.ways if level.ways > 1 else 0
        if self.ways:
            ways = {str(k): Level(problem, target, given, k) for k in range(min(self.ways, MOST_WAYS))}
            self.program = program(level, ways)
        self.kernel = Kernel(self._tile, _LANES, _TILES)
        self.kernel.trace(([np.zeros(x.shape) for x in self.program.inputs], np.zeros(2, np.uint32), np.float64(0)))()

    def _tile(self, arguments: tuple[list[Array], Array, Array], paths: Array, live: Array) -> Tile:
        (inputs, seed, patience), program = arguments, self.program
        results = run_paths(program, inputs, source_of(seed, paths), live, ValueOnly(), patience, last=True)
        weights = vmap_paths(lambda ending: weight_of(program, inputs, last_state(program, ending)))(results.ending[0])
        samples = results.values, weights.log, weights.statistics, jnp.full(_LANES, results.rounds)
        # A path is only cut short here if it outgrows the room for recording it, or if one block was asked for.
        is_cut = program.length is not None or patience <= BLOCK
        return Tile(samples, results.steps, results.failed, jnp.where(is_cut, False, results.unfinished))


compiled_learner = functools.lru_cache(maxsize=32)(Learner)


class Climber:
    """Runs rounds of the pilot, each on paths of its own. Making one runs the first round, with no tilt."""

    def __init__(self, learner: Learner, leaves: Leaves, seed: np.ndarray) -> None:
        self.learner, self._leaves, self.seed, self._rounds = learner, leaves, seed, itertools.count()
        self.settings = jax.tree.map(np.asarray, learner.tilt.settings)
        self._longest, self._is_later = 0, False
        self._patience = _ENDLESS_STEPS if learner.is_open_ended else np.inf
        try:
            self.first, self.is_endless = self.sample(self.settings["factors"]), False
            self._patience = np.inf
        except WanderedError:
            self.first, self.is_endless = self.sample(self.settings["factors"], steps=BLOCK), True
        self.settings["first_level"] = np.asarray(self.first.levels[0].min())
        self.is_common = (self.first.values != 0).mean() >= _ELITE_SHARE

    def sample(
        self, factors: Factors, rival: Factors | None = None, again: Round | None = None, steps: int | None = None
    ) -> Round:
        """Fresh paths, or those of a round `again`. They may be cut after a block of `steps`."""
        learner, number = self.learner, next(self._rounds) if again is None else again.number
        # By cycles, a path may start no cycle beyond its first.
        settings = self.settings | {"factors": factors, "rival": rival or factors, "cycles": np.float64(0)}
        inputs = self._leaves + jax.tree.leaves(
            {name: settings[name] for name in learner.program.problem.model.settings}
        )
        patience = np.float64(steps or self._patience)
        chunk = interruptibly(learner.kernel.run, (inputs, self.seed, patience), number * ROUND, ROUND)
        if chunk.unfinished_path >= 0 > chunk.failed_path or (self._is_later and not chunk.is_sound):
            raise WanderedError
        if chunk.failed_path >= 0:
            raise diagnose(learner.program, inputs, self.seed, int(chunk.failed_path))
        (values, *levels), log_weights, statistics, lengths = chunk.samples
        self._longest = max(self._longest, int(lengths.max()))
        return Round(number, values, np.array(levels), log_weights[0], log_weights[1], statistics)

    def limit_the_length(self) -> None:
        """From here on, a tilt that goes astray raises `WanderedError`."""
        self._patience, self._is_later = _LONGEST_OF_LATER_CLIMBS * self._longest, True

    def fitted(self, factors: Factors, paths: Round, log_weights: np.ndarray) -> Factors:
        """The tilt that is closest to these paths of the tilt `factors`, once they are weighted."""
        weights, laws = _tempered(log_weights), self.learner.tilt.laws
        return {name: _fitted(x, paths.statistics[name], weights, laws[name]) for name, x in factors.items()}

    def raised(self, factors: Factors, paths: Round) -> Factors:
        laws = self.learner.tilt.laws
        return {name: _raised(x, paths.statistics[name][1], laws[name]) for name, x in factors.items()}

    def climb_to_an_end(self, way: int | None) -> Climb | None:
        """If paths need not end: tilt their first steps up the level until they do, and climb from there."""
        factors = self.settings["factors"]
        for _ in range(_MOST_TRIES_TO_END):
            paths = self.sample(factors, steps=BLOCK)
            elite = _elite(levels := paths.levels[0 if way is None else 1 + way], np.zeros(ROUND, bool), levels.min())
            if elite is None:
                factors = self.raised(factors, paths)
            else:
                factors = self.fitted(factors, paths, np.where(elite, 0, -np.inf))
            with contextlib.suppress(WanderedError):
                return self.climb(way, start=self.climb(way, start=factors).factors)
        return None

    def climb(
        self, way: int | None = None, covered: Callable[[Round], np.ndarray] | None = None, start: Factors | None = None
    ) -> Climb:
        """From no tilt, or from a `start`, to the event; by one `way` if that is given.

        With a measure of how well each path is `covered` already, it follows those that are covered least.
        """
        factors = start or self.settings["factors"]
        paths = self.sample(start) if start else self.first
        row = 0 if way is None else 1 + way
        best, stalls, arrivals, hits = paths.levels[row].min(), 0, 0, np.zeros(0)
        for round_ in range(_MOST_ROUNDS):
            paths = self.sample(factors) if round_ else paths
            levels, hits = paths.levels[row], (paths.values != 0) & (way is None or paths.levels[row] >= 0)
            arrived = hits.mean() >= _ELITE_SHARE or (bool(arrivals or start) and hits.sum() >= LEAST_HITS)
            elite = hits if arrived else _elite(levels, hits, best)
            if elite is None:
                stalls += 1
                factors = self.raised(factors, paths)
            else:
                best, arrivals = max(best, levels[elite].min()), arrivals + arrived
                log_weights = paths.log_weights + np.log(np.where(elite & arrived, np.abs(paths.values), 1))
                if covered is not None and not arrived:
                    # Weights would draw the climb back to the likeliest way, which is known.
                    coverage = covered(paths)
                    elite, log_weights = elite & (coverage <= np.median(coverage[elite])), 0
                factors = self.fitted(factors, paths, np.where(elite, log_weights, -np.inf))
            if arrivals == (_LAST_ROUNDS if covered is None else _LAST_ROUNDS // 2) or stalls > _MOST_STALLS:
                break
        return Climb(factors, float(best), bool(arrivals or np.count_nonzero(hits) >= LEAST_HITS))


def climber_for(
    simulation: Simulation, leaves: Leaves, level: Callable[..., Any] | None, seed: int, stopwatch: Stopwatch
) -> Climber:
    with stopwatch.compiling():
        learner = compiled_learner(simulation, level)
    return Climber(learner, leaves, pilot_seed(seed_words(seed))[::-1].copy())


def _elite(levels: np.ndarray, hits: np.ndarray, best: Any) -> np.ndarray | None:
    """The top share of the paths; or else those that passed the best level so far, if they are enough."""
    bar = np.quantile(levels, 1 - _ELITE_SHARE, method="lower")
    elite = hits | (levels >= bar if bar > best else levels > best)
    return elite if elite.sum() >= LEAST_HITS else None


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to their effective number, evened out until that is enough to fit anything to."""
    enough, weights = min(_ENOUGH_TO_FIT, np.isfinite(log_weights).sum() / 4), log_weights
    for power in 0.8 ** np.arange(40):
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights *= weights.sum() / (weights**2).sum()
        if weights.sum() >= enough:
            break
    return weights


def _fitted(old: np.ndarray, statistics: PyTree, weights: np.ndarray, law: Distribution) -> np.ndarray:
    """The old factor weighs as one path does."""
    happened, due = (x[..., weights > 0] @ weights[weights > 0] for x in statistics)
    return np.exp((happened + np.log(old)) / (due + 1)) if tilts.is_shifted(law) else (happened + 1) / (due + 1 / old)


def _raised(old: np.ndarray, due: np.ndarray, law: Distribution) -> np.ndarray:
    """With no progress to learn from, make what is rare happen on about half of the paths where it could."""
    total, chances = due.sum(axis=-1), (due > 0).sum(axis=-1)
    if tilts.is_shifted(law):
        return old
    rivals = (old * total < chances / 2).sum(axis=-1, keepdims=True) if isinstance(law, CompetingRates) else 1
    return np.maximum(old, chances / np.where(total > 0, total, 1) / np.maximum(rivals, 2))
