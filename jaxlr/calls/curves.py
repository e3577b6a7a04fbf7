"""Means, standard deviations and derivatives as curves in time."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlr.calls.gradient import output_for
from jaxlr.core.horizon import Horizon
from jaxlr.core.parameters import by_name
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, RefusedError, warn_of
from jaxlr.estimators.base import Estimator
from jaxlr.results.curve_result import Curve, Curves
from jaxlr.results.estimates import Estimate, refusals
from jaxlr.results.report import Report
from jaxlr.runner.options import Estimand, Options, check_finite_horizon
from jaxlr.runner.resources import Stopwatch, resources_for
from jaxlr.typing import Theta

MOST_TIMES = 10_000


def curves(
    problem: Problem,
    theta: Theta,
    times: ArrayLike | Sequence[float],
    *,
    paths: int | None = None,
    seed: int = 0,
    method: str | Estimator = "auto",
    draws: Mapping[str, str] | None = None,
    plain: bool = False,
    order: int = 1,
    wrt: str | Iterable[str] | None = None,
    fd_step: float = 0.02,
    importance: Any = None,
    level: Callable[..., Any] | None = None,
    workers: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Curves:
    """Each measure's mean, standard deviation and derivatives at each of some times, from one run.

    The result at a time is that of the problem whose horizon has this time. The options are those of `gradient`,
    with an `order` of 0 or 1.

    Args:
        times: rising times, from 0 or more. In discrete time they count steps.

    Returns:
        `Curves`, whose `mean`, `sd` and `gradient` hold an array over the times. The exact method gives no `sd`.

    Raises:
        RefusedError: if some derivative has no valid estimate. Its `result` holds the others.

    Example:
        jaxlr.curves(problem, theta, [1, 2, 5, 10]).gradient["queue"]["service"].value
    """
    given = Options(**{name: x for name, x in locals().items() if name not in ("problem", "theta", "times")})
    check_finite_horizon(problem, "curves")
    if problem.needs_paths:
        raise InputError("A PathFunction has no curve, as it needs the whole path. Leave it out.")
    for label in problem.last_times:
        raise InputError(f"{label} has times of its own, so it has no curve. Leave out its time.")
    if order not in (0, 1):
        raise InputError(f"The order of curves must be 0 or 1, not {order!r}.")
    grid, stopwatch = _checked_times(times, problem), Stopwatch()
    problem = _up_to(problem, float(grid[-1]))
    estimand = Estimand.of(problem, theta, options := given.checked(problem), grid)
    with resources_for(estimand, options) as resources:
        reports, _, warnings, count, events = output_for(estimand, options, resources, stopwatch)
    found = [curve for name in estimand.problem.reported for curve in _curves_of(name, reports)]
    named = by_name(estimand.layout, estimand.leaves)
    named = {x.parameter: float(named[x.parameter]) for x in found if x.parameter}
    warnings, methods = warnings + given.unused(), _methods(found, reports[-1])
    result = Curves(grid, named, count, events, options.seed, stopwatch.seconds, warnings, found, methods)
    warn_of(result.warnings)
    if reasons := refusals(found):
        raise RefusedError("\n".join(reasons), result)
    return result


def _checked_times(times: object, problem: Problem) -> np.ndarray:
    try:
        grid = np.array(times, float)
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or not 0 < len(grid) <= MOST_TIMES:
        raise InputError(f"times must be a list of 1 to {MOST_TIMES:,} numbers.")
    if not (grid[0] >= 0 and 0 < grid[-1] < math.inf and (np.diff(grid) > 0).all()):
        raise InputError("times must be finite and rise, from 0 or more to a positive time.")
    if not problem.model.continuous and (odd := grid[grid != np.floor(grid)]).size:
        raise InputError(f"times count steps in a discrete-time model, so {odd[0]:g} must be whole.")
    return grid


@functools.lru_cache(maxsize=32)
def _up_to(problem: Problem, time: float) -> Problem:
    old = problem.horizon
    horizon = Horizon(time=time, steps=old.steps if problem.model.continuous else None, max_steps=old.max_steps)
    horizon.until = old.until
    return dataclasses.replace(problem, horizon=horizon)


def _curves_of(measure: str, reports: list[Report]) -> Iterator[Curve]:
    yield _curve("mean", [report.values[measure] for report in reports])
    layout = reports[0].reading.layout
    if "squared deviation" in layout.extras and measure not in layout.program.problem.derived:
        yield _curve("sd", [report.reading.standard_deviation(measure) for report in reports])
    for key in (key for key in reports[0].derivatives if key[0] == measure):
        yield _curve("gradient", [report.derivatives[key] for report in reports])


def _curve(kind: str, points: list[Estimate]) -> Curve:
    refused = next(filter(None, (x.refused for x in points)), None)
    numbers = np.transpose([(x.value, x.stderr, x.low, x.high) for x in points])
    value, stderr, low, high = np.where(np.isfinite(numbers).all(axis=0) & (not refused), numbers, np.nan)
    return Curve(points[0].measure, kind, points[0].parameter, value, stderr, low, high, refused)


def _methods(found: list[Curve], last: Report) -> dict[str, dict[str, str]]:
    """A derivative has one method at all times. The exact method may refuse it at only some."""
    refused = {(x.measure, x.parameter) for x in found if x.refused}
    methods: dict[str, dict[str, str]] = {name: {} for name in last.values}
    for e in last.derivatives.values():
        if e.parameter and e.method and (e.measure, e.parameter) not in refused:
            methods[e.measure][e.parameter] = e.method
    return methods
