"""Means, standard deviations and derivatives as curves in time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxlr.calls.driver import checked_theta, in_users_order
from jaxlr.core.horizon import Horizon
from jaxlr.core.parameters import Entry
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.errors import IF_FIXED, InputError, RefusedError, shorten, warn_of
from jaxlr.estimators.planning.columns import Term
from jaxlr.estimators.planning.delta import Delta
from jaxlr.estimators.planning.options import Options, check_finite_horizon, check_problem
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.estimation import PATHS_TO_TRUST_ALARM, odd_score_reason
from jaxlr.estimators.sampling.grid import GridSampler, compiled_grid
from jaxlr.estimators.sampling.hidden_jumps import JumpSearch
from jaxlr.estimators.sampling.reading import ROUNDING, Reading
from jaxlr.estimators.sampling.report import FEW_PATHS, HELD_BY_FEW, RESCALED, TOO_FEW
from jaxlr.estimators.sampling.run import Run
from jaxlr.estimators.sampling.steady_state import Window
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers, local_threads
from jaxlr.results.confidence import half_width
from jaxlr.results.curve_result import Curve, Curves

MOST_TIMES = 10_000
_REMEDY = f"Curves use only the likelihood ratio; at one time, grad may have another method. {IF_FIXED}"


def curves(
    problem: Problem,
    theta: Any,
    times: Any,
    *,
    paths: int | None = None,
    seed: int = 0,
    order: int = 1,
    wrt: str | Iterable[str] | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Curves:
    """Each measure's mean, standard deviation and derivatives at each of the rising `times`, from one run.

    The result at a time is that of the problem whose horizon has this time. In discrete time it counts steps.
    The other arguments are as for `gradient`, with an `order` of 0 or 1. The method is the likelihood ratio.

    Raises:
        RefusedError: if some derivative has no valid estimate. Its `result` holds the others.
    """
    check_problem(problem)
    check_finite_horizon(problem, "curves")
    if problem.needs_paths:
        raise InputError("A PathFunction has no curve, as it needs the whole path. Leave it out.")
    if order not in (0, 1):
        raise InputError(f"The order of curves must be 0 or 1, not {order!r}.")
    grid, stopwatch = _checked_times(times, problem), Stopwatch()
    problem = _up_to(problem, float(grid[-1]))
    options = Options(paths=paths, seed=seed, workers=workers).check(problem)
    with jax.enable_x64(True), local_threads(options.workers) as executor:
        leaves, layout = checked_theta(theta)
        entries = in_users_order(layout.select(wrt), theta, layout) if order else []
        with stopwatch.compiling():
            task = Task(problem, layout)
            objections = _objections(task, leaves, {leaf for leaf, _ in entries}, options)
            active = tuple(sorted({leaf for (_, leaf), reason in objections.items() if not reason}))
            sampler = compiled_grid(task, active, len(grid))
            arguments = sampler.arguments(leaves, {"times": grid}, seed_words(options.seed), math.inf, Window())
            arguments = arguments._replace(baseline=np.zeros((len(grid), sampler.columns.measures)))
            sampler.runner.prepare(arguments)()
        run = Run(sampler, arguments, Workers(executor, options.workers))
        centres = [sampler.columns.rows(x.mean).values for x in sampler.by_time(run.pilot(options.paths).moments)]
        run.arguments = arguments._replace(baseline=np.nan_to_num(centres, posinf=0, neginf=0))
        run.extend(options.paths, progress)
        report = _Report(sampler, run, grid)
        found = [curve for name in problem.reported for curve in report.curves(name, entries, objections)]
    named = {layout.entries(leaf)[j]: float(leaves[leaf].flat[j]) for leaf, j in entries}
    result = Curves(grid, named, run.paths, run.steps, options.seed, stopwatch.seconds, report.warnings, found)
    warn_of(result.warnings)
    if reasons := dict.fromkeys(curve.refused for curve in found if curve.refused):
        raise RefusedError("\n".join(reasons), result)
    return result


def _checked_times(times: Any, problem: Problem) -> np.ndarray:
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


def _objections(task: Task, theta: list[Any], leaves: set[int], options: Options) -> dict[tuple[str, int], str | None]:
    """What stands against the likelihood ratio, by measure and leaf of θ."""
    refusals, delta = task.analysis.verdict(Plan()).refusals, Delta(task.analysis.program, ())
    jumps = JumpSearch(task, theta, leaves, seed_words(options.seed), options.paths)
    return {
        (name, leaf): delta.objection(name, (leaf,))
        or next((refusals[m][leaf] for m in delta.uses[name] if leaf in refusals[m]), None)
        or jumps.objection(Plan(), delta.uses[name], (leaf,))
        for name in task.problem.reported
        for leaf in leaves
    }


class _Report:
    def __init__(self, sampler: GridSampler, run: Run, times: np.ndarray) -> None:
        self._columns, self._paths, self._times = sampler.columns, run.paths, times
        self._readings = [
            Reading(sampler.columns, x, run.arguments.theta, run.singularities) for x in sampler.by_time(run.moments)
        ]
        self._notes = list(dict.fromkeys(sampler.program.begin.notes))
        self._notes += map(RESCALED.format, sorted(run.rescaled))
        if run.paths < FEW_PATHS:
            self._notes.append(TOO_FEW.format(run.paths))
        self._doubts: dict[str, list[str]] = {}

    @property
    def warnings(self) -> list[str]:
        return self._notes + [words.format(shorten(", ".join(names), 200)) for words, names in self._doubts.items()]

    def curves(self, name: str, entries: list[Entry], objections: dict[tuple[str, int], str | None]) -> list[Curve]:
        lines, uses = [x.line(name) for x in self._readings], self._columns.delta.uses[name]
        mean = self._curve(name, "mean", None, [(line.mean[0], line.stderr[0]) for line in lines], ())
        defined = np.isfinite(mean.value)
        self._doubt(name, ~defined, "{} is undefined on some path, so its curves have a gap there.")
        bent = [not line.nearly_linear for line in lines]
        self._doubt(name, defined & bent, "{} is far from linear in its means, so its intervals cannot be trusted.")
        self._doubt_if_thin(name, [x.rests_on_few(name) for x in self._readings])
        fixed = (mean.stderr == 0) & (self._times > 0) & bool(uses)
        self._doubt(name, fixed, "{} had one value on every path. If it can take another, run more paths.")
        found = [mean]
        if name not in self._columns.program.problem.derived:
            found.append(self._curve(name, "sd", None, [_spread(x, uses[0]) for x in self._readings]))
        for entry in entries:
            parameter, reason = self._columns.program.layout.entries(entry[0])[entry[1]], objections[name, entry[0]]
            if reason := f"{reason} {_REMEDY}" if reason else self._fault(name, entry, defined):
                gap = self._curve(name, "gradient", parameter, [(math.nan, math.nan)] * len(lines))
                found.append(gap._replace(refused=f"{parameter!r} {reason}"))
                continue
            points = [x.derivative(name, (entry,)) for x in self._readings]
            found.append(self._curve(name, "gradient", parameter, points, (entry,)))
            noisy = found[-1].stderr * self._readings[0].scale((entry,)) > ROUNDING * abs(mean.value)
            thin = [x.rests_on_few(name, (entry,)) for x in self._readings]
            self._doubt_if_thin(f"d {name}/d {parameter}", noisy & thin)
        return found

    def _fault(self, name: str, entry: Entry, defined: np.ndarray) -> str | None:
        readings = (x for x, is_defined in zip(self._readings, defined, strict=True) if is_defined)
        if fault := next(filter(None, (x.fault(name, (entry,)) for x in readings)), None):
            return fault
        if self._paths >= PATHS_TO_TRUST_ALARM and (odd := self._readings[-1].odd_score((entry,))):
            return odd_score_reason(*odd)
        return None

    def _curve(
        self, name: str, kind: str, parameter: str | None, points: list[tuple[Any, Any]], term: Term | None = None
    ) -> Curve:
        """Its intervals are the readings' own for a `term`, which is empty for the mean."""
        value, stderr = np.where(np.isfinite(points).all(axis=1), np.transpose(points), np.nan)
        if term is None:
            half = half_width(stderr, self._paths)
            return Curve(name, kind, parameter, value, stderr, np.maximum(value - half, 0), value + half)
        with np.errstate(invalid="ignore"):
            low, high = np.where(
                np.isnan(value), np.nan, np.transpose([x.interval(name, term) for x in self._readings])
            )
        return Curve(name, kind, parameter, value, stderr, low, high)

    def _doubt_if_thin(self, name: str, where: Any) -> None:
        if self._paths >= FEW_PATHS:
            self._doubt(name, where, HELD_BY_FEW)

    def _doubt(self, name: str, where: Any, words: str) -> None:
        if (times := self._times[np.asarray(where)]).size:
            more = f" and {len(times) - 1} more" * (len(times) > 1)
            self._doubts.setdefault(words, []).append(f"{name} (t = {times[0]:g}{more})")


def _spread(reading: Reading, measure: int) -> tuple[float, float]:
    """The standard deviation and, from the fourth moment, its standard error."""
    sd = reading.stderr.values[measure] * math.sqrt(reading.moments.paths)
    return sd, reading.stderr.extras[measure] / (2 * sd) if sd else 0.0
