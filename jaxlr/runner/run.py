"""One experiment in progress: its chunks go to the workers, and their moments are merged in order."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from jaxlr.checkpoints.fingerprints import fingerprint
from jaxlr.checkpoints.runs import RunStore, Stretch
from jaxlr.engine.faults import diagnose, fault_of
from jaxlr.engine.kernel import Chunk
from jaxlr.engine.loop import Recorded
from jaxlr.errors import SimulationError
from jaxlr.estimators.baseline import Baseline, checked_baseline, trial_baselines
from jaxlr.estimators.likelihood_ratio import LikelihoodRatio
from jaxlr.results.moments import Moments
from jaxlr.results.reading import Reading, RunState
from jaxlr.results.row_layout import RowLayout
from jaxlr.runner.experiment import Experiment
from jaxlr.runner.workers import Workers, in_order, packed, run_job
from jaxlr.schemes.base import Arguments, Job
from jaxlr.schemes.terminating import Terminating
from jaxlr.tracing.guards import SingularityKind

_PILOT_SEED_FLIP = np.array([0x5EED5EED, 0x0B5E55ED], np.uint32)
_MOST_PILOT_NUMBERS = 1 << 22

Progress = Callable[[int, int], None]
"""Called with how much is done, and how much is planned."""


class PathsTooLongError(Exception):
    """A path with no fault took more steps than its tile was allowed, or than there was room to record."""


def pilot_seed(seed: np.ndarray | Array) -> np.ndarray:
    """A pilot has paths of its own, as what it decides must not depend on the paths that it is used on."""
    return np.asarray(seed) ^ _PILOT_SEED_FLIP


class Run:
    """An experiment at one θ and seed, with the moments of the paths that it has run so far."""

    def __init__(self, experiment: Experiment, arguments: Arguments, workers: Workers) -> None:
        self.experiment, self.arguments, self._workers = experiment, arguments, workers
        self.state: RunState | None = None
        self._readings: tuple[RunState | None, list[Reading]] = None, []

    @property
    def layout(self) -> RowLayout:
        return self.experiment.layout

    @property
    def paths(self) -> int:
        return self.state.paths if self.state else 0

    @property
    def readings(self) -> list[Reading]:
        """One for each time of a grid, or else just one. There are none before the first chunk."""
        if self.state is not self._readings[0]:
            self._readings = self.state, self.read(cast(RunState, self.state))
        return self._readings[1]

    def read(self, state: RunState) -> list[Reading]:
        layout = self.layout
        return [Reading(layout, state._replace(moments=x), self.arguments.theta) for x in layout.by_time(state.moments)]

    @functools.cached_property
    def key(self) -> str:
        """What tells this run from the others of one call, within one version of jaxlr."""
        x, arguments = self.experiment, self.arguments
        return fingerprint(x.assignment, x.active, x.order, x.program.length, arguments.settings, arguments.window)

    def jobs(self, first: int, count: int, arguments: Arguments | None = None) -> Iterator[Job]:
        return self.experiment.scheme.jobs(arguments or self.arguments, first, count, self.experiment.kernel)

    def pilot_size(self, paths: int) -> int:
        experiment, layout = self.experiment, self.layout
        affordable = _MOST_PILOT_NUMBERS // (layout.measures * max(1, layout.copies * len(layout.terms)))
        return experiment.scheme.pilot_size(paths, experiment.kernel.lanes, affordable)

    def pilot(self, size: int) -> "Run":
        pilot = Run(self.experiment, self.arguments._replace(origin=pilot_seed(self.arguments.origin)), self._workers)
        pilot.extend(size)
        return pilot

    def fresh(self, least: int) -> list[Reading]:
        """The readings of a pilot of at least this many paths. Observed paths have no others."""
        if isinstance(self.arguments.origin, Recorded):
            again = Run(self.experiment, self.arguments, self._workers)
            again.extend(jax.tree.leaves(self.arguments.origin)[0].shape[-1])
            return again.readings
        return self.pilot(max(least, self.pilot_size(least))).readings

    def tune(self, paths: int) -> None:
        """Fit the baseline, or find the means to centre on, for a run of this many paths."""
        experiment, size = self.experiment, self.pilot_size(paths)
        estimator, scheme = cast(LikelihoodRatio, experiment.estimator), experiment.scheme
        if experiment.fits_baseline and estimator.causal and not scheme.shape:
            # These paths are run once for each term, and a fit needs fewer than a choice of methods does.
            self._fit_baseline(max(size // 2, experiment.kernel.lanes) if isinstance(scheme, Terminating) else size)
        elif experiment.fits_baseline or scheme.shape:
            means = [x.per_path(x.mean.values) for x in self.pilot(size).readings]
            means = np.nan_to_num(means, posinf=0, neginf=0).reshape(self.arguments.means.shape)
            self.arguments = self.arguments._replace(means=means)

    def _fit_baseline(self, size: int) -> None:
        layout, pilot = self.layout, self.arguments._replace(origin=pilot_seed(self.arguments.origin))

        def rows(trials: list[Baseline]) -> tuple[np.ndarray, np.ndarray]:
            jobs = (job for trial in trials for job in self.jobs(0, size, pilot._replace(baseline=trial)))
            samples = np.concatenate([x for *_, x in self.chunks(jobs, np.copy)], axis=1)
            found = layout.rows(samples.reshape(len(samples), len(trials), -1))
            return np.moveaxis(found.derivatives[:, 0, : len(layout.entries)], 2, 0), found.values[:, 0]

        trials, values = rows(trial_baselines(layout.measures))
        baseline = checked_baseline(lambda x: rows([x])[0][0], trials, values, layout.delta.used)
        self.arguments = self.arguments._replace(baseline=baseline)

    def extend(self, goal: int, progress: Progress | None = None, store: RunStore | None = None) -> None:
        """Run on until there are `goal` paths in all. What the `store` holds of them is not run again."""
        first, layout = self.paths, self.layout
        if store and (stored := store.latest(self.key, goal)):
            self.state, first = stored.state, stored.first if stored.goal == goal else stored.state.paths
            self._stop_watching(self.state.singularities)
        done = self.paths
        jobs = (job for job in self.jobs(first, goal - first) if job.first >= done) if done < goal else ()
        for job, chunk, moments in self.chunks(jobs, functools.partial(Moments.of, groups=layout.groups)):
            state = self.state or RunState(0, 0, moments)
            moments = state.moments.merge(moments) if self.state else moments
            self.state = state._replace(paths=state.paths + job.paths, steps=state.steps + chunk.steps, moments=moments)
            if chunk.singularity and self.arguments.probe.any():
                self._locate(job, np.flatnonzero(self.arguments.probe), chunk.singularity)
            if store:
                store.note(self.key, layout.names, Stretch(first, goal, self.state))
            if progress:
                progress(self.paths, goal)

    def chunks(self, jobs: Iterable[Job], digest: Callable[[np.ndarray], Any]) -> Iterator[tuple[Job, Chunk, Any]]:
        """Run chunks in order, each with the `digest` of its samples. A fault on any path is raised."""
        (local, threads, remote), program = self._workers, self.experiment.program
        experiment = self.experiment if remote is None else packed(self.experiment)
        calls = ((experiment, digest, job) for job in jobs)
        for job, chunk, digested in in_order(remote or local, run_job, calls, 2 * threads):
            inputs, origin = job.arguments.inputs, job.arguments.origin
            if chunk.failed_path >= 0:
                raise diagnose(program, inputs, origin, chunk.failed_path)
            if chunk.unfinished_path >= 0:
                # One path alone reaches max_steps far sooner than a whole tile would.
                fault = None if program.length else fault_of(program, inputs, origin, chunk.unfinished_path)
                raise fault or PathsTooLongError
            if (count := chunk.samples.shape[1]) != job.lanes:
                raise SimulationError(
                    f"A worker ran {count:,} paths of a chunk of {job.lanes:,}. Install the same jaxlr on every worker."
                )
            yield job, chunk, digested

    def _locate(self, job: Job, entries: np.ndarray, code: int | None = None) -> None:
        """Find by bisection which of these entries of θ moved a singularity in a chunk."""
        experiment, state = self.experiment, cast(RunState, self.state)
        if code is None or experiment.derivatives.singularity(code).kind is not SingularityKind.SUM:
            probe = np.where(np.isin(np.arange(len(self.arguments.probe)), entries), self.arguments.probe, 0)
            code = experiment.kernel.run(job.arguments._replace(probe=probe), job.first, job.lanes).singularity
        if not code:
            return
        singularity = experiment.derivatives.singularity(code)
        if singularity.kind is SingularityKind.SUM:
            self.state = state._replace(rescaled=state.rescaled | {singularity.label})
        elif len(entries) == 1:
            self.state = state._replace(singularities={**state.singularities, int(entries[0]): singularity})
            self._stop_watching(entries)
        else:
            for half in np.array_split(entries, 2):
                self._locate(job, half)

    def _stop_watching(self, entries: Iterable[int]) -> None:
        probe = np.array(self.arguments.probe)
        probe[list(entries)] = 0
        self.arguments = self.arguments._replace(probe=probe)
