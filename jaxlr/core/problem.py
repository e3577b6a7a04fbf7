"""A model, what to measure on it, and for how long."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxlr.core.horizon import Horizon
from jaxlr.core.measures import Measure, PathFunction
from jaxlr.core.model import Model
from jaxlr.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The expectation to be differentiated.

    With a dict of measures, every result is a dict with the same keys. `constants` are added to a
    dict θ as the model sees it, and are not differentiated. Compiled code is kept per `Problem`, so
    make a new one if something that the model's functions close over has changed.
    """

    model: Model
    measure: Measure | Mapping[str, Measure]
    horizon: Horizon
    constants: Mapping[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model) or not isinstance(self.horizon, Horizon):
            raise InputError("Problem takes a model, a measure or a dict of them, and a Horizon, in that order.")
        if not self.measures or not all(isinstance(measure, Measure) for measure in self.measures.values()):
            raise InputError("Give Problem a measure, such as Total('x'), or a dict of them by name.")
        for measure in self.measures.values():
            measure.check(self.model)
        time, until = self.horizon.time, self.horizon.until
        if self.model.continuous and until is not None and "t" in until.extras:
            raise InputError(
                f"{until.label}: t changes between jumps, so it cannot stand in until in continuous time. "
                "Give the horizon a time as well."
            )
        if not self.model.continuous and isinstance(time, float) and not time.is_integer():
            raise InputError(f"Time counts steps in a discrete-time model, so time = {time} must be whole.")

    @property
    def measures(self) -> dict[str, Measure]:
        if isinstance(self.measure, Mapping):
            return dict(self.measure)
        return {getattr(self.measure, "name", ""): self.measure}

    @property
    def needs_paths(self) -> bool:
        return any(isinstance(measure, PathFunction) for measure in self.measures.values())

    @property
    def step_limit(self) -> int | None:
        """The most steps that a path can take, if the horizon says so with a number."""
        limits = [self.horizon.steps, None if self.model.continuous else self.horizon.time]
        return min((int(limit) for limit in limits if isinstance(limit, int | float)), default=None)

    def like_measure(self, values: list[Any]) -> Any:
        """One value per measure, as a dict if the measures were given as one."""
        return dict(zip(self.measure, values, strict=True)) if isinstance(self.measure, Mapping) else values[0]
