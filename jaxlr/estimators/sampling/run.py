"""One sampler's run in progress: its chunks, their merged moments, and what they reveal."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxlr.checkpoints.fingerprints import fingerprint
from jaxlr.engine.faults import diagnose, fault_of
from jaxlr.engine.kernel import Chunk, in_order
from jaxlr.errors import SimulationError
from jaxlr.estimators.sampling.baseline import checked_baseline, trial_baselines
from jaxlr.estimators.sampling.progress import Progress, Reached
from jaxlr.estimators.sampling.sampler import Arguments, Job, Sampler
from jaxlr.estimators.sampling.workers import Workers, packed, run_job
from jaxlr.results.moments import Moments
from jaxlr.tracing.guards import Singularity, SingularityKind

_PILOT_SEED_FLIP = np.array([0x5EED5EED, 0x0B5E55ED], np.uint32)
_MOST_PILOT_NUMBERS = 1 << 22
_PILOT_CYCLES_PER_LANE = 32


class PathsTooLongError(Exception):
    """A sound path outran the patience, or the length that was compiled for recording it."""


def pilot_seed(seed: Any) -> Any:
    """A pilot has paths of its own, as what it decides must not depend on those that it is used on."""
    return seed ^ _PILOT_SEED_FLIP


class Run:
    def __init__(self, sampler: Sampler, arguments: Arguments, workers: Workers) -> None:
        self.sampler, self.arguments, self._workers = sampler, arguments, workers
        self._moments: Moments | None = None
        self.paths = self.steps = 0
        self.singularities: dict[int, Singularity] = {}
        """The entries of θ that were seen to move a boundary or to sit on a kink."""
        self.rescaled: set[str] = set()
        """The draws whose probabilities were seen not to keep their sum."""

    @property
    def moments(self) -> Moments:
        assert self._moments is not None
        return self._moments

    def pilot_size(self, paths: int) -> int:
        columns, lanes = self.sampler.columns, self.sampler.runner.lanes
        if self.sampler.in_cycles:
            return max(lanes * _PILOT_CYCLES_PER_LANE, paths // 64)
        affordable = _MOST_PILOT_NUMBERS // (columns.measures * max(1, columns.width))
        least = 256 if self.sampler.in_long_runs else 1024
        return lanes * max(1, min(least * max(1, paths // 64 // least), 4096, affordable) // lanes)

    def pilot(self, paths: int) -> "Run":
        """A short run like this one, for a run of this many paths."""
        pilot = Run(self.sampler, self.arguments._replace(origin=pilot_seed(self.arguments.origin)), self._workers)
        pilot.extend(self.pilot_size(paths))
        return pilot

    def fit_baseline(self, paths: int) -> None:
        columns, count = self.sampler.columns, self.pilot_size(paths)
        if not (self.sampler.in_cycles or self.sampler.in_long_runs):
            # These paths are run once for each term, and a fit needs fewer than a choice of plans does.
            count = max(count // 2, self.sampler.runner.lanes)
        pilot = self.arguments._replace(origin=pilot_seed(self.arguments.origin))

        def rows(trials: list[Arguments]) -> tuple[np.ndarray, np.ndarray]:
            jobs = (job for trial in trials for job in self.sampler.jobs(trial, 0, count))
            samples = np.concatenate([x for *_, x in self._checked(jobs, np.copy)], axis=1)
            found = columns.rows(samples.reshape(len(samples), len(trials), -1))
            return np.moveaxis(found.derivatives[:, : len(columns.entries)], 2, 0), found.values[:, 0]

        baseline, reach = checked_baseline(
            lambda baseline, reach: rows([pilot._replace(baseline=baseline, reach=reach)])[0][0],
            *rows([pilot._replace(baseline=baseline) for baseline in trial_baselines(columns.measures)]),
            columns.delta.used,
        )
        self.arguments = self.arguments._replace(baseline=baseline, reach=reach)

    def extend(
        self, paths: int, progress: Callable[[int, int], None] | None = None, kept: Progress | None = None
    ) -> None:
        """Run on until there are `paths` in all. What is `kept` of this stretch is not run again."""
        jobs, first = self.sampler.jobs(self.arguments, self.paths, paths - self.paths), self.paths
        if kept is not None and (reached := kept.reached(self.key, paths)):
            self.paths, self.steps, self._moments, probe, singularities, rescaled = reached
            self.singularities, self.rescaled, self.arguments = (
                dict(singularities),
                set(rescaled),
                self.arguments._replace(probe=probe),
            )
            jobs = itertools.chain.from_iterable(self._rest_of(job, reached.paths) for job in jobs)
        for job, chunk, moments in self.afresh(jobs):
            self._moments = moments if self._moments is None else self._moments.merge(moments)
            self.paths, self.steps = self.paths + job.paths, self.steps + chunk.steps
            if chunk.singularity:
                self._trace_edges(job, chunk)
            if kept is not None:
                seen = self.arguments.probe, dict(self.singularities), set(self.rescaled)
                kept.note(self.key, first, Reached(self.paths, self.steps, self.moments, *seen))
            if progress:
                progress(self.paths, paths)

    @functools.cached_property
    def key(self) -> str:
        """What tells it from the other runs of one call, within one build."""
        _, settings, *_, patience, window = self.arguments
        return fingerprint(self.sampler.recipe[2:], self.sampler.program.length, settings, patience, window)

    def _rest_of(self, job: Job, done: int) -> Iterable[Job]:
        """Another build may have stopped in the middle of what is now one chunk."""
        if job.first >= done:
            return [job]
        return self.sampler.jobs(job.arguments, done, left) if (left := job.first + job.paths - done) > 0 else []

    def afresh(self, jobs: Iterable[Job]) -> Iterator[tuple[Job, Chunk, Moments]]:
        """Run chunks without merging them."""
        return self._checked(iter(jobs), functools.partial(Moments.of, groups=self.sampler.columns.groups))

    def _checked(self, jobs: Iterator[Job], digest: Callable[[np.ndarray], Any]) -> Iterator[tuple[Job, Chunk, Any]]:
        local, threads, remote = self._workers
        sampler = self.sampler if remote is None else packed(self.sampler)
        for job, chunk, digested in in_order(
            remote or local, run_job, ((sampler, digest, job) for job in jobs), 2 * threads
        ):
            program, inputs, origin = self.sampler.program, job.arguments.inputs, job.arguments.origin
            if chunk.failed_path is not None:
                raise diagnose(program, inputs, origin, chunk.failed_path)
            if chunk.unfinished_path is not None and program.length is None:
                # One path alone reaches max_steps far sooner than a whole tile would.
                raise fault_of(program, inputs, origin, chunk.unfinished_path) or PathsTooLongError
            if chunk.unfinished_path is not None:
                raise PathsTooLongError
            if (count := chunk.samples.shape[1]) != job.lanes:
                raise SimulationError(
                    f"A worker ran {count:,} paths of a chunk of {job.lanes:,}. Install the same jaxlr on every worker."
                )
            yield job, chunk, digested

    def _trace_edges(self, job: Job, chunk: Chunk) -> None:
        """Find by bisection the entries of θ that moved a singularity in this chunk, and stop watching them."""
        probe = self.arguments.probe.copy()

        def search(entries: np.ndarray, code: int | None = None) -> None:
            if code is None:
                direction = np.zeros_like(probe)
                direction[entries] = probe[entries]
                code = self.sampler.run(job._replace(arguments=job.arguments._replace(probe=direction))).singularity
            if not code:
                return
            singularity = self.sampler.derivatives.singularity(code)
            if singularity.kind is SingularityKind.SUM:
                self.rescaled.add(singularity.label)
            elif len(entries) == 1:
                self.singularities[int(entries[0])] = singularity
                probe[entries] = 0
            else:
                for half in np.array_split(entries, 2):
                    search(half)

        if probe.any():
            only_a_sum = self.sampler.derivatives.singularity(chunk.singularity).kind is SingularityKind.SUM
            search(np.flatnonzero(probe), chunk.singularity if only_a_sum else None)
        self.arguments = self.arguments._replace(probe=probe)
