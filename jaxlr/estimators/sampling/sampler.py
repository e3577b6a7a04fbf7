"""A task compiled for one plan: per-path values and derivative estimates, as rows of one array."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.core.draws import Draw
from jaxlr.engine.derivatives import Derivatives, Gradient
from jaxlr.engine.kernel import Chunk, Runner, Tile, lanes_for
from jaxlr.engine.loop import Monitor, PathResults, ValueOnly, run_paths, source_of
from jaxlr.engine.program import Program
from jaxlr.estimators.planning.columns import Columns
from jaxlr.estimators.planning.ratios import Elapsed
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.baseline import BASELINE_TERMS, fitted_forecast
from jaxlr.estimators.sampling.likelihood_ratio import LikelihoodRatio, Sums, centred_on_the_others, open_forecast
from jaxlr.estimators.sampling.settling import CHECKS_PER_VARIABLE, SettlingCheck
from jaxlr.estimators.sampling.steady_state import Forgetting, Permits, Regenerative, Window
from jaxlr.estimators.sampling.variables import watched
from jaxlr.tracing.operations import moved
from jaxlr.transforms.base import layer_of
from jaxlr.transforms.conversion import Uniformized
from jaxlr.transforms.importance import Weight, Weighted

_MOST_LANES = 1024
_OBSERVED_LANES = 128
_LONG_RUN_LANES = 256
_CYCLES_PER_LANE = 128, 4096


class Arguments(NamedTuple):
    """All that can change without compiling again."""

    theta: list[Any]
    settings: dict[str, Any]
    origin: Any
    """The seed, or the observed paths."""
    baseline: Any
    reach: Any
    """By measure, the most that a baseline may forecast."""
    probe: Any
    """A direction in θ, along which the loop watches for singularities that move."""
    patience: Any
    """After how many steps a tile stops, so that one of its paths can be checked for ever ending."""
    window: Window

    @property
    def inputs(self) -> list[Any]:
        """As the stages take them."""
        return self.theta + jax.tree.leaves(self.settings)


class Job(NamedTuple):
    """One chunk. It holds `paths` paths, or as many cycles, on `lanes` lanes."""

    arguments: Arguments
    first: int
    lanes: int
    paths: int


class _Estimates(NamedTuple):
    results: PathResults
    sums: Sums | None
    derivatives: Array
    """By measure, column and path."""


class Sampler:
    """The extra rows are a fingerprint of the state that starts a cycle; or the checks of long runs; or the weight,
    and each |value|.
    """

    def __init__(self, task: Task, plan: Plan, active: tuple[int, ...], order: int, plain: bool) -> None:
        self.recipe: tuple[Any, ...] = Sampler, task, plan, active, order, plain
        """How to make it again in another process."""
        self.program = program = task.program(plan)
        self.observed, horizon, model = task.observed, task.problem.horizon, program.problem.model
        self.in_cycles = horizon.regeneration is not None
        self.in_long_runs = horizon.in_long_runs
        self.weighted = layer_of(model, Weighted)
        uniformized = layer_of(model, Uniformized) is not None
        self._plain, self._order = plain or uniformized, order
        # JAX has no second derivative of a gamma law's survival.
        likelihood = "set" if order == 2 else model.likelihood or ("set" if plain else "cheap")
        self.derivatives = Derivatives(program, active, likelihood, last=order == 1)
        scored = bool(self.derivatives.scored)
        self._windowed = self.in_long_runs and scored
        self.columns = Columns(program, active, order, self._windowed)
        self.fits_baseline = scored and not (self._plain or self.observed or self.weighted)
        self.scores_have_mean_zero = not (self.weighted or uniformized)

        measures, entries = self.columns.measures, len(self.columns.entries)
        rows = measures * (1 + self.columns.width) + entries + self.in_cycles + (1 + measures) * bool(self.weighted)
        self.checks = 0
        if self.in_long_runs:
            self.checks = (
                CHECKS_PER_VARIABLE * jax.eval_shape(functools.partial(watched, model), program.cursor.state).size
            )
        sizes = [x.size for x in jax.tree.leaves(program.cursor)]
        tangents = sum(sizes[k] * entries for k in self.derivatives.reach(program.advance))
        per_path = rows + (sum(sizes) + tangents) * (task.length or 1) * (1 + entries * (order - 1))
        most = _OBSERVED_LANES if self.observed else _LONG_RUN_LANES if horizon.steady_state else _MOST_LANES
        self.runner = Runner(
            self.tile, lanes_for(per_path, most, _LONG_RUN_LANES if self.in_cycles else 64), rows + self.checks
        )

    def arguments(
        self, theta: list[Any], settings: dict[str, Any], origin: Any, patience: float, window: Window
    ) -> Arguments:
        """Those of a run with no baseline. Settings that are not given keep the model's examples."""
        settings = {name: settings.get(name, example) for name, example in self.program.problem.model.settings.items()}
        theta, settings = jax.tree.map(lambda x: np.asarray(x, float), (theta, settings))
        no_baseline = np.zeros((self.columns.measures, BASELINE_TERMS)), np.full(self.columns.measures, np.inf)
        window = Window(*map(np.int64, window))
        return Arguments(
            theta, settings, origin, *no_baseline, self.derivatives.direction, np.float64(patience), window
        )

    def jobs(self, arguments: Arguments, first: int, count: int) -> Iterator[Job]:
        """Cut paths, or cycles, into chunks. The cuts ignore the number of workers, so the digits do too."""
        if not self.in_cycles:
            yield from (Job(arguments, start, size, size) for start, size in self.runner.spans(first, count))
            return
        least, most = (self.runner.lanes * n for n in _CYCLES_PER_LANE)
        chunks = max(1, min(count // least, 8), -(-count // most))
        ends = [first + count * k // chunks for k in range(chunks + 1)]
        for start, cycles in zip(ends, np.diff(ends).tolist(), strict=False):
            settings = arguments.settings | {"cycles": np.asarray(float(cycles))}
            yield Job(arguments._replace(settings=settings), start, min(cycles, self.runner.lanes), cycles)

    def run(self, job: Job) -> Chunk:
        return self.runner.run(*job[:3])

    def tile(self, arguments: Arguments, paths: Array, live: Array) -> Tile:
        estimate = self._second_order if self._order == 2 else self._first_order
        results, sums, derivatives = estimate(arguments, paths, live)
        values, extras = jnp.stack(results.values), jnp.zeros((0, len(paths)))
        scores = self._by_entry([{} if sums is None else sums.score], len(paths))[0]
        if self.in_cycles:
            origin = results.ending[0].state.own.origin
            extras = jnp.sqrt(2.0 + jnp.arange(len(origin)))[None] @ origin
        if self.in_long_runs:
            extras = SettlingCheck.rows(results.notes, live, arguments.settings["pause"] > 0)
        if self.weighted:
            weight = jnp.exp(final_weights(self.program, arguments.inputs, results).log)
            # A path that the model cannot take may have any value.
            values, derivatives = (jnp.where(weight == 0, 0, weight * x) for x in (values, derivatives))
            extras = jnp.concatenate([weight[None], jnp.abs(values)])
        samples = jnp.concatenate([values, derivatives.reshape(-1, len(paths)), scores, extras])
        singularity = jnp.int32(0) if sums is None else self.derivatives.beyond_chance(sums.singularity, results.steps)
        return Tile(samples, results.steps, results.failed, results.unfinished, singularity)

    def _first_order(self, arguments: Arguments, paths: Array, live: Array) -> _Estimates:
        program, derivatives = self.program, self.derivatives
        run = functools.partial(
            run_paths,
            program,
            arguments.inputs,
            source_of(arguments.origin, paths),
            live,
            patience=arguments.patience,
            last=self._order == 1,
            with_ending=self.in_cycles or self.in_long_runs or bool(self.weighted),
        )
        monitor = Permits(arguments.settings["cycles"]) if self.in_cycles else Monitor()
        if self.in_long_runs:
            monitor = SettlingCheck(
                Forgetting(arguments.window) if self._windowed else monitor, derivatives, arguments.theta
            )
        run = functools.partial(run, monitor=monitor)
        if not derivatives.active:
            return _Estimates(run(ValueOnly()), None, jnp.zeros((self.columns.measures, 0, len(paths))))
        if self._windowed or (derivatives.scored and not self._plain):
            # Observed paths leave none for a pilot, so each is centred on the others.
            forecast = open_forecast if self.observed else fitted_forecast(arguments.baseline, arguments.reach)
        else:
            forecast = lambda _: []  # noqa: E731
        accumulator = LikelihoodRatio(
            derivatives, derivatives.probe(arguments.probe), forecast, weighted=self._order == 2, may_join=True
        )
        if self.in_cycles:
            results = run(by_cycle := Regenerative(accumulator))
            return _Estimates(results, results.sums.sums, self._by_entry(by_cycle.estimates(results), len(paths)))
        if self._windowed:
            results = run(accumulator)
            parts = Forgetting.estimates(accumulator.estimates(results, results.sums.controls), results.notes.inner)
            estimates = jnp.concatenate([self._by_entry(part, len(paths)) for part in parts], axis=1)
            if self._plain and not program.problem.model.continuous:
                # The number of steps has no derivative. It is its estimate of 0 that centres the rewards.
                estimates *= np.array([not isinstance(x, Elapsed) for x in program.problem.measures.values()])[
                    :, None, None
                ]
            return _Estimates(results, results.sums, estimates)
        results = run(accumulator)
        controls = results.sums.controls
        if controls and self.observed:
            controls = centred_on_the_others(program.problem, results, live)
        return _Estimates(results, results.sums, self._by_entry(accumulator.estimates(results, controls), len(paths)))

    def _second_order(self, arguments: Arguments, paths: Array, live: Array) -> _Estimates:
        """The derivatives of the first-order estimate times a weight of 1, which has the score (L'Ecuyer 1989)."""
        active = self.derivatives.active

        def weighted(flat: Array) -> tuple[Any, _Estimates]:
            theta = list(arguments.theta)
            for leaf, x in self.derivatives.unpacked(flat).items():
                theta[leaf] = x
            found = self._first_order(arguments._replace(theta=theta), paths, live)
            assert found.sums is not None
            return (found.derivatives * jnp.exp(moved(found.sums.log_likelihood)), found.sums.boundary), found

        flat = jnp.concatenate([jnp.ravel(arguments.theta[leaf]) for leaf in active])
        (hessians, boundary), found = jax.jacfwd(weighted, has_aux=True)(flat)
        # A probability of 0 may leave that value only at second order.
        hessians = jnp.moveaxis(jnp.where(boundary != 0, jnp.nan, hessians), -1, 2)
        i, j = self.columns.pairs.T
        second = (hessians[:, i, j] + hessians[:, j, i]) / 2
        return found._replace(derivatives=jnp.concatenate([found.derivatives, second], axis=1))

    def _by_entry(self, gradients: list[Gradient], lanes: int) -> Array:
        return jnp.stack([self.derivatives.joined(gradient, (lanes,)) for gradient in gradients])


def final_weights(program: Program, inputs: list[Array], results: PathResults) -> Weight:
    cursor = results.ending[0] if program.length is None else jax.tree.map(lambda x: x[-1], results.ending[0])
    model: Any
    model, state = program.problem.model, cursor.state
    while not isinstance(model, Weighted):
        model, state = model.inner, state.inner

    def weight(state: Any, t: Array) -> Any:
        return model.weight(program.theta(inputs), state, t, program.informed(Draw(None), inputs))

    return jax.vmap(weight, in_axes=-1, out_axes=-1)(state, cursor.time)


compiled_sampler = functools.lru_cache(maxsize=32)(Sampler)
