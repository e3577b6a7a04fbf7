"""The entries of θ that may move, as one vector, and the boxes and simplices that they stay in."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.parameters import Entry, Layout, names_of, values_at, with_values_at
from jaxlr.errors import InputError, shorten

# A probability of exactly 0 has no derivative, as its outcome is never seen.
_LEAST_PROBABILITY = 0.001


class Chart(NamedTuple):
    """Coordinates with no constraint but a box: each simplex's largest entry makes up the sum of the others."""

    free: np.ndarray
    """The entries that are coordinates."""
    basis: np.ndarray
    """By entry and coordinate."""
    widest: np.ndarray
    """How far all coordinates may move at once, before such a largest entry reaches its bound."""


class Region(NamedTuple):
    entries: tuple[Entry, ...]
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    simplices: tuple[tuple[int, ...], ...]

    def vector(self, leaves: list[np.ndarray]) -> np.ndarray:
        return values_at(leaves, self.entries)

    def placed(self, leaves: list[np.ndarray], x: np.ndarray) -> list[np.ndarray]:
        return with_values_at(leaves, self.entries, x)

    def chart(self, x: np.ndarray) -> Chart:
        basis, widest, free = np.eye(len(x)), (self.high - self.low) / 4, np.ones(len(x), bool)
        for members in map(list, self.simplices):
            largest = members[x[members].argmax()]
            basis[largest, members], free[largest] = -1, False
            widest[members] = np.minimum(widest[members], (x[largest] - self.low[largest]) / len(members))
        return Chart(np.flatnonzero(free), basis[:, free], widest[free])


def by_entry(entries: tuple[Entry, ...], simplices: tuple[tuple[int, ...], ...]) -> list[list[Entry]]:
    return [[entries[i] for i in members] for members in simplices]


def along_simplices(probe: Any, columns: list[Entry], theta: list[Any], simplices: Sequence[Sequence[Entry]]) -> Array:
    """The direction in which singularities are watched, turned so that each simplex keeps its sum."""
    probe = jnp.asarray(probe)
    for members in (members for members in simplices if set(members) <= set(columns)):
        own = np.array([columns.index(entry) for entry in members])
        step, size = np.sqrt(1 + np.arange(len(own))), jnp.stack([jnp.ravel(theta[leaf])[i] for leaf, i in members])
        # A probe is read in proportion to θ.
        probe = probe.at[own].set((step - step.mean()) / len(own) / jnp.where(size == 0, 1, size))
    return probe


def project(x: Any, low: Any, high: Any, simplices: tuple[tuple[int, ...], ...]) -> Array:
    """The nearest point of the region."""
    nearest = jnp.clip(x, low, high)
    for members in map(np.array, simplices):
        excess, room = x[members] - low[members], 1 - low[members].sum()
        shift = jnp.max((jnp.cumsum(-jnp.sort(-excess)) - room) / jnp.arange(1, len(members) + 1))
        nearest = nearest.at[members].set(low[members] + jnp.maximum(excess - shift, 0))
    return nearest


def region_of(over: Any, layout: Layout) -> Region:
    """`over` gives, by name, a pair of bounds, a pair for each element, "simplex", or {"simplex": least entry}."""
    bounds: dict[Entry, Any] = {}
    simplices = []
    for name, given in over.items() if isinstance(over, Mapping) else [(None, over)]:
        key = "over" if name is None else f"over.{shorten(str(name))}"
        try:
            entries = layout.select(None if name is None else str(name))
        except InputError as error:
            raise InputError(str(error).replace("wrt", "over", 1)) from None
        if not bounds.keys().isdisjoint(entries):
            raise InputError(f"{key}: it has bounds under another name too. Give them once.")
        is_simplex = isinstance(given, Mapping) or (isinstance(given, str) and given == "simplex")
        if is_simplex:
            simplices.append(tuple(range(len(bounds), len(bounds) + len(entries))))
        bounds |= zip(entries, (_simplex if is_simplex else _box)(key, given, len(entries)), strict=True)
    if not bounds:
        raise InputError("over names no parameter. Give one and its bounds, as in over = { rate = [1, 10] }.")
    low, high = np.array(list(bounds.values())).T
    return Region(tuple(bounds), tuple(names_of(layout, bounds)), low, high, tuple(simplices))


def _box(key: str, given: Any, count: int) -> np.ndarray:
    try:
        pairs = np.asarray(given)
    except ValueError:
        pairs = np.zeros(0)
    if pairs.dtype.kind not in "iuf" or pairs.shape[-1:] != (2,) or pairs.size not in (2, 2 * count):
        each = f', or one such pair for each of its {count} elements, or "simplex"' * (count > 1)
        raise InputError(f"{key} = {shorten(repr(given), 40)}: give two numbers, [low, high]{each}.")
    if not (pairs[..., 0] < pairs[..., 1]).all():
        raise InputError(f"{key} = {shorten(repr(given), 40)}: low must be below high. To hold it fixed, leave it out.")
    return np.broadcast_to(pairs.reshape(-1, 2).astype(float), (count, 2))


def _simplex(key: str, given: Any, count: int) -> np.ndarray:
    if count < 2:
        raise InputError(f"{key}: a simplex is a list of probabilities. For one alone, give bounds, as [0.01, 0.99].")
    least = _LEAST_PROBABILITY if isinstance(given, str) else given.get("simplex") if len(given) == 1 else None
    if not (isinstance(least, int | float) and 0 <= least < 1 / count):
        raise InputError(f"{key}: write {{ simplex = 0.01 }}, with the least probability, from 0 to below 1/{count}.")
    return np.tile([least, 1.0 - (count - 1) * least], (count, 1))
