"""Algorithm B: the regenerative likelihood ratio, with causal scores (Glynn 1987, section 4).

A long-run mean is the ratio α = E[Y] / E[τ] of a regeneration cycle's reward Y = Σ r(t) and its length τ = Σ d(t).
Algorithm A multiplies Y by the score of the whole cycle. But a step cannot change the rewards before it, so those
products have mean 0 and only add noise. Algorithm B leaves them out. With Z(t) the cycle's score before step t,

    α' = (E[∇Y + Σ r(t) Z(t)] - α E[∇τ + Σ d(t) Z(t)]) / E[τ]

The paper's rewards are functions of the state before a step. If a reward uses its own step's draws, as it does in
continuous time, Z(t) includes that step's score.

This file gives one term in brackets, for one cycle. `schemes.steady_state` makes Y and τ two measures, so the same code
gives both. `schemes.regenerative` cuts paths into cycles, and the delta method forms the ratio. By cycles,
`method="lr"` runs a rearrangement of this formula, with a fitted baseline as well.

Conditions: those of the likelihood ratio, and a state from which the process starts afresh.
"""

import dataclasses

from jaxlr.core.problem import Problem
from jaxlr.estimators.algorithm_a import needs_cycles
from jaxlr.estimators.base import Estimator, PathTerms, StepTerms, Vector
from jaxlr.typing import PyTree


@dataclasses.dataclass(frozen=True)
class AlgorithmB(Estimator):
    """Glynn's Algorithm B: each reward times its cycle's score so far. The horizon needs `regeneration`."""

    name = "lr"

    def objection(self, problem: Problem) -> str | None:
        return needs_cycles(problem)

    def start(self, zero: Vector) -> PyTree:
        return zero, zero

    def update(self, sums: PyTree, step: StepTerms) -> PyTree:
        score_before, products = sums
        score_after = score_before + step.score
        return score_after, products + step.reward * (score_before if step.is_reward_known else score_after)

    def finish(self, sums: PyTree, path: PathTerms) -> Vector:
        _, products = sums
        return path.pathwise + products
