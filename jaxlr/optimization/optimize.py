"""The driver that looks for the best θ."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlr.calls.driver import checked_theta
from jaxlr.checkpoints.files import Checkpoint, locked
from jaxlr.core.measures import Derived
from jaxlr.core.parameters import by_name
from jaxlr.core.problem import Problem
from jaxlr.errors import InputError, unknown, warn_of, whole_number
from jaxlr.estimators.planning.options import Options, check_problem, method_of
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers, local_threads
from jaxlr.optimization.descent import Descent, Schedule
from jaxlr.optimization.feasible_set import project, region_of
from jaxlr.optimization.identity import identity
from jaxlr.optimization.outcome import outcome
from jaxlr.optimization.result import Optimum, StoppedError
from jaxlr.optimization.search import Search
from jaxlr.optimization.tuning import DEFAULT_ITERATIONS, MOST_CURVED
from jaxlr.results.input_error import Fitted, checked_inputs

Objective = str | Callable[[Any, Any], Any]
_MOST_RECORDED = 200_000_000


def optimize(
    problem: Problem,
    theta: Any,
    *,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    over: Any,
    iterations: int = DEFAULT_ITERATIONS,
    paths: int | None = None,
    optimizer: Any = None,
    runs: int | None = None,
    seed: int = 0,
    method: str = "auto",
    draws: Mapping[str, str] | None = None,
    plain: bool = False,
    convert: bool | float = False,
    importance: Any = None,
    level: Callable[..., Any] | None = None,
    window: int | None = None,
    inputs: Mapping[str, Any] | None = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Optimum:
    """Find a local optimum from `theta`, by projected Robbins-Monro steps and Polyak-Ruppert averaging.

    Ctrl-C returns what was reached, with a warning. The options from `seed` to `workers` are those of `gradient`.

    Args:
        minimize, maximize: a measure's name, or a smooth function of (theta, means), as `Derived` takes it.
        over: by parameter, (low, high), one such pair for each element, "simplex" for probabilities that sum
            to 1, or {"simplex": least probability}. The rest of θ stays fixed. A pair alone bounds all of θ.
        paths: the paths, or cycles, to an iteration. By default a pilot chooses.
        optimizer: an optax transformation, such as `robbins_monro(2.0)`, which gets the entries that move as one
            vector. By default pilots set the gains.
        runs: how many runs to make side by side. They share their pilots, and have paths of their own.
        checkpoint: a file that keeps the state. If it exists the run goes on from it, to the same digits.
        progress: called with the iterations done and the iterations planned.

    Raises:
        RefusedError: if the objective has no valid derivative in something that moves.
        SimulationError: if the model fails or the gradient is not finite. Its `result` holds the last good θ.
    """
    check_problem(problem)
    if (minimize is None) == (maximize is None):
        raise InputError("Give one of minimize and maximize: a measure's name, or a function of (theta, means).")
    if method in ("fd", "exact"):
        raise InputError(f"optimize needs unbiased gradients from paths, not method {method}. Use --method auto.")
    problem, objective = _with_objective(problem, maximize if minimize is None else minimize)
    how = method_of(method, draws)
    options = Options(seed=seed, method=how, plain=plain, convert=convert, importance=importance, level=level)
    options = dataclasses.replace(options, window=window, workers=workers).check(problem)
    notes = options.unused(draws)
    schedule = Schedule(
        whole_number("iterations", iterations, 1),
        None if paths is None else whole_number("paths", paths, 1),
        1 if runs is None else whole_number("runs", runs, 1),
        optimizer,
    )
    with jax.enable_x64(True), local_threads(options.workers) as executor, locked(checkpoint):
        leaves, layout = checked_theta(theta)
        region, sign, threads = region_of(over, layout), -1.0 if minimize is None else 1.0, options.workers
        search = Search(
            problem, objective, sign, leaves, layout, region, options, Workers(executor, threads), Stopwatch()
        )
        _check(schedule, len(region.entries))
        fits, given = _fits(search, inputs), region.vector(leaves)
        start = np.asarray(project(given, region.low, region.high, region.simplices))
        moved = zip(region.names, given, start, strict=True)
        notes += [f"{x} = {a:g} is outside over, so it starts at {b:g}." for x, a, b in moved if not np.isclose(a, b)]
        file = None if checkpoint is None else Checkpoint(checkpoint, identity(search, schedule, start, bool(fits)))
        descent = Descent(search, schedule, start, file)
        result = outcome(descent, fits, notes + (file.doubts if file else []), runs, progress)
    if result.stopped not in (None, "interrupted"):
        raise StoppedError(result.stopped, result)
    warn_of(result.warnings)
    return result


def _with_objective(problem: Problem, objective: Any) -> tuple[Problem, str]:
    if isinstance(objective, str) and objective not in problem.reported:
        raise InputError(f"The objective is an {unknown('measure', objective, problem.reported)}")
    if not isinstance(objective, str) and not callable(objective):
        raise InputError("The objective must be a measure's name, or a function of (theta, means).")
    return _joined(problem, objective)


@functools.lru_cache(maxsize=32)
def _joined(problem: Problem, objective: Objective) -> tuple[Problem, str]:
    """As a derived measure, all of its parts get one plan. The same problem again shares compiled code."""
    name = "objective"
    while name in problem.reported:
        name += "'"
    derived = Derived((lambda _, means: means[objective]) if isinstance(objective, str) else objective)
    return dataclasses.replace(problem, measure=problem.reported | {name: derived}), name


def _check(schedule: Schedule, size: int) -> None:
    if schedule.optimizer is None and size > MOST_CURVED:
        raise InputError(f"Gains are found for up to {MOST_CURVED} parameters. Give an optimizer, such as adam.")
    if schedule.optimizer is not None and not all(hasattr(schedule.optimizer, x) for x in ("init", "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.01).")
    if schedule.runs * schedule.iterations * (1 + 2 * size) > _MOST_RECORDED:
        raise InputError("The history would not fit in memory. Use fewer iterations or runs, and more paths.")


def _fits(search: Search, inputs: Any) -> dict[str, Fitted]:
    fits = {} if inputs is None else checked_inputs(inputs, by_name(search.layout, search.leaves))
    for entry in (entry for name, fit in fits.items() for entry in fit.entries(name)):
        if entry in search.region.names:
            raise InputError(f"over: {entry} is fitted to data, so it cannot be chosen. Leave it out.")
    return fits
