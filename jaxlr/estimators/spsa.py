"""Simultaneous perturbation stochastic approximation (Spall 1992).

It is `kiefer_wolfowitz` with one direction Δ of random signs to an iteration, so two batches serve all parameters:

    g(i) = (y(θ + c(n) Δ) - y(θ - c(n) Δ)) / 2 c(n) Δ(i)

Each other parameter's slope adds a term of mean 0. Those terms vanish at an optimum, unless it is on a bound.

Conditions: those of `kiefer_wolfowitz`.
"""

import dataclasses

import jax
import numpy as np
from jax import Array
from scipy.linalg import hadamard

from jaxlr.estimators.kiefer_wolfowitz import KieferWolfowitz


@dataclasses.dataclass(frozen=True, kw_only=True)
class SPSA(KieferWolfowitz):
    """For `optimize`: one difference in all parameters at once. This is `method="spsa"`.

    Args:
        step, power, common: as for `KieferWolfowitz`.

    Example:
        jaxlr.optimize(problem, theta, minimize="cost", over=(0, 5), method=jaxlr.SPSA(common=False))
    """

    name = "spsa"

    def directions(self, size: int, seed: Array) -> Array:
        return jax.random.rademacher(jax.random.wrap_key_data(seed, impl="threefry2x32"), (1, size), float)

    def all_directions(self, size: int) -> np.ndarray:
        return hadamard(1 << (size - 1).bit_length())[:, :size].astype(float)
