"""A value that was drawn from one law, and stands for a draw from another."""

import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Distribution, Stream, family_of
from jaxlr.distributions.competing import CompetingRates
from jaxlr.distributions.continuous import Gamma
from jaxlr.distributions.discrete import Bernoulli, Binomial, Categorical, Geometric, Poisson
from jaxlr.distributions.either import Either
from jaxlr.distributions.special import log
from jaxlr.distributions.stacked import is_sampled_by_key
from jaxlr.errors import InputError
from jaxlr.typing import Real

# In place of a probability of 0. A weight of this size times a score of its inverse is the product rule.
_ALMOST_ZERO = 1e-100


class ImportanceDraw(Distribution):
    """`value` came from `proposal`, but has the likelihood and the pathwise derivative of `law`."""

    law: Distribution
    proposal: Distribution
    value: Any
    is_on: Any = True
    """Whether the proposal is in use. If not, the value came from `law` itself."""
    moves_support: ClassVar = ()

    def log_prob(self, x: Any) -> Array:
        law = self.law
        match law:
            case CompetingRates():
                return CompetingRates(_above_zero(law.rates), law.limit).log_prob(x)
            case Categorical():
                return Categorical(_above_zero(law.p)).log_prob(x)
            case Poisson():
                return Poisson(law.mean + _ALMOST_ZERO).log_prob(x)
            case Bernoulli() | Binomial():
                n = law.n if isinstance(law, Binomial) else 1.0
                ways = Binomial(n, 0.5).log_prob(x) + n * log(2.0) if isinstance(law, Binomial) else 0
                return ways + x * log(law.p + _ALMOST_ZERO) + (n - x) * log(jnp.maximum(1 - law.p, -1) + _ALMOST_ZERO)
        return law.log_prob(x)

    def log_survival(self, x: Real) -> Array:
        return self.law.log_survival(x)

    def quantile(self, u: Real) -> Any:
        return self.value

    @classmethod
    def noise(cls, stream: Stream) -> Any:
        return None

    def pathwise(self, x: Array) -> Array:
        return self.law.pathwise(x)

    @property
    def has_pathwise(self) -> bool:
        return self.law.has_pathwise

    def requirements(self) -> dict[str, Any]:
        return self.law.requirements()

    def boundaries(self) -> list[Any]:
        own = self.law.boundaries()
        if type(self.proposal) is not type(self.law) or not isinstance(self.law, _SOFTENED):
            return own
        return [x + self.is_on * sampled for x, sampled in zip(own, self.proposal.boundaries(), strict=True)]

    @property
    def arguments(self) -> dict[str, Any]:
        return self.law.arguments

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.law.value_shape


_SOFTENED = (CompetingRates, Categorical, Poisson, Bernoulli, Binomial)


def _above_zero(weights: Any) -> Any:
    if isinstance(weights, tuple):
        return (
            jnp.stack(weights, axis=-1) + _ALMOST_ZERO if jnp.ndim(weights[0]) else [x + _ALMOST_ZERO for x in weights]
        )
    return weights + _ALMOST_ZERO


def covers(proposal: Distribution, law: Distribution) -> Array:
    """Whether every value that `law` can give is possible under `proposal`."""
    alike = type(proposal) is type(law) and len(proposal.boundaries()) == len(law.boundaries())
    holds = jnp.asarray(True)
    if not law.continuous:
        needed = law.boundaries() if alike else [1.0] * len(proposal.boundaries())
        for own, sampled in zip(needed, proposal.boundaries(), strict=True):
            allowed = (sampled != 0) | (own == 0)
            holds &= allowed if allowed.shape == law.value_shape else allowed.all()
    if isinstance(law, CompetingRates):
        return holds & (proposal.limit == law.limit)  # pyright: ignore[reportAttributeAccessIssue]
    if is_sampled_by_key((proposal, law)):
        return holds & _have_one_support(proposal, law)
    (low, high), (least, most) = _ends(proposal), _ends(law)
    return holds & (low <= least) & (high >= most)


def _have_one_support(proposal: Distribution, law: Distribution) -> Array:
    """With no quantiles to give their ends, two laws are known to share a support only if the same values set it."""
    if jax.tree.structure(proposal) != jax.tree.structure(law):
        raise InputError(
            f"importance: whether {family_of(proposal)} can give every value of {family_of(law)} is not known, as one "
            "has no quantile. Sample from the same family, at other values of the parameters."
        )
    ends = (jax.tree.leaves([operator.attrgetter(name)(x) for name in law.moves_support]) for x in (proposal, law))
    return jnp.asarray([jnp.all(a == b) for a, b in zip(*ends, strict=True)], bool).all()


def _ends(law: Distribution) -> tuple[Any, Any]:
    match law:
        case Gamma() | Poisson():
            return 0, jnp.inf
        case Geometric():
            return 1, jnp.inf
        case Bernoulli() | Binomial():
            return 0, law.n if isinstance(law, Binomial) else 1
        case Categorical():
            return 0, (len(law.p) if isinstance(law.p, tuple) else law.p.shape[-1]) - 1
        case Either():
            sides = zip(_ends(law.then), _ends(law.otherwise), strict=True)
            low, high = (jnp.where(law.condition, *ends) for ends in sides)
            return low, high
    return law.quantile(jnp.zeros(())), law.quantile(jnp.ones(()))
