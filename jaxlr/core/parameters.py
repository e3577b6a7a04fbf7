"""θ as a flat list of float arrays (its leaves), and how to name, read and replace single entries of it."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath

from jaxlr.errors import InputError, unknown
from jaxlr.typing import Real, Theta

Entry = tuple[int, int]
"""One number of θ: the index of a leaf, and the flat index of an element in it."""


def leaf_name(path: KeyPath, root: str) -> str:
    """Name a leaf of a pytree as a user would write it: `mu[0]`, `policy.layers[1].bias`."""
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name or root}[{key.idx}]"
        else:
            part = jax.tree_util.keystr((key,), simple=True)
            name = f"{name}.{part}" if name else part
    return name or root


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(shape)]


def _is_number(leaf: object) -> bool:
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of θ without its numbers. Values of θ with the same layout share compiled code."""

    structure: Any
    others: tuple[tuple[int, object], ...]
    """The leaves that are not numbers, such as a network's activation, with their positions."""
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    limit: str | None = None
    """If the last leaf is no part of θ but the length of the horizon, the name that it has among the settings."""

    def with_limit(self, name: str) -> "Layout":
        return dataclasses.replace(self, names=(*self.names, f"({name})"), shapes=(*self.shapes, ()), limit=name)

    def join(self, leaves: Sequence[object], *, keep_others: bool = True) -> Theta:
        """A pytree shaped like θ that holds `leaves`."""
        merged = list(leaves[:-1] if self.limit else leaves)
        for position, other in self.others:
            merged.insert(position, other if keep_others else None)
        return self.structure.unflatten(merged)

    def entries(self, leaf: int) -> list[str]:
        """The names of one leaf's elements."""
        return element_names(self.names[leaf], self.shapes[leaf])

    def select(self, wanted: str | Iterable[str] | None, option: str | None = "wrt") -> list[Entry]:
        """The entries that `wanted` names, or all if it is None. A name selects everything nested under it."""
        entries = {(i, j): name for i in range(len(self.names)) for j, name in enumerate(self.entries(i))}
        if wanted is None:
            return list(entries)
        chosen: set[Entry] = set()
        for name in [wanted] if isinstance(wanted, str) else wanted:
            under = {at for at, entry in entries.items() if f"{entry}.".startswith((f"{name}.", f"{name}["))}
            if not under:
                raise InputError(f"{option}: " * bool(option) + unknown("parameter", name, self.names))
            chosen |= under
        return sorted(chosen)


def split(theta: Theta) -> tuple[list[Array], Layout]:
    """Split θ into its numeric leaves, as floats of the current precision, and its layout."""
    found, structure = jax.tree.flatten_with_path(theta)
    numeric = [(path, jnp.asarray(leaf, float)) for path, leaf in found if _is_number(leaf)]
    others = tuple((position, leaf) for position, (_, leaf) in enumerate(found) if not _is_number(leaf))
    try:
        hash(others)
    except TypeError:
        raise InputError("θ may hold real numbers, arrays of them, and hashable constants only.") from None
    names = tuple(leaf_name(path, "theta") for path, _ in numeric)
    leaves = [leaf for _, leaf in numeric]
    return leaves, Layout(structure, others, names, tuple(leaf.shape for leaf in leaves))


def values_at(leaves: Sequence[Real], entries: Iterable[Entry]) -> np.ndarray:
    return np.array([np.asarray(leaves[leaf]).flat[element] for leaf, element in entries])


def with_values_at(leaves: Sequence[Real], entries: Iterable[Entry], values: Iterable[float]) -> list[np.ndarray]:
    """A copy of the leaves, with these values at these entries."""
    copies = [np.array(leaf) for leaf in leaves]
    for (leaf, element), value in zip(entries, values, strict=True):
        copies[leaf].flat[element] = value
    return copies


def names_of(layout: Layout, entries: Iterable[Entry]) -> list[str]:
    names = [layout.entries(leaf) for leaf in range(len(layout.names))]
    return [names[leaf][element] for leaf, element in entries]


def by_name(layout: Layout, leaves: Sequence[Real]) -> dict[str, float]:
    """Every entry of θ, by name."""
    entries = layout.select(None)
    return dict(zip(names_of(layout, entries), values_at(leaves, entries), strict=True))
