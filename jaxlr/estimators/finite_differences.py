"""Central finite differences, on common random numbers (L'Ecuyer 1989; Anderson 2012).

    (h(θ + δ) - h(θ - δ)) / 2δ

The two runs are kept in step by `transforms.coupling`. In the long run, the rewards and the time are differenced
separately, and the delta method forms their ratio.

Conditions: none, but the estimate is biased by a term in δ², which its interval does not cover.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlr.engine.kernel import Tile
from jaxlr.errors import positive_number
from jaxlr.estimators.analysis import Analysis
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.rows import Sampler
from jaxlr.transforms.coupling import Coupling, paired
from jaxlr.typing import Leaves, PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifferences(Estimator):
    """Central differences, which are biased. This is `method="fd"`.

    Args:
        step: δ, as a share of |θ|. Where θ is 0, it is δ itself.
    """

    step: float = 0.02
    name = "fd"

    def __post_init__(self) -> None:
        positive_number("fd_step", self.step, below=1)

    @property
    def warning(self) -> str:
        return (
            f"Finite differences are biased: these are slopes over ±{self.step:.3g} × |θ|, and the intervals cover "
            "only their noise."
        )

    @staticmethod
    def coupling(analysis: Analysis) -> Coupling:
        """The split coupling for a CTMC whose paths are not recorded, and else common random numbers by draw."""
        is_chain = not (analysis.has_clocks or analysis.model.idles or analysis.program.length)
        return Coupling(analysis.program if is_chain else None)

    def differences(self, sample: Sampler, theta: Leaves, settings: dict[str, PyTree], active: Sequence[int]) -> Tile:
        """The tile at θ, with differences in the `active` leaves. An entry at whose step the model fails gets NaN."""
        flat, unflatten = ravel_pytree(theta)
        entries = np.flatnonzero(np.repeat(np.isin(range(len(theta)), active), [x.size for x in theta]))
        steps = self.step * jnp.where(flat == 0, 1, jnp.abs(flat))

        def side(entry: Array, sign: Array) -> Tile:
            own, partner = (unflatten(flat.at[entry].add(x * steps[entry])) for x in (sign, -sign))
            return sample(own, paired(settings, partner, jnp.where(sign >= 0, 1.0, 0.0)))

        # One compiled loop serves θ itself, then each entry above it, and then each below.
        signs = np.repeat([0.0, 1.0, -1.0], [1, len(entries), len(entries)])
        tiles = lax.map(lambda x: side(*x), (np.concatenate([[0], entries, entries]), signs))
        upper, lower = slice(1, 1 + len(entries)), slice(1 + len(entries), None)
        failed, values = tiles.failed.any(axis=-1), jnp.moveaxis(tiles.samples.values, 0, -2)
        width = jnp.where(failed[upper] | failed[lower], jnp.nan, 2 * steps[entries])
        slopes = (values[..., upper, :] - values[..., lower, :]) / width[:, None]

        centre = jax.tree.map(lambda x: x[0], tiles)
        rows = centre.samples._replace(derivatives=slopes[..., None, :, :], scores=jnp.zeros_like(slopes[..., 0, :, :]))
        return centre._replace(samples=rows, unfinished=(tiles.unfinished & ~failed[:, None]).any(axis=0))
