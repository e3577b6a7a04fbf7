"""The gradient oracle: noisy estimates of the objective and its gradient. Only this file runs simulations.

The rest of the folder uses `Search`, `GradientOracle` and `BatchGradient`. It treats their `arguments`,
moments and faults as opaque arrays.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlr.core.parameters import Entry, Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import run_tiles
from jaxlr.engine.loop import BLOCK
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.choice import Choice
from jaxlr.estimators.objections import Objection
from jaxlr.optimization.feasible_set import FeasibleSet, Simplices
from jaxlr.results.delta_method import derived_values
from jaxlr.results.report import Key
from jaxlr.runner.experiment import Experiment
from jaxlr.runner.options import Estimand, Options
from jaxlr.runner.resources import Resources, Stopwatch
from jaxlr.runner.run import PathsTooLongError, Run
from jaxlr.runner.runner import Runner
from jaxlr.runner.selection import Focus
from jaxlr.schemes.base import Arguments
from jaxlr.schemes.simulation import Simulation
from jaxlr.tracing.guards import SingularityKind
from jaxlr.transforms.coupling import paired
from jaxlr.typing import PyTree, Real

GROUPS = 32
"""How many independent groups a pilot's paths are split into, for standard errors."""
_PATH_TOO_LONG = "A path outgrew the room for recording it. Give the horizon a number of steps."


class Search(NamedTuple):
    """What is to be optimised, and with which options and threads it is simulated."""

    problem: Problem
    objective: str
    """The name of one of the problem's derived measures."""
    sign: float
    """-1 to maximize, and else 1. The solvers minimize sign × objective."""
    leaves: list[np.ndarray]
    layout: Layout
    region: FeasibleSet
    options: Options
    resources: Resources
    stopwatch: Stopwatch

    def seed(self, *purpose: int) -> np.ndarray:
        """A 64-bit seed, as two words, that is independent of the seed for any other purpose."""
        return np.random.SeedSequence(self.options.seed, spawn_key=purpose).generate_state(2)

    def least_paths(self, x: np.ndarray) -> int:
        """The smallest pilot at x. It must see even a simplex's rarest outcome some tens of times."""
        horizon = self.problem.horizon
        if horizon.in_long_runs:
            return 256
        usual = 8192 if horizon.regeneration else 1024
        rarest = min((x[i] for members in self.region.simplices for i in members), default=1)
        return usual * int(np.ceil(32 / max(rarest, 1e-4) / usual))

    def program(self) -> Program:
        """The traced problem, by which a checkpoint knows it."""
        return Simulation(self.problem, self.layout, length=16 if self.problem.needs_paths else None).analysis.program


class GradientOracle:
    """The estimator as a pilot at x tunes it (methods, baselines, warm-up and window), for use near x.

    The pilot runs `paths` paths with every check of `gradient`, and differentiates the `extra` entries too.
    `prefer_ipa` takes IPA where it is valid: far from the optimum a pilot ranks methods poorly, and each new winner
    must be compiled.
    """

    def __init__(
        self,
        search: Search,
        x: np.ndarray,
        paths: int,
        seed: np.ndarray,
        extra: tuple[Entry, ...] = (),
        prefer_ipa: bool = False,
    ) -> None:
        self._search, self._seed, region = search, seed, search.region
        leaves = region.placed(search.leaves, x)
        options = dataclasses.replace(search.options, paths=paths, seed=int(seed[0]) << 32 | int(seed[1]))
        keys = [(search.objective, (entry,)) for entry in region.entries + extra]
        runner = Runner(
            Estimand(search.problem, leaves, search.layout, keys), options, search.resources, search.stopwatch
        )
        [report], _, self.warnings, count, events = runner.run(_WithinRegion(region, extra, prefer_ipa))
        self.estimates, selection = report.estimates, runner.selection
        require_derivatives(region, {key: outcome.objection for key, outcome in report.outcomes.items()})

        serving = [selection.runs[selection.serving(key)[0].assignment] for key in keys[: len(x)]]
        self._runs = runs = list(dict.fromkeys(serving))
        experiments, owners = tuple(run.experiment for run in runs), tuple(map(runs.index, serving))
        self.batch = BatchGradient(experiments, owners, region.entries, region.simplices, search.objective, search.sign)
        self.arguments = [run.arguments._replace(patience=np.float64(np.inf)) for run in runs]
        # Cycles share blocks of steps, but any other path takes at least one.
        blocks = max(events / count, 1 if search.problem.horizon.regeneration else BLOCK) / BLOCK
        self.operations = blocks * sum(experiment.kernel.operations for experiment in experiments)
        """What a path costs. Unlike a time, that is the same on any machine."""

    def gradients(self, x: np.ndarray, leaves: list[np.ndarray] | None = None, *, paths: int) -> np.ndarray:
        """The gradient at x from each of `GROUPS` groups of paths. `leaves` replaces the rest of θ.

        All calls use common random numbers.
        """
        return self.gradients_and_moments(x, leaves, paths=paths)[0]

    def gradients_and_moments(
        self, x: np.ndarray, leaves: list[np.ndarray] | None = None, *, paths: int
    ) -> tuple[np.ndarray, np.ndarray]:
        theta = self._search.region.placed(leaves or self._search.leaves, x)
        sums = [self._grouped(k, theta, paths) * GROUPS / paths for k in range(len(self.arguments))]
        gradients, moments = map(np.asarray, _by_group(self.batch, theta, x, sums))
        if not np.isfinite(gradients).all():
            raise SimulationError("The objective or its gradient is not finite. Narrow the bounds to where it is.")
        return gradients[:, 1:], moments

    def error(self, faults: np.ndarray, x: np.ndarray, seed: np.ndarray, paths: Real) -> SimulationError:
        """Explain the faults that `BatchGradient.estimate` reported for these arguments."""
        k = faults.any(axis=1).argmax()
        (failed, unfinished, code), experiment = faults[k], self.batch.experiments[k]
        if failed:
            arguments = _at(self.arguments[k], self._search.region.placed(self._search.leaves, x), seed, paths)
            return diagnose(experiment.program, arguments.inputs, seed, int(failed - 1))
        if unfinished:
            return SimulationError(_PATH_TOO_LONG)
        objection = Objection.to(experiment.derivatives.singularity(int(code)))
        return SimulationError(objection.message(leave_out="of over"))

    def _grouped(self, k: int, theta: list[np.ndarray], paths: int) -> np.ndarray:
        """The sums of one experiment's rows in each group. The paths are dealt to the groups in turn."""
        run, sums = self._runs[k], np.zeros(1)
        jobs = run.jobs(0, paths, _at(self.arguments[k], theta, ~self._seed, paths))
        try:
            for job, _, samples in run.chunks(jobs, np.asarray):
                sums = sums + [
                    samples[:, (group - job.first) % GROUPS :: GROUPS].sum(axis=1) for group in range(GROUPS)
                ]
        except PathsTooLongError:
            raise SimulationError(_PATH_TOO_LONG) from None
        return sums


class BatchGradient(NamedTuple):
    """The objective and its gradient from one small batch of paths, for use under jit. Equal ones share compiled code.

    Both are smooth functions F of the moments m: the measures' means and those means' derivatives. F(m) on a batch is
    biased by about 1 / paths, which would move the root. So this gives F(a) + F'(a) (m - a), where a is an average of
    other batches. That is linear in the batch, and biased only by the square of the error in a.
    """

    experiments: tuple[Experiment, ...]
    owners: tuple[int, ...]
    """The experiment that serves each entry."""
    entries: tuple[Entry, ...]
    simplices: Simplices
    objective: str
    sign: float

    @property
    def no_faults(self) -> Array:
        return jnp.zeros((len(self.experiments), 3), int)

    def estimate(
        self, arguments: PyTree, x: Array, seed: Array, paths: Real, lanes: int, average: Array, blend: Real
    ) -> tuple[Array, Array, Array, Array]:
        """The objective followed by its gradient; the batch's moments; its faults, all 0 if none; and its events.

        `arguments` are the oracle's. The point a is `average`, moved by the share `blend` towards this batch.
        """
        theta, batches = self._placed(arguments[0].theta, x), []
        for experiment, given in zip(self.experiments, arguments, strict=True):
            probe = _along_simplices(given.probe, _probed(experiment), theta, self.entries, self.simplices)
            own = _at(given._replace(probe=probe), theta, seed, paths)
            batches.append(_one_batch(experiment, own, lanes, paths))
        means, faults, events = zip(*batches, strict=True)
        batch = self.moments(means)
        estimate = self.linearised(theta, x, average + blend * (batch - average), batch)
        return estimate, batch, jnp.stack(faults), jnp.stack(events).sum()

    def moments(self, means: Sequence[Array]) -> Array:
        """By experiment and measure, the value and then each entry's derivative, from the means of the rows."""
        moments = []
        for k, (experiment, rows) in enumerate(zip(self.experiments, means, strict=True)):
            layout, owned = experiment.layout, np.equal(self.owners, k)
            own = [layout.column((entry,)) if is_own else 0 for entry, is_own in zip(self.entries, owned, strict=True)]
            values, derivatives, *_ = layout.rows(rows)
            # What the objective does not use need not be finite.
            used = np.isin(np.arange(layout.measures), layout.delta.uses[self.objective])
            moments.append(
                jnp.where(
                    np.outer(used, [True, *owned]), jnp.column_stack([values, derivatives[:, 0, np.array(own)]]), 0
                )
            )
        return jnp.stack(moments)

    def linearised(self, theta: list[Array], x: Array, about: Array, batch: Array) -> Array:
        at, change = jax.jvp(lambda moments: self._of_moments(theta, x, moments), (about,), (batch - about,))
        return at + change

    def _of_moments(self, theta: list[Array], x: Array, moments: Array) -> Array:
        program, delta = self.experiments[0].program, self.experiments[0].layout.delta
        which = list(delta.marks).index(self.objective)

        def objective(x: Array, means: Array) -> Array:
            return self.sign * derived_values(program, self._placed(theta, x), list(means))[which]

        def of_experiment(own: Array) -> Array:
            value, (direct, by_mean) = jax.value_and_grad(objective, (0, 1))(x, own[:, 0])
            used = np.array(delta.uses[self.objective], int)
            return jnp.append(value, direct + by_mean[used] @ own[used, 1:])

        return jax.vmap(of_experiment)(moments)[np.array([0, *self.owners]), np.arange(1 + len(x))]

    def _placed(self, theta: list[Array], x: Array) -> list[Array]:
        flat, unflatten = ravel_pytree(theta)
        starts = np.cumsum([0, *map(np.size, theta)])
        return unflatten(flat.at[np.array([starts[leaf] + element for leaf, element in self.entries])].set(x))


def require_derivatives(region: FeasibleSet, objections: Mapping[Key, Objection | None]) -> None:
    """Refuse to go on without a derivative in an entry that moves."""
    names = dict(zip(region.entries, region.names, strict=True))
    refused = {names[entry]: x for (_, (entry,)), x in objections.items() if x and entry in names}
    if refused:
        raise RefusedError("\n".join(x.message(name, leave_out="of over") for name, x in refused.items()))


class _WithinRegion(Focus):
    """Refuses before anything is compiled, and watches for singularities only along feasible directions."""

    def __init__(self, region: FeasibleSet, extra: tuple[Entry, ...], prefer_ipa: bool) -> None:
        self._region, self._watched, self._prefer_ipa = region, region.entries + extra, prefer_ipa
        self.simplices = [[region.entries[i] for i in members] for members in region.simplices]

    def choices(self, choices: dict[Key, Choice]) -> dict[Key, Choice]:
        require_derivatives(self._region, {key: choice.objection for key, choice in choices.items()})
        return {key: self._preferred(choice) for key, choice in choices.items()}

    def _preferred(self, choice: Choice) -> Choice:
        by_ipa = tuple(x for x in choice.candidates if x.label == "ipa" and not x.assignment.event_times)
        return choice._replace(candidates=by_ipa) if by_ipa and self._prefer_ipa else choice

    def probe(self, run: Run) -> np.ndarray:
        columns, region = _probed(run.experiment), self._region
        probe = np.where([entry in self._watched for entry in columns], run.arguments.probe, 0)
        return np.array(_along_simplices(probe, columns, run.arguments.theta, region.entries, region.simplices))


def _probed(experiment: Experiment) -> list[Entry]:
    """The entries that an experiment's probe runs over. Differences watch for no singularity, so theirs is empty."""
    return [entry for entry in experiment.layout.entries if entry[0] in experiment.derivatives.active]


def _along_simplices(
    probe: Real, columns: list[Entry], theta: Sequence[Real], entries: tuple[Entry, ...], simplices: Simplices
) -> Array:
    """The direction in which singularities are watched, turned so that each simplex keeps its sum."""
    probe = jnp.asarray(probe)
    for members in ([entries[i] for i in simplex] for simplex in simplices):
        if set(members) <= set(columns):
            own, step = np.array([columns.index(entry) for entry in members]), np.sqrt(1 + np.arange(len(members)))
            # A probe is read in proportion to θ.
            size = jnp.stack([jnp.ravel(theta[leaf])[i] for leaf, i in members])
            probe = probe.at[own].set((step - step.mean()) / len(own) / jnp.where(size == 0, 1, size))
    return probe


def _at(arguments: Arguments, theta: list[Any], seed: Real, paths: Real) -> Arguments:
    """The arguments for a batch at another θ."""
    cycles = {"cycles": paths * 1.0} if "cycles" in arguments.settings else {}
    return arguments._replace(theta=theta, origin=seed, settings=paired(arguments.settings, theta) | cycles)


def _one_batch(experiment: Experiment, arguments: Arguments, lanes: int, paths: Real) -> tuple[Array, Array, Array]:
    """The means of an experiment's rows; its failed path, unfinished path and singularity, or 0s; and its events."""
    count = jnp.minimum(paths, lanes) if "cycles" in arguments.settings else paths
    chunk = run_tiles(functools.partial(experiment.flat_tile, arguments), 0, count, lanes)
    code = jnp.where(experiment.derivatives.is_at_least(chunk.singularity, SingularityKind.KINK), chunk.singularity, 0)
    return chunk.samples / paths, jnp.array([chunk.failed_path + 1, chunk.unfinished_path + 1, code], int), chunk.steps


@functools.partial(jax.jit, static_argnums=0)
def _by_group(batch: BatchGradient, theta: list[Array], x: Array, means: list[Array]) -> tuple[Array, Array]:
    moments = jax.vmap(batch.moments)(means)
    pooled = moments.mean(axis=0)
    return jax.vmap(lambda own: batch.linearised(theta, x, pooled, own))(moments), pooled
