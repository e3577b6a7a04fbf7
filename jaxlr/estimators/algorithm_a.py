"""Algorithm A: the regenerative likelihood ratio for the steady state (Glynn 1987, section 4).

A long-run mean is the ratio α = E[Y] / E[τ] of a regeneration cycle's reward Y and length τ. With S the score of
the whole cycle,

    α' = (E[∇Y + Y S] - α E[∇τ + τ S]) / E[τ]

This file gives each term in brackets, for one cycle. `schemes.regenerative` cuts paths into cycles, and the delta
method forms the ratio. `algorithm_b` has less variance.

Conditions: those of the likelihood ratio, and a state from which the process starts afresh.
"""

import dataclasses

from jaxlr.core.problem import Problem
from jaxlr.estimators.base import Estimator, PathTerms, Vector
from jaxlr.typing import PyTree


@dataclasses.dataclass(frozen=True)
class AlgorithmA(Estimator):
    """Glynn's Algorithm A: each cycle's reward times its whole score. The horizon needs `regeneration`."""

    name = "lr"

    def objection(self, problem: Problem) -> str | None:
        return needs_cycles(problem)

    def finish(self, sums: PyTree, path: PathTerms) -> Vector:
        return path.pathwise + path.value * path.score


def needs_cycles(problem: Problem) -> str | None:
    needed = "it is for regeneration cycles. Give the horizon steady_state and regeneration, or use method lr."
    return None if problem.horizon.regeneration else needed
