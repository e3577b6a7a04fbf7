"""The proposals that are learnt: every draw's law tilted by a factor of its own, and mixtures of such tilts.

The rates of a chain have separate factors on its first few levels: a repairable system must fail fast during a
repair, but hardly faster before it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxlr.core.draws import Censoring
from jaxlr.core.functions import UserFunction
from jaxlr.core.measures import Final, Measure, Sum, VisibleStep
from jaxlr.core.problem import Problem
from jaxlr.distributions.base import Distribution
from jaxlr.distributions.competing import CompetingRates
from jaxlr.errors import InputError
from jaxlr.models.reliability import Reliability
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.margins import margins_of
from jaxlr.transforms import tilts
from jaxlr.transforms.importance import Proposal, Situation
from jaxlr.typing import PyTree, Theta

_REGIMES = 4


class NoLevelError(InputError):
    """A measure has no comparison to climb."""


class Level(Measure):
    """The highest level on a path; or the last, for a final value at a fixed end.

    With a `way`, it is the level of that alternative alone, as x is one of two for `abs(x) > 5`.
    """

    name = "level"

    def __init__(self, problem: Problem, target: Any, given: Callable[..., Any] | None, way: int | None = None) -> None:
        self._model, self._target, self._way = problem.model, target, way
        self._given = None if given is None else UserFunction(given, "level", "theta state")
        self._is_last = isinstance(target, Final) and problem.horizon.until is None
        self._of_outputs = given is None and target.accrues and not self._model.continuous
        self.ways = 0
        """How many alternatives there are, once it has been traced."""

    def of(self, theta: Theta, state: Any, t: Any = 0, outputs: Any = None) -> Array:
        if self._given is not None:
            return self._given.number(theta, state).astype(float)
        if isinstance(self._model, Reliability):
            return self._model.failed_units(state)
        if isinstance(self._target, Sum) or not hasattr(self._target, "read"):
            raise NoLevelError
        if not (margins := margins_of(lambda: self._target.read(theta, state, jnp.asarray(t), outputs or {}))):
            raise NoLevelError
        self.ways = len(margins.alternatives)
        return margins.whole if self._way is None else margins.alternatives[self._way]

    def earn(self, now: VisibleStep, earned: Array) -> tuple[Any, Any]:
        state, outputs = (now.state, now.step.outputs) if self._of_outputs else (now.step.state, None)
        level = self.of(now.theta, state, now.t, outputs)
        # Exactly 0 stands for no level yet, so a level of 0 is nudged.
        level = jnp.where(level == 0, 1e-300, level)
        return jnp.where(self._is_last | (earned == 0), level, jnp.maximum(earned, level)), 0.0


class Tilted(Proposal):
    """Every draw's law, tilted by a factor in the settings."""

    def __init__(self, simulation: Simulation, level: Level) -> None:
        self._model, self._level = simulation.problem.model, level
        program = (simulation.converted_analysis or simulation.analysis).program
        found: dict[str, list[tuple[Distribution, Any]]] = {}
        for stage in program.marks:
            for name, made in stage.shapes.made.items():
                law = stage.law(name, jax.tree.map(lambda x: np.zeros(x.shape), made))
                found.setdefault(name, []).append((law, tilts.factor_shape(law, stage.sites[name].shape)))
        alike = {name: own[0] for name, own in found.items() if len({(type(law), x) for law, x in own}) == 1}
        self.laws = {name: law for name, (law, shape) in alike.items() if shape is not None}
        self._shapes = {
            name: (_REGIMES,) * isinstance(law, CompetingRates) + alike[name][1] for name, law in self.laws.items()
        }

    @property
    def settings(self) -> dict[str, PyTree]:
        return {"factors": {name: np.ones(shape) for name, shape in self._shapes.items()}, "first_level": 0.0}

    def _regime(self, now: Situation) -> Array:
        level = self._level.of(now.theta, self._model.visible(now.state))
        return jnp.clip(jnp.round(level - now.settings["first_level"]), 0, _REGIMES - 1) == np.arange(_REGIMES)[:, None]

    def _factor(self, name: str, law: Distribution, now: Situation) -> Array:
        factor = now.settings["factors"][name]
        return jnp.where(self._regime(now), factor, 0).sum(axis=0) if isinstance(law, CompetingRates) else factor

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        other = tilts.tilted(law, self._factor(name, law, now)) if name in self._shapes else law
        if not (isinstance(law, CompetingRates) and isinstance(other, CompetingRates)):
            return other
        # Each rare event keeps an even share of the rate that is added, or a second way to the goal could be lost.
        # On the first levels the others do too, as falling back from there is common on the way.
        own, rates = jnp.asarray(law.rates), jnp.asarray(other.rates)
        share = jnp.maximum(rates - own, 0).sum() / jnp.maximum((own > 0).sum(), 1)
        kept = (own > 0) & ((own < share) | ~self._regime(now)[-1])
        return CompetingRates(jnp.where(kept, jnp.maximum(rates, share), rates), law.limit, law.labels)

    def by_factor(self, factor: Any, name: str, law: Distribution, now: Situation) -> Distribution:
        return self.law(name, law, now._replace(settings=now.settings | {"factors": {name: factor}}))


class Trial(Tilted):
    """A tilt that gathers what it takes to improve it, and weighs its paths against a "rival" tilt too."""

    parts = 2

    @property
    def settings(self) -> dict[str, PyTree]:
        return super().settings | {"rival": super().settings["factors"]}

    def by_part(self, read: Callable[[Distribution], Array], name: str, law: Distribution, now: Situation) -> Array:
        factors = (now.settings[part].get(name) for part in ("factors", "rival"))
        return jnp.stack([read(self.by_factor(factor, name, law, now)) for factor in factors])

    def no_statistics(self) -> dict[str, Any]:
        return {name: (jnp.zeros(shape),) * 2 for name, shape in self._shapes.items()}

    def statistics(self, name: str, law: Distribution, value: PyTree, now: Situation) -> Any:
        pair = tilts.statistics(law, self._factor(name, law, now), value)
        return tuple(jnp.where(self._regime(now), x, 0) for x in pair) if isinstance(law, CompetingRates) else pair

    def revision(self, name: str, censoring: Censoring) -> Any:
        law, value, elapsed, _ = censoring
        return (-1, law.log_survival(value) - law.log_survival(elapsed)) if tilts.is_by_hazard(law) else None


@dataclasses.dataclass(frozen=True)
class Mixture(Proposal):
    """Each path takes one of `parts` tilts, or none, by the setting "shares", whose last entry is that of none.

    That defensive share bounds the weights (Hesterberg 1995).
    """

    tilt: Tilted
    parts: int = dataclasses.field()

    @property
    def settings(self) -> dict[str, PyTree]:
        own = self.tilt.settings
        factors = {name: np.ones((self.parts, *x.shape)) for name, x in own["factors"].items()}
        return own | {"factors": factors, "shares": np.ones(self.parts + 1)}

    def law(self, name: str, law: Distribution, now: Situation) -> Distribution:
        if name not in self.tilt.laws:
            return law
        taken = (now.choice > jnp.cumsum(now.settings["shares"][:-1])).sum()
        factors = now.settings["factors"][name]
        factor = jnp.concatenate([factors, jnp.ones_like(factors[:1])])[taken]
        return self.tilt.by_factor(factor, name, law, now)

    def by_part(self, read: Callable[[Distribution], Array], name: str, law: Distribution, now: Situation) -> Array:
        if name not in self.tilt.laws:
            return jnp.full(self.parts, read(law))
        factors = now.settings["factors"][name]
        return jax.vmap(lambda factor: read(self.tilt.by_factor(factor, name, law, now)))(factors)

    def log_weight(self, by_part: Array, settings: dict[str, PyTree]) -> Array:
        return -logsumexp(jnp.log(settings["shares"]) - jnp.append(by_part, 0))
