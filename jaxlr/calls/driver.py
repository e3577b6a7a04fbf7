"""One call of `gradient`: prepare what it asks for, run it to its goal, and give the result."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxlr.calls.paths import room_for_paths
from jaxlr.checkpoints.files import Checkpoint, Identity, locked
from jaxlr.checkpoints.fingerprints import fingerprint, problem_fingerprint
from jaxlr.checkpoints.user_input import written, written_problem
from jaxlr.core.parameters import Entry, Layout, by_name, split
from jaxlr.core.problem import Problem
from jaxlr.core.streams import seed_words
from jaxlr.errors import IF_FIXED, InputError
from jaxlr.estimators.planning.conversion import analysis_of_converted, converted
from jaxlr.estimators.planning.delta import Delta
from jaxlr.estimators.planning.observed import Retracing, as_rows, as_source
from jaxlr.estimators.planning.options import DEFAULT_PATHS, Options
from jaxlr.estimators.planning.planner import Cell, Option, Planner
from jaxlr.estimators.planning.task import Task
from jaxlr.estimators.planning.validity import Plan
from jaxlr.estimators.sampling.differences import compiled_differences
from jaxlr.estimators.sampling.estimation import Estimation, Focus, Key
from jaxlr.estimators.sampling.exact import exact_table
from jaxlr.estimators.sampling.hidden_jumps import JumpSearch
from jaxlr.estimators.sampling.importance import weighted
from jaxlr.estimators.sampling.inheritance import inherit
from jaxlr.estimators.sampling.mixture import Sampling
from jaxlr.estimators.sampling.progress import Progress, has_earlier_pilots
from jaxlr.estimators.sampling.report import Report
from jaxlr.estimators.sampling.run import PathsTooLongError, pilot_seed
from jaxlr.estimators.sampling.sampler import Sampler, compiled_sampler
from jaxlr.estimators.sampling.steady_state import Window
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.warmup import Warmup
from jaxlr.estimators.sampling.workers import Workers, workers_for
from jaxlr.results.input_error import checked_inputs, input_uncertainty
from jaxlr.results.result import Result

_FIRST_ROUND, _FIRST_LONG_RUNS = 4096, 256
_PATIENCE = 30_000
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
            paths, events, warnings = 0, 0, list(dict.fromkeys(table.reading.columns.program.begin.notes))
        else:
            with locked(options.checkpoint):
                earlier = has_earlier_pilots(options.checkpoint)
                driver = Driver(problem, leaves, layout, options, workers, stopwatch, earlier)
                table = driver.report(keys, progress, Focus())
            details, warnings = driver.details | table.details, driver.warnings + table.warnings
            paths, events = table.run.paths, table.run.steps
    from_data, doubts = input_uncertainty(table.measured(), fits) if fits else ({}, [])
    head = paths, events, options.seed, stopwatch.seconds, warnings + doubts
    return Result(*head, table.estimates, layout, keyed, details, from_data, _theta=values)


class Driver:
    """Making one settles all that comes before the method: what is simulated, the proposal, and the warm-up.

    With `earlier_pilots` it chooses the last two as the first releases did, so that their checkpoints still fit.
    """

    def __init__(
        self,
        problem: Problem,
        leaves: list[Any],
        layout: Layout,
        options: Options,
        workers: Workers,
        stopwatch: Stopwatch,
        earlier_pilots: bool = False,
    ) -> None:
        self._leaves, self._options, self._workers, self._stopwatch = leaves, options, workers, stopwatch
        self.warnings: list[str] = []
        self.details: dict[str, Any] = {}
        self._seed, self._earlier_pilots = seed_words(options.seed), earlier_pilots
        self._sampling: Sampling | None = None
        self._warmup: Warmup | None = None
        observed, horizon = options.observed, problem.horizon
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
            self._choose_proposal()
        if horizon.in_long_runs:
            self._warmup = Warmup(self.task, leaves, pilot_seed(self._seed), options.window, stopwatch)
            if earlier_pilots:
                self._warmup.choose_from_rewards_alone()
        if options.method.unchecked:
            self.details["unchecked"] = True
            self.warnings.append(
                f"The method {options.method.name} was used unchecked, so the derivatives may be biased."
            )

    def _choose_proposal(self) -> None:
        arguments = self.task, self._leaves, self._options, self._stopwatch
        self.task, self._sampling = weighted(*arguments)
        if self._earlier_pilots:
            self.task, earlier = weighted(*arguments, one_tilt=True)
            self._sampling = self._sampling._replace(proposal=earlier.proposal, settings=earlier.settings)

    @property
    def _settings(self) -> dict[str, Any]:
        chooser = self._warmup or self._sampling
        return chooser.settings if chooser else {}

    @property
    def _window(self) -> Window:
        return self._warmup.window if self._warmup else Window()

    def cells(self, keys: list[Key]) -> dict[Key, Cell]:
        options, derived = self._options, self._derived
        by_lr = analysis_of_converted(self.task) if options.convert else None
        wanted = {leaf for _, term in keys for leaf, _ in term}
        planner = Planner(self.task.analysis, wanted, options.method, by_lr)
        jumps = JumpSearch(self.task, self._leaves, wanted, self._seed, options.paths)
        cells = {}
        for measure, term in keys:
            leaves = tuple(leaf for leaf, _ in term)
            if reason := derived.objection(measure, leaves):
                cell = Cell((), reason, IF_FIXED)
            elif options.method.name == "fd":
                cell = Cell((Option(Plan(), "fd"),), "asked for")
            else:
                cell = planner.cell(tuple(derived.uses[measure]), leaves)
                for option in () if options.method.unchecked else cell.options:
                    if cause := jumps.objection(option.plan, derived.uses[measure], leaves):
                        cell = cell.without(option, cause)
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
            return sampler.arguments(self._leaves, self._settings, origin(sampler), self._patience, self._window)

        estimation = Estimation(
            cells, sampler, arguments, self._workers, self._stopwatch, options.method.unchecked, focus
        )
        in_step = task.variant is None and not task.problem.horizon.regeneration
        if in_step and not (options.float32 or options.method.unchecked or options.method.name == "fd"):
            estimation.check_slopes(task.analysis)
        estimation.run_pilots(options.paths if options.precision is None else min(options.paths, DEFAULT_PATHS))
        return estimation

    def report(self, keys: list[Key], progress: Callable[[int, int], None] | None, focus: Focus) -> Report:
        options, warmup, kept = self._options, self._warmup, self._resumed(keys)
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
            if not (warmup and warmup.lengthen(report)):
                break
        if kept is not None:
            self.warnings += kept.warnings
        if self._sampling:
            self.warnings += self._sampling.warnings(report.reading)
        if warmup:
            uses_window = any(x.reading and x.reading.columns.has_shifts for x in report.outcomes.values())
            self.details |= {"warmup": warmup.settings["warmup"]} | (
                {"window": warmup.window.steps} if uses_window else {}
            )
            self.warnings += warmup.warnings(report, uses_window)
        if options.method.name == "fd" and keys:
            self.details["fd_step"] = options.fd_step
            self.warnings.append(
                f"Finite differences are biased: these are slopes over ±{options.fd_step:.3g} × |θ|, and the intervals "
                "cover only their noise."
            )
        return report

    def _resumed(self, keys: list[Key]) -> Progress | None:
        """The checkpoint's progress, if there is a checkpoint. What its pilots chose replaces what these did."""
        if self._options.checkpoint is None:
            return None
        checkpoint = Checkpoint(self._options.checkpoint, self._identity(keys))
        kept = Progress(checkpoint, self._earlier_pilots, self._warmup.checks if self._warmup else 0)
        settings, window = kept.settled(self._settings, self._window)
        if self._warmup:
            self._warmup.settings, self._warmup.window = settings, window
        elif self._sampling:
            self._sampling = self._sampling._replace(settings=settings)
        return kept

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
        if not (isinstance(given.importance, str) and self._settings):
            in_format_1["options"] = fingerprint(options, keys, self._settings)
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
        target = most if precision is None else min(most, _FIRST_LONG_RUNS if self._warmup else _FIRST_ROUND)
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
