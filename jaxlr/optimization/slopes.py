"""The objective's value and gradient from one batch of paths, with no bias from its being small.

Both are smooth functions F of the moments m: the per-path measures' means and those means' derivatives. F(m) on a
batch is off by about 1 / paths, which would move the root. So this gives F(a) + F'(a) (m - a), where a is an average
of other batches. It is linear in the batch, and off only by the square of the error in a.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlr.core.parameters import Entry
from jaxlr.estimators.planning.delta import derived_values
from jaxlr.estimators.sampling.sampler import Sampler


class Slopes(NamedTuple):
    """Equal ones share compiled code. Moments are by sampler, by measure, and then the value and each entry."""

    samplers: tuple[Sampler, ...]
    owners: tuple[int, ...]
    """The sampler that serves each entry."""
    entries: tuple[Entry, ...]
    objective: str
    sign: float
    """-1 to maximize: all that follows minimizes."""

    def placed(self, theta: list[Any], x: Array) -> list[Array]:
        flat, unflatten = ravel_pytree(theta)
        starts = np.cumsum([0, *map(np.size, theta)])
        return unflatten(flat.at[np.array([starts[leaf] + element for leaf, element in self.entries])].set(x))

    def moments(self, sampler: int, means: Any) -> Array:
        """One sampler's, from the means of its rows."""
        columns = self.samplers[sampler].columns
        count, owned = columns.measures, np.equal(self.owners, sampler)
        own = [columns.column((entry,)) if is_own else 0 for entry, is_own in zip(self.entries, owned, strict=True)]
        derivatives = means[count : count * (1 + columns.width)].reshape(count, -1)[:, np.array(own)]
        # What the objective does not use need not be finite.
        used = np.isin(np.arange(count), columns.delta.uses[self.objective])
        return jnp.where(np.outer(used, [True, *owned]), jnp.column_stack([means[:count], derivatives]), 0)

    def linearised(self, theta: list[Any], x: Array, about: Array, batch: Array) -> Array:
        """The value, and then the gradient."""
        at, change = jax.jvp(lambda moments: self._of_moments(theta, x, moments), (about,), (batch - about,))
        return at + change

    def _of_moments(self, theta: list[Any], x: Array, moments: Array) -> Array:
        program, delta = self.samplers[0].program, self.samplers[0].columns.delta
        which = list(delta.marks).index(self.objective)

        def objective(x: Array, means: Array) -> Array:
            return self.sign * derived_values(program, self.placed(theta, x), list(means))[which]

        def of_sampler(own: Array) -> Array:
            value, (direct, by_mean) = jax.value_and_grad(objective, (0, 1))(x, own[:, 0])
            used = np.array(delta.uses[self.objective], int)
            return jnp.append(value, direct + by_mean[used] @ own[used, 1:])

        return jax.vmap(of_sampler)(moments)[np.array([0, *self.owners]), np.arange(1 + len(x))]
