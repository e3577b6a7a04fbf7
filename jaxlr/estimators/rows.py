"""What is kept of each path: its values, its estimates of their derivatives, and what it takes to check those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlr.engine.kernel import Tile
from jaxlr.typing import PyTree


class Rows(NamedTuple):
    """Arrays whose last axis counts paths, or any statistic of those over the paths."""

    values: Any
    """By measure."""
    derivatives: Any
    """By measure, copy and derivative. Copy 0 is the estimate. Copy 1, if any, has mean 0 if that has no bias."""
    scores: Any
    """By entry of θ."""
    extras: dict[str, Any]
    """What a scheme or importance sampling adds, by name."""
    boundary: Any = None
    """For second derivatives: a 0 whose derivative is 0 too, unless θ moves a probability away from 0."""

    def weighted(self, weight: Array) -> "Rows":
        """The rows of one path under importance sampling."""
        # A path that the model cannot take may have any value.
        values, derivatives = (jnp.where(weight == 0, 0, weight * x) for x in (self.values, self.derivatives))
        extras = self.extras | {"weight": weight[None], "weighted size": jnp.abs(values)}
        return self._replace(values=values, derivatives=derivatives, extras=extras)


Sampler = Callable[[list[Array], dict[str, PyTree]], Tile]
"""From the leaves of θ and the model's settings to a tile of `Rows`, always on the same random numbers."""
