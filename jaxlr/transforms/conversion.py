"""Conversion to discrete time: holding times are replaced by their means (L'Ecuyer 1989, 4.8; Glasserman 1992).

The estimate is then the conditional mean of the usual one given the jumps, so it has less variance. The measure must
be linear in the holding times. Long-run averages are, as ratios of a total and a duration.
"""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxlr.core.draws import Draw, Handler
from jaxlr.core.horizon import Horizon
from jaxlr.core.model import ENDED, IDLE, Model, Step
from jaxlr.distributions import continuous as laws
from jaxlr.distributions.base import Distribution, argument
from jaxlr.distributions.competing import CompetingRates, Jump
from jaxlr.distributions.discrete import Categorical, Poisson
from jaxlr.distributions.either import Either
from jaxlr.distributions.phase_type import Phased
from jaxlr.distributions.weights import pick, total
from jaxlr.errors import RefusedError
from jaxlr.models.gsmp.clocks import MERGED
from jaxlr.models.gsmp.step import GSMP
from jaxlr.tracing.operations import held, moved
from jaxlr.transforms.base import Rank, Transform, Wrapped, Wrapper
from jaxlr.typing import Real, Theta

# With no headroom, a state at the bound would never idle, and its score would have infinite variance.
_HEADROOM = 1.25


@dataclasses.dataclass(frozen=True)
class Conversion(Transform):
    """Mean holding times or, given a `rate`, uniformization up to the horizon's time."""

    rank = Rank.CONVERSION
    rate: float | None = None
    is_conditioned: bool = False
    """Whether to use the conditional score of `Uniformized`, which only the plain likelihood ratio can."""

    def __call__(self, model: Model, horizon: Horizon) -> Model:
        if self.rate is None:
            return MeanStays(model)
        return Uniformized(model, self.rate, cast(float, horizon.time), self.is_conditioned)


class MeanStays(Wrapper):
    """The jump chain, with each stay as long as its mean. For a CTMC or a semi-Markov process, with no time limit."""

    def __init__(self, inner: Model) -> None:
        super().__init__(inner)
        assert isinstance(inner.base, GSMP)
        self.likelihood = "set"
        self._clocks = {timer.name for timer in inner.base.timers if timer.law}

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        return Wrapped(self.inner.start(theta, draw.handled(self._mean)), None)

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        step = self.inner.step(theta, state.inner, t, remaining, draw.handled(self._mean))
        return step._replace(state=Wrapped(step.state, None))

    def _mean(self, draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
        if isinstance(law, CompetingRates):
            rate = total(law.rates)
            chances = [x / rate for x in law.rates] if isinstance(law.rates, tuple) else law.rates / rate
            return Jump(1 / rate, draw(name, Categorical(chances), when=held(rate) > 0).astype(jnp.int32))
        if name.removesuffix(MERGED) not in self._clocks:
            return draw(name, law, shape=shape)
        draw.check(law)
        return jnp.broadcast_to(_mean_of(law), shape)


class _Slot(CompetingRates):
    """A step of the chain uniformized at `bound`. It counts in the likelihood as a stay of length `limit`."""

    bound: Any = argument(default=None)

    @classmethod
    def noise(cls, stream: Any) -> tuple[Array, Array]:
        return stream.uniform(), stream.uniform(1)

    def sample(self, noise: tuple[Array, Array]) -> Jump:
        return Jump(self.limit, jnp.where(noise[0] * self.bound < total(self.rates), pick(self.rates, noise[1]), -1))


class Uniformized(Wrapper):
    """A CTMC up to a `time`, as N + 1 slots of equal length, where N is Poisson with mean `rate` × `time`.

    If it `is_conditioned`, the likelihood ratio of a total is that of the CTMC, averaged over the slots' lengths. Two
    lengths have the mean product u v, and one has the mean square 2 u v, with u = time / (N + 1) and
    v = time / (N + 2). So a slot counts as v in the likelihood, and its own length moves with its rate. That score
    does not have mean 0. Otherwise the score is that of the slots' own probabilities, which is noisier.
    """

    def __init__(self, inner: Model, rate: float, time: float, is_conditioned: bool) -> None:
        super().__init__(inner)
        self.idles, self._rate, self._time, self._is_conditioned = True, rate, time, is_conditioned
        self._bound = rate if is_conditioned else _HEADROOM * rate

    def start(self, theta: Theta, draw: Draw) -> Wrapped:
        count = draw.within(label="convert")("(slots)", Poisson(self._bound * self._time))
        return Wrapped(self.inner.start(theta, draw), (count, count))

    def step(self, theta: Theta, state: Wrapped, t: Array, remaining: Real, draw: Draw) -> Step:
        count, left = state.own
        length, last = self._time / (count + 1), left == 0
        slot = self._slot(length, self._time / (count + 2), last)
        step = self.inner.step(theta, state.inner, t, length - jnp.where(last, moved(t), 0), draw.handled(slot))
        event = jnp.where((step.event == ENDED) & ~last, IDLE, step.event)
        return step._replace(state=Wrapped(step.state, (count, left - 1)), event=event)

    def _slot(self, length: Array, weight: Array, last: Array) -> Handler:
        def slot(draw: Draw, name: str, law: Distribution, shape: tuple[int, ...]) -> Any:
            if not isinstance(law, CompetingRates):
                return draw(name, law, shape=shape)
            rate = total(law.rates)
            message = f"the total rate out of a state is {{}}, which is above {self._rate:g}. Give a higher rate."
            slack = max(1e-9, 16 * float(jnp.finfo(rate.dtype).eps))
            draw.require(rate <= self._rate * (1 + slack), message, rate, label="convert")
            if not self._is_conditioned:
                chances = jnp.append(jnp.asarray(law.rates), self._bound - rate) / self._bound
                outcome = draw(name, Categorical(chances), when=~last).astype(jnp.int32)
                return Jump(length, jnp.where(last | (outcome == len(law.rates)), -1, outcome))
            jump = draw(name, _Slot(law.rates, weight, law.labels, jnp.where(last, jnp.inf, self._rate)))
            return Jump(length * (1 - weight * moved(rate)), jump.winner)

        return slot


def _mean_of(law: Distribution) -> Any:
    match law:
        case laws.Exponential():
            return 1 / law.hazard
        case laws.Gamma():
            return law.mean if law.scale is None else law.shape * law.scale
        case laws.Weibull():
            return law.scale * jnp.exp(gammaln(1 + 1 / law.shape))
        case laws.LogNormal():
            return jnp.exp(law.mu + law.sigma**2 / 2)
        case laws.Pareto():
            return law.scale * law.shape / jnp.maximum(law.shape - 1, 0)
        case laws.Uniform():
            return (law.low + law.high) / 2
        case laws.Triangular():
            return (law.low + law.mode + law.high) / 3
        case laws.Deterministic():
            return law.value
        case Phased():
            stays = jnp.linalg.solve(-law.subgenerator, jnp.ones((*law.subgenerator.shape[:-1], 1)))
            return (law.first * stays[..., 0]).sum(axis=-1)
        case Either():
            return jnp.where(law.condition, _mean_of(law.then), _mean_of(law.otherwise))
    raise RefusedError(f"convert needs the mean of each holding time, and does not know that of {type(law).__name__}.")
