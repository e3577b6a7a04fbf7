"""Special functions that JAX lacks, or that are slow or underflow there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammainc, gammaincc, gammaln, log_ndtr, ndtri
from numpy.polynomial import Chebyshev, Polynomial

from jaxlr.tracing.operations import stop_gradient
from jaxlr.typing import PyTree, Real

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
LARGE_SHAPE = 1e4
"""Asymptotic forms are used for gamma laws above this shape, where XLA's series are slow or do not converge."""


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, lowest power first. Unrolled, so that it fuses with its neighbours."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _economised(taylor: list[float], low: float, high: float, terms: int) -> list[float]:
    """Chebyshev economisation: a polynomial of fewer terms that is nearly the same between `low` and `high`."""
    short = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high]).truncate(terms)
    return short.convert(kind=Polynomial).coef.tolist()


_LOG_SERIES = [2.0, *_economised([2 / (2 * k + 3) for k in range(16)], 0, (3 - math.sqrt(8)) ** 2, 7)]


@jax.jit
def unit_log(x: Array) -> Array:
    """log x for a positive, finite x. XLA's own float64 log is a scalar call, several times slower."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2 ** exponent × m, with m between √½ and √2, by operations that every CPU can vectorise.
    bits = lax.bitcast_convert_type(x, jnp.uint64) + np.uint64((1023 << 52) - _SQRT_HALF_BITS)
    exponent = _as_float((bits >> 52) | np.uint64((1023 + 52) << 52)) - (2.0**52 + 1023)
    m = _as_float((bits & np.uint64(2**52 - 1)) + np.uint64(_SQRT_HALF_BITS))
    s = (m - 1) / (m + 1)  # log m = 2 artanh s
    return exponent * math.log(2) + s * polynomial(_LOG_SERIES, s * s)


_EXP_SERIES = _economised([1 / math.factorial(k + 2) for k in range(18)], -math.log(2) / 2, math.log(2) / 2, 10)
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.693145751953125, 1.4286068203094173e-06


@jax.jit
def exp(x: Array) -> Array:
    """exp x, for samplers. XLA's own float64 exp takes half as long again."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -708.5, -708.5, jnp.where(x > 710, 710, x))
    n = jnp.rint(x * (1 / math.log(2)))
    r = x - n * _LOG_TWO_HIGH - n * _LOG_TWO_LOW
    # 2 ** (n - 1), which exists even where the result is only just finite.
    half_power = _as_float(lax.bitcast_convert_type(n + (2.0**52 + 1022), jnp.uint64) << 52)
    return polynomial([2 * c for c in (1.0, 1.0, *_EXP_SERIES)], r) * half_power


def _as_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.where((x > 0) & (x < jnp.inf), unit_log(x), jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


_log.defjvp(lambda primals, tangents: (_log(primals[0]), tangents[0] * (1 / primals[0])))


def log(x: Real) -> Array:
    """A fast, differentiable log for any x."""
    return _log(jnp.asarray(x, float))


@jax.custom_jvp
def log_of_ratio(x: Array, y: Real) -> Array:
    """log(x / y) for positive x and y, with one log, and derivatives that cannot overflow on the way."""
    return log(x * (1 / y))


log_of_ratio.defjvp(lambda at, by: (log_of_ratio(*at), by[0] * (1 / at[0]) - by[1] * (1 / at[1])))


def xlog(x: Any, y: Real) -> Array:
    """x log y, with value and derivative 0 where x is 0."""
    return x * log(jnp.where(x == 0, 1.0, y))


def xlog1p(x: Any, y: Real) -> Array:
    """x log(1 + y), with value and derivative 0 where x is 0."""
    return x * jnp.log1p(jnp.where(x == 0, 0.0, y))


def near_underflow(p: Array) -> Array:
    """Whether a probability is too small to take its log safely."""
    return p < jnp.sqrt(jnp.finfo(p.dtype).tiny)


def _normal_deviate(a: Array, x: Array) -> Array:
    """The standard normal value with the same tail as x, for a large shape: r* of Barndorff-Nielsen (1986)."""
    excess = (x - a) / a
    near = jnp.abs(excess) < 0.01
    far = jnp.where(near, 1.0, excess)
    # (eta / excess) ** 2, where eta ** 2 / 2 = excess - log(1 + excess).
    ratio = 2 * (far - jnp.log(jnp.where(near, 2.0, x / a))) / far**2
    shift = jnp.where(
        near, polynomial([1 / 3, -1 / 36, 7 / 810], excess), -0.5 * jnp.log(ratio) / (far * jnp.sqrt(ratio))
    )
    ratio = jnp.where(near, polynomial([2 * (-1) ** k / (k + 2) for k in range(8)], excess), ratio)
    return excess * jnp.sqrt(ratio * a) + shift / jnp.sqrt(a)


def log_gamma_survival(a: Real, x: Real) -> Array:
    """log P(X > x) for a gamma law of shape a and scale 1, at x > 0."""
    a, x = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(x, float))
    large = a > LARGE_SHAPE
    asymptotic = log_ndtr(-_normal_deviate(a, jnp.where(large, x, a)), series_order=8)
    return jnp.where(large, asymptotic, _by_series(jnp.where(large, 1.0, a), jnp.where(large, 1.0, x)))


def _by_series(a: Array, x: Array) -> Array:
    direct = gammaincc(a, x)
    far = near_underflow(direct)
    # Legendre's continued fraction needs few terms this far out.
    y = jnp.where(far, x, 2 * a + 50)
    terms = jnp.arange(16, 0, -1, dtype=y.dtype)
    rest, _ = lax.scan(lambda rest, k: (k * (a - k) / (y - a + 2 * k + 1 + rest), None), jnp.zeros_like(y), terms)
    tail = a * jnp.log(y) - y - gammaln(a) - jnp.log(y - a + 1 + rest)
    return jnp.where(far, tail, jnp.log(jnp.where(far, 1.0, direct)))


def gamma_quantile(a: Real, u: Real) -> Array:
    """The quantile of a gamma law of shape a and scale 1."""
    a, u = jnp.broadcast_arrays(jnp.asarray(a, float), jnp.asarray(u, float))
    large = a > LARGE_SHAPE
    by_expansion = large & (u > 0) & (u < 1)
    z = ndtri(jnp.where(by_expansion, u, 0.5))
    # Cornish and Fisher (1938).
    terms = [z, (z**2 - 1) / 3, (z**3 - 7 * z) / 36, -(3 * z**4 + 7 * z**2 - 16) / 810]
    asymptotic = a + sum(term * a ** ((1 - k) / 2) for k, term in enumerate(terms))
    by_newton = _newton_quantile(jnp.where(large, 1.0, a), u)
    return jnp.where(by_expansion, asymptotic, by_newton)


def _newton_quantile(a: Array, u: Array) -> Array:
    """The gamma quantile by Newton's method on log x."""
    lower = u < 0.5
    target = jnp.where(lower, jnp.log(u), jnp.log1p(-u))

    def newton(a: Array, target: Array, y: Array) -> Array:
        x = jnp.exp(y)
        log_tail = jnp.log(jnp.where(lower, gammainc(a, x), gammaincc(a, x)))
        slope = jnp.where(lower, 1, -1) * jnp.exp(a * y - x - gammaln(a) - log_tail)
        return y - jnp.clip((log_tail - target) / slope, -1, 1)

    held_a, held_u, held_target = stop_gradient((a, u, target))
    wilson_hilferty = held_a * (1 - 1 / (9 * held_a) + ndtri(held_u) / (3 * jnp.sqrt(held_a))) ** 3
    floor = (jnp.log(held_u) + gammaln(held_a + 1)) / held_a
    start = jnp.maximum(floor, jnp.log(jnp.maximum(wilson_hilferty, 0)))
    y = lax.fori_loop(0, 24, lambda _, y: newton(held_a, held_target, y), start)
    # One more step, with derivatives enabled, carries the implicit derivative.
    x = jnp.exp(newton(a, target, y))
    return jnp.where(jnp.exp(floor) == 0, 0.0, jnp.where(u == 1, jnp.inf, x))


@jax.custom_jvp
def gamma_at_quantile(a: Array, x: Array) -> Array:
    """Return x, with its IPA derivative in the shape a of a gamma law of scale 1. It holds to first order only."""
    return x


def _gamma_at_quantile_rule(primals: tuple[Array, Array], tangents: tuple[PyTree, PyTree]) -> tuple[Array, Array]:
    a, x = stop_gradient(primals)
    # The series is slow, so it is left out unless the shape moves.
    if isinstance(tangents[0], SymbolicZero):
        return x, jnp.zeros_like(x)
    valid = (a > 0) & (a < jnp.inf) & (x > 0) & (x < jnp.inf)
    by_series, excess = valid & (a <= LARGE_SHAPE), (x - a) / a
    slope = lax.random_gamma_grad(jnp.where(by_series, a, 1), jnp.where(by_series, x, 1))  # pyright: ignore
    asymptotic = polynomial([1, 1 / 2, -1 / 6, 1 / 12, -1 / 20], excess) + (1 + excess / 2) / (6 * a)
    slope = jnp.where(by_series, slope, asymptotic)
    return gamma_at_quantile(*primals), tangents[0] * jnp.where(valid, slope, 0)


gamma_at_quantile.defjvp(_gamma_at_quantile_rule, symbolic_zeros=True)
