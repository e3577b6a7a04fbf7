"""One run in progress: its pilot, its chunks, their merged moments, and what they reveal."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxlr.engine.chunks import Chunk, in_order
from jaxlr.engine.faults import diagnose, fault_of
from jaxlr.engine.guards import Edge, EdgeKind
from jaxlr.engine.moments import Moments
from jaxlr.estimators.likelihood_ratio import fit_baseline, trial_baselines
from jaxlr.estimators.sampler import Arguments, Sampler

_PILOT_SEED_FLIP = np.array([0x5EED5EED, 0x0B5E55ED], np.uint32)
_MOST_PILOT_NUMBERS = 1 << 22


class PathsTooLongError(Exception):
    """A sound path outran the patience, or the length that was compiled for recording it."""


class Run:
    def __init__(self, sampler: Sampler, arguments: Arguments, executor: Executor, workers: int) -> None:
        self.sampler, self._arguments, self._executor, self._workers = sampler, arguments, executor, workers
        self.theta = arguments.theta
        self._moments: Moments | None = None
        self.steps = 0
        self.edges: dict[int, Edge] = {}
        """The entries of θ that were seen to move a boundary or to sit on a kink."""
        self.rescaled: set[str] = set()
        """The draws whose probabilities were seen not to keep their sum."""

    @property
    def moments(self) -> Moments:
        assert self._moments is not None
        return self._moments

    def fit_baseline(self, paths: int) -> None:
        """Fit the baseline on paths of its own, as it must not depend on those that it is used on."""
        sampler, lanes = self.sampler, self.sampler.runner.lanes
        affordable = _MOST_PILOT_NUMBERS // (sampler.measures * len(sampler.entries))
        count = lanes * max(1, min(paths // 64, 4096, affordable) // lanes)
        pilot = self._arguments._replace(origin=self._arguments.origin ^ _PILOT_SEED_FLIP)
        trials = [pilot._replace(baseline=baseline) for baseline in trial_baselines(sampler.measures)]
        jobs = ((trial, *span) for trial in trials for span in sampler.runner.spans(0, count))
        chunks = self._checked(jobs, lambda chunk: chunk.samples.copy())
        samples = np.concatenate([samples for _, samples in chunks], axis=1)
        gradients = sampler.rows(samples).gradients.reshape(sampler.measures, -1, len(trials), count)
        self._arguments = self._arguments._replace(baseline=fit_baseline(np.moveaxis(gradients, 2, 0)))

    def extend(self, paths: int, progress: Callable[[int, int], None] | None) -> None:
        """Run on until there are `paths` in all."""
        done = 0 if self._moments is None else self._moments.paths
        jobs = ((self._arguments, *span) for span in self.sampler.runner.spans(done, paths - done))
        groups = self.sampler.delta.groups(len(self.sampler.entries))
        for chunk, moments in self._checked(jobs, lambda chunk: Moments.of(chunk.samples, groups)):
            self._moments = moments if self._moments is None else self._moments.merge(moments)
            self.steps += chunk.steps
            if chunk.edge:
                self._trace_edges(chunk)
            if progress:
                progress(self.moments.paths, paths)

    def _checked(
        self, jobs: Iterator[tuple[Arguments, int, int]], digest: Callable[[Chunk], Any]
    ) -> Iterator[tuple[Chunk, Any]]:
        def work(arguments: Arguments, first: int, count: int) -> tuple[Arguments, Chunk, Any]:
            chunk = self.sampler.runner.run(arguments, first, count)
            return arguments, chunk, digest(chunk)

        for arguments, chunk, digested in in_order(self._executor, work, jobs, 2 * self._workers):
            program = self.sampler.program
            if chunk.failed_path is not None:
                raise diagnose(program, arguments.theta, arguments.origin, chunk.failed_path)
            if chunk.unfinished_path is not None and program.length is None:
                # One path alone reaches max_steps far sooner than a whole tile would.
                raise fault_of(program, arguments.theta, arguments.origin, chunk.unfinished_path) or PathsTooLongError
            if chunk.unfinished_path is not None:
                raise PathsTooLongError
            yield chunk, digested

    def _trace_edges(self, chunk: Chunk) -> None:
        """Find by bisection the entries of θ that moved an edge in this chunk, and stop watching them."""
        probe = self._arguments.probe.copy()

        def search(entries: np.ndarray, code: int | None = None) -> None:
            if code is None:
                direction = np.zeros_like(probe)
                direction[entries] = probe[entries]
                arguments = self._arguments._replace(probe=direction)
                code = self.sampler.runner.run(arguments, chunk.first, chunk.samples.shape[1]).edge
            if not code:
                return
            edge = self.sampler.derivatives.edge(code)
            if edge.kind is EdgeKind.SUM:
                self.rescaled.add(edge.label)
            elif len(entries) == 1:
                self.edges[int(entries[0])] = edge
                probe[entries] = 0
            else:
                for half in np.array_split(entries, 2):
                    search(half)

        if probe.any():
            only_a_sum = self.sampler.derivatives.edge(chunk.edge).kind is EdgeKind.SUM
            search(np.flatnonzero(probe), chunk.edge if only_a_sum else None)
        self._arguments = self._arguments._replace(probe=probe)
