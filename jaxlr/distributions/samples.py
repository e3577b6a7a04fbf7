"""A draw as the engine samples and scores it. Nothing differentiates the sampling, which allows shortcuts.

They go by a law's exact type, since a subclass may have another density.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Distribution, Stream, log_density, unit_exponential
from jaxlr.distributions.continuous import LogNormal, Weibull
from jaxlr.distributions.special import exp, unit_log
from jaxlr.tracing.operations import held


class Sample(NamedTuple):
    value: Any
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
        """What has the first derivatives of its `log_prob` under the law that it came from."""
        if type(law) is not Weibull:
            return log_density(law, self.value)
        # The noise is (x / scale) ** shape already, which spares a log and an exp.
        power, (shape, scale) = unit_exponential(self.stream), held((law.shape, law.scale))
        # A draw that underflowed or overflowed must not pass.
        lost = jnp.where((self.value > 0) & (self.value < jnp.inf), 0, -jnp.inf)
        per_shape = (1 + unit_log(power) * (1 - power) + lost) * jnp.reciprocal(shape)
        return law.shape * per_shape + law.scale * ((power - 1 + lost) * shape / scale)
