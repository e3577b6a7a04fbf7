"""Small operations that control where derivatives pass, and two on pytrees."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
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


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: PyTree
    leaves: tuple[object, ...]
    """None stands for an array."""

    @staticmethod
    def of(tree: PyTree) -> tuple[list[Array], "Skeleton"]:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(x) else x for x in leaves)
        return list(filter(eqx.is_array, leaves)), Skeleton(structure, others)

    def filled(self, arrays: Iterable[Array]) -> PyTree:
        left = iter(arrays)
        return self.structure.unflatten([next(left) if x is None else x for x in self.leaves])


def choose(condition: ArrayLike, chosen: PyTree, otherwise: PyTree, *, unless: PyTree = None) -> PyTree:
    """`jnp.where` over pytrees. It skips the leaves that `chosen` shares with `unless`, or with `otherwise`."""
    unchanged = otherwise if unless is None else unless
    return jax.tree.map(lambda a, b, c: b if a is c else jnp.where(condition, a, b), chosen, otherwise, unchanged)
