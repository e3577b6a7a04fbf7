"""The stationary distribution π of a finite chain, and its derivatives (Glynn 1987, equation 5.5).

With Q the generator, or P - I in discrete time, π Q = 0 and Σ π = 1. So

    π' Q = -π Q'    and    Σ π' = 0
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxlr.core.parameters import Entry
from jaxlr.engine.program import Program
from jaxlr.estimators.objections import Objection
from jaxlr.exact.duals import sums
from jaxlr.exact.enumeration import NOT_FINITE, Enumeration
from jaxlr.exact.horizons import long_run_shares
from jaxlr.typing import Leaves, State


class StationaryLaw(NamedTuple):
    states: State
    """The distinct visible states, in rising order along a first axis."""
    probabilities: np.ndarray
    gradients: np.ndarray
    """By state and entry of θ, or NaN where it is refused."""
    refused: dict[int, Objection]


def stationary_law(program: Program, leaves: Leaves, entries: Sequence[Entry]) -> StationaryLaw:
    """Of a problem with one measure, which is not used. 64-bit types must be on."""
    chain, shares, gradients, [refused] = Enumeration(program, leaves, entries, True).differentiate(long_run_shares)
    for j in range(len(entries)):
        if j in refused or not np.isfinite(gradients[:, j]).all():
            gradients[:, j], refused[j] = np.nan, refused.get(j, NOT_FINITE)

    size = len(shares)
    visible = chain.visible(np.arange(size))
    rows = np.column_stack([np.zeros(size), *(x.reshape(size, -1) for x in jax.tree.leaves(visible))])
    _, firsts, merged = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    totals = sums(merged, np.vstack([np.maximum(shares, 0), gradients.T]), len(firsts))
    return StationaryLaw(jax.tree.map(lambda x: x[firsts], visible), totals[0], totals[1:].T, refused)
