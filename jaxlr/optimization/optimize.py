"""`optimize`: check what is asked for, run a solver, and assemble the result."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping

import jax
import numpy as np
import optax
from jax import Array

from jaxlr.core.derived import Derived
from jaxlr.core.parameters import Layout, by_name, values_at
from jaxlr.core.problem import Problem
from jaxlr.engine.measure_shapes import in_elements
from jaxlr.errors import InputError, RefusedError, SimulationError, shorten, unknown, warn_of, whole_number
from jaxlr.estimators.base import Estimator
from jaxlr.estimators.exact import Exact
from jaxlr.optimization.differences import differences_of
from jaxlr.optimization.exact import ExactSolver
from jaxlr.optimization.feasible_set import feasible_set_of
from jaxlr.optimization.oracle import Search
from jaxlr.optimization.pilot import DEFAULT_ITERATIONS, MOST_CURVED
from jaxlr.optimization.result import Answer, History, Optimum, StoppedError
from jaxlr.optimization.resume import resuming
from jaxlr.optimization.robbins_monro import RobbinsMonro, Schedule
from jaxlr.results.estimates import Estimate
from jaxlr.results.input_error import Fitted, InputUncertainty, Measured, checked_inputs, input_uncertainty
from jaxlr.runner.options import Options, check_problem, checked_theta
from jaxlr.runner.resources import Resources, Stopwatch
from jaxlr.runner.workers import Workers, local_threads
from jaxlr.typing import PyTree, Real, Theta

Objective = str | Callable[[Theta, Mapping[str, Array]], Real]
_MOST_RECORDED = 200_000_000
_INTERRUPTED = "It was interrupted, so θ is only what had been reached, and has no interval."


def optimize(
    problem: Problem,
    theta: Theta,
    *,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    over: PyTree,
    iterations: int = DEFAULT_ITERATIONS,
    paths: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    runs: int | None = None,
    seed: int = 0,
    method: str | Estimator = "auto",
    draws: Mapping[str, str] | None = None,
    plain: bool = False,
    convert: bool | float = False,
    importance: PyTree = None,
    level: Callable[..., Real] | None = None,
    window: int | None = None,
    inputs: Mapping[str, object] | None = None,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Optimum:
    """Find a local optimum from `theta`, by projected Robbins-Monro steps and Polyak-Ruppert averaging.

    With method "exact", a finite chain is optimised from its exact gradient instead, in at most `iterations` steps.
    "kiefer-wolfowitz" and "spsa" need no derivative of the model: they take differences, over shrinking widths.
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

    Returns:
        An `Optimum`: θ with its interval, the objective there, the active bounds, and whether it converged.

    Raises:
        RefusedError: if the objective has no valid derivative in something that moves.
        SimulationError: if the model fails or the gradient is not finite. Its `result` holds the last good θ.

    Example:
        >>> chain = jaxlr.DTMC(0, lambda p: [[1 - p, p], [0.5, 0.5]])
        >>> problem = jaxlr.Problem(chain, {"up": jaxlr.Final()}, jaxlr.Horizon(steps=5))
        >>> best = jaxlr.optimize(problem, 0.5, maximize=lambda p, means: means["up"] - p, over=(0.01, 0.99))
        >>> round(best.theta, 1)
        0.2
    """
    check_problem(problem)
    if (minimize is None) == (maximize is None):
        raise InputError("Give one of minimize and maximize: a measure's name, or a function of (theta, means).")
    goal, sign = (maximize, -1.0) if minimize is None else (minimize, 1.0)
    problem, objective = with_objective(problem, goal)
    options = Options(seed=seed, method=method, draws=draws, plain=plain, convert=convert, importance=importance)
    options = dataclasses.replace(options, level=level, window=window, workers=workers)
    if differences := differences_of(options.estimator):
        options = dataclasses.replace(options, method="fd")
    notes, options, is_exact = options.unused(), options.checked(problem), isinstance(options.estimator, Exact)
    schedule = Schedule(
        whole_number("iterations", iterations, 1),
        None if paths is None else whole_number("paths", paths, 1),
        1 if runs is None else whole_number("runs", runs, 1),
        optimizer,
    )
    if is_exact:
        given = {"paths": paths, "optimizer": optimizer, "runs": runs, "seed": seed or None, "draws": draws}
        given |= {"plain": plain or None, "convert": convert or None, "importance": importance, "level": level}
        given |= {"window": window, "workers": workers, "checkpoint": checkpoint}
        notes = [f"{name} is not used: method exact runs no paths." for name, x in given.items() if x is not None]
        runs = None
    with jax.enable_x64(True), local_threads(options.workers) as executor, contextlib.ExitStack() as stack:
        leaves, layout = checked_theta(theta)
        problem = with_one_number(problem, layout, objective)
        region, resources = feasible_set_of(over, layout), Resources(Workers(executor, options.workers), None, {})
        search = Search(problem, objective, sign, leaves, layout, region, options, resources, Stopwatch(), differences)
        fits, asked = _fits(search, inputs), values_at(leaves, region.entries)
        start = region.nearest(asked)
        moved = zip(region.names, asked, start, strict=True)
        notes += [f"{x} = {a:g} is outside over, so it starts at {b:g}." for x, a, b in moved if not np.isclose(a, b)]
        if is_exact:
            solver = ExactSolver(search, schedule.iterations, start)
        else:
            _check(schedule, len(start))
            solver = RobbinsMonro(search, schedule, start)
            if checkpoint is not None:
                notes += stack.enter_context(
                    resuming(solver, checkpoint, goal if isinstance(goal, str) else "", bool(fits))
                )
        result = _run(solver, search, fits, notes, runs and schedule.runs, progress or (lambda done, planned: None))
    if result.stopped not in (None, "interrupted"):
        raise StoppedError(result.stopped, result)
    warn_of(result.warnings)
    return result


def _run(
    solver: RobbinsMonro | ExactSolver,
    search: Search,
    fits: Mapping[str, Fitted],
    notes: list[str],
    runs: int | None,
    progress: Callable[[int, int], None],
) -> Optimum:
    """Run a solver to its end, to a fault or to Ctrl-C, and give what it reached."""
    region, names, size, stopped, from_data = search.region, search.region.names, len(search.region.names), None, None
    try:
        answer, estimates, warnings = solver.solve(fits, progress)
    except KeyboardInterrupt:
        stopped, estimates, notes = "interrupted", [], [*notes, _INTERRUPTED]
        answer = Answer.unknown(region, solver.course().x, _INTERRUPTED)
    except (SimulationError, RefusedError) as error:
        if not (history := solver.course().history).size:
            raise
        where = shorten(", ".join(f"{name} = {x:.6g}" for name, x in zip(names, solver.trying, strict=True)), 160)
        stopped = (
            f"Stopped after {history.shape[1]:,} iterations, at or near {where}. {error}\n"
            "The result holds the last good θ. Narrow the bounds to where the model is sound."
        )
        answer, estimates = Answer.unknown(region, history[:, -1, :size], stopped), []
    else:
        share = f"In {sum(map(bool, answer.doubts)):,} of {runs:,} runs: " if runs else ""
        notes = [*notes, *(share + doubt for doubt in dict.fromkeys(answer.doubts) if doubt), *warnings]
        if fits:
            from_data, doubts = _data_error(search.objective, estimates, fits)
            notes += doubts

    values, course = {e.measure: e for e in estimates if e.parameter is None}, solver.course()
    methods = {e.parameter: e.method or "" for e in estimates if e.measure == search.objective}
    methods |= dict.fromkeys(names, search.differences.name) if search.differences else {}
    columns = np.moveaxis(course.history if runs else course.history[0], -1, 0)
    iterates = dict(zip(names, columns[:size], strict=True))
    gradients = dict(zip(names, search.sign * columns[size + 1 :], strict=True))
    return Optimum(
        objective=values.pop(search.objective, None),
        measures=values,
        from_data=from_data,
        methods={name: methods[name] for name in names if name in methods},
        history=History(iterates, search.sign * columns[size], gradients, course.stages, course.averaged_from),
        stopped=stopped,
        runs=runs,
        iterations=course.history.shape[1],
        paths=course.paths,
        events=course.events,
        seed=search.options.seed,
        seconds=search.stopwatch.seconds,
        warnings=notes,
        _answer=answer,
        _region=region,
        _leaves=search.leaves,
        _layout=search.layout,
    )


def _data_error(name: str, estimates: list[Estimate], fits: Mapping[str, Fitted]) -> tuple[InputUncertainty, list[str]]:
    """The error that the inputs' data put on the objective, and warnings about it."""
    rows = {e.parameter or "": e for e in estimates if e.measure == name}
    value, slopes, errors = rows.pop(""), {x: e.value for x, e in rows.items()}, {x: e.stderr for x, e in rows.items()}
    measured = Measured(value.value, value.stderr, slopes, errors, (value.low, value.high))
    found, doubts = input_uncertainty({name: measured}, fits)
    if any(fit.edges for fit in fits.values()):
        doubts.append("An end of a support was fitted, so the data's error in θ is not normal, as shown.")
    return found[name], doubts


def with_objective(problem: Problem, objective: object) -> tuple[Problem, str]:
    if isinstance(objective, str) and objective not in problem.reported:
        raise InputError(f"The objective is an {unknown('measure', objective, problem.reported)}")
    if not isinstance(objective, str) and not callable(objective):
        raise InputError("The objective must be a measure's name, or a function of (theta, means).")
    return _joined(problem, objective)


def with_one_number(problem: Problem, layout: Layout, objective: str) -> Problem:
    """The problem with its arrays split into elements, once its objective is seen to be no array."""
    if objective in (problem := in_elements(problem, layout)).shapes:
        raise InputError(f"The objective must be one number, not an array of shape {problem.shapes[objective]}.")
    return problem


@functools.lru_cache(maxsize=32)
def _joined(problem: Problem, objective: Objective) -> tuple[Problem, str]:
    """Add the objective as a derived measure, so that one estimator serves all its parts. Cached, to compile once."""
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


def _fits(search: Search, inputs: object) -> dict[str, Fitted]:
    fits = {} if inputs is None else checked_inputs(inputs, by_name(search.layout, search.leaves))
    for entry in (entry for name, fit in fits.items() for entry in fit.entries(name)):
        if entry in search.region.names:
            raise InputError(f"over: {entry} is fitted to data, so it cannot be chosen. Leave it out.")
    return fits
