"""A model, what to measure on it, and for how long."""

import dataclasses
from collections.abc import Mapping

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Average, Derived, Measure, PathFunction, Sum
from jaxlr.core.model import Model
from jaxlr.errors import InputError
from jaxlr.typing import PyTree, Theta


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

    def like_measure(self, values: list[PyTree]) -> PyTree:
        """Arrange one value for each of `measures` as the user gave them: in a dict, or alone."""
        return values[0] if isinstance(self.measure, Measure) else dict(zip(self.measures, values, strict=True))
