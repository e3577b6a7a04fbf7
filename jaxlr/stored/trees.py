"""Convert pytrees of arrays to JSON and back, and rebuild the layout of a stored θ."""

import math
import numbers
import re
from collections.abc import Iterable

import jax
import numpy as np

from jaxlr.core.parameters import Layout, leaf_name
from jaxlr.typing import PyTree, Theta

_DTYPES = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)")
_ENTRY = re.compile(r"(.+?)((?:\[(?:0|[1-9][0-9]*)\])*)", re.DOTALL)
_MOST_ENTRIES = 10_000_000


def packed(tree: PyTree) -> dict[str, object] | None:
    """A pytree as JSON. A custom node becomes a dict of its fields, and a leaf that is not numeric becomes None."""
    if isinstance(tree, jax.Array | np.ndarray | np.generic | numbers.Real):
        array = np.asarray(tree)
        array = array if _DTYPES.fullmatch(array.dtype.name) else array.astype(float)
        return {"dtype": array.dtype.name, "shape": list(array.shape), "values": array.ravel().tolist()}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: list(map(packed, tree))}
    if isinstance(tree, dict):
        return {"dict": [[key if type(key) is int else str(key), packed(x)] for key, x in tree.items()]}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree)
    return packed({jax.tree_util.keystr(at, simple=True): x for at, x in children}) if any(dict(children)) else None


def unpacked(stored: object) -> PyTree:
    match stored:
        case None:
            return None
        case {"dict": list(pairs)}:
            return {key: unpacked(x) for key, x in pairs}
        case {"list": list(items)}:
            return list(map(unpacked, items))
        case {"tuple": list(items)}:
            return tuple(map(unpacked, items))
        case {"dtype": str(dtype), "shape": list(shape), "values": list(values)} if _DTYPES.fullmatch(dtype):
            if None in values or math.prod(shape) != len(values):
                raise ValueError("an array lacks some of its values")
            array = np.array(values, dtype).reshape(shape)
            return array if shape else array.item()
    raise ValueError("an array or a container is malformed")


def split_stored(theta: Theta) -> tuple[list[np.ndarray], Layout]:
    """Like `parameters.split`, but in NumPy's float64, whatever JAX's precision."""
    found, structure = jax.tree.flatten_with_path(theta)
    leaves = [np.array(leaf, float) for _, leaf in found]
    names = tuple(leaf_name(at, "theta") for at, _ in found)
    return leaves, Layout(structure, (), names, tuple(leaf.shape for leaf in leaves))


def theta_from_names(entries: Iterable[str]) -> dict[str, np.ndarray]:
    """A θ filled with NaN that has these entries: `mu[0]` and `mu[1]` make one array."""
    shapes: dict[str, list[int]] = {}
    for entry in entries:
        if (match := _ENTRY.fullmatch(entry)) is None:
            raise ValueError("a parameter has no name")
        least = [int(index) + 1 for index in re.findall("[0-9]+", match[2])]
        shapes[match[1]] = [max(sizes) for sizes in zip(least, shapes.get(match[1], least), strict=True)]
    if sum(map(math.prod, shapes.values())) > _MOST_ENTRIES:
        raise ValueError("a parameter's index is too large")
    return {name: np.full(shape, np.nan) for name, shape in shapes.items()}
