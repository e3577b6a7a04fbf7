"""Run the candidates for each derivative, and keep the best one that the paths do not show to be at fault."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from jaxlr.checkpoints.runs import RunStore
from jaxlr.core.parameters import Entry, names_of
from jaxlr.estimators.choice import Candidate, Choice
from jaxlr.estimators.finite_differences import FiniteDifferences
from jaxlr.estimators.objections import Kind, Objection, Remedy
from jaxlr.estimators.validity import Assignment
from jaxlr.results.reading import ROUNDING, RunState
from jaxlr.results.report import Doubt, Key, Outcome, Report
from jaxlr.results.row_layout import Term
from jaxlr.runner.run import Progress, Run
from jaxlr.schemes.long_runs import LongRuns

_PATHS_TO_TRUST_THE_SCORE = 1000


class Focus:
    """Hooks for a caller, such as `optimize`, that moves θ only in some directions. By default they change nothing."""

    simplices: Sequence[Sequence[Entry]] = ()
    """Groups of entries whose sum never changes."""

    def choices(self, choices: dict[Key, Choice]) -> dict[Key, Choice]:
        """The candidates to try, before any is compiled."""
        return choices

    def probe(self, run: Run) -> np.ndarray:
        """The direction in which a run watches for singularities, once its pilots are done."""
        return run.arguments.probe


def wanted_of(choices: Mapping[Key, Choice]) -> dict[Assignment, tuple[tuple[int, ...], int]]:
    """For each assignment that is a candidate, the leaves of θ that it must differentiate in, and to what order."""
    terms: dict[Assignment, list[Term]] = {}
    for (_, term), choice in choices.items():
        for candidate in choice.candidates:
            terms.setdefault(candidate.assignment, []).append(term)
    return {
        x: (tuple(sorted({leaf for term in own for leaf, _ in term})), max(map(len, own))) for x, own in terms.items()
    }


class Selection:
    """The candidate methods for each derivative, and one `Run` for each assignment among them."""

    def __init__(self, choices: dict[Key, Choice], focus: Focus, unchecked: bool) -> None:
        self.choices, self._focus, self._unchecked = dict(choices), focus, unchecked
        self.runs: dict[Assignment, Run] = {}
        self.disagreements: list[Key] = []
        """The derivatives for which IPA and the likelihood ratio disagreed on the pilot."""

    def drop(self, assignment: Assignment, objection: Objection, entries: Collection[Entry] | None = None) -> None:
        """Give up an assignment, for the derivatives in some entries or for all."""
        for key, choice in self.choices.items():
            for candidate in choice.candidates if entries is None or set(entries) & set(key[1]) else ():
                if candidate.assignment == assignment:
                    self.choices[key] = self.choices[key].without(candidate, objection)

    def run_pilots(self, paths: int) -> None:
        """Tune each run, and rank the candidates, for a main run of about this many paths."""
        for run in self.runs.values():
            run.tune(paths)
        contested = {key: choice for key, choice in self.choices.items() if len(choice.candidates) > 1}
        pilots = {x: self.runs[x].pilot(self.runs[x].pilot_size(paths)) for x in wanted_of(contested)}
        self.choices |= {key: self._ranked(key, choice, pilots) for key, choice in contested.items()}
        for run in self.runs.values():
            run.arguments = run.arguments._replace(probe=self._focus.probe(run))

    def _ranked(self, key: Key, choice: Choice, pilots: dict[Assignment, Run]) -> Choice:
        objections = {x: self._seen_objection(pilots[x.assignment], key) for x in choice.candidates}
        sound = [x for x, objection in objections.items() if not objection]
        if sound and sound[0].assignment == Assignment():
            agreeing = [x for x in sound if not _disagree(pilots[x.assignment], pilots[Assignment()], key)]
            if len(agreeing) < len(sound):
                self.disagreements.append(key)
                return choice._replace(candidates=tuple(agreeing), why="ipa disagreed with it on a pilot")
        if len(sound) < 2:
            why = next(f"{x.label} failed on a pilot: it {own.cause}" for x, own in objections.items() if own)
            return choice._replace(candidates=tuple(sound) or choice.candidates, why=why)

        def work(candidate: Candidate) -> float:
            pilot = pilots[candidate.assignment]
            variance = np.nansum([x.estimate(*key)[1] ** 2 for x in pilot.readings])
            return variance * pilot.paths * pilot.experiment.kernel.operations

        best, second, *rest = sorted(sound, key=work)
        gain = f"{work(second) / work(best):,.1f}×" if work(best) > ROUNDING * work(second) else "at least"
        why = f"{gain} as efficient as {second.label}: by variance × operations on a pilot"
        return choice._replace(candidates=(best, second, *rest), why=why)

    def prefer(self, runs: Collection[Run], why: str) -> None:
        """Put these runs' candidates first, if one of the runs would otherwise go unused."""
        for key, choice in self.choices.items() if not set(runs) <= set(self.used) else ():
            candidates = tuple(sorted(choice.candidates, key=lambda x: self.runs[x.assignment] not in runs))
            if candidates[:1] != choice.candidates[:1]:
                self.choices[key] = choice._replace(candidates=candidates, why=why)

    def extend(self, paths: int, progress: Progress | None, store: RunStore | None) -> None:
        """Run on, until each derivative has this many paths of a candidate that is not at fault, if it has one."""
        while due := [run for run in self.used if run.paths < paths]:
            due[0].extend(paths, progress, store)
            # A checkpoint may have held more, and a result has one number of paths for all of its estimates.
            paths = max(paths, due[0].paths)

    @property
    def used(self) -> list[Run]:
        """The runs that are in use. The first gives the values."""
        chosen = {self.serving(key)[0].assignment for key, choice in self.choices.items() if choice.candidates}
        return [run for x, run in self.runs.items() if x in chosen] or list(self.runs.values())[:1]

    def serving(self, key: Key) -> tuple[Candidate, Objection | None]:
        """The first candidate with no known fault; or else the very first, and the objection to it."""
        candidates = self.choices[key].candidates
        sound = next((x for x in candidates if not self._objection(x, key)), None)
        return (sound, None) if sound else (candidates[0], self._objection(candidates[0], key))

    def reports(self) -> list[Report]:
        """One for each time of a grid, or else just one."""
        outcomes = {key: self._outcomes(key) for key in self.choices}
        return [Report(x, {key: own[k] for key, own in outcomes.items()}) for k, x in enumerate(self.used[0].readings)]

    def _outcomes(self, key: Key) -> list[Outcome]:
        choice, times = self.choices[key], math.prod(next(iter(self.runs.values())).experiment.scheme.shape)
        candidate, objection = self.serving(key) if choice.candidates else (None, choice.objection)
        if objection or not candidate:
            by_ipa = candidate and candidate.assignment != Assignment()
            remedy = choice.remedy if by_ipa else Remedy.NONE
            return [Outcome(None, objection=objection and objection.or_else(remedy))] * times
        first, passed_over = choice.candidates[0], self._objection(choice.candidates[0], key)
        why = f"{first.label} failed: it {passed_over.cause}" if passed_over else choice.why
        return [Outcome(reading, candidate.label, why) for reading in self.runs[candidate.assignment].readings]

    def _objection(self, candidate: Candidate, key: Key) -> Objection | None:
        run = self.runs[candidate.assignment]
        objection = self._seen_objection(run, key)
        if objection and isinstance(run.experiment.estimator, FiniteDifferences):
            return Objection(Kind.FAILS_AT_THE_STEP, remedy=Remedy.SMALLER_STEP)
        return objection or (self._odd_score(run, key[1]) if run.paths >= _PATHS_TO_TRUST_THE_SCORE else None)

    def _seen_objection(self, run: Run, key: Key) -> Objection | None:
        defined = (x for x in run.readings if np.isfinite(x.estimate(key[0])[0]))
        return next(filter(None, (x.objection(*key, unchecked=self._unchecked) for x in defined)), None)

    def _odd_score(self, run: Run, term: Term) -> Objection | None:
        is_tested = run.experiment.scores_have_mean_zero and not self._unchecked
        if not (odd := is_tested and run.readings[-1].odd_score(term, self._focus.simplices)):
            return None
        kind = Kind.MEAN_SCORE_OF_DATA if run.experiment.simulation.analysis.is_observed else Kind.MEAN_SCORE
        return Objection(kind, detail="{:.3g} ± {:.2g}".format(*odd))

    def warnings(self, report: Report) -> Iterator[str]:
        """The warnings about scores whose mean is not 0, and about methods that disagreed."""
        for run in self.used:
            layout, state = run.experiment.layout, cast(RunState, run.state)
            for column, entry in enumerate(layout.entries):
                if column not in state.singularities and (odd := self._odd_score(run, (entry,))):
                    [name] = names_of(layout.program.layout, [entry])
                    # Where the derivative is refused for it, the refusal gives the figures.
                    is_refused = run.paths >= _PATHS_TO_TRUST_THE_SCORE
                    start = f"The mean score of {name!r} is not 0." if is_refused else odd.message(name)
                    yield f"{start} The values and the other derivatives may be off too."
        if self.disagreements:
            has_window = isinstance(self.used[0].experiment.scheme, LongRuns)
            window = " In the long run, the window may also be too short." * has_window
            yield Doubt.DISAGREED.about(map(report.title, self.disagreements)) + window


def _disagree(one: Run, other: Run, key: Key) -> bool:
    reading = one.readings[-1]
    (a, a_error), (b, b_error) = reading.estimate(*key), other.readings[-1].estimate(*key)
    rounding = 1e-9 * (abs(a) + abs(b) + abs(reading.estimate(key[0])[0]) / reading.scale(key[1]))
    return abs(a - b) > reading.alarm * math.hypot(a_error, b_error) + rounding
