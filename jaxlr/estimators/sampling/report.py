"""Turn what was run into estimates, and the reasons to doubt them."""

import math
from typing import Any

import numpy as np

from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.planning.columns import Term
from jaxlr.estimators.sampling.estimation import PATHS_TO_TRUST_ALARM, Estimation, Key, Outcome
from jaxlr.estimators.sampling.reading import ROUNDING, Reading
from jaxlr.results.estimates import Estimate
from jaxlr.results.input_error import Measured

FEW_PATHS = 100
_FEW_EFFECTIVE_PATHS = 200

TOO_FEW = "With only {} paths the intervals may be too narrow. Use thousands."
HELD_BY_FEW = "A few paths hold much of the variance of {}, so the interval may be too narrow. Run more paths."
_ONE_VALUE = (
    "{} had one value on every path. If it can take another, that is too rare for this many paths, and its intervals "
    'are too narrow. For a rare event, try importance = "auto".'
)
_NO_EVENTS = (
    "{} had one value on every path, as no event fired. If some should have, check the units: a rate counts events, "
    'and not moles, per unit of time. For a rare event, try importance = "auto".'
)
RESCALED = (
    "A parameter moves the sum of the probabilities in {}. Its derivative is for all of them rescaled to sum to 1."
)


class Table:
    """The estimates: values from `reading`, and the derivatives in `outcomes`, in their order."""

    def __init__(self, reading: Reading, outcomes: dict[Key, Outcome]) -> None:
        self.reading, self.outcomes = reading, outcomes
        layout, problem = reading.columns.program.layout, reading.columns.program.problem
        self._names = [layout.entries(leaf) for leaf in range(len(layout.names))]
        self.values = {measure: self._value(measure) for measure in problem.reported}
        self.derivatives = {key: self._derivative(key, outcome) for key, outcome in outcomes.items()}

    @property
    def estimates(self) -> list[Estimate]:
        rows = {measure: [value] for measure, value in self.values.items()}
        for (measure, _), estimate in self.derivatives.items():
            rows[measure].append(estimate)
        return [estimate for own in rows.values() for estimate in own]

    def measured(self) -> dict[str, Measured]:
        found = {}
        for measure, e in self.values.items():
            own = {x.parameter or "": x for x in self.derivatives.values() if x.measure == measure and not x.second}
            slopes, errors = ({name: getattr(x, field) for name, x in own.items()} for field in ("value", "stderr"))
            found[measure] = Measured(e.value, e.stderr, slopes, errors, (e.low, e.high))
        return found

    def names(self, term: Term) -> list[str]:
        return [self._names[leaf][element] for leaf, element in term]

    def title(self, key: Key) -> str:
        return f"{'d' if len(key[1]) == 1 else 'd²'} {key[0]}/" + " ".join(f"d {name}" for name in self.names(key[1]))

    def _value(self, measure: str) -> Estimate:
        line, derived = self.reading.line(measure), self.reading.columns.program.problem.derived
        if not np.isfinite([line.mean[0], line.stderr[0]]).all():
            if measure not in derived:
                raise SimulationError(f"measure {measure!r}: its variance overflows. Measure its log, or rescale it.")
            raise SimulationError(
                f"{derived[measure].label or f'derived measure {measure!r}'}: its value is not finite. "
                "A mean that it divides by may be 0, as when an event never happened: run more paths."
            )
        return _with_interval(Estimate(measure, None), self.reading, (), line.mean[0], line.stderr[0])

    def _derivative(self, key: Key, outcome: Outcome) -> Estimate:
        names = self.names(key[1])
        estimate = Estimate(key[0], names[0], second=names[1] if len(names) == 2 else None)
        if outcome.reading is None:
            return estimate._replace(refused=f"{' or '.join(map(repr, dict.fromkeys(names)))} {outcome.why}")
        estimate = estimate._replace(method=outcome.label, why=outcome.why)
        return _with_interval(estimate, outcome.reading, key[1], *outcome.reading.derivative(*key))

    def shortfall(self, precision: float) -> float:
        """How many times too wide the worst interval is.

        A value's half-width counts relative to the value, and that of θ × derivative relative to the
        measure's largest such product of the same order.
        """
        worst = 0.0
        sizes: dict[tuple[str, int], list[tuple[float, float]]] = {}
        for (measure, term), e in self.derivatives.items():
            if not e.refused:
                scale = math.prod(abs(self.reading.theta[leaf].flat[element]) for leaf, element in term)
                sizes.setdefault((measure, len(term)), []).append((scale * abs(e.value), scale * (e.high - e.low) / 2))
        for e in self.values.values():
            # A value of exactly 0 is most likely an event that has not been seen yet.
            worst = max(worst, (e.high - e.low) / 2 / abs(e.value) if e.value else math.inf)
        for (measure, _), rows in sizes.items():
            largest, widest = np.max(rows, axis=0)
            if widest > ROUNDING * abs(self.values[measure].value):
                worst = max(worst, widest / largest if largest else math.inf)
        return float(worst / precision)


def _with_interval(estimate: Estimate, reading: Reading, term: Term, mean: Any, stderr: Any) -> Estimate:
    low, high = reading.interval(estimate.measure, term)
    return estimate._replace(value=float(mean), stderr=float(stderr), low=low, high=high)


class Report(Table):
    """The table of a simulation, with its `warnings` and `details`."""

    def __init__(self, estimation: Estimation, keys: list[Key]) -> None:
        plans = estimation.used()
        self.run = run = estimation.runs[plans[0]]
        reading = estimation.reading(plans[0])
        if run.sampler.in_cycles and not np.isclose(run.moments.low[-1], run.moments.high[-1], rtol=1e-9, atol=1e-12):
            raise SimulationError(
                "regeneration: it holds in different states on different paths, so the system never forgets its "
                "start. Start it in one state."
            )
        super().__init__(reading, {key: estimation.outcome(key) for key in keys})
        self.warnings = list(dict.fromkeys(run.sampler.program.begin.notes))
        self.details: dict[str, Any] = {}
        self.short_windows = [key for key in keys if self._window_is_short(key)]
        self.disagreements = estimation.disagreements
        self._warn_of_scores(estimation)
        self._warn_of_few_paths()
        if run.sampler.weighted:
            self._warn_of_weights()
        self._warn(
            [self.title(key) for key in estimation.disagreements],
            "IPA and the likelihood ratio disagreed on a pilot for {}, so IPA was dropped. The measure may jump in "
            "a way that its operations do not show, or be too rare for the pilot."
            + " In the long run, the window may also be too short."
            * run.sampler.in_long_runs,
        )
        self._warn(
            [measure for measure in self.values if not reading.line(measure).nearly_linear],
            "{} is far from linear over the intervals of the means that it uses, so its own intervals cannot be "
            "trusted. Run more paths.",
        )
        self._warn(
            [self.title(key) for key in keys if self._is_flat(key)],
            "{} was 0 on every path, though the parameter reaches the measure. "
            "If the measure jumps with it, or moves over a range that no path hit, the true derivative is not 0.",
        )
        self._warn(
            [measure for measure, value in self.values.items() if value.stderr == 0 and reading.uses(measure)],
            _ONE_VALUE if run.steps else _NO_EVENTS,
        )
        self.warnings += map(RESCALED.format, sorted({x for run in estimation.runs.values() for x in run.rescaled}))

    def _warn(self, names: list[str], message: str) -> None:
        if names:
            self.warnings.append(message.format(shorten(", ".join(names), 200)))

    def _warn_of_scores(self, estimation: Estimation) -> None:
        for plan in estimation.used():
            for entry in estimation.runs[plan].sampler.columns.entries:
                is_explained = estimation.reading(plan).columns.column((entry,)) in estimation.runs[plan].singularities
                if not is_explained and (reason := estimation.odd_score(plan, (entry,))):
                    [name] = self.names((entry,))
                    # Where the derivative is refused for it, the refusal gives the figures.
                    start = (
                        f"The mean score of {name!r} is not 0."
                        if self.run.paths >= PATHS_TO_TRUST_ALARM
                        else f"{name!r} {reason}"
                    )
                    self.warnings.append(f"{start} The values and the other derivatives may be off too.")

    def _warn_of_few_paths(self) -> None:
        if self.run.paths < FEW_PATHS:
            self.warnings.append(TOO_FEW.format(self.run.paths))
            return
        thin = [measure for measure in self.values if self.reading.rests_on_few(measure)]
        for (measure, term), (own, *_) in self.outcomes.items():
            if own and own.derivative(measure, term)[1] * own.scale(term) > ROUNDING * abs(self.values[measure].value):
                thin += [self.title((measure, term))] * own.rests_on_few(measure, term)
        self._warn(thin, HELD_BY_FEW)

    def _warn_of_weights(self) -> None:
        """A measure's effective sample size is (Σ w |h|)² / Σ (w h)²: the paths that count for it."""
        reading, paths = self.reading, self.run.paths
        mean, variance = reading.mean.extras[1:], reading.stderr.extras[1:] ** 2 * (paths - 1)
        sizes = paths * mean**2 / np.where(mean > 0, mean**2 + variance, 1)
        effective = {measure: min(sizes[reading.uses(measure)], default=paths) for measure in self.values}
        self.details |= {
            "effective_paths": float(min(effective.values())),
            "mean_weight": float(reading.mean.extras[0]),
        }
        self._warn(
            [
                f"{measure} ({size:.0f})"
                for measure, size in effective.items()
                if size < min(_FEW_EFFECTIVE_PATHS, paths / 4)
            ],
            "The effective sample size is small for {}: the weights degenerate, or the event was hardly seen. "
            "The intervals may be far too narrow. Sample closer to what matters, or run more paths.",
        )

    def _is_flat(self, key: Key) -> bool:
        own, (measure, term) = self.outcomes[key].reading, key
        if own is None or len(term) == 2 or not self.values[measure].stderr or any(own.derivative(*key)):
            return False
        program = own.columns.program
        return any(term[0][0] in program.marks[program.finish].after[m].kinks for m in own.uses(measure))

    def _window_is_short(self, key: Key) -> bool:
        """Whether doubling it moves the answer beyond chance, and by a fair part of its standard error."""
        own = self.outcomes[key].reading
        if own is None or not own.columns.has_shifts or not own.columns.program.problem.derived[key[0]].parts(key[0]):
            return False
        shift, error = own.shift(*key)
        return abs(shift) > max(3.5 * error, 0.5 * own.derivative(*key)[1], ROUNDING * abs(self.values[key[0]].value))
