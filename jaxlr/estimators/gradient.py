"""The main driver: values and derivatives, with intervals."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxlr.core.observed import Observed
from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.chunks import available_cores
from jaxlr.errors import AccuracyWarning, InputError, RefusedError, whole_number
from jaxlr.estimators.observed import as_rows, as_source, retraced
from jaxlr.estimators.options import check_method, check_problem
from jaxlr.estimators.paths import room_for_paths
from jaxlr.estimators.report import Report
from jaxlr.estimators.result import Result
from jaxlr.estimators.run import PathsTooLongError, Run
from jaxlr.estimators.sampler import compiled_sampler

DEFAULT_PATHS = 100_000
_FIRST_ROUND = 4096
_PATIENCE = 30_000


def gradient(
    problem: Problem,
    theta: Any,
    *,
    paths: int | None = None,
    precision: float | None = None,
    max_paths: int = 10_000_000,
    observed: Observed | None = None,
    seed: int = 0,
    method: str = "auto",
    plain: bool = False,
    order: int = 1,
    wrt: str | Iterable[str] | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Estimate the problem's measures and their derivatives in θ, in float64, on all cores.

    Args:
        theta: any pytree; all of its numbers are differentiated, or those that `wrt` names.
        paths: how many paths to run; 100,000 unless `precision` is given.
        precision: run until every 95% half-width is within this share of its value, or for a derivative,
            until that of θ × derivative is within this share of the measure's largest such product.
        max_paths: where a run to a precision stops, with a warning.
        observed: paths of a real system at θ, to use instead of simulating.
        plain: use the textbook estimator, with no variance reduction.
        order: 0 for values alone.
        workers: threads to use. The digits do not depend on it.
        progress: called with the paths done and the paths planned.

    Raises:
        RefusedError: if some derivative has no valid estimate. Its `result` holds the others.
    """
    check_problem(problem)
    check_method(method)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    workers = available_cores() if workers is None else whole_number("workers", workers, 1, 4096)
    retracing = None if observed is None else retraced(problem, observed)
    if observed is not None:
        if paths is not None or precision is not None or len(observed) < 2:
            raise InputError("With observed, give two or more paths, and neither paths nor precision.")
        paths = len(observed)
    goal = _Goal.of(paths, precision, max_paths)
    if order not in (0, 1):
        raise InputError(f"order must be 0 or 1, not {order!r}. For second derivatives use jaxlr.expectation.")

    with jax.enable_x64(True), ThreadPoolExecutor(workers) as executor:
        leaves, layout = split(theta)
        _check_theta(leaves, layout)
        wanted = _in_users_order(layout.select(wrt), theta, layout) if order else []
        wanted_leaves = tuple(sorted({leaf for leaf, _ in wanted}))
        seconds = {"compile": 0.0, "run": 0.0}
        started = time.perf_counter()
        rows = None if observed is None else as_rows(observed, problem.model.event_names)
        length, patience = None, math.inf if problem.step_limit or rows else _PATIENCE
        if problem.needs_paths:
            length = room_for_paths(problem, leaves, layout, seed) if rows is None else len(rows.exists) - 1
        while True:
            sampler = compiled_sampler(problem, layout, wanted_leaves, plain, length, retracing)
            origin = seed_words(seed) if rows is None else as_source(sampler.program, rows)
            run = Run(sampler, sampler.arguments(leaves, origin, patience), executor, workers)
            seconds["compile"] += (compiled := time.perf_counter()) - started
            try:
                report = goal.reach(run, wanted, progress)
                break
            except PathsTooLongError:
                length, patience = length and 2 * length, math.inf
            finally:
                seconds["run"] += (started := time.perf_counter()) - compiled

    keyed = isinstance(problem.measure, Mapping)
    result = Result(run.moments.paths, run.steps, seed, seconds, report.warnings, report.estimates, layout, keyed)
    for warning in result.warnings:
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    if reasons := dict.fromkeys(estimate.refused for estimate in report.estimates if estimate.refused):
        raise RefusedError("\n".join(reasons), result)
    return result


@dataclasses.dataclass(frozen=True)
class _Goal:
    """When to stop: at `paths`, or sooner at `precision`."""

    paths: int
    precision: float | None

    @classmethod
    def of(cls, paths: int | None, precision: float | None, max_paths: int) -> "_Goal":
        if precision is None:
            return cls(whole_number("paths", DEFAULT_PATHS if paths is None else paths, 2), None)
        if paths is not None:
            raise InputError("Give paths or precision, not both. max_paths limits a run to a precision.")
        if not (isinstance(precision, int | float) and 0 < precision < 1):
            raise InputError(f"precision must lie between 0 and 1, such as 0.01 for 1%, not {precision!r}.")
        return cls(whole_number("max_paths", max_paths, 2), precision)

    def reach(self, run: Run, wanted: list[tuple[int, int]], progress: Callable[[int, int], None] | None) -> Report:
        if run.sampler.centred and not run.sampler.observed:
            run.fit_baseline(self.paths if self.precision is None else min(self.paths, DEFAULT_PATHS))
        target = self.paths if self.precision is None else min(self.paths, _FIRST_ROUND)
        while True:
            run.extend(target, progress)
            report = Report(run, wanted)
            if self.precision is None or (shortfall := report.shortfall(self.precision)) <= 1:
                return report
            if target == self.paths:
                report.warnings.append(self._missed(shortfall))
                return report
            # Aim a little past the goal, but do not trust a small run's variance too far.
            target = min(self.paths, math.ceil(target * min(8, 1.1 * shortfall**2)))

    def _missed(self, shortfall: float) -> str:
        start = f"The precision {self.precision:g} was not reached in max_paths = {self.paths:,}"
        if shortfall == math.inf:
            return f"{start}, as an estimate is exactly 0."
        return f"{start}. It would take about {self.paths * shortfall**2:.1e} paths, unless the true value is 0."


def _check_theta(leaves: list[Any], layout: Layout) -> None:
    for name, leaf in zip(layout.names, leaves, strict=True):
        if isinstance(leaf, Tracer):
            raise InputError("jaxlr.gradient cannot run under jit, grad or vmap. Use jaxlr.expectation there.")
        if not np.isfinite(leaf).all():
            raise InputError(f"The parameter {name!r} is not finite. Give it a finite value.")


def _in_users_order(entries: list[tuple[int, int]], theta: Any, layout: Layout) -> list[tuple[int, int]]:
    """JAX sorts a dict's keys; a table should not."""
    if not isinstance(theta, dict):
        return entries
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(layout.join(layout.names, keep_others=False))]
    rank = {key: position for position, key in enumerate(theta)}
    return sorted(entries, key=lambda entry: rank[owners[entry[0]]])
