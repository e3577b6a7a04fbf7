"""A model, what to measure on it, and for how long."""

import dataclasses
from collections.abc import Mapping

from jaxlr.core.derived import Derived
from jaxlr.core.elements import Shapes, as_arrays
from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average, Measure, PathFunction, Sum
from jaxlr.core.model import Model
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, Theta

BEYOND_THE_HORIZON = "its time, {}, is beyond the horizon, {}. Lengthen the horizon, or read it earlier."
_USUAL_LENGTH = 100


class Elements(dict[str, Measure | Derived]):
    """A problem's measures once its arrays have been split into elements, and how the user gave them."""

    def __init__(self, shapes: Shapes, is_keyed: bool) -> None:
        self.shapes, self.is_keyed = shapes, is_keyed


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The expectation to be differentiated: that of a measure on the model's paths, up to the horizon.

    With a dict of measures, every result is a dict with the same keys. `constants` are added to a
    dict θ as the model sees it, and are not differentiated. Compiled code is kept per `Problem`, so
    make a new one if something that the model's functions close over has changed.
    """

    model: Model
    measure: Measure | Derived | Mapping[str, Measure | Derived]
    horizon: Horizon
    constants: Mapping[str, PyTree] = dataclasses.field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or not isinstance(self.horizon, Horizon):
            raise InputError("Problem takes a model, a measure or a dict of them, and a Horizon, in that order.")
        if not self.reported or not all(isinstance(x, Measure | Derived) for x in self.reported.values()):
            raise InputError("Give Problem a measure, such as Total('x'), or a dict of them by name.")
        if not self.measures:
            raise InputError("A derived measure needs other measures. List them together in a dict.")
        if any(measure.reads_events for measure in self.measures.values()):
            object.__setattr__(self, "model", self.model.with_event_values())
        for measure in self.measures.values():
            measure.check(self.model)
        for name, measure in self.measures.items() if self.horizon.steady_state else ():
            if not isinstance(measure, Average | Sum) or measure.is_discounted:
                raise InputError(
                    f"{measure.label or f'measure {name!r}'}: the long run has only average, count, sum and mean, "
                    "with no discount. For a probability, average its condition."
                )
        time, until = self.horizon.time, self.horizon.until
        if self.model.continuous and until is not None and "t" in until.extras:
            raise InputError(
                f"{until.label}: t changes between jumps, so it cannot stand in until in continuous time. "
                "Give the horizon a time as well."
            )
        if not self.model.continuous and isinstance(time, float) and not time.is_integer():
            raise InputError(f"Time counts steps in a discrete-time model, so time = {time} must be whole.")
        end = time if self.model.continuous else self.step_limit
        for label, last in self.last_times.items():
            if isinstance(end, int | float) and last > end:
                raise InputError(f"{label}: {BEYOND_THE_HORIZON.format(f'{last:.12g}', f'{end:.12g}')}")

    @property
    def reported(self) -> dict[str, Measure | Derived]:
        """The measures that were asked for, by name."""
        if isinstance(self.measure, Mapping):
            return dict(self.measure)
        return {getattr(self.measure, "name", ""): self.measure}

    @property
    def measures(self) -> dict[str, Measure]:
        """The measures that are computed on each path, including those that derived measures need."""
        found: dict[str, Measure] = {}
        for name, measure in self.reported.items():
            found |= measure.parts(name) if isinstance(measure, Derived) else {name: measure}
        return found

    @property
    def derived(self) -> dict[str, Derived]:
        return {name: measure for name, measure in self.reported.items() if isinstance(measure, Derived)}

    @property
    def shapes(self) -> Shapes:
        """Of the measures that are arrays. They are known only after `in_elements`."""
        return self.measure.shapes if isinstance(self.measure, Elements) else {}

    @property
    def is_keyed(self) -> bool:
        """Whether the user gave a dict of measures."""
        return self.measure.is_keyed if isinstance(self.measure, Elements) else isinstance(self.measure, Mapping)

    @property
    def last_times(self) -> dict[str, float]:
        """By its label, the last time of each measure that is read at given times."""
        timed = [(x.label or f"measure {name!r}", x.times) for name, x in self.measures.items() if x.times is not None]
        return dict(sorted((label, float(times.max())) for label, times in timed))

    def with_constants(self, theta: Theta) -> Theta:
        """θ as the model sees it."""
        if not self.constants:
            return theta
        if not isinstance(theta, dict) or not theta.keys().isdisjoint(self.constants):
            raise InputError("A problem with constants needs θ as a dict, with other names than theirs.")
        return {**self.constants, **theta}

    @property
    def needs_paths(self) -> bool:
        return any(isinstance(measure, PathFunction) for measure in self.measures.values())

    @property
    def step_limit(self) -> int | None:
        """The most steps that a path can take, if the horizon gives that as a number."""
        limits = [self.horizon.steps, None if self.model.continuous else self.horizon.time]
        return min((int(limit) for limit in limits if isinstance(limit, int | float)), default=None)

    @property
    def usual_length(self) -> int:
        """How many steps a path is given when it is only traced."""
        return self.step_limit or self.horizon.max_steps or _USUAL_LENGTH

    def like_measure(self, by_name: Mapping[str, PyTree]) -> PyTree:
        """Arrange a value for each measure as the user gave the measures: as arrays, and in a dict or alone."""
        found = as_arrays(by_name, self.shapes)
        return found if self.is_keyed or len(found) > 1 else found.popitem()[1]
