"""Laws tilted by a factor, and the statistics from which the best factor follows (Rubinstein and Kroese 2004).

Each gives a pair of statistics. Over the paths that matter, the best factor is the ratio of their sums.
For a normal law the factor is the exponential of a shift in standard deviations, and that ratio is the shift.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.distributions.base import Distribution, argument
from jaxlr.distributions.competing import CompetingRates
from jaxlr.distributions.continuous import Exponential, Gamma, LogNormal, Normal, Pareto, Weibull
from jaxlr.distributions.discrete import Bernoulli, Binomial, Categorical, Geometric, Poisson
from jaxlr.distributions.special import log
from jaxlr.typing import Real, State


class _HazardTilted(Distribution):
    """Any continuous law, with its hazard multiplied by `factor`."""

    law: Distribution
    factor: Any = argument()
    moves_support: ClassVar = ()
    continuous: ClassVar = True

    def log_prob(self, x: Real) -> Array:
        return log(self.factor) + self.law.log_prob(x) + (self.factor - 1) * self.law.log_survival(x)

    def log_survival(self, x: Real) -> Array:
        return self.factor * self.law.log_survival(x)

    def quantile(self, u: Real) -> Array:
        # Short of 1 unless u is 1, as the survival is 0 at the very end.
        return self.law.quantile(jnp.minimum(-jnp.expm1(jnp.log1p(-u) / self.factor), jnp.maximum(u, 1 - 1e-12)))

    @property
    def arguments(self) -> dict[str, Any]:
        return {}


def is_shifted(law: Distribution) -> bool:
    return isinstance(law, Normal | LogNormal)


def is_by_hazard(law: Distribution) -> bool:
    return law.continuous and not isinstance(law, Normal | LogNormal | Gamma)


def factor_shape(law: Distribution, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """That of the factors for a draw of this shape, or None if the law has no tilt."""
    match law:
        case CompetingRates():
            return (len(law.rates),)
        case Categorical():
            return (*shape, len(law.p) if isinstance(law.p, tuple) else law.p.shape[-1])
        case Bernoulli() | Binomial():
            return (*shape, 2)
    return shape if law.continuous or isinstance(law, Poisson | Geometric) else None


def _chances(law: Any) -> Array:
    if isinstance(law, Categorical):
        return jnp.stack(law.p, axis=-1) if isinstance(law.p, tuple) else law.p
    return jnp.stack([1 - law.p, law.p], axis=-1)


def tilted(law: Any, factor: Array) -> Distribution:
    match law:
        case CompetingRates():
            return CompetingRates(jnp.asarray(law.rates) * factor, law.limit, law.labels)
        case Categorical() | Bernoulli() | Binomial():
            p = _chances(law) * factor
            p /= p.sum(axis=-1, keepdims=True)
            if isinstance(law, Categorical):
                return Categorical(p)
            return Bernoulli(p[..., 1]) if isinstance(law, Bernoulli) else Binomial(law.n, p[..., 1])
        case Poisson():
            return Poisson(law.mean * factor)
        case Geometric():
            return Geometric(-jnp.expm1(jnp.log1p(-law.p) * factor))
        case Exponential():
            return Exponential(rate=law.hazard * factor)
        case Weibull():
            return Weibull(law.shape, law.scale * factor ** (-1 / law.shape))
        case Pareto():
            return Pareto(law.shape * factor, law.scale)
        case Gamma():
            return Gamma(law.shape, scale=_gamma_scale(law) / factor)
        case Normal():
            return Normal(law.mean + law.sd * jnp.log(factor), law.sd)
        case LogNormal():
            return LogNormal(law.mu + law.sigma * jnp.log(factor), law.sigma)
    return _HazardTilted(law, factor)


def statistics(law: Any, factor: Array, x: State) -> tuple[Any, Any]:
    """Of a value that was drawn from `tilted(law, factor)`: what happened, and how much of that was due untilted."""
    match law:
        case CompetingRates():
            return jnp.arange(len(factor)) == x.winner, jnp.asarray(law.rates) * x.stay
        case Categorical() | Bernoulli() | Binomial():
            p, n = _chances(law), law.n if isinstance(law, Binomial) else 1
            seen = (
                jnp.arange(p.shape[-1]) == x[..., None] if isinstance(law, Categorical) else jnp.stack([n - x, x], -1)
            )
            return seen, jnp.asarray(n)[..., None] * p / (p * factor).sum(axis=-1, keepdims=True)
        case Poisson():
            return x, law.mean
        case Geometric():
            return 1, (0.5 - x) * jnp.log1p(-jnp.minimum(law.p, 1 - 1e-12))
        case Gamma():
            return law.shape, x / _gamma_scale(law)
        case Normal():
            return (x - law.mean) / law.sd, 1
        case LogNormal():
            return (jnp.log(x) - law.mu) / law.sigma, 1
    return 1, -law.log_survival(x)


def log_ratio(law: Any, factor: np.ndarray, happened: np.ndarray, due: np.ndarray) -> np.ndarray:
    """By path, about the log of the tilted likelihood over the law's own, from the sums of its `statistics`."""
    factor = factor[..., None]
    if is_shifted(law):
        terms = np.log(factor) * (happened - due * np.log(factor) / 2)
    elif isinstance(law, Categorical | Bernoulli | Binomial):
        total, scaled = (x.sum(axis=-2, keepdims=True) + 1e-300 for x in (due, due * factor))
        terms = happened * np.log(factor * total / scaled)
    else:
        terms = happened * np.log(factor) - (factor - 1) * due
    return terms.reshape(-1, terms.shape[-1]).sum(axis=0)


def _gamma_scale(law: Gamma) -> Any:
    return law.mean / law.shape if law.scale is None else law.scale
