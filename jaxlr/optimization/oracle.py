"""The gradient oracle: noisy estimates of the objective and its gradient. Only this file runs simulations.

The rest of the folder uses `Search`, `GradientOracle` and `BatchGradient`. It treats their `arguments`,
moments and faults as opaque arrays.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlr.calls.driver import Driver
from jaxlr.core.parameters import Entry, Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import in_order
from jaxlr.engine.loop import BLOCK
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.planning.delta import derived_values
from jaxlr.estimators.planning.options import Options
from jaxlr.estimators.planning.planner import Cell
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan, edge_reason
from jaxlr.estimators.sampling.estimation import Focus, Key
from jaxlr.estimators.sampling.run import Run
from jaxlr.estimators.sampling.sampler import Arguments, Sampler
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers
from jaxlr.optimization.feasible_set import FeasibleSet, Simplices
from jaxlr.tracing.guards import SingularityKind
from jaxlr.typing import PyTree, Real

GROUPS = 32
"""How many independent groups a pilot's paths are split into, for standard errors."""
_PATH_TOO_LONG = "A path outgrew the room for recording it. Give the horizon a number of steps."
_REMEDIES = {"--method fd gives a biased estimate. ": "", "leave it out with wrt": "leave it out of over"}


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
    workers: Workers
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
        return Task(self.problem, self.layout, 16 if self.problem.needs_paths else None).program(Plan())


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
        driver = Driver(search.problem, leaves, search.layout, options, search.workers, search.stopwatch)
        keys = [(search.objective, (entry,)) for entry in region.entries + extra]
        report = driver.report(keys, None, _WithinRegion(region, extra, prefer_ipa))
        self.estimates, self.warnings, keys = report.estimates, driver.warnings + report.warnings, keys[: len(x)]
        if reasons := [reason for key in keys if (reason := report.derivatives[key].refused)]:
            raise refusal(reasons)

        serving = [run for key in keys if (run := report.outcomes[key].run)]
        runs = list(dict.fromkeys(serving))
        samplers, owners = tuple(run.sampler for run in runs), tuple(map(runs.index, serving))
        self.batch = BatchGradient(samplers, owners, region.entries, region.simplices, search.objective, search.sign)
        self.arguments = [run.arguments._replace(patience=np.float64(np.inf)) for run in runs]
        # Cycles share blocks of steps, but any other path takes at least one.
        blocks = max(report.run.steps / report.run.paths, 1 if report.run.sampler.in_cycles else BLOCK) / BLOCK
        self.operations = blocks * sum(sampler.runner.operations for sampler in samplers)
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
        k = faults[:, 0].argmax()
        (kind, detail), sampler = faults[k], self.batch.samplers[k]
        if kind == _Fault.FAILED:
            arguments = _for_batch(self.arguments[k], self._search.region.placed(self._search.leaves, x), seed, paths)
            return diagnose(sampler.program, arguments.inputs, seed, int(detail))
        if kind == _Fault.SINGULARITY:
            return SimulationError(f"A parameter {edge_reason(sampler.derivatives.singularity(int(detail)))}")
        return SimulationError(_PATH_TOO_LONG)

    def _grouped(self, k: int, theta: list[np.ndarray], paths: int) -> np.ndarray:
        sampler, (executor, threads, _) = self.batch.samplers[k], self._search.workers
        arguments = self.arguments[k]._replace(theta=theta, origin=~self._seed)
        jobs, sums = list(sampler.jobs(arguments, 0, paths)), np.zeros(1)
        for job, chunk in zip(jobs, in_order(executor, sampler.run, zip(jobs), 2 * threads), strict=True):
            if chunk.failed_path is not None:
                raise diagnose(sampler.program, job.arguments.inputs, arguments.origin, chunk.failed_path)
            if chunk.unfinished_path is not None:
                raise SimulationError(_PATH_TOO_LONG)
            parts = [chunk.samples[:, (group - job.first) % GROUPS :: GROUPS] for group in range(GROUPS)]
            sums = sums + np.array([part.sum(axis=1) for part in parts])
        return sums


class BatchGradient(NamedTuple):
    """The objective and its gradient from one small batch of paths, for use under jit. Equal ones share compiled code.

    Both are smooth functions F of the moments m: the measures' means and those means' derivatives. F(m) on a batch is
    biased by about 1 / paths, which would move the root. So this gives F(a) + F'(a) (m - a), where a is an average of
    other batches. That is linear in the batch, and biased only by the square of the error in a.
    """

    samplers: tuple[Sampler, ...]
    owners: tuple[int, ...]
    """The sampler that serves each entry."""
    entries: tuple[Entry, ...]
    simplices: Simplices
    objective: str
    sign: float

    @property
    def no_faults(self) -> Array:
        return jnp.zeros((len(self.samplers), 2), int)

    def estimate(
        self, arguments: PyTree, x: Array, seed: Array, paths: Real, lanes: int, average: Array, blend: Real
    ) -> tuple[Array, Array, Array, Array]:
        """The objective followed by its gradient; the batch's moments; its faults, all 0 if none; and its events.

        `arguments` are the oracle's. The point a is `average`, moved by the share `blend` towards this batch.
        """
        theta, batches = self._placed(arguments[0].theta, x), []
        for sampler, given in zip(self.samplers, arguments, strict=True):
            probe = _along_simplices(given.probe, sampler.columns.entries, theta, self.entries, self.simplices)
            own = _for_batch(given._replace(probe=probe), theta, seed, paths)
            batches.append(_one_batch(sampler, own, lanes, paths))
        means, faults, events = zip(*batches, strict=True)
        batch = self.moments(means)
        estimate = self.linearised(theta, x, average + blend * (batch - average), batch)
        return estimate, batch, jnp.stack(faults), jnp.stack(events).sum()

    def moments(self, means: Sequence[Array]) -> Array:
        """By sampler and measure, the value and then each entry's derivative, from the means of the samplers' rows."""
        moments = []
        for k, (sampler, rows) in enumerate(zip(self.samplers, means, strict=True)):
            columns, count, owned = sampler.columns, sampler.columns.measures, np.equal(self.owners, k)
            own = [columns.column((entry,)) if is_own else 0 for entry, is_own in zip(self.entries, owned, strict=True)]
            derivatives = rows[count : count * (1 + columns.width)].reshape(count, -1)[:, np.array(own)]
            # What the objective does not use need not be finite.
            used = np.isin(np.arange(count), columns.delta.uses[self.objective])
            moments.append(jnp.where(np.outer(used, [True, *owned]), jnp.column_stack([rows[:count], derivatives]), 0))
        return jnp.stack(moments)

    def linearised(self, theta: list[Array], x: Array, about: Array, batch: Array) -> Array:
        at, change = jax.jvp(lambda moments: self._of_moments(theta, x, moments), (about,), (batch - about,))
        return at + change

    def _of_moments(self, theta: list[Array], x: Array, moments: Array) -> Array:
        program, delta = self.samplers[0].program, self.samplers[0].columns.delta
        which = list(delta.marks).index(self.objective)

        def objective(x: Array, means: Array) -> Array:
            return self.sign * derived_values(program, self._placed(theta, x), list(means))[which]

        def of_sampler(own: Array) -> Array:
            value, (direct, by_mean) = jax.value_and_grad(objective, (0, 1))(x, own[:, 0])
            used = np.array(delta.uses[self.objective], int)
            return jnp.append(value, direct + by_mean[used] @ own[used, 1:])

        return jax.vmap(of_sampler)(moments)[np.array([0, *self.owners]), np.arange(1 + len(x))]

    def _placed(self, theta: list[Array], x: Array) -> list[Array]:
        flat, unflatten = ravel_pytree(theta)
        starts = np.cumsum([0, *map(np.size, theta)])
        return unflatten(flat.at[np.array([starts[leaf] + element for leaf, element in self.entries])].set(x))


def refusal(reasons: list[str]) -> RefusedError:
    """The refusals of `gradient`, with the remedies that apply to `optimize`."""
    text = "\n".join(reason.strip() for reason in reasons)
    return RefusedError(functools.reduce(lambda text, pair: text.replace(*pair), _REMEDIES.items(), text))


class _Fault(enum.IntEnum):
    SINGULARITY = 1
    UNFINISHED = 2
    FAILED = 3


class _WithinRegion(Focus):
    """Refuses before anything is compiled, and watches for singularities only along feasible directions."""

    def __init__(self, region: FeasibleSet, extra: tuple[Entry, ...], prefer_ipa: bool) -> None:
        self._region, self._watched, self._prefer_ipa = region, region.entries + extra, prefer_ipa
        self.simplices = [[region.entries[i] for i in members] for members in region.simplices]

    def cells(self, cells: dict[Key, Cell]) -> dict[Key, Cell]:
        names = dict(zip(self._region.entries, self._region.names, strict=True))
        if refused := {entry: cell for (_, (entry,)), cell in cells.items() if entry in names and not cell.options}:
            raise refusal([f"{names[entry]!r} {cell.why} {cell.remedy}" for entry, cell in refused.items()])
        return {key: _by_ipa_if_valid(cell) for key, cell in cells.items()} if self._prefer_ipa else cells

    def probe(self, run: Run) -> np.ndarray:
        columns, region = run.sampler.columns.entries, self._region
        probe = np.where([entry in self._watched for entry in columns], run.arguments.probe, 0)
        return np.array(_along_simplices(probe, columns, run.arguments.theta, region.entries, region.simplices))


def _by_ipa_if_valid(cell: Cell) -> Cell:
    by_ipa = tuple(x for x in cell.options if x.label == "ipa" and not x.plan.timing)
    return cell._replace(options=by_ipa or cell.options)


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


def _for_batch(arguments: Arguments, theta: Sequence[Real], seed: Real, paths: Real) -> Arguments:
    cycles = {"cycles": jnp.asarray(paths, float)} if "cycles" in arguments.settings else {}
    return arguments._replace(theta=theta, origin=seed, settings=arguments.settings | cycles)


def _one_batch(sampler: Sampler, arguments: Arguments, lanes: int, paths: Real) -> tuple[Array, Array, Array]:
    """The means of the sampler's rows; the worst fault, with the path or singularity it concerns; and the events."""

    def add(index: Array, so_far: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        indices = (index * lanes + jnp.arange(lanes)).astype(jnp.uint32)
        live = indices < paths
        tile, (sums, fault, events) = sampler.tile(arguments, indices, live), so_far
        singularity = jnp.where(live, tile.singularity, 0).max()
        for kind, happened, detail in (
            (_Fault.SINGULARITY, sampler.derivatives.is_at_least(singularity, SingularityKind.KINK), singularity),
            (_Fault.UNFINISHED, tile.unfinished.any(), 0),
            (_Fault.FAILED, tile.failed.any(), indices[tile.failed.argmax()]),
        ):
            fault = jnp.where(happened & (fault[0] < kind), jnp.array([int(kind), detail], int), fault)
        return sums + jnp.where(live, tile.samples, 0)[:rows].sum(axis=1), fault, events + tile.steps.sum(dtype=int)

    rows = sampler.columns.measures * (1 + sampler.columns.width)
    tiles = 1 if sampler.in_cycles else -(-paths // lanes)
    sums, fault, events = lax.fori_loop(0, tiles, add, (jnp.zeros(rows), jnp.zeros(2, int), jnp.zeros((), int)))
    return sums / paths, fault, events


@functools.partial(jax.jit, static_argnums=0)
def _by_group(batch: BatchGradient, theta: list[Array], x: Array, means: list[Array]) -> tuple[Array, Array]:
    moments = jax.vmap(batch.moments)(means)
    pooled = moments.mean(axis=0)
    return jax.vmap(lambda own: batch.linearised(theta, x, pooled, own))(moments), pooled
