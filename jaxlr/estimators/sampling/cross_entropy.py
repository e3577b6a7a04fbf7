"""Learn a proposal by the cross-entropy method (Rubinstein 1997), climbing a level towards the rare event.

Every draw's law is tilted by a factor of its own. The rates of a chain have separate factors on its first few
levels: a repairable system must fail fast during a repair, but hardly faster before it.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Censoring
from jaxlr.core.functions import UserFunction
from jaxlr.core.measures import Final, Measure, Moment, Sum
from jaxlr.core.streams import seed_words
from jaxlr.distributions import tilts
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.race import Race
from jaxlr.engine.chunks import compiler_options
from jaxlr.engine.faults import diagnose
from jaxlr.engine.gaps import gap_of
from jaxlr.engine.loop import ValueOnly, source_of, walk
from jaxlr.engine.program import Program
from jaxlr.errors import InputError, shorten
from jaxlr.estimators.planning.options import Options
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.sampling.run import pilot_seed
from jaxlr.estimators.sampling.sampler import final_weights
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.models.reliability import Reliability
from jaxlr.models.weighted import Proposal, Situation, Weighted

_LANES, _TILES = 256, 12
_ELITE_SHARE, _LEAST_ELITE = 0.1, 20
_MOST_ROUNDS, _MOST_STALLS, _LAST_ROUNDS = 100, 6, 4
_ENOUGH_TO_FIT = 100
_REGIMES = 4


class _Level(Measure):
    """The highest level on a path; or the last, for a final value at a fixed end."""

    name = "level"

    def __init__(self, task: Task, target: Any, given: Any) -> None:
        self._model, self._target = task.problem.model, target
        self._given = None if given is None else UserFunction(given, "level", "theta state")
        self._is_last = isinstance(target, Final) and task.problem.horizon.until is None
        self._of_outputs = given is None and target.accrues and not self._model.continuous

    def of(self, theta: Any, state: Any, t: Any = 0, outputs: Any = None) -> Array | None:
        if self._given is not None:
            return self._given.number(theta, state).astype(float)
        if isinstance(self._model, Reliability):
            return self._model.failed_units(state)
        if isinstance(self._target, Sum) or not hasattr(self._target, "read"):
            return None
        return gap_of(lambda: self._target.read(theta, state, jnp.asarray(t), outputs or {}))

    def earn(self, now: Moment, earned: Array) -> tuple[Any, Any]:
        state, outputs = (now.state, now.step.outputs) if self._of_outputs else (now.step.state, None)
        level = self.of(now.theta, state, now.t, outputs)
        if level is None:
            raise _NoLevelError
        return jnp.where(self._is_last | (now.t == 0), level, jnp.maximum(earned, level)), 0.0


class _NoLevelError(Exception):
    pass


class _Tilted(Proposal):
    def __init__(self, task: Task, level: _Level, gathers: bool) -> None:
        self._model, self._level, self._gathers = task.problem.model, level, gathers
        program = task.analysis.program
        found: dict[str, list[tuple[Distribution, Any]]] = {}
        for stage in program.marks:
            for name, made in stage.shapes.made.items():
                law = stage.law(name, jax.tree.map(lambda x: np.zeros(x.shape), made))
                found.setdefault(name, []).append((law, tilts.factor_shape(law, stage.sites[name].shape)))
        alike = {name: own[0] for name, own in found.items() if len({(type(law), x) for law, x in own}) == 1}
        self.laws = {name: law for name, (law, shape) in alike.items() if shape is not None}
        self._shapes = {name: (_REGIMES,) * isinstance(law, Race) + alike[name][1] for name, law in self.laws.items()}

    @property
    def settings(self) -> dict[str, Any]:
        return {"factors": {name: np.ones(shape) for name, shape in self._shapes.items()}, "first_level": 0.0}

    def _regime(self, now: Situation) -> Array:
        level = self._level.of(now.theta, self._model.visible(now.state))
        if level is None:
            raise _NoLevelError
        return jnp.clip(jnp.round(level - now.settings["first_level"]), 0, _REGIMES - 1) == np.arange(_REGIMES)[:, None]

    def _factor(self, name: str, law: Distribution, now: Situation) -> Array:
        factor = now.settings["factors"][name]
        return jnp.where(self._regime(now), factor, 0).sum(axis=0) if isinstance(law, Race) else factor

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        other = tilts.tilted(law, self._factor(name, law, now)) if name in self._shapes else law
        if not (isinstance(law, Race) and isinstance(other, Race)):
            return other
        # Each rare event keeps an even share of the rate that is added, or a second way to the goal could be lost.
        # On the first levels the others do too, as falling back from there is common on the way.
        own, rates = jnp.asarray(law.rates), jnp.asarray(other.rates)
        share = jnp.maximum(rates - own, 0).sum() / jnp.maximum((own > 0).sum(), 1)
        kept = (own > 0) & ((own < share) | ~self._regime(now)[-1])
        return Race(jnp.where(kept, jnp.maximum(rates, share), rates), law.limit, law.labels)

    def no_statistics(self) -> dict[str, Any]:
        return {name: (jnp.zeros(shape),) * 2 for name, shape in self._shapes.items()} if self._gathers else {}

    def statistics(self, name: str, law: Distribution, value: Any, now: Situation) -> Any:
        pair = tilts.statistics(law, self._factor(name, law, now), value)
        return tuple(jnp.where(self._regime(now), x, 0) for x in pair) if isinstance(law, Race) else pair

    def revision(self, name: str, censoring: Censoring) -> Any:
        law, value, elapsed, _ = censoring
        return (-1, law.log_survival(value) - law.log_survival(elapsed)) if tilts.is_by_hazard(law) else None


class _Learner:
    """Climbs for the first measure that has a level."""

    def __init__(self, task: Task, given: Any) -> None:
        for name, target in task.problem.measures.items():
            self.target, level = name, _Level(task, target, given)
            self.proposal = _Tilted(task, level, gathers=False)
            model = Weighted(task.problem.model, _Tilted(task, level, gathers=True))
            problem = dataclasses.replace(task.problem, model=model, measure={"target": target, "level": level})
            try:
                self.program = Program(problem, task.layout, task.length)
                break
            except _NoLevelError:
                continue
        else:
            raise InputError(
                'importance = "auto" finds no comparison in a measure to climb. Give a level, such as level = "queue".'
            )
        self.tile = (
            jax.jit(self._tile)
            .lower(self.program.inputs, np.zeros(2, np.uint32), np.uint32(0))
            .compile(compiler_options())
        )

    def _tile(self, inputs: list[Array], seed: Array, first: Array) -> Any:
        source = source_of(seed, first + jnp.arange(_LANES, dtype=jnp.uint32))
        walked = walk(self.program, inputs, source, jnp.ones(_LANES, bool), ValueOnly(), last=True)
        return walked.values, final_weights(self.program, inputs, walked), walked.failed


_learner = functools.lru_cache(maxsize=32)(_Learner)


@jax.jit
def _joined(tiles: list[Any]) -> Any:
    """On the device, as fetching many small arrays takes longer than simulating them."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *tiles)


def learn(
    task: Task, leaves: list[Any], options: Options, stopwatch: Stopwatch
) -> tuple[Proposal, dict[str, Any], list[str]]:
    """The proposal, its settings, and a warning if it fell short of the event."""
    with stopwatch.compiling():
        learner = _learner(task, options.level)
    proposal, seed = learner.proposal, pilot_seed(seed_words(options.seed))[::-1].copy()
    settings, best, stalls, arrivals = jax.tree.map(np.asarray, proposal.settings), -np.inf, 0, 0
    values = np.zeros(0)
    for round_ in range(_MOST_ROUNDS):
        inputs, firsts = (
            leaves + jax.tree.leaves(settings),
            (round_ * _TILES + np.arange(_TILES, dtype=np.uint32)) * _LANES,
        )
        tiles = _joined([learner.tile(inputs, seed, first) for first in firsts])
        (values, levels), weight, failed = jax.tree.map(np.asarray, tiles)
        if failed.any():
            raise diagnose(learner.program, inputs, seed, int(firsts[0] + failed.argmax()))
        if round_ == 0:
            best = settings["first_level"] = np.asarray(levels.min())
        arrived = (values != 0).mean() >= _ELITE_SHARE or (arrivals > 0 and (values != 0).sum() >= _LEAST_ELITE)
        if arrived and round_ == 0:
            return proposal, settings, []
        elite = values != 0 if arrived else _elite(levels, values != 0, best)
        if elite is None:
            stalls += 1
            factors = {
                name: _raised(x, weight.statistics[name][1], proposal.laws[name])
                for name, x in settings["factors"].items()
            }
        else:
            best, arrivals = max(best, levels[elite].min()), arrivals + arrived
            weights = _tempered(
                np.where(elite, weight.log + np.log(np.where(elite & arrived, np.abs(values), 1)), -np.inf)
            )
            factors = {
                name: _fitted(x, weight.statistics[name], weights, proposal.laws[name])
                for name, x in settings["factors"].items()
            }
        settings["factors"] = factors
        if arrivals == _LAST_ROUNDS or stalls > _MOST_STALLS:
            break
    shortfall = (
        f'importance = "auto" did not make {shorten(learner.target)} common: it reached level {float(best):.4g}. '
        "Give a level that grows steadily towards the event, or a proposal of your own."
    )
    return proposal, settings, [] if arrivals or np.count_nonzero(values) >= _LEAST_ELITE else [shortfall]


def _elite(levels: np.ndarray, hits: np.ndarray, best: Any) -> np.ndarray | None:
    """The top share of the paths; or else those that passed the best level so far, if they are enough."""
    bar = np.quantile(levels, 1 - _ELITE_SHARE, method="lower")
    elite = hits | (levels >= bar if bar > best else levels > best)
    return elite if elite.sum() >= _LEAST_ELITE else None


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to their effective number, evened out until that is enough to fit anything to."""
    enough, weights = min(_ENOUGH_TO_FIT, np.isfinite(log_weights).sum() / 4), log_weights
    for power in 0.8 ** np.arange(40):
        weights = np.exp(power * (log_weights - log_weights.max()))
        weights *= weights.sum() / (weights**2).sum()
        if weights.sum() >= enough:
            break
    return weights


def _fitted(old: np.ndarray, statistics: Any, weights: np.ndarray, law: Distribution) -> np.ndarray:
    """The old factor weighs as one path does."""
    happened, due = (x[..., weights > 0] @ weights[weights > 0] for x in statistics)
    return np.exp((happened + np.log(old)) / (due + 1)) if tilts.is_shifted(law) else (happened + 1) / (due + 1 / old)


def _raised(old: np.ndarray, due: np.ndarray, law: Distribution) -> np.ndarray:
    """With no progress to learn from, make what is rare happen on about half of the paths where it could."""
    total, chances = due.sum(axis=-1), (due > 0).sum(axis=-1)
    if tilts.is_shifted(law):
        return old
    rivals = (old * total < chances / 2).sum(axis=-1, keepdims=True) if isinstance(law, Race) else 1
    return np.maximum(old, chances / np.where(total > 0, total, 1) / np.maximum(rivals, 2))
