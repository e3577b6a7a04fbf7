"""Second derivatives (L'Ecuyer 1989).

A first-order estimate D is itself a measure of the path, so the same method differentiates its mean:

    ∇D + D S

That is the derivative of D × W, where the weight W = exp(ℓ - ℓ₀) is 1 but has the score for its derivative. Each
scheme multiplies by W over the stretch that D belongs to: a path, a cycle or a window.

Conditions: those of the first derivative, and D must be continuous in θ too. See `validity`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.kernel import Tile
from jaxlr.estimators.accumulator import Sums
from jaxlr.estimators.rows import Sampler
from jaxlr.tracing.operations import moved
from jaxlr.typing import Leaves, PyTree


def log_weight_of_one(sums: Sums) -> Array:
    """log W: 0, with the derivatives of the log-likelihood if second derivatives are wanted."""
    return jnp.zeros(()) if sums.log_likelihood is None else moved(sums.log_likelihood)


def with_second_derivatives(
    sample: Sampler, theta: Leaves, settings: dict[str, PyTree], derivatives: Derivatives
) -> Tile:
    """A tile whose first derivatives are followed by the second, in each pair of entries."""

    def first_order(entries: Array) -> tuple[tuple[Array, Array], Tile]:
        active = derivatives.unpacked(entries)
        tile = sample(list((dict(enumerate(theta)) | active).values()), settings)
        return (tile.samples.derivatives, tile.samples.boundary), tile

    entries = derivatives.joined(dict(enumerate(theta)))
    (hessians, boundary), tile = jax.jacfwd(first_order, has_aux=True)(entries)
    # A probability of 0 may leave that value only at second order.
    hessians = jnp.moveaxis(jnp.where(boundary != 0, jnp.nan, hessians), -1, -2)
    i, j = np.triu_indices(len(entries))
    both = [tile.samples.derivatives, (hessians[..., i, j, :] + hessians[..., j, i, :]) / 2]
    return tile._replace(samples=tile.samples._replace(derivatives=jnp.concatenate(both, axis=-2)))
