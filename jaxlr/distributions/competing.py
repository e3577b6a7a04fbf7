"""The law of one stay of a continuous-time chain."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Distribution, Stream, argument, unit_exponential
from jaxlr.distributions.special import log
from jaxlr.distributions.weights import as_weights, each, pick, total, weight_at
from jaxlr.typing import Real


class Jump(NamedTuple):
    stay: Array
    winner: Array
    """The index of the rate that ended the stay, or -1 if the limit came first."""


class CompetingRates(Distribution):
    """Competing exponential times, watched until `limit`.

    A stay that the limit cuts short still has a likelihood, its survival, and the score needs it.
    """

    rates: Any = argument(as_weights)
    limit: Any = argument()
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    """What messages call each rate."""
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

    def boundaries(self) -> list[Any]:
        return each(self.rates)

    @property
    def has_pathwise(self) -> bool:
        """Its derivative depends on earlier stays, so a model supplies it: see `models.timed`."""
        return True

    def pathwise(self, x: Any) -> Any:
        return x

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()
