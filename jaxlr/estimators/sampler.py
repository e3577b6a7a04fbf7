"""A problem compiled for the drivers: per-path values and derivative estimates, as rows of one array."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.parameters import Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.chunks import Runner, Tile
from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.loop import ValueOnly, simulated, walk
from jaxlr.engine.program import Program
from jaxlr.estimators.likelihood_ratio import BASELINE_TERMS, LikelihoodRatio, fitted_forecast
from jaxlr.estimators.validity import refusals

_MOST_LANES = 1024
_TILE_NUMBERS = 1 << 22


class Arguments(NamedTuple):
    """All that can change without compiling again."""

    theta: list[Any]
    seed: Any
    baseline: Any
    probe: Any
    """A direction in θ, along which the loop watches for edges that move."""


class Rows(NamedTuple):
    """The rows of a sampler's output, or of any statistic of them, by meaning."""

    values: np.ndarray
    gradients: np.ndarray
    """By measure, then by entry of θ."""
    scores: np.ndarray


class Sampler:
    def __init__(
        self, problem: Problem, layout: Layout, wanted: tuple[int, ...], plain: bool, length: int | None
    ) -> None:
        self.program = Program(problem, layout, length)
        self.refusals = refusals(self.program)
        active = [leaf for leaf in wanted if not all(leaf in reasons for reasons in self.refusals)]
        self.derivatives = Derivatives(self.program, active)
        self.entries = [(leaf, j) for leaf in active for j in range(math.prod(layout.shapes[leaf]))]
        """The (leaf, element) of θ that each derivative is in."""
        self.centred = not plain and bool(self.derivatives.scored)
        self.measures = len(problem.measures)

        rows = self.measures + (self.measures + 1) * len(self.entries)
        sizes = [x.size for x in jax.tree.leaves(self.program.cursor)]
        slopes = sum(sizes[k] * len(self.entries) for k in self.derivatives.reach(self.program.advance))
        per_path = rows + (sum(sizes) + slopes) * (length or 1)
        lanes = max(8, min(_MOST_LANES, _TILE_NUMBERS // per_path // 8 * 8))
        theta = [np.zeros(shape) for shape in layout.shapes]
        self.runner = Runner(self._tile, self.arguments(theta, np.zeros(2, np.uint32)), lanes, rows)

    def arguments(self, theta: list[Any], seed: Any) -> Arguments:
        return Arguments(theta, seed, np.zeros((self.measures, BASELINE_TERMS)), self.derivatives.direction)

    def rows(self, array: np.ndarray) -> Rows:
        values, gradients, scores = np.split(array, [self.measures, self.measures * (1 + len(self.entries))])
        return Rows(values, gradients.reshape(self.measures, len(self.entries), *array.shape[1:]), scores)

    def _tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        source, active = simulated(arguments.seed, paths), self.derivatives.active
        if not active:
            walked = walk(self.program, arguments.theta, source, live, ValueOnly())
            return Tile(jnp.stack(walked.values), walked.steps, walked.failed, walked.unfinished, jnp.int32(0))
        forecast = fitted_forecast(arguments.baseline) if self.centred else lambda _: []
        tally = LikelihoodRatio(self.derivatives, self.derivatives.probe(arguments.probe), forecast)
        walked = walk(self.program, arguments.theta, source, live, tally)
        zeros = {leaf: zero[..., None] * live for leaf, zero in self.derivatives.zeros(active).items()}
        gradients = [*tally.estimates(walked, walked.sums.controls), zeros | walked.sums.score]
        rows = [*walked.values, *(gradient[leaf] for gradient in gradients for leaf in active)]
        samples = jnp.concatenate([row.reshape(-1, len(paths)) for row in rows])
        return Tile(samples, walked.steps, walked.failed, walked.unfinished, walked.sums.edge)


compiled_sampler = functools.lru_cache(maxsize=32)(Sampler)
