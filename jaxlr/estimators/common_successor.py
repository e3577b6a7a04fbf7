"""Find K(x, y, z) for Glasserman's IPA: a state that is one jump from both y and z, two successors of x.

Any such state gives an unbiased estimate, if the choice is symmetric in y and z. The variance depends on it greatly.
The first of these that is a common successor is taken:

1. the state after both events, if they lead to it in either order, and the model has no rule of its own for them;
2. the state by that rule, or else y + z - x;
3. the state w with the least 1 / Q(y, w) + 1 / Q(z, w), as a clock's derivative is divided by its arc's rate.

The last two need all the arcs out of y. They are listed only at a jump where the first fails.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlr.core.model import Model
from jaxlr.models.gsmp.arcs import Arc
from jaxlr.models.gsmp.step import GSMP
from jaxlr.transforms.base import flattened
from jaxlr.typing import State

# Costs this close count as tied, so that rounding cannot make the choice differ between (y, z) and (z, y).
_TIED = 1.000321


def key(state: State, x: State) -> Array:
    """A hash of the change from x to a state, so that matching arcs compares one number for each pair."""
    change = flattened(state) - flattened(x)
    bits = lax.bitcast_convert_type(jnp.where(change == 0, 0, change).astype(jnp.float32), jnp.uint32)
    mixed = (bits ^ (bits >> 16)) * (np.random.default_rng(0).integers(2**32, size=len(change), dtype=np.uint32) | 1)
    return (mixed ^ (mixed >> 15)).sum(dtype=jnp.uint32)


def keys(arcs: Arc, x: State) -> Array:
    return jax.vmap(lambda arc: key(arc.after, x))(arcs)


def common_successors(
    model: Model, arc: Callable[[State, Array], Arc], x: State, out: Arc, winner: Array, onward: Arc, losers: Array
) -> Array:
    """For each of the `losers` among the arcs `out` of x, the `key` of K. If there is no K, no arc from z has that key.

    The `winner` leads to z, whose arcs are `onward`. `arc(state, i)` gives arc i out of any successor of x.
    """
    slots, out_keys, onward_keys = jnp.arange(len(losers)), keys(out, x), keys(onward, x)
    z = jax.tree.map(lambda leaf: leaf[winner], out.after)
    # Of several arcs to one state, the first stands for all.
    first = (losers & (out_keys[:, None] == out_keys)).argmax(axis=1)

    def rates_to_onward(arcs: Arc) -> Array:
        return jnp.where(onward_keys[:, None] == keys(arcs, x), arcs.rate, 0).sum(axis=1)

    def guessed(slot: Array, y: State) -> tuple[Array, Array]:
        """The key by the first two rules, and whether it is known to be that of a common successor."""
        swapped, guess = arc(y, winner), key(flattened(y) + flattened(z) - flattened(x), x)
        commute = (onward.rate[slot] > 0) & (swapped.rate > 0) & (key(swapped.after, x) == onward_keys[slot])
        if isinstance(model, GSMP) and (own := model.builtin_successor(x, y, z)) is not None:
            guess, commute = jnp.where(own[1], key(own[0], x), guess), commute & ~own[1]
        return jnp.where(commute, onward_keys[slot], guess), commute

    def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, unknown = carry
        slot = unknown.argmax()
        y = jax.tree.map(lambda leaf: leaf[slot], out.after)
        cost = 1 / rates_to_onward(jax.vmap(lambda i: arc(y, i))(slots)) + 1 / rates_to_onward(onward)
        is_common = cost < jnp.inf
        guess_fits = (is_common & (onward_keys == found[slot])).any()
        best = jnp.where(is_common & (cost <= _TIED * cost.min()), onward_keys, ~jnp.uint32(0)).min()
        return jnp.where((slots == slot) & ~guess_fits, best, found), unknown & (slots != slot)

    found, is_known = jax.vmap(guessed)(slots, out.after)
    found, _ = lax.while_loop(lambda carry: carry[1].any(), search, (found, losers & ~is_known & (first == slots)))
    return found[first]
