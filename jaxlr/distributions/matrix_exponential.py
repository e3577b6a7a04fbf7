"""log(p exp(A) v) for a small matrix A of rates, by scaling and squaring, with no underflow."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlr.tracing.operations import held


def _product(a: Array, b: Array) -> Array:
    """For many tiny matrices, this is much faster than `matmul`."""
    return functools.reduce(jnp.add, (a[:, k, None] * b[k] for k in range(len(a))))


def _exponential(a: Array) -> tuple[Array, Array]:
    """exp(a), as a matrix and the log of a factor that has no derivative."""
    halvings = jnp.maximum(jnp.frexp(held(jnp.abs(a).max()))[1] + 2, 0)
    small, identity = a * 0.5**halvings, jnp.eye(len(a))
    # An entry's series starts at the number of jumps that it needs, and each entry must keep its digits.
    terms = len(a) + 11
    series = lax.fori_loop(0, terms, lambda k, rest: identity + _product(small, rest) / (terms - k), identity)

    def squared(_: Array, scaled: tuple[Array, Array]) -> tuple[Array, Array]:
        square = _product(scaled[0], scaled[0])
        largest = held(square.max())
        return square / largest, 2 * scaled[1] + jnp.log(largest)

    return lax.fori_loop(0, halvings, squared, (series, jnp.zeros(())))


@jax.custom_jvp
def _log_form(p: Array, a: Array, v: Array) -> Array:
    matrix, log_factor = _exponential(a)
    return log_factor + jnp.log((p[:, None] * matrix * v).sum())


@_log_form.defjvp
def _log_form_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The whole gradient in A is the transpose of one derivative of exp(A): that in the direction v p."""
    (p, a, v), (dp, da, dv) = primals, tangents
    matrix, slope, log_factor = jax.jvp(_exponential, (a,), (v[:, None] * p,), has_aux=True)
    form = (p[:, None] * matrix * v).sum()
    change = (dp[:, None] * matrix * v + slope.T * da + p[:, None] * matrix * dv).sum()
    return log_factor + jnp.log(form), change / form


log_exponential_form = jnp.vectorize(_log_form, signature="(m),(m,m),(m)->()")
