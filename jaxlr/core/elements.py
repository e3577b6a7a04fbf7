"""A measure that is an array is estimated as one measure for each element, named as in `infected[2]`."""

import contextlib
import copy
from collections.abc import Mapping
from types import ModuleType
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlr.core.arguments import KeepsArguments
from jaxlr.core.functions import one_number
from jaxlr.core.parameters import element_names
from jaxlr.errors import InputError
from jaxlr.typing import PyTree

Shapes = Mapping[str, tuple[int, ...]]
"""The shape of each measure that is an array."""


class MayBeArray(KeepsArguments):
    """If the user's function gives an array, the engine runs one copy of the measure for each `element`."""

    _is_whole = False
    _shape: tuple[int, ...] = ()
    _index: tuple[int, ...] = ()

    def whole(self) -> Self:
        """A copy that gives the whole array, so that its shape can be found."""
        return self._with(_is_whole=True)

    def element(self, shape: tuple[int, ...], index: tuple[int, ...]) -> Self:
        return self._with(_shape=shape, _index=index)

    def _with(self, **attributes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _picked(self, value: PyTree, label: str) -> Array:
        """This measure's part of what the user's function gave. An array of one element is a number."""
        with contextlib.suppress(TypeError, ValueError):
            value = jnp.asarray(value)
        if self._is_whole and isinstance(value, Array) and value.size > 1:
            return value.astype(float)
        if self._shape and value.shape != self._shape:
            raise InputError(
                f"{label} must give an array of one shape, but that changes with the padding of the path. "
                "Pick fixed steps from it, or use Final with a list of times."
            )
        return one_number(value[self._index] if self._shape else value, label).astype(float)


def as_arrays(found: Mapping[str, PyTree], shapes: Shapes, numpy: ModuleType = jnp) -> dict[str, PyTree]:
    """Join the entries of each array's elements into one entry, whose leaves have the array's axes first."""
    elements = {name: element_names(name, shape) for name, shape in shapes.items()}
    owners = {key: name for name, keys in elements.items() if all(key in found for key in keys) for key in keys}

    def joined(name: str) -> PyTree:
        def stacked(*leaves: PyTree) -> PyTree:
            if all(leaf is None for leaf in leaves):
                return None
            array = numpy.array(leaves)
            return array.reshape(shapes[name] + array.shape[1:])

        return jax.tree.map(stacked, *(found[key] for key in elements[name]), is_leaf=lambda x: x is None)

    names = dict.fromkeys(owners.get(key, key) for key in found)
    return {name: joined(name) if name in shapes else found[name] for name in names}
