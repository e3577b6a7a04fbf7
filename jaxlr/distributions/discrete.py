"""Laws on the whole numbers."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, gammainc, gammaln

from jaxlr.distributions.base import Argument, Distribution, Stream, argument, unit_exponential
from jaxlr.distributions.special import log, near_underflow, xlog, xlog1p
from jaxlr.distributions.weights import as_weights, each, pick, sums_to, total, weight_at
from jaxlr.typing import PyTree, Real, Truth


def _is_whole(x: Real, least: Real, most: Real) -> Truth:
    return (x == jnp.floor(x)) & (x >= least) & (x <= most)


def _probability(p: Array) -> dict[str, Truth]:
    return {"p must lie between 0 and 1": (p >= 0) & (p <= 1)}


def _largest_mean() -> float:
    """The limit on a count's mean: sampling time grows with the spread, and float32 cannot count past 2²⁴."""
    return 1e9 if jnp.result_type(float) == jnp.float64 else 1e7


class Bernoulli(Distribution):
    """1 with probability `p`, else 0."""

    p: Argument = argument()
    moves_support: ClassVar = ()

    def log_prob(self, x: Real) -> Array:
        return jnp.where(_is_whole(x, 0, 1), log(jnp.where(x == 1, self.p, 1 - self.p)), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return log(jnp.where(x < 0, 1.0, jnp.where(x < 1, self.p, 0.0)))

    def quantile(self, u: Real) -> Array:
        return jnp.asarray(u > 1 - self.p, int)

    def sample(self, noise: Array) -> Array:
        # Not the quantile: 1 - p would round a tiny p away.
        return (noise < self.p).astype(int)

    def requirements(self) -> dict[str, Truth]:
        return _probability(self.p)

    def boundaries(self) -> list[PyTree]:
        return [self.p, 1 - self.p]


class Geometric(Distribution):
    """The number of trials up to the first success: 1, 2, ..."""

    p: Argument = argument()
    moves_support: ClassVar = ()

    def log_prob(self, x: Real) -> Array:
        return jnp.where(_is_whole(x, 1, jnp.inf), log(self.p) + xlog1p(x - 1, -self.p), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return xlog1p(jnp.maximum(jnp.floor(x), 0), -self.p)

    def quantile(self, u: Real) -> Array:
        return self.sample(-jnp.log1p(-u))

    @classmethod
    def noise(cls, stream: Stream) -> Array:
        return unit_exponential(stream)

    def sample(self, noise: Array) -> Array:
        return jnp.maximum(jnp.ceil(-noise / jnp.log1p(-self.p)), 1).astype(int)

    def requirements(self) -> dict[str, Truth]:
        least = 50 / jnp.iinfo(jnp.result_type(int)).max
        return {f"p must lie between {least:.0e} and 1": (self.p >= least) & (self.p <= 1)}

    def boundaries(self) -> list[PyTree]:
        return [1 - self.p]


class _Count(Distribution):
    """A law on 0, 1, ... whose neighbouring probabilities have a simple ratio."""

    @abc.abstractmethod
    def _ratio(self, k: Array) -> Array:
        """P(k + 1) / P(k)."""

    def _invert(self, u: Real, mean: Array) -> Array:
        """Inversion by sequential search: add up probabilities from far below the mean until they pass u."""
        mean = jnp.where(mean <= _largest_mean(), mean, 0) + jnp.zeros_like(u, float)
        first = jnp.maximum(jnp.floor(mean - 9 * jnp.sqrt(mean)), 0)
        last = mean + 10 * jnp.sqrt(mean) + 30

        def search(target: Real) -> tuple[Array, Array, Array]:
            def is_short(carry: tuple[Array, Array, Array]) -> Array:
                k, weight, mass = carry
                return (mass < target) & (weight > 1e-18 * mass) & (k < last)

            def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                k, weight, mass = carry
                weight = jnp.where(is_short(carry), weight * self._ratio(k), 0)
                return k + is_short(carry), weight, mass + weight

            # Weights are relative, and start small so as not to overflow float32.
            start = jnp.full_like(first, 1e-15)
            return lax.while_loop(lambda carry: is_short(carry).any(), add_term, (first, start, start))

        return search(u * search(jnp.inf)[2])[0].astype(int)

    def _log_tail(self, k: Array, direct: Array) -> Array:
        """log P(X > k), from its direct value or, where that underflows, from its leading terms."""
        far = near_underflow(direct)
        later = (k + 1) + jnp.arange(512).reshape(-1, *[1] * direct.ndim)
        series = jnp.cumprod(jnp.clip(self._ratio(later), 0, 1), axis=0).sum(axis=0)
        tail = self.log_prob(k + 1) + jnp.log1p(series)
        return jnp.where(far, tail, jnp.log(jnp.where(far, 1.0, direct)))


class Poisson(_Count):
    """The Poisson law."""

    mean: Argument = argument()
    moves_support: ClassVar = ()

    def _ratio(self, k: Array) -> Array:
        return self.mean / (k + 1)

    def log_prob(self, x: Real) -> Array:
        return jnp.where(_is_whole(x, 0, jnp.inf), xlog(x, self.mean) - self.mean - gammaln(x + 1.0), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        k = jnp.maximum(jnp.floor(jnp.asarray(x, float)), 0)
        return jnp.where(x < 0, 0.0, self._log_tail(k, gammainc(k + 1, self.mean)))

    def quantile(self, u: Real) -> Array:
        return self._invert(u, jnp.asarray(self.mean))

    def requirements(self) -> dict[str, Truth]:
        most = _largest_mean()
        return {f"mean must lie between 0 and {most:.0e}": (self.mean >= 0) & (self.mean <= most)}

    def boundaries(self) -> list[PyTree]:
        return [self.mean]


class Binomial(_Count):
    """The number of successes in `n` trials."""

    n: Argument = argument()
    p: Argument = argument()
    moves_support: ClassVar = ("n",)

    def _ratio(self, k: Array) -> Array:
        return (self.n - k) * self.p / ((k + 1) * (1 - self.p))

    def log_prob(self, x: Real) -> Array:
        ways = gammaln(self.n + 1) - gammaln(x + 1.0) - gammaln(self.n - x + 1)
        return jnp.where(_is_whole(x, 0, self.n), ways + xlog(x, self.p) + xlog1p(self.n - x, -self.p), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        k = jnp.clip(jnp.floor(jnp.asarray(x, float)), 0, self.n - 1)
        inner = self._log_tail(k, betainc(k + 1, self.n - k, self.p))
        return jnp.where(x < 0, 0.0, jnp.where(x >= self.n, -jnp.inf, inner))

    def quantile(self, u: Real) -> Array:
        # Count the rarer outcome, whose lower tail is the thin one, as `_invert` assumes.
        flip = self.p > 0.5
        rarer = Binomial(self.n, jnp.where(flip, 1 - self.p, self.p))
        count = rarer._invert(jnp.where(flip, 1 - u, u), rarer.n * rarer.p)
        return jnp.where(flip, self.n - count, count).astype(int)

    def requirements(self) -> dict[str, Truth]:
        most = _largest_mean()
        return {f"n must be a whole number from 0 to {most:.0e}": _is_whole(self.n, 0, most)} | _probability(self.p)

    def boundaries(self) -> list[PyTree]:
        return [jnp.where(self.n > 0, chance, 1.0) for chance in (self.p, 1 - self.p)]


class Categorical(Distribution):
    """0, 1, ... with the probabilities `p`: a list, or an array whose last axis holds them.

    The likelihood divides `p` by its sum, so moving one entry alone rescales the rest.
    """

    p: PyTree = argument(as_weights)
    moves_support: ClassVar = ()

    def log_prob(self, x: Real) -> Array:
        return log(weight_at(self.p, x, 0.0)) - log(total(self.p))

    def log_survival(self, x: Real) -> Array:
        p = jnp.stack(self.p, axis=-1) if isinstance(self.p, tuple) else self.p
        above = jnp.arange(p.shape[-1]) > jnp.asarray(x)[..., None]
        return log(jnp.where(above, p, 0).sum(axis=-1) / total(self.p))

    def quantile(self, u: Real) -> Array:
        return pick(self.p, u).astype(int)

    def requirements(self) -> dict[str, Truth]:
        signs = jnp.stack([p >= 0 for p in self.p]).all(0) if isinstance(self.p, tuple) else (self.p >= 0).all(-1)
        return {"p must not be negative": signs, "p must sum to 1": sums_to(total(self.p), 1.0, 1.0)}

    def boundaries(self) -> list[PyTree]:
        return each(self.p)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.p[0]) if isinstance(self.p, tuple) else self.p.shape[:-1]
