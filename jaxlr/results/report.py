"""Turn readings into estimates with intervals, and gather the reasons to doubt them."""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxlr.core.parameters import names_of
from jaxlr.errors import SimulationError, shorten
from jaxlr.estimators.objections import Objection
from jaxlr.results.estimates import Estimate
from jaxlr.results.input_error import Measured
from jaxlr.results.reading import ROUNDING, Reading
from jaxlr.results.row_layout import Term

Key = tuple[str, Term]
"""A measure's name, and a derivative of it."""

_FEW_PATHS, _FEW_EFFECTIVE_PATHS = 100, 200


class Doubt(enum.Enum):
    """A warning about some estimates, whose names fill the {}."""

    HELD_BY_FEW = "A few paths hold much of the variance of {}, so the interval may be too narrow. Run more paths."
    WILD_WEIGHTS = (
        "The importance weights seem to have no finite variance, so no interval for {} can be trusted. "
        "Sample from a law with a heavier tail, or closer to θ."
    )
    WILD_SCORE = (
        "The score seems to have no finite variance, so no interval for {} can be trusted. The parameter may move a "
        "density or a rate where that is nearly 0. Try method ipa, or importance sampling that visits there more."
    )
    FEW_EFFECTIVE = (
        "The effective sample size is small for {}: the weights degenerate, or the event was hardly seen. "
        "The intervals may be far too narrow. Sample closer to what matters, or run more paths."
    )
    BIASED = (
        "On the same paths, the estimator and the textbook likelihood ratio differ beyond chance for {}. "
        "So the estimator is biased, and its intervals do not cover that."
    )
    NOT_LINEAR = (
        "{} is far from linear over the intervals of the means that it uses, so its own intervals cannot be "
        "trusted. Run more paths."
    )
    FLAT = (
        "{} was 0 on every path, though the parameter reaches the measure. "
        "If the measure jumps with it, or moves over a range that no path hit, the true derivative is not 0."
    )
    UNMOVED = (
        "{} was 0 on every path, though the parameter sets the time of an event. If that event is too rare to have "
        "fired, the true derivative is not 0. Method auto checks for that."
    )
    ONE_VALUE = (
        "{} had one value on every path. If it can take another, that is too rare for this many paths, and its "
        'intervals are too narrow. For a rare event, try importance = "auto".'
    )
    NO_EVENTS = (
        "{} had one value on every path, as no event fired. If some should have, check the units: a rate counts "
        'events, and not moles, per unit of time. For a rare event, try importance = "auto".'
    )
    DISAGREED = (
        "IPA and the likelihood ratio disagreed on a pilot for {}, so IPA was dropped. The measure may jump in "
        "a way that its operations do not show, or be too rare for the pilot."
    )
    UNDEFINED = "{} is undefined on some path, so its curves have a gap there."

    def about(self, names: Iterable[str]) -> str:
        return self.value.format(shorten(", ".join(names), 200))


class Outcome(NamedTuple):
    """How one derivative came out: the reading that gives it, or else the objection to it."""

    reading: Reading | None
    label: str = ""
    why: str = "asked for"
    objection: Objection | None = None


class Report:
    """The values from one `reading`, and the derivatives in `outcomes`, in their order."""

    def __init__(self, reading: Reading, outcomes: dict[Key, Outcome]) -> None:
        self.reading, self.outcomes, self._program = reading, outcomes, reading.layout.program
        self.values = {x: _estimate(Estimate(x, None), reading, ()) for x in self._program.problem.reported}
        self.derivatives = {key: self._derivative(key, outcome) for key, outcome in outcomes.items()}
        self.undefined = [x for x, e in self.values.items() if not np.isfinite([e.value, e.stderr]).all()]

    def _derivative(self, key: Key, outcome: Outcome) -> Estimate:
        names = names_of(self._program.layout, key[1])
        estimate = Estimate(key[0], names[0], second=names[1] if len(names) == 2 else None)
        if outcome.reading is None:
            return estimate._replace(refused=outcome.objection and outcome.objection.message(*names))
        return _estimate(estimate._replace(method=outcome.label, why=outcome.why), outcome.reading, key[1])

    def require_values(self) -> None:
        """Raise if the values themselves mean nothing."""
        layout, moments = self.reading.layout, self.reading.moments
        low, high = (layout.rows(x).extras.get("origin", 0) for x in (moments.low, moments.high))
        if not np.allclose(low, high, rtol=1e-9, atol=1e-12):
            raise SimulationError(
                "regeneration: it holds in different states on different paths, so the system never forgets its "
                "start. Start it in one state."
            )
        for measure in self.undefined:
            if (derived := self._program.problem.derived.get(measure)) is None:
                raise SimulationError(f"measure {measure!r}: its variance overflows. Measure its log, or rescale it.")
            raise SimulationError(
                f"{derived.label or f'derived measure {measure!r}'}: its value is not finite. "
                "A mean that it divides by may be 0, as when an event never happened: run more paths."
            )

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

    def title(self, key: Key) -> str:
        if not key[1]:
            return key[0]
        names = names_of(self._program.layout, key[1])
        return f"{'d' if len(names) == 1 else 'd²'} {key[0]}/" + " ".join(f"d {name}" for name in names)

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

    @property
    def readings(self) -> dict[Key, Reading]:
        """The reading that gives each value, and each derivative that was not refused."""
        values: dict[Key, Reading] = {(x, ()): self.reading for x in self.values}
        return values | {key: x.reading for key, x in self.outcomes.items() if x.reading}

    @property
    def biased(self) -> list[Key]:
        """The estimates whose check failed."""
        return [key for key, reading in self.readings.items() if reading.fails_its_check(*key)]

    @property
    def effective_paths(self) -> dict[str, float]:
        """By measure, under importance sampling."""
        reading = self.reading
        if "weight" not in reading.layout.extras:
            return {}
        sizes = reading.effective_sizes()
        return {x: min(sizes[reading.uses(x)], default=reading.state.paths) for x in self.values}

    def doubts(self, is_users: bool) -> dict[Doubt, list[str]]:
        """The names of the estimates that each doubt concerns. `is_users` says whose estimator gave them."""
        reading, (paths, steps, *_) = self.reading, self.reading.state
        measures = [x for x in self.values if x not in self.undefined]
        served = {key: x for key, x in self.readings.items() if key[0] in measures}
        noisy = {key: x for key, x in served.items() if x.estimate(*key)[1] > x.rounding(*key)}
        wild_weights = [key for key, x in noisy.items() if x.has_wild_weights(*key)]
        wild_scores = [key for key, x in noisy.items() if x.has_wild_score(*key)]
        # More paths are no remedy for those.
        thin = [key for key, x in noisy.items() if x.rests_on_few(*key) and key not in wild_weights + wild_scores]
        enough = min(_FEW_EFFECTIVE_PATHS, max(paths, reading.moments.paths) / 4)
        found = {
            Doubt.UNDEFINED: self.undefined,
            Doubt.WILD_WEIGHTS: list(map(self.title, wild_weights)),
            Doubt.WILD_SCORE: list(map(self.title, wild_scores)),
            Doubt.HELD_BY_FEW: list(map(self.title, thin)) * (not 1 < paths < _FEW_PATHS),
            Doubt.FEW_EFFECTIVE: [f"{x} ({size:.0f})" for x, size in self.effective_paths.items() if size < enough],
            Doubt.BIASED: [self.title(key) for key in self.biased] * is_users,
            Doubt.NOT_LINEAR: [x for x in measures if not reading.line(x).nearly_linear],
            Doubt.FLAT: [self.title(key) for key, own in served.items() if self._is_flat(key, own)],
            Doubt.UNMOVED: [self.title(key) for key in self._unmoved()],
            Doubt.ONE_VALUE if steps else Doubt.NO_EVENTS: [
                x for x in measures if not self.values[x].stderr and reading.uses(x)
            ],
        }
        return {doubt: names for doubt, names in found.items() if names}

    @property
    def notes(self) -> list[str]:
        """The warnings that concern the whole run."""
        paths, readings = self.reading.state.paths, [self.reading, *(x.reading for x in self.outcomes.values())]
        notes = list(dict.fromkeys(self._program.begin.notes))
        notes += [f"With only {paths} paths the intervals may be too narrow. Use thousands."] * (1 < paths < _FEW_PATHS)
        return notes + [
            f"A parameter moves the sum of the probabilities in {draw}. "
            "Its derivative is for all of them rescaled to sum to 1."
            for draw in sorted({draw for x in readings if x for draw in x.state.rescaled})
        ]

    def _unmoved(self) -> list[Key]:
        """Derivatives by IPA on the times of events, with no LR to check them, in parameters that moved no measure."""
        if not (self._program.problem.model.continuous and any(x.stderr for x in self.values.values())):
            return []
        moving = {term for (_, term), e in self.derivatives.items() if e.stderr or e.value}
        unchecked = [key for key, x in self.outcomes.items() if (x.label, x.why) == ("ipa", "asked for")]
        return [key for key in unchecked if len(key[1]) == 1 and key[1] not in moving]

    def _is_flat(self, key: Key, reading: Reading) -> bool:
        (measure, term), program = key, reading.layout.program
        if len(term) != 1 or not self.values[measure].stderr or any(reading.estimate(*key)):
            return False
        return any(term[0][0] in program.marks[program.finish].after[m].kinks for m in reading.uses(measure))


def _estimate(named: Estimate, reading: Reading, term: Term) -> Estimate:
    value, stderr = reading.estimate(named.measure, term)
    with np.errstate(invalid="ignore"):
        low, high = reading.interval(named.measure, term)
    return named._replace(value=value, stderr=stderr, low=low, high=high)


def doubts_in_words(reports: Sequence[Report], times: np.ndarray | None, is_users: bool) -> list[str]:
    """Each doubt once. On a grid of `times`, a name comes with the times that it is in doubt at."""
    if times is None:
        return [doubt.about(names) for doubt, names in reports[0].doubts(is_users).items()]
    found: dict[Doubt, dict[str, list[float]]] = {}
    for time, report in zip(times, reports, strict=True):
        for doubt, names in report.doubts(is_users).items():
            for name in names if time or doubt is Doubt.UNDEFINED else ():
                found.setdefault(doubt, {}).setdefault(name, []).append(time)
    return [
        doubt.about(f"{name} (t = {at[0]:g}{f' and {len(at) - 1} more' * (len(at) > 1)})" for name, at in names.items())
        for doubt, names in found.items()
    ]
