"""The one host runner: it prepares a simulation, chooses the methods, and runs them to the goal."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlr.checkpoints.resume import resume
from jaxlr.core.streams import seed_words
from jaxlr.errors import JaxlrError, shorten
from jaxlr.estimators.base import is_built_in
from jaxlr.estimators.choice import Choice, Chooser
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.objections import Kind, Objection
from jaxlr.estimators.truncated_score import Window
from jaxlr.estimators.validity import Assignment
from jaxlr.results.delta_method import Delta
from jaxlr.results.report import Key, Report, doubts_in_words
from jaxlr.runner.conversion import converted
from jaxlr.runner.experiment import Experiment, compiled_experiment, formula_of
from jaxlr.runner.options import DEFAULT_PATHS, Estimand, Options
from jaxlr.runner.pilots.batching import Batching
from jaxlr.runner.pilots.continuity import JumpSearch, wrong_tangents
from jaxlr.runner.pilots.mixing import in_steps
from jaxlr.runner.pilots.path_length import room_for_paths
from jaxlr.runner.pilots.proposals import as_sampled, choose_proposal
from jaxlr.runner.pilots.warmup import Warmup
from jaxlr.runner.resources import Resources, Stopwatch
from jaxlr.runner.run import PathsTooLongError, Run, pilot_seed
from jaxlr.runner.selection import Focus, Selection, wanted_of
from jaxlr.schemes.base import Scheme
from jaxlr.schemes.batch_means import BatchMeans
from jaxlr.schemes.long_runs import LongRuns
from jaxlr.schemes.regenerative import Regenerative
from jaxlr.schemes.simulation import Simulation
from jaxlr.schemes.terminating import Terminating
from jaxlr.schemes.time_grid import TimeGrid
from jaxlr.transforms.importance import Importance
from jaxlr.transforms.observed import Observation, as_rows, as_source, early_ends, early_stops

_FIRST_ROUND, _FIRST_LONG_RUNS = 4096, 256
_PATIENCE = 30_000
"""The steps after which a path is checked for whether it can ever end."""


class Output(NamedTuple):
    reports: list[Report]
    """One for each time of a grid, or else just one."""
    details: dict[str, Any]
    warnings: list[str]
    paths: int = 0
    events: int = 0


class Runner:
    """The constructor chooses all that comes before the method: the scheme, the transforms, and the warm-up."""

    def __init__(self, estimand: Estimand, options: Options, resources: Resources, stopwatch: Stopwatch) -> None:
        self._estimand, self._options, self._resources, self._stopwatch = estimand, options, resources, stopwatch
        (problem, leaves, layout, _, times), observed = estimand, options.observed
        self._seed, horizon = seed_words(options.seed), problem.horizon
        surely_ends = problem.step_limit or observed or horizon.steady_state or times is not None
        self._patience = math.inf if surely_ends else _PATIENCE
        is_one_run = options.paths == 1
        self._rows, self._of_data, transforms = None, [], ()
        if observed is not None:
            transforms, theta = (Observation.of(problem, observed),), layout.join(leaves)
            self._rows = as_rows(observed, problem.model.event_names)
            self._of_data = early_stops(problem, theta, observed) + early_ends(problem, theta, observed)
        with stopwatch.compiling():
            length = self._steps_to_record() if problem.needs_paths else None
            simulation = Simulation(problem, layout, _scheme(estimand, options), transforms, length)
            self._derived = Delta(simulation.analysis.program, ())
            if is_one_run and horizon.time is not None:
                simulation = in_steps(simulation, leaves, pilot_seed(self._seed))
            if options.convert:
                simulation = converted(simulation, leaves, options)
        analysis = simulation.analysis
        if isinstance(options.estimator, FiniteDifferences):
            simulation = simulation.under(options.estimator.coupling(analysis))
        self._proposal = self._warmup = None
        if options.importance is not None:
            # For curves, a proposal is learnt for the last time.
            to_the_end = simulation if times is None else dataclasses.replace(simulation, scheme=Terminating())
            self._proposal = choose_proposal(to_the_end, leaves, options, stopwatch, len(estimand.keys))
            importance = Importance(self._proposal.proposal, tuple(analysis.measures), options.order < 2)
            simulation = simulation.under(importance)
        if horizon.in_long_runs:
            inputs = leaves + jax.tree.leaves(self._proposal and self._proposal.settings)
            chooser = Batching if is_one_run else Warmup
            self._warmup = chooser(simulation, inputs, pilot_seed(self._seed), options.given_window, stopwatch)
        self._simulation = simulation

    def _steps_to_record(self) -> int:
        problem, leaves, layout, *_ = self._estimand
        if self._rows:
            return len(self._rows.exists) - 1
        sampled = as_sampled(problem, leaves, layout, self._options.importance)
        return room_for_paths(*sampled, layout, self._options.seed)

    def run(self, focus: Focus = Focus()) -> Output:  # noqa: B008
        """Run to the goal. Start again if a path outgrew its record, or if the warm-up or the window proved short."""
        options, warmup = self._options, self._warmup
        while True:
            self.selection = selection = self._prepared(focus)
            try:
                if self._proposal and self._proposal.aim:
                    self._proposal.aim(selection)
                selection.run_pilots(min(options.paths, DEFAULT_PATHS) if options.precision else options.paths)
                reports, notes = self._run_to_the_goal()
            except PathsTooLongError:
                length, self._patience = self._simulation.length, math.inf
                self._simulation = dataclasses.replace(self._simulation, length=length and 2 * length)
                continue
            if not (warmup and warmup.lengthen(reports[0], self._short_windows(reports[0]), selection.disagreements)):
                return self._with_warnings(reports, notes)

    def _choices(self) -> dict[Key, Choice]:
        """For each derivative, the candidates that the rules of validity and the search for jumps leave."""
        options, simulation, wanted = self._options, self._simulation, self._estimand.wanted_leaves
        chooser = Chooser(
            options.estimator, simulation.analysis, wanted, options.unchecked, simulation.converted_analysis
        )
        settings = self._proposal.settings if self._proposal else {}
        jumps = JumpSearch(simulation, self._estimand.leaves, settings, wanted, pilot_seed(self._seed), options.paths)
        choices = {}
        for measure, term in self._estimand.keys:
            leaves, measures = tuple(leaf for leaf, _ in term), tuple(self._derived.uses[measure])
            objection = self._derived.objection(measure, leaves)
            choice = Choice((), objection=objection) if objection else chooser.choice(measures, leaves)
            for candidate in choice.candidates if self._tests_continuity else ():
                if objection := jumps.objection(candidate.assignment, measures, leaves):
                    choice = choice.without(candidate, objection)
            if len(choice.candidates) > 1 and (options.plain or options.observed):
                choice = choice._replace(candidates=choice.candidates[:1], why="no pilot is run")
            choices[measure, term] = choice
        return choices

    @property
    def _tests_continuity(self) -> bool:
        return not (self._options.unchecked or isinstance(self._options.estimator, FiniteDifferences))

    def _prepared(self, focus: Focus) -> Selection:
        """The candidates, compiled, less those whose pathwise derivatives a pilot shows to be wrong."""
        simulation, executor = self._simulation, self._resources.workers.executor
        with self._stopwatch.compiling():
            selection, compiling = Selection(focus.choices(self._choices()), focus, self._options.unchecked), []

            def start(assignment: Assignment, active: tuple[int, ...], order: int) -> None:
                run = self._new_run(assignment, active, order)
                # XLA compiles one experiment while Python traces the next.
                compiling.append(executor.submit(run.experiment.kernel.trace(run.arguments)))
                selection.runs[assignment] = run

            for assignment, wanted in wanted_of(selection.choices).items():
                try:
                    start(assignment, *wanted)
                except (NotImplementedError, TypeError, ValueError) as error:
                    if isinstance(error, JaxlrError) or not is_built_in(self._options.estimator):
                        raise
                    cause = shorten(str(error).partition("\n")[0], 200) or type(error).__name__
                    selection.drop(assignment, Objection(Kind.NO_AUTODIFF, detail=cause))
            if not selection.runs:
                start(Assignment(), (), 1)
            for job in compiling:
                job.result()
        in_step = not (simulation.transforms or isinstance(simulation.scheme, Regenerative) or self._options.float32)
        for assignment, run in selection.runs.items() if in_step and self._tests_continuity else ():
            selection.drop(assignment, Objection(Kind.WRONG_TANGENT), wrong_tangents(run))
        return selection

    def _new_run(self, assignment: Assignment, active: tuple[int, ...], order: int) -> Run:
        formula, own = formula_of(self._options.estimator, self._simulation), self._resources.experiments
        key = id(self._options.method), self._simulation, assignment, active, order
        if is_built_in(formula):
            experiment = compiled_experiment(self._simulation, formula, assignment, active, order)
        elif not (experiment := own.get(key)):
            experiment = own[key] = Experiment(self._simulation, formula, assignment, active, order)
        settings = {"times": self._estimand.times}
        for chooser in filter(None, (self._proposal, self._warmup)):
            settings |= chooser.settings
        origin = self._seed if self._rows is None else as_source(experiment.program, self._rows)
        window = self._warmup.window if self._warmup else Window()
        theta = [np.asarray(x, float) for x in self._estimand.leaves]
        arguments = experiment.arguments(theta, origin, settings, self._patience, window)
        return Run(experiment, arguments, self._resources.workers)

    def _run_to_the_goal(self) -> tuple[list[Report], list[str]]:
        """Run the paths that were asked for or, with a precision, more and more until it is reached."""
        selection, store = self.selection, self._resources.store
        most, precision = self._options.paths, self._options.precision
        goal = most if precision is None else min(most, _FIRST_LONG_RUNS if self._warmup else _FIRST_ROUND)
        if store:
            selection.prefer(resume(store, list(selection.runs.values()), most), "the checkpoint holds its paths")
        while True:
            selection.extend(goal, self._options.progress, store)
            reports, goal = selection.reports(), min(run.paths for run in selection.used)
            if self._estimand.times is None:
                reports[0].require_values()
            if precision is None or (shortfall := reports[0].shortfall(precision)) <= 1:
                return reports, []
            if goal >= most:
                missed = f"The precision {precision:g} was not reached in max_paths = {most:,}"
                needed = f". It would take about {most * shortfall**2:.1e} paths, unless the true value is 0."
                return reports, [missed + (", as an estimate is exactly 0." if shortfall == math.inf else needed)]
            # Aim a little past the goal, but do not trust a small run's variance too far.
            goal = min(most, math.ceil(goal * min(8, 1.1 * shortfall**2)))

    def _short_windows(self, report: Report) -> list[Key]:
        return report.biased if is_built_in(self._options.estimator) else []

    def _with_warnings(self, reports: list[Report], notes: list[str]) -> Output:
        options, estimator, last = self._options, self._options.estimator, reports[-1]
        reading, warnings, details = last.reading, list(self._of_data), {}
        if options.unchecked:
            details["unchecked"], name = True, options.method if isinstance(options.method, str) else estimator.name
            warnings.append(f"The method {name} was used unchecked, so the derivatives may be biased.")
        if store := self._resources.store:
            warnings += store.warnings(run.key for run in self.selection.used)
        if self._warmup:
            uses_window = is_built_in(estimator) and any(x.experiment.layout.copies > 1 for x in self.selection.used)
            details |= self._warmup.details(uses_window)
            warnings += self._warmup.warnings(last, self._short_windows(last), uses_window)
        if self._proposal:
            details["effective_paths"] = float(min(last.effective_paths.values()))
            details["mean_weight"] = float(reading.per_path(reading.mean.extras["weight"][0]))
            warnings += self._proposal.warnings(reading)
        if isinstance(estimator, FiniteDifferences) and self._estimand.keys:
            details["fd_step"] = estimator.step
            warnings.append(estimator.warning)
        warnings += [*last.notes, *self.selection.warnings(last)]
        warnings += doubts_in_words(reports, self._estimand.times, is_users=not is_built_in(estimator))
        return Output(reports, details, warnings + notes, reading.state.paths, reading.state.steps)


def _scheme(estimand: Estimand, options: Options) -> Scheme:
    horizon = estimand.problem.horizon
    if horizon.steady_state:
        return Regenerative() if horizon.regeneration else BatchMeans() if options.paths == 1 else LongRuns()
    return Terminating(has_pilot=options.observed is None) if estimand.times is None else TimeGrid(len(estimand.times))
