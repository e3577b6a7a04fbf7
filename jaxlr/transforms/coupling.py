"""Common random numbers for two runs at nearby θ, which finite differences need.

In discrete time the random streams already keep the runs in step. In continuous time one swap of two events would
put every later draw out of step, so these wrappers address the draws in other ways.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.draws import Draw, Handler
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.core.streams import open_stream, splitmix
from jaxlr.distributions.base import Distribution, unit_exponential
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.continuous import Uniform
from jaxlr.engine.program import Program
from jaxlr.models.gsmp.step import GSMP, JUMP, GSMPState, require_an_end
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper
from jaxlr.typing import Leaves, PyTree, Real, Theta


@dataclasses.dataclass(frozen=True)
class Coupling(Transform):
    """The split coupling if the `program` of a CTMC is given, and else common random numbers by draw."""

    rank = Rank.SOURCE
    program: Program | None = None

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        if not isinstance(model, GSMP):
            return model
        return CommonRandomNumbers(model) if self.program is None else SplitCoupled(model, horizon, self.program)


def paired(settings: dict[str, PyTree], partner: Leaves, is_upper: Real = 1.0) -> dict[str, PyTree]:
    """The settings of one of two runs, given the other's θ."""
    return settings | {"partner": partner, "is_upper": is_upper} if "partner" in settings else settings


def _new_key(draw: Draw) -> Array:
    return splitmix(lax.bitcast_convert_type(draw("(key)", Uniform(0, 1)), jnp.uint64))


def _sampled(draw: Draw, key: Array, index: Any, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
    draw.check(law)
    return law.sample(law.noise(open_stream(key, index, name, shape)))


class CommonRandomNumbers(Wrapper):
    """The n-th value of each named draw is the same in both runs, and each rate has its own Poisson process."""

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        key, counts = _new_key(draw), {}
        state = self.inner.start(theta, draw.handled(self._counted(key, counts)))
        later: dict[str, Any] = {}
        self.inner.step(theta, state, jnp.zeros(()), jnp.inf, draw.trial().handled(self._counted(key, later)))
        return Wrapped(state, (key, {name: jnp.zeros_like(x) for name, x in later.items()} | counts))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        key, counts = state.own[0], dict(state.own[1])
        step = self.inner.step(theta, state.inner, t, remaining, draw.handled(self._counted(key, counts)))
        return step._replace(state=Wrapped(step.state, (key, counts)))

    def restarted(self, own: PyTree, draw: Draw) -> PyTree:
        """The n-th cycles of the two runs share a stream, so runs that have drifted apart get back in step."""
        key, counts = own
        return splitmix(key + 1), jax.tree.map(jnp.zeros_like, counts)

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


class _Partner(NamedTuple):
    state: GSMPState
    steps: Array
    key: Array
    rounds: Array


class SplitCoupled(Wrapper):
    """A CTMC beside a partner at another θ. They share each event at the lesser of their rates (Anderson 2012).

    Both runs simulate the same pair, and each reports one side of it.
    """

    def __init__(self, model: GSMP, horizon: Horizon, program: Program) -> None:
        super().__init__(model)
        self.idles, self._model, self._horizon, self._program = True, model, horizon, program

    @property
    def settings(self) -> dict[str, PyTree]:
        return {"partner": [np.zeros(shape) for shape in self._program.layout.shapes], "is_upper": 0.0}

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        key, zero = _new_key(draw), jnp.zeros((), jnp.int32)
        shared = draw.handled(lambda draw, *site: _sampled(draw, key, zero, *site))
        partner = self._model.start(self._program.theta(draw.settings["partner"]), shared.trial())
        return Wrapped(self._model.start(theta, shared), _Partner(partner, zero, key, zero + 1))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        model, (own, partner), partners_theta = self._model, state, self._program.theta(draw.settings["partner"])
        mine = self._rates(theta, own, draw)
        has_ended = self._has_ended(partners_theta, partner, draw)
        theirs = jnp.where(has_ended, 0, self._rates(partners_theta, partner.state, draw.trial()))
        require_an_end(jnp.minimum(1 / mine.sum(), remaining), draw)
        is_upper, common = draw.settings["is_upper"] > 0, jnp.minimum(mine, theirs)
        upper, lower = jnp.where(is_upper, mine, theirs), jnp.where(is_upper, theirs, mine)
        stay, arc = draw(JUMP, CompetingRates(jnp.concatenate([common, upper - common, lower - common]), remaining))
        part, unit = jnp.divmod(arc, len(mine))
        own_part = jnp.where(is_upper, 1, 2)
        own_unit = jnp.where(arc < 0, ENDED, jnp.where((part == 0) | (part == own_part), unit, IDLE))
        partners_unit = jnp.where((arc >= 0) & (part != own_part), unit, IDLE)

        shared = draw.handled(lambda draw, *site: _sampled(draw, partner.key, partner.rounds, *site))
        physical, outputs, details = model.fire(theta, own.physical, own_unit, t + stay, shared)
        partners_state = model.fire(
            partners_theta, partner.state.physical, partners_unit, t + stay, shared.trial()
        ).physical
        partner = _Partner(
            dataclasses.replace(partner.state, physical=partners_state),
            partner.steps + (partners_unit >= 0),
            partner.key,
            partner.rounds + 1,
        )
        after = Wrapped(dataclasses.replace(own, physical=physical), partner)
        return Step(after, outputs, stay, model.event_of(own.physical, own_unit), details)

    def _rates(self, theta: Theta, state: GSMPState, draw: Draw) -> Array:
        return jnp.asarray(
            self._model.rates(theta, state, self._model.status(theta, state.physical, draw), None, draw)[0]
        )

    def _has_ended(self, theta: Theta, partner: _Partner, draw: Draw) -> Array:
        horizon, ended = self._horizon, jnp.asarray(False)
        if horizon.until is not None:
            ended |= horizon.until.number(theta, self._model.visible(partner.state)).astype(bool)
        return ended if horizon.steady_state else ended | (partner.steps >= horizon.limits(theta, draw.settings)[1])
