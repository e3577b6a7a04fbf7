"""A continuous draw taken in two parts: which side of a threshold it falls on, and where on that side."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxlr.distributions.base import Argument, Distribution, argument
from jaxlr.distributions.either import gated
from jaxlr.distributions.special import log
from jaxlr.tracing.operations import held
from jaxlr.typing import PyTree, Real, Truth


def chance_above(law: Distribution, at: Real) -> Array:
    """P(X > at). Outside the support it has derivative 0, not NaN."""
    fixed = held(law).log_survival(held(at))
    law, at = gated((law, at), fixed > -jnp.inf)
    return jnp.where(fixed == -jnp.inf, 0, jnp.exp(law.log_survival(at)))


class _AtThreshold(Distribution):
    law: Distribution
    at: Argument = argument()

    @property
    def _ends(self) -> tuple[str, ...]:
        return ("at", *(f"law.{name}" for name in self.law.moves_support))

    @property
    def arguments(self) -> dict[str, PyTree]:
        return {f"law.{name}": x for name, x in self.law.arguments.items()} | {"at": self.at}


class Side(_AtThreshold):
    """1 if a value from `law` is above `at`, else 0."""

    moves_support: ClassVar = ()
    bends_density = property(lambda side: side._ends)  # pyright: ignore

    def log_prob(self, x: Real) -> Array:
        above = chance_above(self.law, self.at)
        return log(jnp.where(x == 1, above, 1 - above))

    def log_survival(self, x: Real) -> Array:
        return log(jnp.where(x < 0, 1.0, jnp.where(x < 1, chance_above(self.law, self.at), 0.0)))

    def quantile(self, u: Real) -> Array:
        return jnp.asarray(1 - u < chance_above(self.law, self.at), int)

    def requirements(self) -> dict[str, Truth]:
        return self.law.requirements() | {"at must be a number": ~jnp.isnan(self.at)}

    def boundaries(self) -> list[PyTree]:
        above = chance_above(self.law, self.at)
        return [above, 1 - above]


class Truncated(_AtThreshold):
    """`law`, conditioned on its value being above the threshold `at`, or not above it, as `above` says."""

    above: Array = argument(jnp.asarray)
    continuous: ClassVar = True
    moves_support = property(lambda truncated: truncated._ends)  # pyright: ignore
    pathwise_once = property(lambda cut: tuple(f"law.{name}" for name in cut.law.pathwise_once))  # pyright: ignore

    def _survival_range(self) -> tuple[Array, Array]:
        """The least value of the survival function of `law` on this side, and the probability of this side."""
        chance = chance_above(self.law, self.at)
        return jnp.where(self.above, 0, chance), jnp.where(self.above, chance, 1 - chance)

    def log_prob(self, x: Real) -> Array:
        density = self.law.log_prob(x) - log(self._survival_range()[1])
        return jnp.where(jnp.where(self.above, x >= self.at, x <= self.at), density, -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        least, width = self._survival_range()
        return log((chance_above(self.law, x) - least) / width)

    def quantile(self, u: Real) -> Array:
        least, width = self._survival_range()
        x = self.law.quantile(jnp.where(self.above, 1 - least - width, 0) + u * width)
        # Rounding must not put it on the other side.
        return jnp.where(self.above, jnp.maximum(x, self.at), jnp.minimum(x, self.at))
