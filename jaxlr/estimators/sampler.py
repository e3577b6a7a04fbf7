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
from jaxlr.engine.loop import ValueOnly, source_of, walk
from jaxlr.engine.program import Program
from jaxlr.estimators.delta import Delta
from jaxlr.estimators.likelihood_ratio import (
    BASELINE_TERMS,
    LikelihoodRatio,
    centred_on_the_others,
    fitted_forecast,
    open_forecast,
)
from jaxlr.estimators.validity import refusals

_MOST_LANES = 1024
_OBSERVED_LANES = 128
_TILE_NUMBERS = 1 << 22


class Arguments(NamedTuple):
    """All that can change without compiling again."""

    theta: list[Any]
    origin: Any
    """The seed, or the observed paths."""
    baseline: Any
    probe: Any
    """A direction in θ, along which the loop watches for edges that move."""
    patience: Any
    """After how many steps a tile stops, so that one of its paths can be checked for ever ending."""


class Rows(NamedTuple):
    """The rows of a sampler's output, or of any statistic of them, by meaning."""

    values: np.ndarray
    gradients: np.ndarray
    """By measure, then by entry of θ."""
    scores: np.ndarray


class Sampler:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        wanted: tuple[int, ...],
        plain: bool,
        length: int | None,
        retracing: Problem | None = None,
    ) -> None:
        """With `retracing`, the problem that follows observed paths, nothing is simulated."""
        self.program = Program(problem, layout, length)
        self.refusals = refusals(self.program)
        self.observed = retracing is not None
        if retracing is not None:
            self.program = Program(retracing, layout, length)
        active = [leaf for leaf in wanted if not all(leaf in reasons for reasons in self.refusals)]
        self.derivatives = Derivatives(self.program, active, "set" if plain else "cheap", last=True)
        self.entries = [(leaf, j) for leaf in active for j in range(math.prod(layout.shapes[leaf]))]
        """The (leaf, element) of θ that each derivative is in."""
        self.delta = Delta(self.program, active)
        self.centred = not plain and bool(self.derivatives.scored)
        self.measures = len(problem.measures)

        rows = self.measures + (self.measures + 1) * len(self.entries)
        sizes = [x.size for x in jax.tree.leaves(self.program.cursor)]
        slopes = sum(sizes[k] * len(self.entries) for k in self.derivatives.reach(self.program.advance))
        per_path = rows + (sum(sizes) + slopes) * (length or 1)
        most = _OBSERVED_LANES if self.observed else _MOST_LANES
        self.runner = Runner(self._tile, max(8, min(most, _TILE_NUMBERS // per_path // 8 * 8)), rows)

    def arguments(self, theta: list[Any], origin: Any, patience: float) -> Arguments:
        """The arguments of a run with no baseline. The sampler is compiled for them, unless it has been."""
        baseline = np.zeros((self.measures, BASELINE_TERMS))
        arguments = Arguments(
            [np.asarray(leaf) for leaf in theta], origin, baseline, self.derivatives.direction, np.float64(patience)
        )
        self.runner.compile(arguments)
        return arguments

    def rows(self, array: np.ndarray) -> Rows:
        values, gradients, scores = np.split(array, [self.measures, self.measures * (1 + len(self.entries))])
        return Rows(values, gradients.reshape(self.measures, len(self.entries), *array.shape[1:]), scores)

    def _tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        source, active = source_of(arguments.origin, paths), self.derivatives.active
        if not active:
            walked = walk(self.program, arguments.theta, source, live, ValueOnly(), arguments.patience)
            return Tile(jnp.stack(walked.values), walked.steps, walked.failed, walked.unfinished, jnp.int32(0))
        # Observed paths leave none for a pilot, so each is centred on the others.
        forecast = open_forecast if self.observed else fitted_forecast(arguments.baseline)
        forecast = forecast if self.centred else lambda _: []
        tally = LikelihoodRatio(self.derivatives, self.derivatives.probe(arguments.probe), forecast)
        walked = walk(self.program, arguments.theta, source, live, tally, arguments.patience)
        zeros = {leaf: zero[..., None] * live for leaf, zero in self.derivatives.zeros(active).items()}
        controls = walked.sums.controls
        if controls and self.observed:
            controls = centred_on_the_others(self.program.problem, walked, live)
        gradients = [*tally.estimates(walked, controls), zeros | walked.sums.score]
        rows = [*walked.values, *(gradient[leaf] for gradient in gradients for leaf in active)]
        samples = jnp.concatenate([row.reshape(-1, len(paths)) for row in rows])
        return Tile(samples, walked.steps, walked.failed, walked.unfinished, walked.sums.edge)


compiled_sampler = functools.lru_cache(maxsize=32)(Sampler)
