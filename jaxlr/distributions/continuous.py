"""Laws on the real line."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr, ndtri

from jaxlr.distributions.base import (
    A_NUMBER,
    FINITE,
    POSITIVE,
    Argument,
    Distribution,
    Stream,
    argument,
    unit_exponential,
)
from jaxlr.distributions.special import (
    LARGE_SHAPE,
    exp,
    gamma_at_quantile,
    gamma_quantile,
    log,
    log_gamma_survival,
    log_of_ratio,
    polynomial,
    unit_log,
)
from jaxlr.errors import InputError
from jaxlr.tracing.operations import held, moved
from jaxlr.typing import PyTree, Real, Truth

_LOG_SQRT_TWO_PI = 0.5 * math.log(2 * math.pi)
_SINE_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _unit_normal(stream: Stream, index: Array | int = 0) -> Array:
    """A standard normal by Box and Muller (1958), from the uniforms at `index` and `index + 1`."""
    angle = math.pi * (stream.uniform(index + 1) - 0.5)
    return jnp.sqrt(2 * unit_exponential(stream, index)) * angle * polynomial(_SINE_SERIES, angle * angle)


def _above_zero(x: Real) -> tuple[Array, Array]:
    """Return x > 0, and x with 1 in place of any other value, so that its log is safe."""
    inside = jnp.asarray(x) > 0
    return inside, jnp.where(inside, x, 1.0)


def _underflow_penalty(x: Real, argument: Array) -> Array:
    """A term that makes the log-density and its derivative infinite at x = 0, so that an underflow is reported."""
    return argument * jnp.where(x == 0, -jnp.inf, 0)


def _scale_pathwise(x: Array, scale: Array) -> Array:
    """Return x, with its IPA derivative in a scale parameter: x / scale."""
    return x + x * moved(scale) * (1 / held(scale))


@jax.custom_jvp
def _power_pathwise(x: Array, shape: Array, scale: Array) -> Array:
    """Return x, with the IPA derivatives that keep (x / scale) ** shape fixed."""
    return x


@_power_pathwise.defjvp
def _power_pathwise_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    x, (_, shape, scale) = _power_pathwise(*primals), primals
    per_shape = -x * log_of_ratio(_above_zero(x)[1], scale) * (1 / shape)
    return x, per_shape * tangents[1] + x * (1 / scale) * tangents[2]


class _Continuous(Distribution):
    continuous: ClassVar = True
    moves_support: ClassVar = ()


class _FromExponential(_Continuous):
    """A law sampled through its cumulative hazard, which keeps the far tail even in float32."""

    @classmethod
    def noise(cls, stream: Stream) -> Array:
        return unit_exponential(stream)

    def quantile(self, u: Real) -> Array:
        return self.sample(-jnp.log1p(-u))


class _FromNormal(_Continuous):
    """A law sampled as a function of a standard normal."""

    @classmethod
    def noise(cls, stream: Stream) -> Array:
        return _unit_normal(stream)

    def quantile(self, u: Real) -> Array:
        return self.sample(ndtri(jnp.asarray(u, float)))


class Exponential(_FromExponential):
    """The exponential law. Give `rate` or `mean`, by name."""

    rate: Argument = argument(must_be=POSITIVE, default=None, kw_only=True)
    mean: Argument = argument(must_be=POSITIVE, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.rate is None) == (self.mean is None):
            raise InputError("An exponential law takes exactly one of rate and mean.")

    @property
    def hazard(self) -> Array:
        return jnp.reciprocal(self.mean) if self.rate is None else jnp.asarray(self.rate)

    def log_prob(self, x: Real) -> Array:
        return jnp.where(x >= 0, log(self.hazard) - self.hazard * x, -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return -self.hazard * jnp.maximum(x, 0)

    def sample(self, noise: Array) -> Array:
        return noise * (jnp.reciprocal(self.rate) if self.mean is None else self.mean)

    def pathwise(self, x: Array) -> Array:
        return _scale_pathwise(x, 1 / self.rate if self.mean is None else self.mean)


class Gamma(_Continuous):
    """The gamma law. Give `shape`, and `scale` or `mean`."""

    shape: Argument = argument(must_be=POSITIVE)
    scale: Argument = argument(must_be=POSITIVE, default=None, kw_only=True)
    mean: Argument = argument(must_be=POSITIVE, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.scale is None) == (self.mean is None):
            raise InputError("A gamma law takes exactly one of scale and mean.")

    @property
    def effective_scale(self) -> Array:
        return jnp.divide(self.mean, self.shape) if self.scale is None else jnp.asarray(self.scale)

    def log_prob(self, x: Real) -> Array:
        lost, (inside, x) = _underflow_penalty(x, self.shape), _above_zero(x)
        constant = self.shape * log(self.effective_scale) + gammaln(self.shape)
        return jnp.where(inside, (self.shape - 1) * log(x) - x * (1 / self.effective_scale) - constant, -jnp.inf) + lost

    def log_survival(self, x: Real) -> Array:
        inside, x = _above_zero(x)
        return jnp.where(inside, log_gamma_survival(self.shape, x / self.effective_scale), 0.0)

    def quantile(self, u: Real) -> Array:
        return self.effective_scale * gamma_quantile(self.shape, u)

    @classmethod
    def noise(cls, stream: Stream) -> Stream:
        return stream

    def sample(self, noise: Stream) -> Array:
        """Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the value scaled back."""
        small = self.shape < 1
        d = jnp.where(small, self.shape + 1, self.shape) - 1 / 3
        spread = jnp.sqrt(d) / (3 * d)  # XLA would not vectorise a division by a root.
        boost = jnp.where(small, exp(-unit_exponential(noise) / self.shape), 1.0)

        def propose(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, kept = carry
            z = _unit_normal(noise, index)
            cube = (1 + z * spread) ** 3
            # For a large shape the first form is all rounding, and the second is its Taylor series.
            bound = 0.5 * z * z + d * (1 - cube + unit_log(cube))
            bound = jnp.where(d > LARGE_SHAPE, -0.75 * d * (z * spread) ** 4 * (1 - 0.8 * z * spread), bound)
            reject = (cube <= 0) | (-unit_exponential(noise, index + 2) >= bound)
            return index + 3, jnp.where((kept == 0) & ~reject, cube, kept)

        # The cap only ends the loop for invalid arguments. With valid ones, 95% of proposals are accepted.
        start = jnp.ones((), jnp.uint32), jnp.zeros_like(boost)
        _, cube = lax.while_loop(lambda carry: (carry[1] == 0).any() & (carry[0] < 200), propose, start)
        return self.effective_scale * d * cube * boost

    def pathwise(self, x: Array) -> Array:
        standard = gamma_at_quantile(jnp.broadcast_to(self.shape, x.shape), x / held(self.effective_scale))
        return x + moved(self.effective_scale * standard)

    @property
    def pathwise_once(self) -> tuple[str, ...]:
        return ("shape",)


class Weibull(_Continuous):
    """The Weibull law: P(X > x) = exp(-(x / scale) ** shape)."""

    shape: Argument = argument(must_be=POSITIVE)
    scale: Argument = argument(must_be=POSITIVE)

    def log_prob(self, x: Real) -> Array:
        lost, (inside, x) = _underflow_penalty(x, self.shape * self.scale), _above_zero(x)
        log_ratio = log_of_ratio(x, self.scale)
        density = log(self.shape / self.scale) + (self.shape - 1) * log_ratio - jnp.exp(self.shape * log_ratio)
        return jnp.where(inside, density, -jnp.inf) + lost

    def log_survival(self, x: Real) -> Array:
        inside, x = _above_zero(x)
        return jnp.where(inside, -jnp.exp(self.shape * (log(x) - log(self.scale))), 0.0)

    def quantile(self, u: Real) -> Array:
        return self.sample(jnp.log(-jnp.log1p(-u)))

    @classmethod
    def noise(cls, stream: Stream) -> Array:
        return unit_log(unit_exponential(stream))

    def sample(self, noise: Array) -> Array:
        return self.scale * jnp.exp(noise * jnp.reciprocal(self.shape))

    def pathwise(self, x: Array) -> Array:
        return _power_pathwise(x, self.shape, self.scale)


class Normal(_FromNormal):
    """The normal law, with standard deviation `sd`."""

    mean: Argument = argument(must_be=FINITE)
    sd: Argument = argument(must_be=POSITIVE)

    def log_prob(self, x: Real) -> Array:
        return -0.5 * (jnp.subtract(x, self.mean) * jnp.reciprocal(self.sd)) ** 2 - log(self.sd) - _LOG_SQRT_TWO_PI

    def log_survival(self, x: Real) -> Array:
        return log_ndtr(jnp.divide(self.mean - x, self.sd), series_order=8)

    def sample(self, noise: Array) -> Array:
        return self.mean + self.sd * noise

    def pathwise(self, x: Array) -> Array:
        return x + moved(self.mean) + moved(self.sd) * ((x - held(self.mean)) / held(self.sd))


class LogNormal(_FromNormal):
    """The law whose log is normal with mean `mu` and standard deviation `sigma`."""

    mu: Argument = argument(must_be=FINITE)
    sigma: Argument = argument(must_be=POSITIVE)

    def log_prob(self, x: Real) -> Array:
        inside, x = _above_zero(x)
        return jnp.where(inside, Normal(self.mu, self.sigma).log_prob(log(x)) - log(x), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        inside, x = _above_zero(x)
        return jnp.where(inside, Normal(self.mu, self.sigma).log_survival(log(x)), 0.0)

    def sample(self, noise: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * noise)

    def pathwise(self, x: Array) -> Array:
        return x * jnp.exp(moved(Normal(self.mu, self.sigma).pathwise(log(_above_zero(x)[1]))))


class Pareto(_FromExponential):
    """The Pareto law: P(X > x) = (scale / x) ** shape from `scale` on."""

    shape: Argument = argument(must_be=POSITIVE)
    scale: Argument = argument(must_be=POSITIVE)
    moves_support: ClassVar = ("scale",)

    def log_prob(self, x: Real) -> Array:
        density = log(self.shape) - log(jnp.maximum(x, self.scale)) + self.log_survival(x)
        return jnp.where(x >= self.scale, density, -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return self.shape * (log(self.scale) - log(jnp.maximum(x, self.scale)))

    def sample(self, noise: Array) -> Array:
        return self.scale * jnp.exp(noise / self.shape)

    def pathwise(self, x: Array) -> Array:
        return _power_pathwise(x, self.shape, self.scale)


def _ordered(low: Array, high: Array) -> dict[str, Truth]:
    return {"low must be below high, and both finite": (low < high) & jnp.isfinite(high - low)}


class Uniform(_Continuous):
    """The uniform law between `low` and `high`."""

    low: Argument = argument()
    high: Argument = argument()
    moves_support: ClassVar = ("low", "high")

    def log_prob(self, x: Real) -> Array:
        return jnp.where((x >= self.low) & (x <= self.high), -log(self.high - self.low), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return log(jnp.clip((self.high - x) / (self.high - self.low), 0, 1))

    def quantile(self, u: Real) -> Array:
        return jnp.asarray(self.low + u * (self.high - self.low))

    def pathwise(self, x: Array) -> Array:
        return x + moved(self.quantile((x - held(self.low)) / held(self.high - self.low)))

    def requirements(self) -> dict[str, Truth]:
        return _ordered(self.low, self.high)


class Triangular(_Continuous):
    """The triangular law between `low` and `high`, with its peak at `mode`."""

    low: Argument = argument()
    mode: Argument = argument()
    high: Argument = argument()
    moves_support: ClassVar = ("low", "high")
    bends_density: ClassVar = ("mode",)

    def _side(self, rising: Truth) -> Array:
        """(high - low) times the width of one side. The density there is twice the distance to its end over this."""
        return (self.high - self.low) * jnp.where(rising, self.mode - self.low, self.high - self.mode)

    def _rising(self, x: Real) -> Array:
        return jnp.asarray((x < self.mode) | (self.mode == self.high)) & (self.mode > self.low)

    def log_prob(self, x: Real) -> Array:
        rising = self._rising(x)
        distance = jnp.where(rising, x - self.low, self.high - x)
        return jnp.where((x >= self.low) & (x <= self.high), log(2 * distance / self._side(rising)), -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        x = jnp.clip(x, self.low, self.high)
        rising = self._rising(x)
        corner = jnp.where(rising, x - self.low, self.high - x) ** 2 / self._side(rising)
        return log(jnp.where(rising, 1 - corner, corner))

    def quantile(self, u: Real) -> Array:
        rising = u * (self.high - self.low) < self.mode - self.low
        distance = jnp.sqrt(jnp.where(rising, u, 1 - u) * self._side(rising))
        return jnp.where(rising, self.low + distance, self.high - distance)

    def requirements(self) -> dict[str, Truth]:
        between = (self.low <= self.mode) & (self.mode <= self.high)
        return _ordered(self.low, self.high) | {"mode must lie between low and high": between}

    def boundaries(self) -> list[PyTree]:
        return [self.mode - self.low, self.high - self.mode]


class Deterministic(Distribution):
    """The law that always gives `value`."""

    value: Argument = argument(must_be=A_NUMBER)
    moves_support: ClassVar = ("value",)

    def log_prob(self, x: Real) -> Array:
        # A value computed twice can differ in its last bits.
        same = jnp.isclose(x, self.value, rtol=64 * jnp.finfo(jnp.result_type(float)).eps, atol=0)
        return jnp.where(same, 0.0, -jnp.inf)

    def log_survival(self, x: Real) -> Array:
        return jnp.where(x < self.value, 0.0, -jnp.inf)

    def quantile(self, u: Real) -> Array:
        return self.value + jnp.zeros_like(u, float)

    def pathwise(self, x: Array) -> Array:
        return self.quantile(x)

    @property
    def has_pathwise(self) -> bool:
        return True
