"""Small operations on pytrees: where derivatives may pass, and a choice between two of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.tracing.origins import OWN_SCOPE


def stop_gradient(x: Any) -> Any:
    """`lax.stop_gradient`, marked as jaxlr's own. A user's is taken out of a model: see `custom_rules`."""
    with jax.named_scope(OWN_SCOPE):
        return jax.lax.stop_gradient(x)


def held(tree: Any) -> Any:
    """A law, or any pytree, with no derivative passing through its arrays."""
    return jax.tree.map(lambda x: stop_gradient(x) if isinstance(x, Array) else x, tree)


def moved(x: Any) -> Array:
    """0, with the derivatives of x."""
    return x - stop_gradient(x)


def gate(x: Array, keep: Any) -> Array:
    """`x`, with its derivative cut where `keep` is false. Unlike a product with 0, this also stops a NaN."""
    return jnp.where(keep, x, stop_gradient(x))


@jax.custom_jvp
def tangent_gate(x: Array, keep: Any) -> Array:
    """A `gate` that leaves x itself alone, so that what follows from θ only is still shared by all paths.

    It must be differentiated inside any vmap, and only once.
    """
    return x


tangent_gate.defjvp(lambda primals, tangents: (primals[0], jnp.where(primals[1], tangents[0], 0)))


def choose(condition: Any, chosen: Any, otherwise: Any, *, unless: Any = None) -> Any:
    """`jnp.where` over pytrees. It skips the leaves that `chosen` shares with `unless`, or with `otherwise`."""
    unchanged = otherwise if unless is None else unless
    return jax.tree.map(lambda a, b, c: b if a is c else jnp.where(condition, a, b), chosen, otherwise, unchanged)
