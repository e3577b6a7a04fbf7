"""Run the plans that may serve each derivative, and keep the best of them.

`auto` ranks the valid ones by variance × operations on a pilot. A plan that the paths then show to be at
fault gives way to the next.
"""

import collections
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jaxlr.core.parameters import Entry
from jaxlr.errors import JaxlrError, shorten
from jaxlr.estimators.planning.columns import Term
from jaxlr.estimators.planning.planner import Cell, Option
from jaxlr.estimators.planning.validity import Analysis, Plan
from jaxlr.estimators.sampling.progress import Progress
from jaxlr.estimators.sampling.reading import ROUNDING, Reading
from jaxlr.estimators.sampling.run import Run
from jaxlr.estimators.sampling.sampler import Arguments, Sampler
from jaxlr.estimators.sampling.slope_check import wrong_slopes
from jaxlr.estimators.sampling.stopwatch import Stopwatch
from jaxlr.estimators.sampling.workers import Workers

Key = tuple[str, Term]
"""A measure's name and a derivative of it."""

PATHS_TO_TRUST_ALARM = 1000
_WRONG_SLOPE = (
    "has a pathwise derivative that differs from the change in the same paths over a tiny step. If it reaches a law "
    "of your own, check that its quantile, log_survival and log_prob describe one law."
)


class Outcome(NamedTuple):
    """How one derivative came out. With no `reading` it is refused, and `why` follows the parameter's name."""

    reading: Reading | None
    label: str
    why: str
    run: Run | None = None
    """The one that gave `reading`, if paths were run."""


class Focus:
    """What a caller that moves θ only in some directions changes in an estimation. As it stands, nothing."""

    simplices: Sequence[Sequence[Entry]] = ()
    """Groups of entries whose sum never changes."""

    def cells(self, cells: dict[Key, Cell]) -> dict[Key, Cell]:
        """The options to try, before any is compiled."""
        return cells

    def probe(self, run: Run) -> np.ndarray:
        """The direction in which a run watches for singularities, once its pilots are done."""
        return run.arguments.probe


class Estimation:
    """`sampler(plan, active leaves, order)` compiles a plan, and `arguments` gives its inputs."""

    def __init__(
        self,
        cells: dict[Key, Cell],
        sampler: Callable[[Plan, tuple[int, ...], int], Sampler],
        arguments: Callable[[Sampler], Arguments],
        workers: Workers,
        stopwatch: Stopwatch,
        unchecked: bool,
        focus: Focus,
    ) -> None:
        cells = focus.cells(cells)
        self._cells, self._unchecked, self._focus = dict(cells), unchecked, focus
        self.disagreements: list[Key] = []
        leaves: dict[Plan, set[int]] = collections.defaultdict(set)
        orders: dict[Plan, int] = collections.defaultdict(lambda: 1)
        for (_, term), cell in cells.items():
            for plan, _ in cell.options:
                leaves[plan].update(leaf for leaf, _ in term)
                orders[plan] = max(orders[plan], len(term))

        def begun(plan: Plan, active: tuple[int, ...], order: int) -> Future[None]:
            made = sampler(plan, active, order)
            run = Run(made, arguments(made), workers)
            # XLA compiles one plan while Python traces the next.
            job = workers.executor.submit(made.runner.prepare(run.arguments))
            self.runs[plan] = run
            return job

        with stopwatch.compiling():
            self.runs: dict[Plan, Run] = {}
            compiling = []
            for plan in list(leaves) or [Plan()]:
                try:
                    compiling.append(begun(plan, tuple(sorted(leaves[plan])), orders[plan]))
                except (NotImplementedError, TypeError, ValueError) as error:
                    if isinstance(error, JaxlrError) or not leaves[plan]:
                        raise
                    cause = shorten(str(error).partition("\n")[0], 200) or type(error).__name__
                    self._drop(plan, lambda _: True, f"reaches something that JAX cannot differentiate ({cause}).")
            if not self.runs:
                compiling.append(begun(Plan(), (), 1))
            for job in compiling:
                job.result()
        self._readings: dict[Plan, tuple[int, Reading]] = {}

    def _drop(self, plan: Plan, serves: Callable[[Term], bool], cause: str) -> None:
        for key, cell in self._cells.items():
            for option in (option for option in cell.options if option.plan == plan and serves(key[1])):
                self._cells[key] = self._cells[key].without(option, cause)

    def check_slopes(self, analysis: Analysis) -> None:
        """Drop a plan where its pathwise derivative is not that of its own paths."""
        for plan, run in self.runs.items():
            pure = analysis.purely_pathwise(plan)
            if entries := [entry for entry in run.sampler.columns.entries if entry[0] in pure]:
                wrong = wrong_slopes(run.sampler, run.arguments, entries)
                self._drop(plan, lambda term, wrong=wrong: not wrong.isdisjoint(term), _WRONG_SLOPE)

    def run_pilots(self, paths: int) -> None:
        """Fit the baselines, and rank the options, for a run of about this many paths."""
        for run in self.runs.values():
            if run.sampler.fits_baseline:
                run.fit_baseline(paths)
        contested = {key: cell for key, cell in self._cells.items() if len(cell.options) > 1}
        plans = dict.fromkeys(plan for cell in contested.values() for plan, _ in cell.options)
        pilots = {plan: self.runs[plan].pilot(paths) for plan in plans}
        readings = {plan: _reading(pilot) for plan, pilot in pilots.items()}
        for key, cell in contested.items():
            self._cells[key] = self._ranked(key, cell, pilots, readings)
        for run in self.runs.values():
            run.arguments = run.arguments._replace(probe=self._focus.probe(run))

    def _ranked(self, key: Key, cell: Cell, pilots: dict[Plan, Run], readings: dict[Plan, Reading]) -> Cell:
        faults = {option: readings[option.plan].fault(*key) for option in cell.options}
        sound = [option for option, fault in faults.items() if not fault]
        if sound and sound[0].plan == Plan():
            agreeing = [option for option in sound if not _disagree(readings[option.plan], readings[Plan()], key)]
            if len(agreeing) < len(sound):
                self.disagreements.append(key)
                return cell._replace(options=tuple(agreeing), why="ipa disagreed with it on a pilot")
        if len(sound) < 2:
            option, fault = next((option, fault) for option, fault in faults.items() if fault)
            return cell._replace(
                options=tuple(sound) or cell.options, why=f"{option.label} failed on a pilot: it {fault}"
            )

        def work(option: Option) -> float:
            pilot = pilots[option.plan]
            return readings[option.plan].derivative(*key)[1] ** 2 * pilot.paths * pilot.sampler.runner.operations

        best, second, *rest = sorted(sound, key=work)
        gain = f"{work(second) / work(best):,.1f}×" if work(best) > ROUNDING * work(second) else "at least"
        why = f"{gain} as efficient as {second.label}: by variance × operations on a pilot"
        return cell._replace(options=(best, second, *rest), why=why)

    def prefer(self, plans: Sequence[Plan]) -> None:
        """Put these plans first where they are sound, if one of them would else go unused."""
        if set(plans) <= set(self.used()):
            return
        for key, cell in self._cells.items():
            options = tuple(sorted(cell.options, key=lambda option: option.plan not in plans))
            if options[:1] != cell.options[:1]:
                self._cells[key] = cell._replace(options=options, why="the checkpoint holds its paths")

    def extend(self, paths: int, progress: Callable[[int, int], None] | None, kept: Progress | None = None) -> None:
        """Run on, until each derivative has this many paths of a plan that is not at fault, if it has one."""
        while due := [plan for plan in self.used() if self.runs[plan].paths < paths]:
            self.runs[due[0]].extend(paths, progress, kept)

    def used(self) -> list[Plan]:
        """The plans in use. The first gives the values."""
        chosen = {self._choice(key)[0].plan for key, cell in self._cells.items() if cell.options}
        return [plan for plan in self.runs if plan in chosen] or list(self.runs)[:1]

    def reading(self, plan: Plan) -> Reading:
        run = self.runs[plan]
        if plan not in self._readings or self._readings[plan][0] != run.paths:
            self._readings[plan] = run.paths, _reading(run, self._unchecked)
        return self._readings[plan][1]

    def outcome(self, key: Key) -> Outcome:
        cell = self._cells[key]
        if not cell.options:
            return Outcome(None, "", f"{cell.why} {cell.remedy}".strip())
        option, fault = self._choice(key)
        if fault:
            by_ipa = option.plan != Plan() and "wrt" not in fault
            return Outcome(None, "", f"{fault} {cell.remedy}" if by_ipa else fault)
        first = cell.options[0]
        why = cell.why if option is first else f"{first.label} failed: it {self._fault(first, key)}"
        return Outcome(self.reading(option.plan), option.label, why, self.runs[option.plan])

    def _choice(self, key: Key) -> tuple[Option, str | None]:
        """The first option with no known fault; or else the very first, and its fault."""
        options = self._cells[key].options
        sound = next((option for option in options if not self._fault(option, key)), None)
        return (sound, None) if sound else (options[0], self._fault(options[0], key))

    def _fault(self, option: Option, key: Key) -> str | None:
        run = self.runs[option.plan]
        if not run.paths:
            return None
        fault = self.reading(option.plan).fault(*key)
        if fault and option.label == "fd":
            return "cannot be moved by fd_step, as the model fails there. Lower that, or leave it out with wrt."
        return fault or (self.odd_score(option.plan, key[1]) if run.paths >= PATHS_TO_TRUST_ALARM else None)

    def odd_score(self, plan: Plan, term: Term) -> str | None:
        sampler = self.runs[plan].sampler
        if self._unchecked or not sampler.scores_have_mean_zero or not (odd := self.reading(plan).odd_score(term)):
            return None
        if any(term[0] in members and _scores_agree(self.reading(plan), members) for members in self._focus.simplices):
            return None
        return odd_score_reason(*odd, observed=sampler.observed)


def odd_score_reason(mean: float, stderr: float, *, observed: bool = False) -> str:
    other_cause = "the paths do not come from this θ" if observed else "a law of your own is inconsistent"
    return (
        f"has a mean score of {mean:.3g} ± {stderr:.2g}, which should be 0. Either an outcome that it "
        f"controls is too rare for this many paths, so use more, or {other_cause}."
    )


def _reading(run: Run, unchecked: bool = False) -> Reading:
    return Reading(run.sampler.columns, run.moments, run.arguments.theta, {} if unchecked else run.singularities)


def _scores_agree(reading: Reading, simplex: Sequence[Entry]) -> bool:
    """Only differences of the scores within a simplex need have mean 0: a part that all share moves nothing."""
    if not set(simplex) <= set(reading.columns.entries):
        return False
    own = [reading.columns.column((entry,)) for entry in simplex]
    means, errors = reading.mean.scores[own], reading.stderr.scores[own]
    return bool((np.abs(means - means.mean()) <= reading.alarm * (errors + errors.mean())).all())


def _disagree(one: Reading, other: Reading, key: Key) -> bool:
    (a, a_error), (b, b_error) = one.derivative(*key), other.derivative(*key)
    rounding = 1e-9 * (abs(a) + abs(b) + abs(one.line(key[0]).mean[0]) / one.scale(key[1]))
    return abs(a - b) > other.alarm * math.hypot(a_error, b_error) + rounding
