"""Choices, reductions and lookups as operations on whole rows of paths, which a CPU can vectorise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

REDUCTIONS = {"sum": lax.add, "max": lax.max, "min": lax.min, "and": lax.bitwise_and, "or": lax.bitwise_or}
SELECT_UP_TO = 8


def stored(tree: Any, true: Array) -> Any:
    """The same arrays, which XLA must work out once and keep. `true` must be so, unknown to XLA."""
    return jax.tree.map(lambda x: lax.cond(true, lambda x: x, jnp.zeros_like, x), tree)


def blended(mask: Array, if_zeros: Array, if_ones: Array) -> Array:
    a, b = (lax.bitcast_convert_type(x, mask.dtype) for x in (if_zeros, if_ones))
    return lax.bitcast_convert_type((a & ~mask) | (b & mask), if_zeros.dtype)


def folded(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    count = x.shape[axis]
    if count <= 2 * SELECT_UP_TO:
        return functools.reduce(combine, (lax.index_in_dim(x, k, axis, keepdims=False) for k in range(count)))
    size = -(-count // SELECT_UP_TO)
    parts = [lax.slice_in_dim(x, k, k + size, axis=axis) for k in range(0, count - size + 1, size)]
    total = folded(combine, functools.reduce(combine, parts), axis)
    rest = len(parts) * size
    return (
        total if rest == count else combine(total, folded(combine, lax.slice_in_dim(x, rest, count, axis=axis), axis))
    )


def first_extreme(x: Array, axis: int, largest: bool) -> Array:
    x = x.astype(np.int32) if x.dtype == bool else x
    extreme = jnp.expand_dims(folded(lax.max if largest else lax.min, x, axis), axis)
    positions = lax.broadcasted_iota(np.int32, x.shape, axis)
    return folded(lax.min, jnp.where((x == extreme) | (x != x), positions, x.shape[axis]), axis)


def looked_up(table: Any, index: Array, is_per_path: bool, true: Array) -> Array:
    index = jnp.clip(index, 0, len(table) - 1)
    if len(table) > SELECT_UP_TO:
        if is_per_path:
            return jnp.take_along_axis(
                table, jnp.expand_dims(index, range(table.ndim - 1)), 0, mode="promise_in_bounds"
            )
        if table.size > SELECT_UP_TO * len(table):
            # Whole rows are quicker to copy and then turn than to fetch number by number.
            return jnp.moveaxis(stored(jnp.asarray(table).at[index].get(mode="promise_in_bounds"), true), 0, -1)
        return jnp.moveaxis(jnp.asarray(table), 0, -1).at[..., index].get(mode="promise_in_bounds")
    rows = [row if is_per_path else row[..., None] for row in jnp.asarray(table)]
    found = jnp.broadcast_to(rows[0], (*rows[0].shape[:-1], len(index)))
    for position, row in enumerate(rows[1:], 1):
        found = jnp.where(index == position, row, found)
    return found
