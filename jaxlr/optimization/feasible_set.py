"""The feasible set: the entries of θ that may move, as one vector x, and their boxes and simplices."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.parameters import Entry, Layout, names_of, with_values_at
from jaxlr.errors import InputError, shorten
from jaxlr.typing import PyTree

# A probability of exactly 0 has no derivative, as its outcome is never seen.
_LEAST_PROBABILITY = 0.001
_MOST_SWEEPS = 200


Simplices = tuple[tuple[int, ...], ...]
"""For each simplex, the positions of its members in x."""


class Coordinates(NamedTuple):
    """Reduced coordinates, whose only constraint is a box: each simplex's largest entry takes up the others' moves."""

    free: np.ndarray
    """The entries that are coordinates."""
    basis: np.ndarray
    """The matrix from a move in the coordinates to the move in x."""
    widest: np.ndarray
    """How far all coordinates may move at once, before such a largest entry reaches its bound."""


class FeasibleSet(NamedTuple):
    entries: tuple[Entry, ...]
    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    simplices: Simplices

    def placed(self, leaves: list[np.ndarray], x: np.ndarray) -> list[np.ndarray]:
        return with_values_at(leaves, self.entries, x)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        return np.array(project(x, self.low, self.high, self.simplices))

    def bounds_hold(self, x: np.ndarray) -> bool:
        return bool(((self.low <= x) & (x <= self.high)).all())

    def first_radius(self, x: np.ndarray) -> np.ndarray:
        """A first guess at each entry's scale: from its size, or at 0 from its bounds."""
        width = self.high - self.low
        return np.where(x != 0, np.abs(x) / 2, np.where(np.isfinite(width), width / 8, 0.5))

    def coordinates(self, x: np.ndarray) -> Coordinates:
        basis, widest, free = np.eye(len(x)), (self.high - self.low) / 4, np.ones(len(x), bool)
        for members in map(list, self.simplices):
            largest = members[x[members].argmax()]
            basis[largest, members], free[largest] = -1, False
            widest[members] = np.minimum(widest[members], (x[largest] - self.low[largest]) / len(members))
        return Coordinates(np.flatnonzero(free), basis[:, free], widest[free])


def project(x: Array | np.ndarray, low: np.ndarray, high: np.ndarray, simplices: Simplices) -> Array:
    """The nearest feasible point to x."""
    nearest = jnp.clip(x, low, high)
    for members in map(np.array, simplices):
        excess, room = x[members] - low[members], 1 - low[members].sum()
        shift = jnp.max((jnp.cumsum(-jnp.sort(-excess)) - room) / jnp.arange(1, len(members) + 1))
        nearest = nearest.at[members].set(low[members] + jnp.maximum(excess - shift, 0))
    return nearest


def newton_step(slope: Array, metric: np.ndarray, low: Array, high: Array) -> Array:
    """Newton's step within a box: the u in [low, high] that minimizes slope · u + u' metric u / 2.

    Clipping the free step instead would come to rest at the wrong point of a face.
    """

    def relax(i: Array, u: Array) -> Array:
        return u.at[i].set(jnp.clip(u[i] - (slope[i] + metric[i] @ u) / metric[i, i], low[i], high[i]))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, u = carry
        return count + 1, u, lax.fori_loop(0, len(u), relax, u)

    def moving(carry: tuple[Array, Array, Array]) -> Array:
        count, before, u = carry
        return (count < _MOST_SWEEPS) & (jnp.abs(u - before) > 1e-6 * jnp.abs(u)).any()

    return lax.while_loop(moving, sweep, sweep((jnp.asarray(0), slope, jnp.zeros_like(slope))))[2]


def feasible_set_of(over: object, layout: Layout) -> FeasibleSet:
    """Read the `over` of `optimize`."""
    bounds: dict[Entry, np.ndarray] = {}
    simplices = []
    for name, given in over.items() if isinstance(over, Mapping) else [(None, over)]:
        key = "over" if name is None else f"over.{shorten(str(name))}"
        entries = layout.select(None if name is None else str(name), "over")
        if not bounds.keys().isdisjoint(entries):
            raise InputError(f"{key}: it has bounds under another name too. Give them once.")
        is_simplex = isinstance(given, Mapping) or (isinstance(given, str) and given == "simplex")
        if is_simplex:
            simplices.append(tuple(range(len(bounds), len(bounds) + len(entries))))
        bounds |= zip(entries, (_simplex if is_simplex else _box)(key, given, len(entries)), strict=True)
    if not bounds:
        raise InputError("over names no parameter. Give one and its bounds, as in over = { rate = [1, 10] }.")
    low, high = np.array(list(bounds.values())).T
    return FeasibleSet(tuple(bounds), tuple(names_of(layout, bounds)), low, high, tuple(simplices))


def _box(key: str, given: object, count: int) -> np.ndarray:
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


def _simplex(key: str, given: PyTree, count: int) -> np.ndarray:
    if count < 2:
        raise InputError(f"{key}: a simplex is a list of probabilities. For one alone, give bounds, as [0.01, 0.99].")
    least = _LEAST_PROBABILITY if isinstance(given, str) else given.get("simplex") if len(given) == 1 else None
    if not (isinstance(least, int | float) and 0 <= least < 1 / count):
        raise InputError(f"{key}: write {{ simplex = 0.01 }}, with the least probability, from 0 to below 1/{count}.")
    return np.tile([least, 1.0 - (count - 1) * least], (count, 1))
