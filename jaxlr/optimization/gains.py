"""How far to step: the gains of Robbins and Monro, and Newton's step within a box."""

import math
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxlr.errors import InputError
from jaxlr.estimators.planning.options import positive_number

_MOST_SWEEPS = 200


def robbins_monro(gain: float = 1.0, *, offset: float = 0.0, power: float = 1.0) -> optax.GradientTransformation:
    """Step n, counted from 1, is -gain / (n + offset)^power times the gradient (Glynn 1987, section 2).

    With power 1, the error falls as n^(-1/2) only if gain exceeds 1 / (2 × the objective's curvature).
    With a power between 0.5 and 1, the average of the iterates does so for any gain.
    """
    gain = positive_number("gain", gain)
    if positive_number("power", power) > 1:
        raise InputError(f"power must be at most 1, not {power!r}, or the steps may add up to too little to arrive.")
    if not (isinstance(offset, int | float) and 0 <= offset < math.inf):
        raise InputError(f"offset must be a number from 0 up, not {offset!r}.")
    return optax.scale_by_schedule(lambda count: -gain / (jnp.asarray(count, float) + 1 + offset) ** power)


def newton_step(slope: Any, metric: Any, low: Any, high: Any) -> Array:
    """The u in [low, high] with the least slope · u + u' metric u / 2.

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
