"""A measure that is an array is estimated as one measure for each element, named as in `infected[2]`."""

from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp

from jaxlr.core.parameters import element_names
from jaxlr.typing import PyTree

Shapes = Mapping[str, tuple[int, ...]]
"""The shape of each measure that is an array."""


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
