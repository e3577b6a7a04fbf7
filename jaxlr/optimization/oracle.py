"""The estimator as tuned for one θ: its plans, baselines, warm-up and window, and gradients near there."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlr.calls.driver import Driver
from jaxlr.core.parameters import Entry
from jaxlr.engine.faults import diagnose
from jaxlr.engine.kernel import in_order
from jaxlr.engine.loop import BLOCK
from jaxlr.errors import RefusedError, SimulationError
from jaxlr.estimators.planning.planner import Cell
from jaxlr.estimators.sampling.estimation import Focus, Key
from jaxlr.estimators.sampling.run import Run
from jaxlr.optimization.feasible_set import Region, along_simplices, by_entry
from jaxlr.optimization.search import Search
from jaxlr.optimization.slopes import Slopes

GROUPS = 32
PATH_TOO_LONG = "A path outgrew the room for recording it. Give the horizon a number of steps."
_REMEDIES = {
    "--method fd gives a biased estimate. ": "",
    "leave it out with wrt": "leave it out of over",
}


class _WithinRegion(Focus):
    """It refuses before anything is compiled, and watches for singularities only within the region."""

    def __init__(self, region: Region, extra: tuple[Entry, ...], hasty: bool) -> None:
        self._region, self._watched, self._hasty = region, region.entries + extra, hasty
        self.simplices = by_entry(region.entries, region.simplices)

    def cells(self, cells: dict[Key, Cell]) -> dict[Key, Cell]:
        names = dict(zip(self._region.entries, self._region.names, strict=True))
        if refused := {entry: cell for (_, (entry,)), cell in cells.items() if entry in names and not cell.options}:
            raise _refusal([f"{names[entry]!r} {cell.why} {cell.remedy}" for entry, cell in refused.items()])
        return {key: _by_ipa_if_valid(cell) for key, cell in cells.items()} if self._hasty else cells

    def probe(self, run: Run) -> np.ndarray:
        columns = run.sampler.columns.entries
        probe = np.where([entry in self._watched for entry in columns], run.arguments.probe, 0)
        return np.array(along_simplices(probe, columns, run.arguments.theta, self.simplices))


def _by_ipa_if_valid(cell: Cell) -> Cell:
    by_ipa = tuple(x for x in cell.options if x.label == "ipa" and not x.plan.timing)
    return cell._replace(options=by_ipa or cell.options)


def _refusal(reasons: list[str]) -> RefusedError:
    text = "\n".join(reason.strip() for reason in reasons)
    return RefusedError(functools.reduce(lambda text, pair: text.replace(*pair), _REMEDIES.items(), text))


class Local:
    """Making one runs `paths` paths at x, with every check of `gradient`. `extra` entries are differentiated too.

    A `hasty` one takes IPA where that is valid. Far from the optimum a pilot ranks plans poorly, and each new
    winner must be compiled.
    """

    def __init__(
        self,
        search: Search,
        x: np.ndarray,
        paths: int,
        seed: np.ndarray,
        extra: tuple[Entry, ...] = (),
        hasty: bool = False,
    ) -> None:
        self._search, region = search, search.region
        self.leaves, self._seed = region.placed(search.leaves, x), seed
        options = dataclasses.replace(search.options, paths=paths, seed=int(seed[0]) << 32 | int(seed[1]))
        driver = Driver(
            search.problem, self.leaves, search.layout, options, search.workers, search.stopwatch, search.earlier_pilots
        )
        keys = [(search.objective, (entry,)) for entry in region.entries + extra]
        self.report = report = driver.report(keys, None, _WithinRegion(region, extra, hasty))
        self.warnings, keys = driver.warnings + report.warnings, keys[: len(x)]
        if reasons := [reason for key in keys if (reason := report.derivatives[key].refused)]:
            raise _refusal(reasons)

        serving = [run for key in keys if (run := report.outcomes[key].run)]
        runs = list(dict.fromkeys(serving))
        samplers, owners = tuple(run.sampler for run in runs), tuple(map(runs.index, serving))
        self.slopes = Slopes(samplers, owners, region.entries, search.objective, search.sign)
        self.arguments = [run.arguments._replace(patience=np.float64(np.inf)) for run in runs]
        self.methods = [report.outcomes[key].label for key in keys]
        # Cycles share blocks of steps, but any other path takes at least one.
        blocks = max(report.run.steps / report.run.paths, 1 if report.run.sampler.in_cycles else BLOCK) / BLOCK
        self.operations = blocks * sum(sampler.runner.operations for sampler in samplers)
        """What a path costs. Unlike a time, that is the same on any machine."""

    def gradients(self, x: np.ndarray, paths: int, leaves: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The gradient at x from each of `GROUPS` groups of paths, and the moments of all.

        Every call uses the same random numbers. `leaves` replaces the rest of θ.
        """
        theta = self._search.region.placed(leaves or self.leaves, x)
        sums = [self._grouped(k, theta, paths) * GROUPS / paths for k in range(len(self.arguments))]
        gradients, moments = map(np.asarray, _by_group(self.slopes, theta, x, sums))
        if not np.isfinite(gradients).all():
            raise SimulationError("The objective or its gradient is not finite. Narrow the bounds to where it is.")
        return gradients[:, 1:], moments

    def _grouped(self, k: int, theta: list[np.ndarray], paths: int) -> np.ndarray:
        sampler, (executor, threads, _) = self.slopes.samplers[k], self._search.workers
        arguments = self.arguments[k]._replace(theta=theta, origin=~self._seed)
        jobs, sums = list(sampler.jobs(arguments, 0, paths)), np.zeros(1)
        for job, chunk in zip(jobs, in_order(executor, sampler.run, zip(jobs), 2 * threads), strict=True):
            if chunk.failed_path is not None:
                raise diagnose(sampler.program, job.arguments.inputs, arguments.origin, chunk.failed_path)
            if chunk.unfinished_path is not None:
                raise SimulationError(PATH_TOO_LONG)
            parts = [chunk.samples[:, (group - job.first) % GROUPS :: GROUPS] for group in range(GROUPS)]
            sums = sums + np.array([part.sum(axis=1) for part in parts])
        return sums


@functools.partial(jax.jit, static_argnums=0)
def _by_group(slopes: Slopes, theta: list[Array], x: Array, means: list[Array]) -> tuple[Array, Array]:
    moments = jax.vmap(lambda own: jnp.stack([slopes.moments(k, rows) for k, rows in enumerate(own)]))(means)
    pooled = moments.mean(axis=0)
    return jax.vmap(lambda batch: slopes.linearised(theta, x, pooled, batch))(moments), pooled
