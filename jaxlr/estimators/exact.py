"""The exact answer for a finite Markov chain, with no simulation (Glynn 1987, section 3).

The means solve linear equations A x = b in the chain's transition matrix or generator, so their derivatives solve

    A x' = b' - A' x

The package `jaxlr.exact` lists the states and solves both.

Conditions: the start reaches few enough states, every draw has finitely many outcomes, and every clock is exponential
or has phases.
"""

import dataclasses

from jaxlr.estimators.base import Estimator


@dataclasses.dataclass(frozen=True)
class Exact(Estimator):
    """Solve a finite chain in place of simulating it. This is `method="exact"`."""

    name = "exact"
