"""Small operations that control where derivatives pass, and `jnp.where` for pytrees."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlr.typing import PyTree

T = TypeVar("T")

OWN_SCOPE = "(held by jaxlr)"


def stop_gradient(x: T) -> T:
    """`lax.stop_gradient`, marked as jaxlr's own. `custom_rules` removes a user's from a model."""
    with jax.named_scope(OWN_SCOPE):
        return jax.lax.stop_gradient(x)


def held(tree: T) -> T:
    """A law, or any pytree, with no derivative passing through its arrays."""
    return jax.tree.map(lambda x: stop_gradient(x) if isinstance(x, Array) else x, tree)


def moved(x: Any) -> Array:
    """A quantity whose value is 0 and whose derivatives are those of x."""
    return x - stop_gradient(x)


def gate(x: Array, keep: ArrayLike) -> Array:
    """`x`, with its derivative cut where `keep` is false. Unlike a product with 0, this also stops a NaN."""
    return jnp.where(keep, x, stop_gradient(x))


@jax.custom_jvp
def tangent_gate(x: Array, keep: ArrayLike) -> Array:
    """A `gate` on the tangent only, so that a value which depends on θ alone is still shared by all paths.

    It must be differentiated inside any vmap, and only once.
    """
    return x


tangent_gate.defjvp(lambda primals, tangents: (primals[0], jnp.where(primals[1], tangents[0], 0)))


def choose(condition: ArrayLike, chosen: PyTree, otherwise: PyTree, *, unless: PyTree = None) -> PyTree:
    """`jnp.where` over pytrees. It skips the leaves that `chosen` shares with `unless`, or with `otherwise`."""
    unchanged = otherwise if unless is None else unless
    return jax.tree.map(lambda a, b, c: b if a is c else jnp.where(condition, a, b), chosen, otherwise, unchanged)
