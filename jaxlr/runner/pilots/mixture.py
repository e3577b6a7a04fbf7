"""Learn a mixture of tilts, one for each way to a rare event.

One climb finds one way, and its paths say nothing of the others. So independent pilots climb each alternative of the
condition, try the opposite tilt, and climb away from all that is known. A tilt joins the mixture if that lowers its
variance.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxlr.errors import RefusedError, shorten
from jaxlr.results.reading import Reading
from jaxlr.runner.pilots.cross_entropy import (
    LEAST_HITS,
    MOST_WAYS,
    Climb,
    Climber,
    Factors,
    Round,
    WanderedError,
)
from jaxlr.runner.pilots.tilted import Mixture
from jaxlr.runner.selection import Selection
from jaxlr.transforms import tilts
from jaxlr.transforms.importance import Proposal
from jaxlr.typing import PyTree

_DEFENSIVE_SHARE = 0.05
_OPPOSITES = 1.0, 2.0, 4.0, 8.0
_LEAST_GAIN, _FRUITLESS_CLIMBS = 1.25, 2
_ALARM, _MOST_SPARED, _LARGEST_LOG = 5, 8, 700
_OWN_PROPOSAL = "Give a level that grows steadily towards the event, or a proposal of your own."


class ChosenProposal(NamedTuple):
    """A proposal, its settings, and what its pilots found."""

    proposal: Proposal
    settings: dict[str, PyTree]
    doubts: tuple[str, ...] = ()
    pilots: tuple[str, str, float, float] | None = None
    """A measure, its per-path measure, and the pilots' estimate of the mean of its size, with the standard error."""
    aim: Callable[[Selection], None] | None = None
    """Improves the settings of the runs, once they are compiled."""

    def warnings(self, reading: Reading) -> list[str]:
        if self.pilots is None:
            return list(self.doubts)
        measure, per_path, mean, stderr = self.pilots
        row = list(reading.layout.program.problem.measures).index(per_path)
        own, own_stderr = (
            float(reading.per_path(x.extras["weighted size"][row])) for x in (reading.mean, reading.stderr)
        )
        missed = (
            f"Independent pilots put {shorten(measure)} at {mean:.3g} ± {stderr:.2g}, and the run at {own:.3g}: its "
            f"proposal misses a way to the event, so the interval is too narrow. {_OWN_PROPOSAL}"
        )
        return [*self.doubts, *[missed] * bool(mean - own > _ALARM * math.hypot(stderr, own_stderr))]


class _Way(NamedTuple):
    factors: Factors
    paths: Round


class _Ways:
    """All the tilts that reached the event. Those that are `kept` make the mixture."""

    def __init__(self, climber: Climber, paths: int) -> None:
        self._climber, self._paths = climber, paths
        self.found: list[_Way] = []
        self.kept: list[int] = []
        self._log_ratio = functools.cache(self._log_ratio_of)

    def _log_ratio_of(self, tilt: int, pilot: int) -> np.ndarray:
        """log(g / f) for one way's tilt, on another's paths."""
        factors, paths = self.found[pilot]
        if tilt == pilot:
            return -paths.log_weights
        return -self._climber.sample(factors, self.found[tilt].factors, paths).rivals_log_weights

    def _terms(self, among: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each pilot, terms whose means add up to the event's (Veach and Guibas 1995), and each log(g / f)."""
        terms = []
        for k in among:
            ratios = np.array([self._log_ratio(j, k) for j in among])
            ratios = np.clip(np.nan_to_num(ratios), -_LARGEST_LOG, _LARGEST_LOG)
            terms.append((np.abs(self.found[k].paths.values) * np.exp(-np.asarray(logsumexp(ratios, axis=0))), ratios))
        return terms

    def estimate(self) -> tuple[float, float]:
        """Of all the pilots' estimates, the one with the highest lower bound. Each is unbiased, but may miss a way."""
        found = []
        for among in [self.kept, *([k] for k in range(len(self.found)))]:
            terms = np.array([own for own, _ in self._terms(among)])
            mean = terms.mean(axis=1).sum() or 1e-300
            found.append((float(mean), float(mean * np.sqrt((terms / mean).var(axis=1).sum() / terms.shape[1]))))
        return max(found, key=lambda pair: pair[0] - _ALARM * pair[1])

    def shares(self, among: list[int]) -> np.ndarray:
        """Half of them in proportion to each way's part of the event, and half of them even."""
        parts = np.array([own.mean() for own, _ in self._terms(among)]) + 1e-300
        return np.append((1 - _DEFENSIVE_SHARE) * (parts / parts.sum() + 1 / len(parts)) / 2, _DEFENSIVE_SHARE)

    def add(self, way: _Way) -> bool:
        """Whether it is kept."""
        self.found.append(way)
        both = [*self.kept, len(self.found) - 1]
        terms = self._terms(both)
        mean = sum(own.mean() for own, _ in terms) or 1

        def mean_square(among: list[int]) -> float:
            total, log_shares = 0.0, np.log(self.shares(among))[:, None]
            for k, (own, ratios) in zip(both, terms, strict=True):
                ratio = logsumexp(log_shares + np.vstack([ratios[: len(among)], 0 * ratios[:1]]), axis=0)
                sizes = np.abs(self.found[k].paths.values) * np.exp(-np.asarray(ratio)) / mean
                # With this cap, a way that is missed counts as far as it would bias a run of so many paths.
                total += np.mean(own / mean * np.minimum(sizes, 10 * np.sqrt(self._paths)))
            return float(total)

        if is_kept := not self.kept or mean_square(self.kept) > _LEAST_GAIN * mean_square(both):
            self.kept = both
        return is_kept


def _milder(factors: Factors) -> list[Factors]:
    """Half the tilt, and the tilt with one draw left alone. They bound the weights where not every step needs it."""
    half = {name: np.sqrt(x) for name, x in factors.items()}
    spared = [factors | {name: np.ones_like(x)} for name, x in factors.items()]
    return [*spared * (1 < len(spared) <= _MOST_SPARED), half]


def _for_paths_to_end(climber: Climber) -> ChosenProposal:
    """A tilt for each alternative of the condition. No share is left untilted, as those paths might never end."""
    learner = climber.learner
    climbs = [climber.climb_to_an_end(way) for way in range(min(learner.ways, MOST_WAYS)) or [None]]
    if not (found := [x.factors for x in climbs if x and x.arrived]):
        raise RefusedError(f"Some paths seem never to end, and no tilt was found that ends them. {_OWN_PROPOSAL}")
    missed = f"No tilt was found for some ways to {shorten(learner.target)}, so it may be too low. {_OWN_PROPOSAL}"
    settings = {"factors": stacked(found), "shares": np.append(np.full(len(found), 1 / len(found)), 0)}
    doubts = (missed,) * (len(found) < learner.ways)
    return ChosenProposal(Mixture(learner.tilt, len(found)), climber.settings | settings, doubts)


def stacked(parts: list[Factors]) -> Factors:
    """The factors of a mixture."""
    return {name: np.stack([x[name] for x in parts]) for name in parts[0]}


def learn(climber: Climber, paths: int) -> ChosenProposal:
    learner = climber.learner
    if climber.is_endless:
        return _for_paths_to_end(climber)
    if climber.is_common:
        return ChosenProposal(learner.tilt, climber.settings)
    first, ways = climber.climb(), _Ways(climber, paths)
    tried = [first.factors] * first.arrived

    def covered(paths: Round) -> np.ndarray:
        """About the largest log(g / f) among the tilts that arrived. A failed one serves to break a symmetry."""
        ratios = np.zeros((len(tried) or 1, len(paths.values)))
        for ratio, factors in zip(ratios, tried or [first.factors], strict=True):
            for name, factor in factors.items():
                ratio += tilts.log_ratio(learner.tilt.laws[name], factor, *paths.statistics[name])
        return ratios.max(axis=0)

    def is_new(climb: Climb) -> bool:
        return climb.arrived and ways.add(_Way(climb.factors, climber.sample(climb.factors)))

    def leads_to_a_new_way(way: int | None) -> bool:
        with contextlib.suppress(WanderedError):
            climb = climber.climb(way, None if way is not None else covered)
            tried.extend([climb.factors] * climb.arrived)
            return is_new(climb)
        return False

    is_new(first)
    climber.limit_the_length()
    for factors in _milder(first.factors) if first.arrived else ():
        with contextlib.suppress(WanderedError):
            is_new(first._replace(factors=factors))
    for way in range(min(learner.ways, MOST_WAYS)):
        leads_to_a_new_way(way)
    # A way on the far side may lie beyond a dip in the level, which no climb would cross.
    with contextlib.suppress(WanderedError), np.errstate(over="ignore"):
        for power in _OPPOSITES * first.arrived:
            opposite = {name: np.clip(x**-power, 1e-30, 1e30) for name, x in first.factors.items()}
            if np.count_nonzero(climber.sample(opposite).values) >= LEAST_HITS:
                is_new(climber.climb(start=opposite))
                break
    fruitless = 0
    while fruitless < _FRUITLESS_CLIMBS and len(ways.kept) <= MOST_WAYS:
        fruitless = 0 if leads_to_a_new_way(None) else fruitless + 1

    target = shorten(learner.target)
    if not ways.kept:
        short = f'importance = "auto" did not make {target} common: it reached level {first.level:.4g}. {_OWN_PROPOSAL}'
        return ChosenProposal(learner.tilt, climber.settings | {"factors": first.factors}, (short,))
    many = (
        f'{target} has more than {MOST_WAYS} ways to happen, and importance = "auto" may have missed some, which '
        "would make its interval too narrow. Give a proposal of your own."
    )
    factors = stacked([ways.found[k].factors for k in ways.kept])
    return ChosenProposal(
        Mixture(learner.tilt, len(ways.kept)),
        climber.settings | {"factors": factors, "shares": ways.shares(ways.kept)},
        (many,) * (max(len(ways.kept), learner.ways) > MOST_WAYS),
        (learner.target, learner.row, *ways.estimate()),
    )
