"""An experiment is a simulation with an estimator: the unit that is compiled, run, merged and saved."""

import functools
import math
from collections.abc import Mapping
from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.engine.derivatives import Derivatives
from jaxlr.engine.kernel import Kernel, Tile
from jaxlr.engine.loop import run_paths, source_of
from jaxlr.estimators.accumulator import EstimatorAccumulator
from jaxlr.estimators.base import Estimator, is_built_in
from jaxlr.estimators.baseline import BASELINE_TERMS, Baseline
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.likelihood_ratio import PLAIN, LikelihoodRatio, fits_baseline
from jaxlr.estimators.second_order import with_second_derivatives
from jaxlr.estimators.truncated_score import Window
from jaxlr.estimators.validity import Assignment
from jaxlr.results.row_layout import RowLayout, flattened_rows
from jaxlr.schemes.base import Arguments, Batch
from jaxlr.schemes.simulation import Simulation
from jaxlr.schemes.terminating import Terminating
from jaxlr.transforms.conversion import Conversion
from jaxlr.transforms.coupling import paired
from jaxlr.transforms.importance import Importance, is_weighted
from jaxlr.typing import Leaves, PyTree

_MOST_CHUNK_PATHS, _CHUNK_NUMBERS = 1 << 15, 1 << 17


class Experiment:
    """It gives derivatives up to `order` in the `active` leaves of θ.

    An experiment that `is_pure` is traced inside a user's transformations, which rules out the fastest code.
    """

    layout: RowLayout
    """It is known once the kernel has been traced."""

    def __init__(
        self,
        simulation: Simulation,
        estimator: Estimator,
        assignment: Assignment,
        active: tuple[int, ...],
        order: int,
        lanes: int | None = None,
        is_pure: bool = False,
    ) -> None:
        self.simulation, self.estimator, self.assignment = simulation, estimator, assignment
        self.active, self.order = active, order
        self._is_last = order == 1 and not is_pure
        """Whether nothing will differentiate the results again."""
        self.program = program = simulation.program(assignment)
        self.scheme, by_differences = simulation.scheme, isinstance(estimator, FiniteDifferences)
        self._on_one_run = PLAIN if by_differences else estimator
        censors = isinstance(estimator, LikelihoodRatio) and estimator != PLAIN
        # JAX has no second derivative of a gamma law's survival.
        likelihood = "set" if order == 2 else program.problem.model.likelihood or ("cheap" if censors else "set")
        self.derivatives = Derivatives(program, () if by_differences else active, likelihood, last=self._is_last)
        self.scores_have_mean_zero = not (is_weighted(program) or _is_conditioned(simulation))
        has_pilot = simulation.scheme != Terminating(has_pilot=False) and self.scores_have_mean_zero
        self.fits_baseline = fits_baseline(estimator) and has_pilot and bool(self.derivatives.scored)

        measures, entries = len(program.problem.measures), program.size(active)
        rows = measures * (1 + entries + entries * (entries + 1) // 2 * (order - 1)) + entries
        sizes = [x.size for x in jax.tree.leaves(program.path_state)]
        carried = sum(sizes) + sum(sizes[k] * entries for k in self.derivatives.reach(program.advance))
        lanes = lanes or self.scheme.lanes(rows, carried * (simulation.length or 1) * (1 + entries * (order - 1)))
        tiles = min(_MOST_CHUNK_PATHS, _CHUNK_NUMBERS // (rows * math.prod(self.scheme.shape))) // lanes
        self.kernel = Kernel(self.flat_tile, lanes, max(1, tiles))

    def arguments(
        self,
        theta: Leaves,
        origin: PyTree,
        settings: Mapping[str, PyTree] = MappingProxyType({}),
        patience: float = math.inf,
        window: Window = Window(),  # noqa: B008
    ) -> Arguments:
        """The arguments before any pilot. Settings that are not given keep the model's examples."""
        own = {name: settings.get(name, example) for name, example in self.program.problem.model.settings.items()}
        own, measures = jax.tree.map(lambda x: np.asarray(x, float), own), len(self.program.problem.measures)
        coefficients = np.outer(np.full(measures, self._constant), np.eye(BASELINE_TERMS)[0])
        baseline = Baseline(coefficients, np.full(measures, np.inf))
        means, probe = np.zeros((*self.scheme.shape, measures)), self.derivatives.direction
        window = Window(*np.array(window, np.int64))
        return Arguments(theta, paired(own, theta), origin, baseline, means, probe, np.float64(patience), window)

    @property
    def _constant(self) -> float:
        """The baseline that the user gave as a number."""
        if isinstance(self.estimator, LikelihoodRatio) and not self.estimator.fits_baseline:
            return float(self.estimator.baseline or 0)
        return 0.0

    def first_order(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        """Run a tile of paths once, and give their `Rows`."""
        paths, live = (x[:: self.scheme.rows_per_path] for x in (paths, live))
        derivatives, source = self.derivatives, source_of(arguments.origin, paths)
        baseline, probe = jax.tree.map(jnp.asarray, arguments.baseline), derivatives.probe(arguments.probe)
        accumulator = EstimatorAccumulator(self._on_one_run, derivatives, probe, baseline, self.order)
        centres = arguments.means if self.fits_baseline else jnp.full_like(arguments.means, self._constant)
        run = functools.partial(
            run_paths, self.program, arguments.inputs, source, live, patience=arguments.patience, last=self._is_last
        )
        return self.scheme.tile(Batch(accumulator, arguments, centres, live, run))

    def tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        """The `Rows` of a tile of paths, with all the derivatives that are wanted."""

        def sample(theta: Leaves, settings: dict[str, PyTree]) -> Tile:
            return self.first_order(arguments._replace(theta=theta, settings=settings), paths, live)

        if isinstance(self.estimator, FiniteDifferences) and self.active:
            return self.estimator.differences(sample, arguments.theta, arguments.settings, self.active)
        if self.order == 2:
            return with_second_derivatives(sample, arguments.theta, arguments.settings, self.derivatives)
        return self.first_order(arguments, paths, live)

    def flat_tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        tile = self.tile(arguments, paths, live)
        if not hasattr(self, "layout"):
            self.layout = RowLayout(self.program, self.active, self.order, like=tile.samples)
        return tile._replace(samples=flattened_rows(tile.samples))


def formula_of(estimator: Estimator, simulation: Simulation) -> Estimator:
    """The estimator as the loop runs it. Built-in ones that differ only in their assignments share compiled code."""
    if not (isinstance(estimator, LikelihoodRatio) and is_built_in(estimator)):
        return estimator
    formula = LikelihoodRatio(causal=estimator.causal, baseline=estimator.baseline)
    # A forecast needs scores of mean 0. Over only the paths that end, they have another.
    counts_ended_paths = simulation.problem.horizon.is_open_ended and simulation.transform(Importance)
    return simulation.scheme.adapted(PLAIN if _is_conditioned(simulation) or counts_ended_paths else formula)


def _is_conditioned(simulation: Simulation) -> bool:
    conversion = simulation.transform(Conversion)
    return conversion is not None and conversion.is_conditioned


compiled_experiment = functools.lru_cache(maxsize=32)(Experiment)
