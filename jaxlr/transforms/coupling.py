"""Keep two runs at nearby θ in step, for finite differences.

In discrete time the streams do that already. In continuous time one swap of two events would put every
later draw out of step, so these models address their draws in other ways.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlr.core.draws import Draw, Handler
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import ENDED, IDLE, Step
from jaxlr.core.streams import open_stream, splitmix
from jaxlr.distributions.base import Distribution, unit_exponential
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.continuous import Uniform
from jaxlr.models.gsmp.step import GSMP, JUMP, GSMPState, require_an_end
from jaxlr.transforms.base import Wrapped, Wrapper


def _new_key(draw: Draw) -> Array:
    return splitmix(lax.bitcast_convert_type(draw("(key)", Uniform(0, 1)), jnp.uint64))


def _sampled(draw: Draw, key: Array, index: Any, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
    draw.check(law)
    return law.sample(law.noise(open_stream(key, index, name, shape)))


class Synchronised(Wrapper):
    """Each draw goes by its name and by how often it has been made, and each rate has a Poisson process of its own."""

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        key, counts = _new_key(draw), {}
        state = self.inner.start(theta, draw.handled(self._counted(key, counts)))
        later: dict[str, Any] = {}
        self.inner.step(theta, state, jnp.zeros(()), jnp.inf, draw.trial().handled(self._counted(key, later)))
        return Wrapped(state, (key, {name: jnp.zeros_like(x) for name, x in later.items()} | counts))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        key, counts = state.own[0], dict(state.own[1])
        step = self.inner.step(theta, state.inner, t, remaining, draw.handled(self._counted(key, counts)))
        return step._replace(state=Wrapped(step.state, (key, counts)))

    @staticmethod
    def _counted(key: Array, counts: dict[str, Array]) -> Handler:
        def race(name: str, law: CompetingRates) -> Jump:
            rates = jnp.asarray(law.rates)
            fired = counts.get(name, jnp.zeros(rates.shape, jnp.int32))
            used = counts.get(f"{name} (used)", jnp.zeros(rates.shape))
            budgets = unit_exponential(open_stream(key, fired, name, rates.shape))
            waits = jnp.where(rates > 0, jnp.maximum(budgets - used, 0) / rates, jnp.inf)
            stay = jnp.minimum(waits.min(), law.limit)
            winner = jnp.where(waits.min() < law.limit, waits.argmin(), -1).astype(jnp.int32)
            wins = jnp.arange(len(rates)) == winner
            counts[name], counts[f"{name} (used)"] = fired + wins, jnp.where(wins, 0, used + rates * stay)
            return Jump(stay, winner)

        def counted(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            if isinstance(law, CompetingRates):
                return race(name, law)
            owner, owners = draw.owner or (0, 1)
            made = counts.get(name, jnp.zeros((owners, *shape), jnp.int32))
            counts[name] = made.at[owner].add(jnp.asarray(draw.when, jnp.int32))
            return _sampled(draw, key, made[owner] * owners + owner, name, law, shape)

        return counted


class _Twin(NamedTuple):
    state: GSMPState
    steps: Array
    key: Array
    rounds: Array


class SplitCoupled(Wrapper):
    """A CTMC beside its twin at another θ. They share each event at the lesser of their rates (Anderson 2012).

    Both runs simulate the same pair, and each shows one side. `twin` makes θ from the setting of that name.
    """

    def __init__(self, model: GSMP, horizon: Horizon, leaves: list[Any], twin: Callable[[list[Array]], Any]) -> None:
        super().__init__(model)
        self.idles = True
        self._model, self._horizon, self._leaves, self._twin = model, horizon, leaves, twin

    @property
    def settings(self) -> dict[str, Any]:
        return {"twin": self._leaves, "is_upper": 0.0}

    def start(self, theta: Any, draw: Draw) -> Wrapped:
        key, zero = _new_key(draw), jnp.zeros((), jnp.int32)
        shared = draw.handled(lambda draw, *site: _sampled(draw, key, zero, *site))
        twin = self._model.start(self._twin(draw.settings["twin"]), shared.trial())
        return Wrapped(self._model.start(theta, shared), _Twin(twin, zero, key, zero + 1))

    def step(self, theta: Any, state: Wrapped, t: Array, remaining: Any, draw: Draw) -> Step:
        model, (own, twin), twins_theta = self._model, state, self._twin(draw.settings["twin"])
        mine = self._rates(theta, own, draw)
        theirs = jnp.where(self._has_ended(twins_theta, twin), 0, self._rates(twins_theta, twin.state, draw.trial()))
        require_an_end(jnp.minimum(1 / mine.sum(), remaining), draw)
        is_upper, common = draw.settings["is_upper"] > 0, jnp.minimum(mine, theirs)
        upper, lower = jnp.where(is_upper, mine, theirs), jnp.where(is_upper, theirs, mine)
        stay, arc = draw(JUMP, CompetingRates(jnp.concatenate([common, upper - common, lower - common]), remaining))
        part, unit = jnp.divmod(arc, len(mine))
        own_part = jnp.where(is_upper, 1, 2)
        own_unit = jnp.where(arc < 0, ENDED, jnp.where((part == 0) | (part == own_part), unit, IDLE))
        twins_unit = jnp.where((arc >= 0) & (part != own_part), unit, IDLE)

        shared = draw.handled(lambda draw, *site: _sampled(draw, twin.key, twin.rounds, *site))
        physical, outputs, details = model.fire(theta, own.physical, own_unit, t + stay, shared)
        twins_core = model.fire(twins_theta, twin.state.physical, twins_unit, t + stay, shared.trial()).physical
        twin = _Twin(
            dataclasses.replace(twin.state, physical=twins_core),
            twin.steps + (twins_unit >= 0),
            twin.key,
            twin.rounds + 1,
        )
        after = Wrapped(dataclasses.replace(own, physical=physical), twin)
        return Step(after, outputs, stay, model.event_of(own.physical, own_unit), details)

    def _rates(self, theta: Any, state: GSMPState, draw: Draw) -> Array:
        return jnp.asarray(
            self._model.rates(theta, state, self._model.status(theta, state.physical, draw), None, draw)[0]
        )

    def _has_ended(self, theta: Any, twin: _Twin) -> Array:
        horizon, ended = self._horizon, jnp.asarray(False)
        if horizon.until is not None:
            ended |= horizon.until.number(theta, self._model.visible(twin.state)).astype(bool)
        return ended if horizon.steady_state else ended | (twin.steps >= horizon.limits(theta)[1])
