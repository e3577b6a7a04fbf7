"""One call of `gradient`: prepare what it asks for, run it to its goal, and give the result."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxlr.core.parameters import Layout, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.engine.checkpoints import Checkpoint, Identity
from jaxlr.engine.fingerprints import fingerprint, problem_fingerprint
from jaxlr.engine.written import written, written_problem
from jaxlr.errors import IF_FIXED, InputError, shorten
from jaxlr.estimators.calls.paths import room_for_paths
from jaxlr.estimators.planning.columns import Entry
from jaxlr.estimators.planning.conversion import analysis_of_converted, converted
from jaxlr.estimators.planning.delta import Delta
from jaxlr.estimators.planning.entries import by_name
from jaxlr.estimators.planning.observed import Retracing, as_rows, as_source
from jaxlr.estimators.planning.options import DEFAULT_PATHS, Options
from jaxlr.estimators.planning.planner import Cell, Option, Planner
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.results.input_error import checked_inputs, input_uncertainty
from jaxlr.estimators.results.result import Result
from jaxlr.estimators.sampling.differences import compiled_differences
from jaxlr.estimators.sampling.estimation import Estimation, Focus, Key
from jaxlr.estimators.sampling.exact import exact_table
from jaxlr.estimators.sampling.importance import weighted
from jaxlr.estimators.sampling.inheritance import inherit
from jaxlr.estimators.sampling.mixing import mixing_of
from jaxlr.estimators.sampling.progress import Progress
from jaxlr.estimators.sampling.report import Report
from jaxlr.estimators.sampling.run import PathsTooLongError, pilot_seed
from jaxlr.estimators.sampling.sampler import Sampler, compiled_sampler
from jaxlr.estimators.sampling.steady_state import Window
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers, workers_for

_FIRST_ROUND, _FIRST_LONG_RUNS = 4096, 256
_PATIENCE = 30_000
_MOST_DOUBLINGS = 3
_MOST_SECOND_ORDER_ENTRIES = 100


def estimate(
    problem: Problem,
    theta: Any,
    wrt: str | Iterable[str] | None,
    options: Options,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    stopwatch, keyed = Stopwatch(), isinstance(problem.measure, Mapping)
    with jax.enable_x64(not options.float32), workers_for(options.executor, options.workers) as workers:
        leaves, layout = checked_theta(theta)
        entries = in_users_order(layout.select(wrt), theta, layout) if options.order else []
        if options.order == 2 and len(entries) > _MOST_SECOND_ORDER_ENTRIES:
            raise InputError(f"Order 2 takes up to {_MOST_SECOND_ORDER_ENTRIES} parameters. Choose some with wrt.")
        terms = [(entry,) for entry in entries] + list(
            itertools.combinations_with_replacement(entries, 2) if options.order == 2 else ()
        )
        keys = [(measure, term) for measure in problem.reported for term in terms]
        values = by_name(layout, leaves)
        fits = None if options.inputs is None else checked_inputs(options.inputs, values)
        if options.method.name == "exact":
            table, details = exact_table(problem, leaves, layout, entries)
            paths, events, warnings = 0, 0, []
        else:
            driver = Driver(problem, leaves, layout, options, workers, stopwatch)
            table = driver.report(keys, progress, Focus())
            details, warnings = driver.details | table.details, driver.warnings + table.warnings
            paths, events = table.run.paths, table.run.steps
    from_data, doubts = input_uncertainty(table.measured(), fits) if fits else ({}, [])
    head = paths, events, options.seed, stopwatch.seconds, warnings + doubts
    return Result(*head, table.estimates, layout, keyed, details, from_data, _theta=values)


class Driver:
    """Making one settles all that comes before the method: what is simulated, the proposal, and the warm-up."""

    def __init__(
        self,
        problem: Problem,
        leaves: list[Any],
        layout: Layout,
        options: Options,
        workers: Workers,
        stopwatch: Stopwatch,
    ) -> None:
        self._leaves, self._options, self._workers, self._stopwatch = leaves, options, workers, stopwatch
        self.warnings: list[str] = []
        self.details: dict[str, Any] = {}
        self.settings: dict[str, Any] = {}
        self.window, self._seed = Window(), seed_words(options.seed)
        observed, horizon = options.observed, problem.horizon
        self._long_runs = horizon.in_long_runs
        with stopwatch.compiling():
            variant = None if observed is None else Retracing.of(problem, observed)
            self._rows = None if observed is None else as_rows(observed, problem.model.event_names)
            length = None
            if problem.needs_paths:
                length = (
                    len(self._rows.exists) - 1 if self._rows else room_for_paths(problem, leaves, layout, options.seed)
                )
            self.task = Task(problem, layout, length, variant, observed is not None, options.float32)
            self._derived = Delta(self.task.analysis.program, ())
            if options.convert:
                self.task = converted(self.task, options.convert, options.order)
        self._patience = math.inf if problem.step_limit or observed or horizon.steady_state else _PATIENCE
        if options.importance is not None:
            self.task, self.settings, self.warnings = weighted(self.task, leaves, options, stopwatch)
        if self._long_runs:
            self._settle()
        if options.method.unchecked:
            self.details["unchecked"] = True
            self.warnings.append(
                f"The method {options.method.name} was used unchecked, so the derivatives may be biased."
            )

    def _settle(self) -> None:
        horizon, options = self.task.problem.horizon, self._options
        mixing = mixing_of(self.task, self._leaves, pilot_seed(self._seed), self._stopwatch)
        in_time = self.task.problem.model.continuous and horizon.time is not None
        needed = float(f"{mixing.settling * (mixing.step_time if in_time else 1):.2g}")
        self.settings["warmup"] = self.details["warmup"] = needed if horizon.warmup is None else horizon.warmup
        if horizon.warmup is not None and horizon.warmup < needed / 4:
            self.warnings.append(
                f"A warmup of {horizon.warmup:g} is short for this system, which takes about {needed:g} to settle. "
                "The start may bias the result. Lengthen it, or remove it."
            )
        self.window = Window.of_about(options.window or mixing.memory)

    def cells(self, keys: list[Key]) -> dict[Key, Cell]:
        options, derived = self._options, self._derived
        by_lr = analysis_of_converted(self.task) if options.convert else None
        planner = Planner(self.task.analysis, {leaf for _, term in keys for leaf, _ in term}, options.method, by_lr)
        cells = {}
        for measure, term in keys:
            leaves = tuple(leaf for leaf, _ in term)
            if reason := derived.objection(measure, leaves):
                cell = Cell((), reason, IF_FIXED)
            elif options.method.name == "fd":
                cell = Cell((Option(Plan(), "fd"),), "asked for")
            else:
                cell = planner.cell(tuple(derived.uses[measure]), leaves)
            if len(cell.options) > 1 and (options.plain or options.observed):
                cell = cell._replace(options=cell.options[:1], why="no pilot is run")
            cells[measure, term] = cell
        return cells

    def estimation(self, cells: dict[Key, Cell], focus: Focus) -> Estimation:
        """Compiled, and with its pilots run."""
        task, options = self.task, self._options

        def sampler(plan: Plan, active: tuple[int, ...], order: int) -> Sampler:
            if options.method.name == "fd":
                return compiled_differences(task, active, options.fd_step)
            return compiled_sampler(task, plan, active, order, options.plain)

        def origin(sampler: Sampler) -> Any:
            return self._seed if self._rows is None else as_source(sampler.program, self._rows)

        def arguments(sampler: Sampler) -> Any:
            return sampler.arguments(self._leaves, self.settings, origin(sampler), self._patience, self.window)

        estimation = Estimation(
            cells, sampler, arguments, self._workers, self._stopwatch, options.method.unchecked, focus
        )
        estimation.run_pilots(options.paths if options.precision is None else min(options.paths, DEFAULT_PATHS))
        return estimation

    def report(self, keys: list[Key], progress: Callable[[int, int], None] | None, focus: Focus) -> Report:
        options, doublings = self._options, 0
        kept = None if options.checkpoint is None else Progress(Checkpoint(options.checkpoint, self._identity(keys)))
        if kept is not None:
            self.settings, self.window = kept.settled(self.settings, self.window)
            self.details |= {name: x for name, x in self.settings.items() if name == "warmup"}
        while True:
            with self._stopwatch.compiling():
                cells = self.cells(keys)
            try:
                report = self._reach(self.estimation(cells, focus), keys, progress, kept)
            except PathsTooLongError:
                self.task = dataclasses.replace(self.task, length=self.task.length and 2 * self.task.length)
                self._patience = math.inf
                continue
            finally:
                if kept is not None:
                    kept.save()
            if not report.short_windows or options.window is not None or doublings == _MOST_DOUBLINGS:
                break
            self.window, doublings = Window.of_about(2 * self.window.steps), doublings + 1
            if self.task.problem.horizon.warmup is None:
                self.settings["warmup"] = self.details["warmup"] = 2 * self.settings["warmup"]
        if kept is not None:
            self.warnings += kept.warnings
        if any(x.reading and x.reading.columns.has_shifts for x in report.outcomes.values()):
            self.details["window"] = self.window.steps
        if moved := shorten(", ".join(map(report.title, report.short_windows)), 200):
            self.warnings.append(
                f"Doubling the window of {self.window.steps:,} steps moves {moved}, which is biased. Lengthen it."
            )
        if options.method.name == "fd" and keys:
            self.details["fd_step"] = options.fd_step
            self.warnings.append(
                f"Finite differences are biased: these are slopes over ±{options.fd_step:.3g} × |θ|, and the intervals "
                "cover only their noise."
            )
        return report

    def _identity(self, keys: list[Key]) -> Identity:
        """What a checkpoint must share with this run."""
        free = ("workers", "executor", "checkpoint", "inputs", "level", "observed", "importance")
        given, task = self._options, self.task
        options = {name: x for name, x in vars(given).items() if name not in free}
        lasting = {
            "study": fingerprint(
                task.layout.names, task.problem.horizon.warmup, given.observed and given.observed.paths
            ),
            "parameters": written(self._leaves).text,
            "options": fingerprint(options, keys, written(given.importance).text),
        }
        # The variant for observed paths cannot be simulated.
        program = task.analysis.program if task.observed else task.program(Plan())
        traced = {"study": problem_fingerprint(program), "parameters": fingerprint(self._leaves)}
        # Format 1 hashed the last bits of what was fitted or learnt. Only the replay can check those.
        in_format_1 = {} if given.inputs else {"parameters": traced["parameters"]}
        if not (isinstance(given.importance, str) and self.settings):
            in_format_1["options"] = fingerprint(options, keys, self.settings)
        return Identity(
            lasting, traced, {"study": written_problem(task.problem), "options": written(given.level)}, in_format_1
        )

    def _reach(
        self,
        estimation: Estimation,
        keys: list[Key],
        progress: Callable[[int, int], None] | None,
        kept: Progress | None,
    ) -> Report:
        """Stop at the most paths, or sooner at the precision."""
        most, precision = self._options.paths, self._options.precision
        target = most if precision is None else min(most, _FIRST_LONG_RUNS if self._long_runs else _FIRST_ROUND)
        if kept is not None:
            estimation.prefer(inherit(kept, estimation.runs, target, most))
        while True:
            estimation.extend(target, progress, kept)
            report = Report(estimation, keys)
            if precision is None or (shortfall := report.shortfall(precision)) <= 1:
                return report
            if target == most:
                missed = f"The precision {precision:g} was not reached in max_paths = {most:,}"
                needed = f". It would take about {most * shortfall**2:.1e} paths, unless the true value is 0."
                report.warnings.append(missed + (", as an estimate is exactly 0." if shortfall == math.inf else needed))
                return report
            # Aim a little past the goal, but do not trust a small run's variance too far.
            target = min(most, math.ceil(target * min(8, 1.1 * shortfall**2)))


def checked_theta(theta: Any) -> tuple[list[np.ndarray], Layout]:
    leaves, layout = split(theta)
    for name, leaf in zip(layout.names, leaves, strict=True):
        if isinstance(leaf, Tracer):
            raise InputError("jaxlr.gradient cannot run under jit, grad or vmap. Use jaxlr.expectation there.")
        if not np.isfinite(leaf).all():
            raise InputError(f"The parameter {name!r} is not finite. Give it a finite value.")
    return [np.array(leaf) for leaf in leaves], layout


def in_users_order(entries: list[Entry], theta: Any, layout: Layout) -> list[Entry]:
    """JAX sorts a dict's keys; a table should not."""
    if not isinstance(theta, dict):
        return entries
    owners = [path[0].key for path, _ in jax.tree.leaves_with_path(layout.join(layout.names, keep_others=False))]
    rank = {key: position for position, key in enumerate(theta)}
    return sorted(entries, key=lambda entry: rank[owners[entry[0]]])
