"""Choosing among alternatives in proportion to their weights.

A few weights are held as a tuple of separate numbers, which XLA fuses far better than a short axis.
"""

import functools
import itertools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxlr.distributions.base import as_real
from jaxlr.errors import InputError
from jaxlr.typing import Real

Weights = tuple[Array, ...] | Array

_UNROLL_UP_TO = 16


def as_weights(weights: object) -> Weights:
    """Convert a list of numbers, or an array with the alternatives on its last axis."""
    if isinstance(weights, list | tuple) and weights:
        entries = tuple(as_real(weight) for weight in weights)
        if all(entry.ndim == 0 for entry in entries):
            return entries
    array = as_real(weights)
    if array is None or array.ndim == 0 or array.shape[-1] == 0:
        raise InputError("Probabilities must be a list with at least one entry.")
    count = array.shape[-1]
    return tuple(array[..., j] for j in range(count)) if count <= _UNROLL_UP_TO else array


def each(weights: Weights) -> list[Array]:
    """The weights as a list of arrays, however they are stored."""
    return list(weights) if isinstance(weights, tuple) else [weights]


def total(weights: Weights) -> Array:
    return functools.reduce(operator.add, weights) if isinstance(weights, tuple) else weights.sum(axis=-1)


def sums_to(actual: Array, expected: float, scale: Real) -> Array:
    """Whether a sum is right, up to the rounding of numbers typed to six digits or held in float32."""
    return jnp.abs(actual - expected) <= 1e-5 * scale


def pick(weights: Weights, u: Real) -> Array:
    """Choose an alternative by inversion of the uniform `u`. One of weight 0 is never chosen."""
    if isinstance(weights, tuple):
        *running, whole = itertools.accumulate(weights)
        point = u * whole
        return sum((jnp.asarray(point > edge, jnp.int32) for edge in running), jnp.zeros_like(point, jnp.int32))
    # Added in order, so that a weight of 0 leaves the running sum exactly as it was.
    by_alternative = jnp.moveaxis(weights, -1, 0)
    whole, running = lax.scan(lambda s, w: (s + w, s + w), jnp.zeros_like(by_alternative[0]), by_alternative)
    return ((u * whole)[..., None] > jnp.moveaxis(running, 0, -1)[..., :-1]).sum(axis=-1, dtype=jnp.int32)


def weight_at(weights: Weights, index: Real, otherwise: float) -> Array:
    """The weight of alternative `index`, or `otherwise` if there is none such."""
    if isinstance(weights, tuple):
        # A sum, as the derivative of nested choices would take each weight through all the others.
        chosen = total(tuple(jnp.where(index == j, weight, 0) for j, weight in enumerate(weights)))
        return jnp.where((index >= 0) & (index < len(weights)), chosen, otherwise)
    here = jnp.arange(weights.shape[-1]) == jnp.asarray(index)[..., None]
    return jnp.where(here.any(axis=-1), jnp.where(here, weights, 0).sum(axis=-1), otherwise)
