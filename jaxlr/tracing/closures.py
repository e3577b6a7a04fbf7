"""Take the arrays out of a pytree or a function, so that others can be put in their place."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxlr.typing import PyTree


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


def closure_converted(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """`function`, for arguments like `example`, as a pytree whose leaves are the arrays that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    return jax.tree_util.Partial(_Code(closed.jaxpr, str(closed.jaxpr), jax.tree.structure(shapes)), closed.consts)


@dataclasses.dataclass(frozen=True)
class _Code:
    """A jaxpr that equals another trace of the same function."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    text: str
    results: PyTree

    def __call__(self, constants: list[Array], argument: PyTree) -> PyTree:
        return self.results.unflatten(jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))(*jax.tree.leaves(argument)))
