"""The joint law of a continuous-time chain's holding time and next event."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Argument, Distribution, Stream, argument, unit_exponential
from jaxlr.distributions.special import log
from jaxlr.distributions.weights import as_weights, each, pick, total, weight_at
from jaxlr.typing import PyTree, Real


class Jump(NamedTuple):
    stay: Array
    winner: Array
    """The index of the rate that ended the stay, or -1 if the limit came first."""


class CompetingRates(Distribution):
    """The first of several independent exponential times and its index, censored at `limit`.

    A stay that reaches the limit has its survival probability as its likelihood, and the score must include that.
    """

    rates: PyTree = argument(as_weights)
    limit: Argument = argument()
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    """The name of each rate, for messages."""
    moves_support: ClassVar = ("limit",)

    def log_prob(self, x: Jump) -> Array:
        return log(weight_at(self.rates, x.winner, 1.0)) + self.log_survival(x.stay)

    def log_survival(self, x: Real) -> Array:
        return -total(self.rates) * x

    def quantile(self, u: Real) -> Array:
        return jnp.minimum(-jnp.log1p(-u) / total(self.rates), self.limit)

    @classmethod
    def noise(cls, stream: Stream) -> tuple[Array, Array]:
        return unit_exponential(stream), stream.uniform(1)

    def sample(self, noise: tuple[Array, Array]) -> Jump:
        stay = noise[0] / total(self.rates)
        ends = stay < self.limit
        return Jump(jnp.where(ends, stay, self.limit), jnp.where(ends, pick(self.rates, noise[1]), -1))

    def boundaries(self) -> list[PyTree]:
        return each(self.rates)

    @property
    def has_pathwise(self) -> bool:
        """The derivative of a stay depends on earlier stays, so the IPA estimator supplies it, not `pathwise`."""
        return True

    def pathwise(self, x: PyTree) -> PyTree:
        return x

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()
