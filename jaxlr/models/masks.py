"""Selecting among customers or units with boolean masks, since traced code cannot change an array's length."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.typing import PyTree, Real


def first_of(among: Array, *keys: Real) -> Array:
    """A mask of the one entry of `among` with the least keys, compared in order. A tie goes to the first entry."""
    for key in (*keys, np.arange(among.shape[0], dtype=np.int32)):
        key = jnp.asarray(key)
        most = jnp.iinfo(key.dtype).max if jnp.issubdtype(key.dtype, jnp.integer) else jnp.inf
        among &= key == jnp.where(among, key, most).min()
    return among


def value_at(mask: Array, tree: PyTree) -> PyTree:
    """Each leaf's entry at the one true position of `mask`, or 0 if there is none."""
    return jax.tree.map(lambda x: jnp.where(mask, x, 0).sum(dtype=x.dtype), tree)


def ranks(among: Array, group: np.ndarray, ticket: Array) -> Array:
    """Each entry's rank by `ticket` among those of its group that `among` selects, or 0. Ties go to the first."""
    earlier = np.tri(len(group), k=-1, dtype=bool)
    ahead = (ticket < ticket[:, None]) | ((ticket == ticket[:, None]) & earlier)
    return (ahead & among & among[:, None] & (group == group[:, None])).sum(axis=1, dtype=jnp.int32)
