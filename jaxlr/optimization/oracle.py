"""The gradient oracle: noisy estimates of the objective and its gradient.

The rest of the folder uses `Search`, `GradientOracle` and its `BatchGradient`. It treats their `arguments`,
moments and faults as opaque arrays.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlr.core.parameters import Entry, Layout
from jaxlr.core.problem import Problem
from jaxlr.engine.faults import diagnose
from jaxlr.engine.loop import BLOCK
from jaxlr.engine.program import Program
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.choice import Choice
from jaxlr.estimators.kiefer_wolfowitz import KieferWolfowitz
from jaxlr.estimators.objections import Objection
from jaxlr.estimators.rows import Rows
from jaxlr.optimization.batch_gradient import BatchGradient, Iteration, along_simplices, moved
from jaxlr.optimization.feasible_set import FeasibleSet
from jaxlr.results.report import Key
from jaxlr.runner.options import Estimand, Options
from jaxlr.runner.resources import Resources, Stopwatch
from jaxlr.runner.run import PathsTooLongError, Run
from jaxlr.runner.runner import Output, Runner
from jaxlr.runner.selection import Focus, Selection
from jaxlr.schemes.base import Arguments
from jaxlr.schemes.simulation import Simulation
from jaxlr.typing import PyTree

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
    differences: KieferWolfowitz | None = None
    """If given, the gradients are these differences, and the method in `options` serves only to couple their runs."""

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
        length = self.problem.usual_length if self.problem.needs_paths else None
        return Simulation(self.problem, self.layout, length=length).analysis.program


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
        selection, output = self._pilot(x, paths, region.entries + extra, _WithinRegion(region, extra, prefer_ipa))
        [report], self.warnings = output.reports, output.warnings
        self.estimates = report.estimates
        require_derivatives(region, {key: outcome.objection for key, outcome in report.outcomes.items()})

        chosen = (selection.serving((search.objective, (entry,)))[0] for entry in region.entries)
        serving = [selection.runs[candidate.assignment] for candidate in chosen]
        self._runs = runs = list(dict.fromkeys(serving))
        experiments, owners = tuple(run.experiment for run in runs), tuple(map(runs.index, serving))
        self.batch = BatchGradient(experiments, owners, region.entries, region.simplices, search.objective, search.sign)
        self.arguments: PyTree = [run.arguments._replace(patience=np.float64(np.inf)) for run in runs]
        self.sides = 1
        """At how many values of θ an iteration runs its paths."""
        self.operations = self._operations(output)

    def _pilot(
        self,
        x: np.ndarray,
        paths: int,
        entries: tuple[Entry, ...],
        focus: Focus = Focus(),  # noqa: B008
    ) -> tuple[Selection, Output]:
        """Estimate the measures at x, and the objective's derivatives in these entries."""
        search, (high, low) = self._search, map(int, self._seed)
        options = dataclasses.replace(search.options, paths=paths, seed=high << 32 | low)
        keys = [(search.objective, (entry,)) for entry in entries]
        estimand = Estimand(search.problem, search.region.placed(search.leaves, x), search.layout, keys)
        runner = Runner(estimand, options, search.resources, search.stopwatch)
        output = runner.run(focus)
        return runner.selection, output

    def _operations(self, output: Output) -> float:
        """What a path costs. Unlike a time, that is the same on any machine."""
        # Cycles share blocks of steps, but any other path takes at least one.
        blocks = max(output.events / output.paths, 1 if self._search.problem.horizon.regeneration else BLOCK) / BLOCK
        return blocks * sum(run.experiment.kernel.operations for run in self._runs)

    def gradients(self, x: np.ndarray, leaves: list[np.ndarray] | None = None, *, paths: int) -> np.ndarray:
        """The gradient at x from each of `GROUPS` groups of paths. `leaves` replaces the rest of θ.

        All calls use common random numbers.
        """
        return self.gradients_and_moments(x, leaves, paths=paths)[0]

    def gradients_and_moments(
        self, x: np.ndarray, leaves: list[np.ndarray] | None = None, *, paths: int
    ) -> tuple[np.ndarray, np.ndarray]:
        theta = self._search.region.placed(leaves or self._search.leaves, x)
        gradients, moments = map(np.asarray, _by_group(self.batch, theta, x, self._moments(theta, x, paths)))
        if not np.isfinite(gradients).all():
            raise SimulationError("The objective or its gradient is not finite. Narrow the bounds to where it is.")
        return gradients[:, 1:], moments

    def error(self, faults: np.ndarray, at: Iteration) -> SimulationError:
        """Explain the faults that `BatchGradient.estimate` reported."""
        k = int(faults.any(axis=1).argmax())
        (failed, unfinished, code), (experiment, arguments) = faults[k], self.batch.batch(self.arguments, at, k)
        if failed:
            return diagnose(experiment.program, arguments.inputs, arguments.origin, int(failed - 1))
        if unfinished:
            return SimulationError(_PATH_TOO_LONG)
        objection = Objection.to(experiment.derivatives.singularity(int(code)))
        return SimulationError(objection.message(leave_out="of over"))

    def _moments(self, theta: list[np.ndarray], x: np.ndarray, paths: int) -> Array:
        """The moments of each group."""
        arguments = (moved(given, theta, ~self._seed, paths) for given in self.arguments)
        return _moments(self.batch, [self._grouped(*pair, paths) for pair in zip(self._runs, arguments, strict=True)])

    @staticmethod
    def _grouped(run: Run, arguments: Arguments, paths: int) -> Rows:
        """The means of a run's rows, with a last axis for the groups. The paths are dealt to the groups in turn."""
        sums, jobs = np.zeros(1), run.jobs(0, paths, arguments)
        try:
            for job, _, samples in run.chunks(jobs, np.asarray):
                sums = sums + [
                    samples[:, (group - job.first) % GROUPS :: GROUPS].sum(axis=1) for group in range(GROUPS)
                ]
        except PathsTooLongError:
            raise SimulationError(_PATH_TOO_LONG) from None
        return run.layout.rows(sums.T * GROUPS / paths)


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
        columns, region = run.layout.entries, self._region
        probe = np.where([entry in self._watched for entry in columns], run.arguments.probe, 0)
        return np.array(along_simplices(probe, columns, run.arguments.theta, region.entries, region.simplices))


@functools.partial(jax.jit, static_argnums=0)
def _by_group(batch: BatchGradient, theta: list[Array], x: Array, moments: Array) -> tuple[Array, Array]:
    pooled = moments.mean(axis=0)
    return jax.vmap(lambda own: batch.linearised(theta, x, pooled, own))(moments), pooled


@functools.partial(jax.jit, static_argnums=0)
def _moments(batch: BatchGradient, means: list[Rows]) -> Array:
    return jax.vmap(batch.moments, -1)(means)
