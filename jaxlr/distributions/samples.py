"""Faster sampling and scoring for the engine, which never differentiates the sampling itself.

The shortcuts apply only to a law's exact type, since a subclass may have another density.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Distribution, Stream, log_density, unit_exponential
from jaxlr.distributions.continuous import LogNormal, Weibull
from jaxlr.distributions.special import exp, unit_log
from jaxlr.tracing.operations import held
from jaxlr.typing import PyTree


class Sample(NamedTuple):
    value: PyTree
    stream: Stream

    @staticmethod
    def of(law: Distribution, stream: Stream) -> "Sample":
        noise = law.noise(stream)
        if type(law) is Weibull:
            return Sample(law.scale * exp(noise * jnp.reciprocal(law.shape)), stream)
        if type(law) is LogNormal:
            return Sample(exp(law.mu + law.sigma * noise), stream)
        return Sample(law.sample(noise), stream)

    def scored(self, law: Distribution) -> Array:
        """A surrogate for `law.log_prob(value)`, with the same first derivatives. `law` must be the sampled one."""
        if type(law) is not Weibull:
            return log_density(law, self.value)
        # The noise is (x / scale) ** shape already, which spares a log and an exp.
        power, (shape, scale) = unit_exponential(self.stream), held((law.shape, law.scale))
        # An infinite score makes sure that a draw which underflowed or overflowed is reported.
        lost = jnp.where((self.value > 0) & (self.value < jnp.inf), 0, -jnp.inf)
        per_shape = (1 + unit_log(power) * (1 - power) + lost) * jnp.reciprocal(shape)
        return law.shape * per_shape + law.scale * ((power - 1 + lost) * shape / scale)
